"""What a cell can say: a text, a flag, a measure with its unit, a sigma. Errors give the cause, but not the place."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

from geojax.errors import InputError, listing
from geojax.units import ANGLE, ANGLE_UNITS, DEG, LENGTH, LENGTH_UNITS, PACKED, PPM, RATIO, Quantity, spelled_unit

_GAPS = "'’´` \xa0\u202f\u2009"
NUMBER = rf"[-+−–]?(?:[0-9](?:[0-9.,]|[{_GAPS}](?=[0-9]{{3}}))*|[.,][0-9]+)(?:[eE][-+−]?[0-9]+)?"
"""A pattern for whatever may be a number. `Marks.number` decides."""

_LARGEST = 1e100
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"([-+]?[1-9][0-9]{0,2}([ .,])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)([.,])([0-9]*))?")
_TIDY = str.maketrans("−–" + _GAPS, "--" + " " * len(_GAPS))
_ANY = re.compile(NUMBER)
_OTHER = {".": ",", ",": "."}
T = TypeVar("T")

FLAGS = dict.fromkeys(("yes", "y", "true", "1", "ja", "wahr", "oui", "vrai"), True) | dict.fromkeys(
    ("no", "n", "false", "0", "nein", "falsch", "non", "faux"), False
)

_UNITS = {LENGTH: LENGTH_UNITS, ANGLE: {**ANGLE_UNITS, PACKED: DEG}, RATIO: {"": 1.0, "ppm": PPM, "%": 0.01}}

_MEASURE = re.compile(rf"({NUMBER})\s*(.*)", re.DOTALL)
_PART = r"([0-9]{1,2}(?:[.,][0-9]+)?)"
_DEGREES = r"([-+−–]?)\s*([0-9]{1,3})"
_SEXAGESIMAL = (
    re.compile(rf"{_DEGREES}\s*[°º˚d]\s*{_PART}\s*['′’´m](?:\s*{_PART}\s*(?:[\"″”s]|['′’´]{{2}})?)?", re.I),
    re.compile(rf"{_DEGREES}(?:\s*[-:°]\s*|\s+){_PART}(?:\s*[-:]\s*|\s+){_PART}\s*(?:dms|d-m-s|deg)?", re.I),
)
QUADRANT = re.compile(r"([NS])\.?\s*([0-9].*?)\s*([EW])\.?", re.I)
_FOOT_MARKS = ("'", "′", "’")  # only where a length is expected: beside an angle they are minutes
_PER_ROOT_KM = re.compile(r"(?:/|\*|·|per )\s*(?:sqrt\s*\(\s*km\s*\)|sqrt\s*km|√\s*km|√\(km\))$", re.I)


class StoredNumber(str):
    """The digits of a workbook's numeric cell, whose point is always a decimal point."""


class Evidence:
    """What some cells show about the role of the point and of the comma."""

    def __init__(self, columns: Sequence[Iterable[str]], is_numeric: Callable[[str], bool]) -> None:
        self._columns, self._is_numeric = columns, is_numeric

    @cached_property
    def roles(self) -> set[tuple[str, str]]:
        """Pairs of a mark and "decimal", "thousands" or "open"."""
        cells = {cell for column in self._columns for cell in column if type(cell) is str}
        # Only a number's shape matters, and a long column has few shapes.
        shapes = set("\n".join(cells).translate(str.maketrans("23456789", "1" * 8)).split("\n"))
        roles = set()
        for numeral in {
            found.translate(_TIDY) for shape in filter(self._is_numeric, shapes) for found in _ANY.findall(shape)
        }:
            if match := _AMBIGUOUS.fullmatch(numeral):
                roles.add((match[1], "open"))
            elif match := _GROUPED.fullmatch(numeral):
                roles |= {(match[2], "thousands"), (match[3], "decimal")}
            elif _PLAIN.fullmatch(numeral.replace(",", ".")):
                roles |= {(mark, "decimal") for mark in ".," if mark in numeral}
        return roles


