"""What a STAR*NET project sets for its data files. Its .snproj says that, and so does the head of a listing."""

import math
import re
from dataclasses import dataclass, field, replace

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.field.options import DEFAULT_SIGMAS, USUAL_REFRACTION, FieldOptions
from geojax.formats.field.values import number
from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.units import ARCSEC, FT, GON, LENGTH_UNITS, MM, PPM, USFT

UNITS = {"meters": "m", "feetus": "usft", "feetint": "ft"}

# Each sigma of an instrument: its key in a .snproj, its label in a listing, and the unit of the .snproj.
_SIGMAS = {
    "distance": ("distance_std_err", "Distances (Constant)", 1.0),
    "distance_ppm": ("edm_ppm", "Distances (PPM)", PPM),
    "angle": ("angle_std_err", "Angles", ARCSEC),
    "direction": ("direction_std_err", "Directions", ARCSEC),
    "azimuth": ("azimuth_std_err", "Azimuths & Bearings", ARCSEC),
    "zenith_angle": ("zenith_std_err", "Zeniths", ARCSEC),
    "rise": ("delta_elev_std_err", "Elevation Differences (Constant)", 1.0),
    "rise_ppm": ("delta_elev_ppm", "Elevation Differences (PPM)", PPM),
    "instrument_centring": ("instrument_centering_error", "Centering Error Instrument", 1.0),
    "target_centring": ("target_centering_error", "Centering Error Target", 1.0),
    "vertical_centring": ("vertical_centering_error", "Centering Error Vertical", 1.0),
    "height_difference": ("level_std_err", "Differential Levels", 1000**0.5),  # here of 1 km, or of one set-up
}
_LABELS = {
    "Type of Adjustment": "adjustment_type",
    "Project Units": "linear_units",
    "Input/Output Coordinate Order": "coordinate_order",
    "Angle Data Station Order": "angle_station_order",
    "Distance/Vertical Data Type": "3D_input_mode",
    "Default Coefficient of Refraction": "index_of_refraction",
    "Apply Average Scale Factor": "scale_factor",
    "Coordinate System": "coordinate_system",
    "Earth Radius": "earth_radius",
}
_LISTED_UNITS = {"meters": 1.0, "feetus": USFT, "feetint": FT, "seconds": ARCSEC, "milligons": GON / 1000}
_LISTED_SECTIONS = {"km": 1.0, "mile": 5.280 * FT, "turn": 1.0}

Instrument = dict[str, float]  # by the keys of _SIGMAS, in metres and radians


def instrument_of(sigmas: dict[str, float]) -> Instrument:
    """What follows from some of geojax's own default sigmas."""
    own = {name: sigma for name, sigma in sigmas.items() if name in _SIGMAS}
    if "direction" in sigmas:
        own |= {"angle": math.sqrt(2) * sigmas["direction"], "azimuth": sigmas["direction"]}
    if heights := [sigmas[name] for name in ("instrument_height", "target_height") if name in sigmas]:
        own["vertical_centring"] = math.hypot(*heights) / math.sqrt(len(heights))
    return own


@dataclass(frozen=True)
class Settings:
    file: str | None = None  # None while all are assumed
    length_unit: str = "m"
    angle_unit: str = "dms"  # or "gon"
    is_east_first: bool = False
    is_from_first: bool = False  # an angle's stations are from, at, to
    dimensions: int | None = None  # None: the lines tell
    is_delta: bool = False  # horizontal distance and height difference, for slope distance and zenith
    counts_set_ups: bool = False  # a levelled section has their number, not its length
    refraction: float = USUAL_REFRACTION
    earth_radius: float = EARTH_RADIUS
    scale: float = 1.0
    projection: str | None = None
    instruments: dict[str, Instrument] = field(default_factory=dict)  # by name in capitals; "" is the project's own
    multiplier: float = 1.0
    separator: str = "-"
    instrument: str = ""

    def sigmas(self, options: FieldOptions) -> Instrument:
        """Those of the present instrument, unless the user replaces them."""
        usual = instrument_of(DEFAULT_SIGMAS) | {"rise": 3 * MM, "rise_ppm": 25 * PPM}  # as its zenith and heights give
        own = self.instruments.get("", {}) | self.instruments.get(self.instrument, {})
        return usual | own | instrument_of(options.sigmas)


def settings_of(text: str, collector: Collector) -> Settings:
    """From a .snproj or a listing."""
    is_project = text.lstrip().startswith("*STAR*NET")
    entries, instruments = (_of_project if is_project else _of_listing)(text.split("\n"), collector)
    settings = Settings(collector.file, instruments=instruments)
    for key, (line, value) in entries.items():
        try:
            settings = replace(settings, **_setting(key, value, entries))
        except InputError as error:
            raise collector.error(line, f"{key}: {error}") from None
    if "linear_units" not in entries:
        raise collector.error(None, "these settings do not give the project's units: is the file whole?")
    if is_project and settings.counts_set_ups and "height_difference" in instruments[""]:
        instruments[""]["height_difference"] /= _SIGMAS["height_difference"][2]
    return settings


