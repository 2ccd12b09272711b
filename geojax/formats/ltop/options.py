"""LTOP's option file: which points are unknown, the default sigmas, and the test's limits."""

from dataclasses import dataclass, field

from geojax.formats.ltop.lines import File, Line, Name, line_list
from geojax.units import CC, MM, PPM

_WITHOUT_EFFECT = ("IF", "OF", "02", "03", "04", "05")  # files and iteration limits
_NOT_UNDERSTOOD = ("01", "06", "07", "08", "13", "14", "15", "17", "18", "20")
_HEIGHT_MODEL = {"09": ("distance", MM), "10": ("angle", CC), "11": ("lift", MM)}


@dataclass(frozen=True)
class SigmaGroup:
    line: Line
    constant: float
    proportional: float = 0.0
    is_understood: bool = True


@dataclass
class Options:
    given: bool = False
    planned: bool = False
    unknown: tuple[dict[Name, Line], dict[Name, Line]] = field(default_factory=lambda: ({}, {}))  # plane, height
    pairs: list[Line] = field(default_factory=list)
    distance_groups: dict[int, SigmaGroup] = field(default_factory=dict)
    direction_groups: dict[int, SigmaGroup] = field(default_factory=dict)
    height_model: dict[str, float] = field(default_factory=dict)  # sigmas of "distance", "angle", "lift", "refraction"
    refraction: float | None = None


def read_options(file: File) -> Options:
    """The options. The title, the test's limits and the warnings go to the file's collector."""
    options, collector = Options(given=True), file.collector
    not_applied = []
    for position, line in enumerate(file.lines):
        if line.code == "97":
            if rest := file.lines[position + 1 :]:
                collector.warn(None, f"what follows the end mark 97 is not applied: {line_list(rest)}.")
            break
        if line.code in _WITHOUT_EFFECT or _apply(line, options):
            continue
        if line.code not in _NOT_UNDERSTOOD:
            raise line.error(f"the option code {line.code!r} is not known: remove the line, or put ** before it")
        not_applied.append(line)
    if not_applied:
        text = f"the options in {line_list(not_applied, None)} are not understood, and were not applied"
        collector.warn(None, f"{text}. Check that the result does not depend on them.")
    return options


def _apply(line: Line, options: Options) -> bool:
    """Whether the line is understood."""
    code, label, conventions = line.code, line.field(3, 10), line.collector.conventions
    if code == "00":
        conventions.title = f"{conventions.title}\n{line.field(3)}".strip()
    elif code in ("30", "35"):
        options.unknown[code == "35"][line.name(3)] = line
        if line.field(17):
            raise line.error("what follows the point, from column 17, is not understood: give one point per line")
    elif code in ("50", "60"):
        options.pairs.append(line)
    elif (code, label) == ("06", "DIST.GR."):
        terms = (_number(line, 2) or 0) * MM, (line.implied(58, 59, 63) or 0) * PPM
        is_understood = not _number(line, 1) and not line.field(64).strip("0. ")
        options.distance_groups[int(_number(line, 0) or 0)] = SigmaGroup(line, *terms, is_understood)
    elif (code, label) == ("06", "RI"):
        options.direction_groups[int(_number(line, 0) or 0)] = SigmaGroup(line, (_number(line, 1) or 0) * CC)
    elif code in _HEIGHT_MODEL:
        name, unit = _HEIGHT_MODEL[code]
        options.height_model[name] = (_number(line, 0) or 0) * unit
    elif code == "12":
        options.refraction, options.height_model["refraction"] = _number(line, 0), _number(line, 1) or 0
    elif code == "16":
        options.planned = bool(_number(line, 0))
    elif (code, label) == ("17", "ROBUST"):
        if _number(line, 0) or _number(line, 1):
            line.collector.warn(line.number, "a file does not choose the estimator. For a robust fit, ask for BIBER.")
    elif (code, label) == ("18", "I.ZUVERL"):
        critical, risk = _number(line, 1), _number(line, 2)
        if risk and risk >= 100:
            raise line.error(f"the risk of {risk:g} % in columns 35-45 must be below 100")
        conventions.critical, conventions.power = critical or None, (100 - risk) / 100 if risk else None
    else:
        return False
    return True


def _number(line: Line, position: int) -> float | None:
    first = 11 + 12 * position
    value = line.implied(first, first + 6, first + 10)
    if value is not None and value < 0 and (line.code, position) != ("12", 0):
        raise line.error(f"the number in columns {first}-{first + 10} must not be negative")
    return value