class Marks:
    """Reads one column's numbers. What 1,234 or 1.234 means follows from the column, or else from the whole file."""

    def __init__(self, scopes: Sequence[Evidence] = (), delimiter: str = ",", warn: Callable = lambda text: None):
        self._scopes, self._delimiter, self._warn = scopes, delimiter, warn
        self._is_decimal: dict[str, bool] = {}

    def number(self, text: str) -> float:
        """The finite number that this text spells."""
        is_clear = text[-4:-3] != "." or type(text) is StoredNumber or self._is_decimal.get(".")
        number = float(text if is_clear and _PLAIN.fullmatch(text) else self._plain(text))
        if abs(number) > _LARGEST:
            raise InputError("the number is too large")
        return number

    def _plain(self, text: str) -> str:
        tidy = text.translate(_TIDY)
        if match := _AMBIGUOUS.fullmatch(tidy):
            mark = match[1]
            if mark not in self._is_decimal:
                self._is_decimal[mark] = self._decide(mark, tidy)
            return tidy.replace(mark, "." if self._is_decimal[mark] else "")
        if match := _GROUPED.fullmatch(tidy):
            return f"{match[1].replace(match[2], '')}.{match[4] or 0}"
        if not _PLAIN.fullmatch(tidy := tidy.replace(",", ".")):
            raise InputError("this is not a number; where there is none, leave the cell blank")
        return tidy

    def _decide(self, mark: str, text: str) -> bool:
        other = _OTHER[mark]
        roles: set[tuple[str, str]] = set()
        for scope in self._scopes:
            roles = scope.roles
            decimal = bool(roles & {(mark, "decimal"), (other, "thousands")})
            thousands, rival = (mark, "thousands") in roles, (other, "decimal") in roles
            if decimal != thousands and not (decimal and rival):
                return decimal
            if decimal or rival:
                break
        else:
            # Semicolons are what a spreadsheet separates with where the comma is the decimal mark.
            if self._delimiter == ";" and (other, "open") not in roles:
                self._warn(f"no number shows whether '{mark}' marks decimals or thousands; it was read as decimals.")
                return True
            if mark == ".":
                return True
        raise InputError(
            f"this is ambiguous, since '{mark}' may mark decimals or thousands here: write "
            f"{text.replace(mark, '.')}0 or {text.replace(mark, '')}, and use one decimal mark throughout"
        )


class Spread(NamedTuple):
    """A sigma as a cell gives it, in metres or radians."""

    constant: float
    proportional: float = 0.0
    per_root_km: float = 0.0
    unit: str = ""  # of the constant part
    is_per_km: bool = False  # the proportional part is written mm/km, by which a level's data sheet means per root km
    is_exact: bool = False  # the cell says `fixed`, and the constant is only a placeholder


def as_name(text: str) -> str:
    """The name of a column, type or setting, whatever its case and spacing."""
    return re.sub(r"[\s_-]+", "_", text.strip().casefold())


def nearest(name: str, names: Iterable[str]) -> str:
    """`did you mean 'east'?`, or the names to choose from."""
    names = list(names)
    close = difflib.get_close_matches(name[:100], names, n=1, cutoff=0.7)
    return f"did you mean {close[0]!r}?" if close else f"use one of {listing(names, 24)}"


def text_of(cell: str) -> str:
    """A text without the apostrophe, or the ="...", that keeps a spreadsheet from interpreting it."""
    if cell[:1] == "'" and len(cell) > 1 and not cell[1].isalpha():
        return cell[1:]
    return cell[2:-1] if cell[:2] == '="' and cell[-1] == '"' and len(cell) > 3 else str(cell)


def choice(cell: str, choices: Mapping[str, T]) -> T:
    """What the cell's word stands for."""
    if (word := as_name(cell)) not in choices:
        raise InputError(f"this is not known; {nearest(word, choices)}")
    return choices[word]