Entries = dict[str, tuple[int, str]]


def _of_project(lines: list[str], collector: Collector) -> tuple[Entries, dict[str, Instrument]]:
    entries, section = {}, ""
    for line, text in enumerate(lines, 1):
        key, value = [*text.split(None, 1), "", ""][:2]
        section = key if key.startswith("[") else section
        if section in ("[Adjustment]", "[Instrument]"):
            entries[key] = line, value.strip()
    own = {
        name: _sigma(entries[key][1], size, entries[key][0], collector)
        for name, (key, _, size) in _SIGMAS.items()
        if key in entries
    }
    return entries, {"": own}


def _of_listing(lines: list[str], collector: Collector) -> tuple[Entries, dict[str, Instrument]]:
    entries: Entries = {}
    instruments: dict[str, Instrument] = {"": {}}
    names, own = {label: name for name, (_, label, _) in _SIGMAS.items()}, instruments[""]
    for line, text in enumerate(lines, 1):
        label, _, value = (" ".join(part.split()) for part in text.partition(":"))
        if label.startswith("Summary of Unadjusted"):
            break
        if label.startswith("Project Library Instrument "):
            own = instruments.setdefault(label.split(" ", 3)[3].upper(), {})
        elif label in _LABELS:
            entries[_LABELS[label]] = line, value
        elif label in names:
            amount, unit, _, section = [*value.lower().split(), "", "", "", ""][:4]
            if not ((unit in _LISTED_UNITS or "PPM" in label) and section in ("", *_LISTED_SECTIONS)):
                raise collector.error(line, f"the unit in {value[:40]!r} is not understood")
            size = _LISTED_UNITS.get(unit, PPM) / _LISTED_SECTIONS.get(section, 1.0) ** 0.5
            own[names[label]] = _sigma(amount, size, line, collector)
            entries |= {"level_section_type": (line, "turns")} if section == "turn" else {}
    return entries, instruments


def _sigma(text: str, size: float, line: int, collector: Collector) -> float:
    try:
        return _number(text, 0, 1e4) * size
    except InputError as error:
        raise collector.error(line, str(error)) from None


def _number(text: str, low: float, high: float) -> float:
    if (value := number(text.partition(" ")[0])) is None or not low <= value <= high:
        raise InputError(f"{text[:40]!r} is no number from {low:g} to {high:g}")
    return value


def _setting(key: str, value: str, entries: Entries) -> dict:
    """The fields of `Settings` that one entry gives."""
    word = re.sub(r"[\s-]", "", value.lower())

    def choice(choices: dict, word: str = word) -> object:
        if word not in choices:
            raise InputError(f"{value[:40]!r} is not understood; known are {listing(choices, None)}")
        return choices[word]

    angles = {"dms": "dms", "gons": "gon"}
    match key:
        case "adjustment_type":
            return {"dimensions": choice({"2d": 2, "3d": 3, "lev": None})}
        case "linear_units":
            lengths, _, rest = word.partition(";")
            return {"length_unit": choice(UNITS, lengths)} | ({"angle_unit": choice(angles, rest)} if rest else {})
        case "angle_output_units":
            return {"angle_unit": choice(angles)}
        case "coordinate_order":
            return {"is_east_first": choice({"ne": False, "northeast": False, "en": True, "eastnorth": True})}
        case "angle_station_order":
            return {"is_from_first": choice({"atfromto": False, "fromatto": True})}
        case "3D_input_mode":
            return {"is_delta": not word.startswith("slope")}
        case "level_section_type":
            return {"counts_set_ups": choice({"length": False, "turns": True})}
        case "index_of_refraction":
            return {"refraction": 2 * _number(value, -10, 10)}  # STAR*NET's is the half coefficient, 0.07 for 0.14
        case "earth_radius_meters" | "earth_radius":
            size = LENGTH_UNITS[UNITS.get(value.lower().rpartition(" ")[2], "m")]
            return {"earth_radius": size * _number(value, 1e6, 1e8)}
        case "scale_factor" if entries.get("local_or_grid_adjustment", (0, "0"))[1] == "0":
            return {"scale": _number(value, 0.9, 1.1)}
        case "local_or_grid_adjustment" if word != "0":
            return {"projection": entries.get("coordinate_system_name", (0, ""))[1] or "a map projection"}
        case "coordinate_system" if word != "local":
            return {"projection": value}
    return {}
