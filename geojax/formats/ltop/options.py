"""LTOP's option file: which points are unknown, the default sigmas, and the test's limits."""

from dataclasses import dataclass, field

from geojax.formats.ltop.lines import File, Line, Name, line_list
from geojax.units import CC, MM, PPM

# Files, iteration limits, what is printed and plotted, and the sigmas of azimuths, which are refused as records.
_WITHOUT_EFFECT = ("IF", "OF", "02", "03", "04", "05", "14", "15", "06AZI", "18FIAB")
_WITH_FURTHER_LABELS = ("01", "06", "17", "18")
_HEIGHT_MODEL = {"09": ("distance", MM), "10": ("angle", CC), "11": ("lift", MM)}
# The first column, that of the units, and the last. Columns 46-57 hold a name.
_FIELDS = ((11, 17, 21), (23, 29, 33), (35, 41, 45), (58, 59, 63), (64, 65, 69), (70, 74, 75))


@dataclass(frozen=True)
class DistanceSigma:
    """A + B·d + C·d², in metres."""

    line: Line
    constant: float
    proportional: float
    quadratic: float


@dataclass
class Options:
    """Sigmas are in metres and radians, with 0 for none. A pair is for the plane and for the height."""

    given: bool = False
    planned: bool = False
    unknown: tuple[dict[Name, Line], dict[Name, Line]] = field(default_factory=lambda: ({}, {}))
    pairs: list[Line] = field(default_factory=list)
    control_sigmas: tuple[float, float] = (0.0, 0.0)  # 0 where the control points are fixed
    gnss_sigmas: tuple[float, float] = (0.0, 0.0)
    centring: float = 0.0
    direction_sigma: float = 0.0
    direction_groups: dict[int, float] = field(default_factory=dict)
    distance_sigma: DistanceSigma | None = None
    distance_groups: dict[int, DistanceSigma] = field(default_factory=dict)
    levelling_sigma: float = 0.0
    height_model: dict[str, float] = field(default_factory=dict)  # sigmas of "distance", "angle", "lift", "refraction"
    one_way_factor: float = 1.0
    one_way_rule: float = 1.0  # with 1, LTOP's listing has one-way sights like any other
    refraction: float | None = None
    applies_geoid: bool | None = None  # None if no option says
    reductions: list[Line] = field(default_factory=list)  # the options by which LTOP reduces what was measured


def name_of(line: Line) -> str:
    """`07`, or with its label where a code has several: `01KOORD`."""
    return line.code + line.field(3, 10) if line.code in _WITH_FURTHER_LABELS else line.code


def read_options(file: File) -> Options:
    """The options. The title, the test's limits and the warnings go to the file's collector."""
    options = Options(given=True)
    for position, line in enumerate(file.lines):
        if line.code == "97":
            if rest := file.lines[position + 1 :]:
                file.collector.warn(None, f"what follows the end mark 97 is not applied: {line_list(rest)}.")
            break
        if name_of(line) not in _WITHOUT_EFFECT:
            _apply(line, options)
    return options