def flag(cell: str, *words: str) -> bool | str:
    """Yes, no, or one of the further words."""
    word = re.sub(r"(?<=^[01])[.,]0+$", "", cell.casefold())  # pandas writes 1.0 in a column with blanks
    if word not in FLAGS and word not in words:
        raise InputError(f"write {listing(('yes', 'no', *words))}, or leave the cell blank")
    return FLAGS.get(word, word)


@cache
def units_of(quantity: Quantity | None) -> Mapping[str, float]:
    """The size of each unit that a quantity can be written in."""
    return _UNITS.get(quantity, {"": 1.0, quantity.unit: 1.0}) if quantity else {"": 1.0}


def unit_name(text: str, quantity: Quantity | None) -> str:
    """The name under which `units_of` lists the unit that is spelled like this."""
    units = units_of(quantity)
    if not text or text in units:
        return text
    name = "ft" if quantity == LENGTH and text in _FOOT_MARKS else spelled_unit(text)
    if name not in units or quantity not in _UNITS:
        choices = listing(filter(None, units), None)
        cure = f"use {choices}" if choices else "write a plain number"
        raise InputError(f"{text[:40]!r} is not a unit of {quantity.name if quantity else 'this column'}: {cure}")
    return name


def quantity_of(cell: str, unit: str = "") -> Quantity | None:
    """Length, angle or ratio, if the first unit in the cell, or else the given one, says so."""
    if any(pattern.fullmatch(cell) for pattern in _SEXAGESIMAL):
        return ANGLE
    match = _MEASURE.fullmatch(cell)
    word = _PER_ROOT_KM.sub("", (match and match[2].split("+")[0].strip()) or unit).strip().lower()
    return next((quantity for quantity, units in _UNITS.items() if word and spelled_unit(word) in units), None)


def measure(
    cell: str, marks: Marks, quantity: Quantity | None, unit: str = "", fallback: str | None = None
) -> tuple[float, str]:
    """A value in metres or radians, and the unit that it was written in.

    `unit` is the one that the row or the header states. `fallback` serves if neither it nor the cell has one.
    """
    unit = unit_name(unit, quantity)
    match = _MEASURE.fullmatch(cell)
    if match is None and text_of(cell) != cell:
        return measure(text_of(cell), marks, quantity, unit, fallback)
    may_be_sexagesimal = match is None or (match[2] and match[2] not in ANGLE_UNITS)
    if may_be_sexagesimal and quantity == ANGLE and (angle := _sexagesimal(cell)) is not None:
        if unit not in ("", "deg", "dms", PACKED):
            raise InputError(f"this is in d-m-s, but its unit is given as {unit}: remove one of them")
        return angle, "dms"
    if match is None:
        raise InputError("this is not a number; where there is none, leave the cell blank")
    if not match[2]:
        number = marks.number(cell)
    elif match[2][0] in "0123456789-+:/.,":
        raise InputError("this is not one number" + (", nor an angle such as 12°30'15\"" if quantity == ANGLE else ""))
    else:
        number, own = marks.number(match[1]), unit_name(match[2], quantity)
        if match[2] in _FOOT_MARKS and "usft" in (unit, unit or fallback):
            own = "usft"  # the mark does not say which foot
        if unit not in ("", own) and (unit, own) != ("dms", "deg"):
            raise InputError(f"this is in {own}, but its unit is given as {unit}: remove one of them")
        unit = own
    unit = unit or fallback or ("m" if quantity == LENGTH else "")
    if quantity == ANGLE and not unit:
        raise InputError(
            "the angle has no unit: write gon, deg or dmmss behind it or in a unit column, or use --angle-unit. "
            "deg is decimal, and dmmss is packed, as 12.3045 for 12°30'45\""
        )
    if unit == "dms" and number % 1:
        raise InputError(
            "this may be decimal degrees or packed d.mmss: use the unit deg or dmmss, or write d-m-s as 12-30-15"
        )
    return _unpacked(number) if unit == PACKED and quantity == ANGLE else number * units_of(quantity)[unit], unit


