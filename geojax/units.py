"""Units and quantities. Inside geojax everything is metres and radians: multiply by these on the way in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

GON = math.pi / 200
CC = GON / 10_000
DEG = math.pi / 180
ARCSEC = DEG / 3600
MM = 1e-3
FT = 0.3048  # the international foot
USFT = 1200 / 3937  # the US survey foot, which is 2 ppm longer
PPM = 1e-6


@dataclass(frozen=True)
class Quantity:
    """What an observation, parameter or constant measures.

    Args:
        name: such as "gravity".
        unit: the label that reports print behind its values.
        period: residuals wrap into ± half of this.
    """

    name: str
    unit: str = ""
    period: float | None = None


LENGTH = Quantity("length", "m")
ANGLE = Quantity("angle", "rad", 2 * math.pi)
RATIO = Quantity("ratio")
ROTATION_VECTOR = Quantity("rotation", "rad")  # its entries are no angles: none of them has a period

FEET = {"ft": FT, "usft": USFT}
LENGTH_UNITS = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": MM, **FEET}
ANGLE_UNITS = {"gon": GON, "mgon": GON / 1000, "cc": CC, "deg": DEG, "dms": DEG, "arcsec": ARCSEC, "rad": 1.0}
PACKED = "dmmss"  # 12.3045 for 12°30'45": a notation, which no factor turns into radians

# In lower case, without blanks, points, hyphens and underscores.
_SPELLINGS = {
    "m": "metre metres meter meters",
    "ft": "ift foot feet intft intlft ftint intfeet intlfeet internationalfoot internationalfeet",
    "usft": "ftus sft usfoot usfeet footus feetus ussft surveyft surveyfoot surveyfeet ussurveyft ussurveyfoot "
    "ussurveyfeet",
    "gon": "g gons grad grads",
    "deg": "° º ˚ degree degrees",
    "dms": "",
    PACKED: "ddmmss dddmmss dmmsss ddmmsss dddmmsss hp packed packeddms dmspacked",
    "arcsec": "\" '' ″ ” ′′ ’’ sec",
    "ppm": "mm/km mmperkm",
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in (name, *spellings.split())}
_FILLERS = str.maketrans("", "", " .-_()")


def spelled_unit(text: str) -> str:
    """The name of the unit that is spelled so: "usft" for "US survey feet". Any other text comes back in lower case."""
    text = text.lower()
    if text == "d.ms":  # a calculator's key, which must not pass for dms
        return PACKED
    return _NAMES.get(text.translate(_FILLERS), text)


@dataclass(frozen=True)
class Style:
    """How a quantity is shown: a unit for values, and a small one for their sigmas and residuals."""

    unit: str
    size: float
    digits: int
    small_unit: str
    small_size: float
    small_digits: int

    def text(self, value: float, digits: int | None = None) -> str:
        """`1,204.5 ft` or `75-42-10.00`, of metres or radians. With `digits`, d-m-s gives decimal degrees."""
        if self is SEXAGESIMAL and digits is None:
            return sexagesimal(value / DEG)
        return f"{value / self.size:,.{self.digits if digits is None else digits}f} {self.decimal_unit}"

    def small_text(self, value: float, fewer_digits: int = 0) -> str:
        """`3.25 mm`, `0.0107 ft`, `11.2 cc` or `3.63"`, of metres or radians."""
        number = f"{value / self.small_size:,.{max(self.small_digits - fewer_digits, 0)}f}"
        return number + ("" if self.small_unit == '"' else " ") + self.small_unit

    def limit_text(self, value: float) -> str:
        """A limit that the user has set: `20.0 mm`, with one digit more where that would round it, as `0.25 mm`."""
        digits = value / self.small_size * 10**self.small_digits
        return self.small_text(value, 1 if round(digits, 0) % 10 == 0 else 0)

    @property
    def decimal_unit(self) -> str:
        """The unit of `value / size`."""
        return "deg" if self is SEXAGESIMAL else self.unit


SEXAGESIMAL = Style("d-m-s", DEG, 6, '"', ARCSEC, 2)
LENGTH_STYLES = {"m": Style("m", 1.0, 4, "mm", MM, 2)} | {
    name: Style(name, size, 4, name, size, 4) for name, size in FEET.items()
}
ANGLE_STYLES = {
    "gon": Style("gon", GON, 5, "cc", CC, 1),
    "deg": Style("deg", DEG, 6, '"', ARCSEC, 2),
    "dms": SEXAGESIMAL,
}
SHOWN_AS = {"gon": "gon", "mgon": "gon", "cc": "gon", "deg": "deg", "arcsec": "deg", "dms": "dms", PACKED: "dms"}


@dataclass(frozen=True)
class JobUnits:
    """The units in which a job's reports and messages speak, such as `snapshot.units.length.small_text(0.003)`."""

    length_unit: str = "m"  # a key of LENGTH_STYLES
    angle_unit: str = "gon"  # a key of ANGLE_STYLES

    @classmethod
    def of(cls, length_unit: str | None, angle_units: Iterable[str | None] = ()) -> "JobUnits":
        """With the first of these angle units that can be shown. Else feet go with d-m-s, and metres with gon."""
        shown = (SHOWN_AS[unit] for unit in angle_units if unit in SHOWN_AS)
        return cls(length_unit or "m", next(shown, "dms" if length_unit in FEET else "gon"))

    @property
    def length(self) -> Style:
        return LENGTH_STYLES[self.length_unit]

    @property
    def angle(self) -> Style:
        return ANGLE_STYLES[self.angle_unit]

    def with_angles_of(self, other: "JobUnits") -> "JobUnits":
        """For a job with two inputs. Gon may be only the default of one that has no angles, so degrees go first."""
        return JobUnits(self.length_unit, other.angle_unit if self.angle_unit == "gon" else self.angle_unit)

    def entry(self) -> dict[str, str]:
        """As a result's JSON has them, under `report_units`."""
        return {"length": self.length_unit, "angle": self.angle_unit}


def sexagesimal(degrees: float) -> str:
    """`75-42-10.00`."""
    if abs(degrees) > 1e12:  # A float no longer holds its seconds.
        return f"{degrees:.0f}"
    minutes, hundredths = divmod(round(abs(degrees) * 360_000), 6000)
    return f"{'-' if degrees < 0 else ''}{minutes // 60}-{minutes % 60:02}-{hundredths / 100:05.2f}"