def _apply(line: Line, options: Options) -> None:
    name, conventions = name_of(line), line.collector.conventions
    if name == "00":
        conventions.title = f"{conventions.title}\n{line.field(3)}".strip()
    elif name in ("30", "35"):
        options.unknown[name == "35"][line.name(3)] = line
        if line.field(17):
            raise line.error("what follows the point, from column 17, is not understood: give one point per line")
    elif name in ("50", "60"):
        options.pairs.append(line)
    elif name == "01KOORD":
        _apply_coordinate_sigmas(line, options)
    elif name == "01RUNDUNG":
        options.centring = _number(line, 1) * MM
    elif name == "06DIST.GR.":
        options.distance_groups[int(_number(line, 0))] = _distance_sigma(line)
    elif name == "06RI":
        options.direction_groups[int(_number(line, 0))] = _number(line, 1) * CC
        _warn_of_columns(line, 34)
    elif name == "07":
        options.direction_sigma = _number(line, 0) * CC
    elif name == "08":
        options.distance_sigma = _distance_sigma(line)
        options.reductions += [line] if _number(line, 0) else []
    elif name in _HEIGHT_MODEL:
        term, unit = _HEIGHT_MODEL[name]
        options.height_model[term] = _number(line, 0) * unit
    elif name == "12":
        options.refraction, options.height_model["refraction"] = line.implied(*_FIELDS[0]), _number(line, 1)
    elif name == "13":
        options.one_way_factor, options.levelling_sigma = _number(line, 0) or 1.0, _number(line, 1) * MM
        options.one_way_rule = _number(line, 2, blank=1.0)
    elif name == "16":
        options.planned = bool(_number(line, 0))
    elif name == "17PROGVERS":
        options.applies_geoid = bool(_number(line, 1))
        if (mode := _number(line, 0)) > 1:
            _warn(line, f"the mode {mode:g} is not understood, and was not applied. Check the datum.")
    elif name in ("17ELLIPSOI", "20"):
        options.reductions.append(line)
    elif name == "17ROBUST":
        if limit := _number(line, 0) or _number(line, 1):
            _warn(line, f"a file does not choose the estimator. Ask for BIBER: --estimator biber --limit {limit:g}.")
    elif name == "18I.ZUVERL":
        _apply_levels(line)
    elif line.code in _WITH_FURTHER_LABELS:
        _warn_of_columns(line, 11)
    else:
        raise line.error(f"the option code {line.code!r} is not known: remove the line, or put ** before it")


def _apply_coordinate_sigmas(line: Line, options: Options) -> None:
    if (mode := _number(line, 0)) not in (0, 1, 2, 3):
        raise line.error(f"01KOORD takes 0, 1, 2 or 3 in column 17, not {mode:g}")
    sigmas = [0.0, 0.0]
    for part, subject in enumerate(("positions", "heights")):
        if mode in (part + 1, 3):
            sigmas[part] = _number(line, part + 1) * MM
            if not sigmas[part]:
                cure = f"give their sigma in mm, ending in column {_FIELDS[part + 1][1]}"
                raise line.error(f"01KOORD makes the control points' {subject} observations: {cure}")
    options.control_sigmas = sigmas[0], sigmas[1]
    options.gnss_sigmas = _number(line, 3) * MM, _number(line, 4) * MM
    if _is_set(line.field(70)):
        _warn(line, "the switch for two epochs was not applied. Give each epoch its own files, and compare them.")


def _apply_levels(line: Line) -> None:
    critical, risk = _number(line, 1), _number(line, 2)
    if risk >= 100:
        raise line.error(f"the risk of {risk:g} % in columns 35-45 must be below 100")
    conventions = line.collector.conventions
    conventions.critical, conventions.power = critical or None, (100 - risk) / 100 if risk else None
    if _number(line, 4) not in (0, critical) or _number(line, 5) not in (0, risk):
        _warn(line, "the limit and the risk in columns 64-75 were not applied: those in 23-45 serve all observations.")


def _distance_sigma(line: Line) -> DistanceSigma:
    _warn_of_columns(line, 22, 34)
    _warn_of_columns(line, 70)
    return DistanceSigma(line, _number(line, 2) * MM, _number(line, 3) * PPM, _number(line, 4) * MM / 1000**2)


def _number(line: Line, position: int, blank: float = 0.0) -> float:
    first, units, last = _FIELDS[position]
    value = line.implied(first, units, last)
    if value is not None and value < 0:
        raise line.error(f"the number in columns {first}-{last} must not be negative")
    return blank if value is None else value


def _is_set(text: str) -> bool:
    return any(digit in text for digit in "123456789")


def _warn_of_columns(line: Line, first: int, last: int | None = None) -> None:
    if _is_set(text := line.field(first, last)):
        what = f"{' '.join(text.split())[:40]!r}, from column {first}, is not understood, and was not applied"
        _warn(line, f"{what}. Check that the result does not depend on it.")


def _warn(line: Line, text: str) -> None:
    line.collector.warn(line.number, f"option {name_of(line)}: {text}")