def _unpacked(number: float) -> float:
    """The radians of d.mmss. Its digits are cut apart, since in floats 45.59 has 58.999 minutes."""
    degrees, digits = f"{abs(number):.11f}".split(".")
    minutes, seconds = int(digits[:2]), float(f"{digits[2:4]}.{digits[4:]}")
    if max(minutes, seconds) >= 60:
        raise InputError("in packed d.mmss, minutes and seconds must be below 60; decimal degrees have the unit deg")
    if int(degrees) > 720:
        raise InputError("packed d.mmss has a decimal mark behind the degrees, as 12.3045 for 12°30'45\"")
    return math.copysign(int(degrees) + minutes / 60 + seconds / 3600, number) * DEG


def quadrant_bearing(cell: str, marks: Marks, unit: str = "", fallback: str | None = None) -> tuple[float, str]:
    """As `measure`, the azimuth of a cell that matches `QUADRANT`, such as `S 12-30-15 W`."""
    start, size, towards = QUADRANT.fullmatch(cell).groups()  # type: ignore[union-attr]
    angle, written = measure(size, marks, ANGLE, unit, fallback)
    if angle > math.pi / 2 + 1e-12:
        raise InputError("a quadrant bearing is at most a right angle, counted from north or south")
    from_north = angle if start in "Nn" else math.pi - angle
    return (from_north if towards in "Ee" else -from_north) % (2 * math.pi), written


def _sexagesimal(cell: str) -> float | None:
    match = _SEXAGESIMAL[0].fullmatch(cell) or _SEXAGESIMAL[1].fullmatch(cell)
    if match is None or (match[4] and not match[3].isdigit()):
        return None
    minutes, seconds = (float((part or "0").replace(",", ".")) for part in (match[3], match[4]))
    if minutes >= 60 or seconds > 60:  # instruments do round 59.96 up to 60.0
        raise InputError("minutes and seconds must be below 60")
    return (-1 if match[1] not in "+" else 1) * (int(match[2]) + minutes / 60 + seconds / 3600) * DEG


def spread(cell: str, marks: Marks, quantity: Quantity | None, unit: str = "", fallback: str | None = None) -> Spread:
    """A sigma such as `7 cc`, `2 mm + 2 ppm` or `1 mm/sqrt(km)`. `unit` and `fallback` are as for `measure`."""
    parts: dict[str, float] = {}
    written, is_per_km = "", False
    for term in re.split(r"(?<![0-9][eE])\+", text_of(cell).lstrip("±+ ")) if "+" in cell or "±" in cell else [cell]:
        term = term.strip() if term != term.strip() else term  # a StoredNumber stays one
        match = _MEASURE.fullmatch(term)
        own = match[2] if match else ""
        if spelled_unit(own or unit) == "ppm" and quantity != RATIO:
            if quantity == ANGLE:
                raise InputError("ppm does not suit an angle; for an error that depends on the sight, use centring")
            part, size = "proportional", measure(term, marks, RATIO, "ppm")[0]
            is_per_km = "km" in (own or unit).lower()
        else:
            part = "per_root_km" if _PER_ROOT_KM.search(own or unit) else "constant"
            bare = _PER_ROOT_KM.sub("", term).strip() if part == "per_root_km" else term
            size, written = measure(
                bare, marks, quantity, _PER_ROOT_KM.sub("", unit).strip(), "deg" if fallback == "dms" else fallback
            )
            if fallback in ("dms", PACKED) and not (own or unit) and size >= 0.1 * DEG:
                raise InputError("beside a value in d-m-s this would be degrees: write arcsec or deg behind it")
        if part in parts:
            raise InputError("a sum has one part of each kind, as in 2 mm + 2 ppm")
        parts[part] = size
    if min(parts.values()) < 0:
        raise InputError("a sigma must be positive")
    constant, proportional, per_root_km = (parts.get(part, 0.0) for part in Spread._fields[:3])
    return Spread(constant, proportional, per_root_km, written, is_per_km)
