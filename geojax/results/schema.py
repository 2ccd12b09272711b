"""The JSON of `adjust` and `design`, stated once. A loaded result is checked against it.

The notation: a type stands for its values, a range for its integers, and a text for itself. A tuple lists
alternatives, `[x]` is a list, `[x, ...]` one that is not empty, and `{str: x}` an object with any keys.
Keys that are not stated here are allowed, and kept.
"""

import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

from geojax.errors import InputError
from geojax.units import ANGLE_STYLES, LENGTH_STYLES

FORMAT, VERSION = "geojax-result", 1
ABSENT = object()


@dataclass(frozen=True)
class Optional:
    """A key that a file may lack, as is every key that is added later. Only a top-level key can have a default."""

    kind: Any
    default: Any = ABSENT


ROW = object()  # the number of a row of the observations
COUNT = range(2**63)
NUMBER = (float, None)  # what does not exist, or is not finite, is null
TEXT = (str, None)

_AXES = ("ne", "en", "nw", "wn", "se", "es", "sw", "ws", None)
_PART = (bool, "plane", "height")
_ESTIMATOR = {"name": str}  # and its settings
_ELLIPSE = (dict.fromkeys(("major", "minor", "bearing"), NUMBER), None)
_RECTANGLE = dict.fromkeys(("major", "minor", "height", "bearing"), NUMBER)
_CAUSES = dict.fromkeys(("major_row", "minor_row", "height_row"), (ROW, None))
_FIGURES = {
    "ellipse": _ELLIPSE,
    "confidence_ellipse": _ELLIPSE,
    "rectangle": ({**_RECTANGLE, **_CAUSES, "unbounded": (bool, None)}, None),
}
_TEST = {"statistic": NUMBER, "limit": NUMBER, "passed": (bool, None)}
_LARGEST = {**_TEST, "count": COUNT, "beyond": COUNT}
_ON_EARTH = (
    *("latitude", "longitude", "ellipsoidal_height", "ecef_x", "ecef_y", "ecef_z", "geoid_height", "xi", "eta"),
    *("scale_factor", "convergence", "sigma_true_east", "sigma_true_north"),
)
_EARTH = {
    "name": str,
    "ellipsoid": {"name": str, "semi_major_axis": float, "semi_minor_axis": float},
    "grid": str,
    "centre": ([float], None),
    "unit": float,
    "north": "grid",
    "geoid": TEXT,
}

POINT = {
    "id": str,
    **dict.fromkeys(("east", "north", "height", "sigma_east", "sigma_north", "sigma_height"), NUMBER),
    **dict.fromkeys("xy", Optional(NUMBER)),
    **dict.fromkeys(_ON_EARTH, Optional(NUMBER)),
    **_FIGURES,
    "ellipsoid": (dict.fromkeys(("major", "middle", "minor", "bearing", "elevation"), NUMBER), None),
    "fixed": _PART,
    "datum": _PART,
    "shift": Optional((dict.fromkeys(("east", "north", "height"), NUMBER), None)),
    **dict.fromkeys(("code", "description"), Optional(TEXT)),
}
PARAMETER = {"name": str, "value": NUMBER, "sigma": NUMBER, "quantity": str, "unit": TEXT, "fixed": bool}
OBSERVATION = {
    **dict.fromkeys(("type", "group", "quantity"), str),
    **dict.fromkeys(("from", "to", "component", "file_unit", "file"), TEXT),
    **dict.fromkeys(("value", "sigma", "residual", "redundancy", "w", "t", "weight"), NUMBER),
    **dict.fromkeys(("gross_error", "robust_residual", "mdb", "mdb_global", "mdb_nmax", "mdb_robust"), NUMBER),
    "risk": Optional((dict.fromkeys(("single", "global", "nmax", "robust"), NUMBER), None)),
    "points": [str],
    "flagged": bool,
    "used": bool,
    "line": (COUNT, None),
    "lines": Optional((None, [COUNT])),
    **dict.fromkeys(("instrument_height", "target_height", "face"), Optional(NUMBER)),
}
_TESTS = {
    "global": {**_TEST, "dof": int},
    "nmax": {
        **_TEST,
        "dof": int,
        "components": [float],
        "eigenvalues": [NUMBER],
        "candidates": [{"row": ROW, "coefficient": NUMBER}],
    },
    "v": _LARGEST,
    "w": _LARGEST,
    "t": {**_LARGEST, "dof": Optional(COUNT)},
    "conditions": _LARGEST,
}
_CONDITION = {
    "kind": str,
    "points": [str],
    "rows": [ROW, ...],
    "coefficients": [NUMBER],
    **dict.fromkeys(("misclosure", "sigma", "statistic"), NUMBER),
    "passed": bool,
}
_HYPOTHESIS = {
    **_TEST,
    "dimension": COUNT,
    "size": NUMBER,
    **{key: [NUMBER] for key in ("error", "sigma", "detectable")},
}
_RIVALS = {"blamed": bool, "rival_points": [str], "rival_rows": [[ROW, ...]]}
_TALLY = dict.fromkeys(("count", "left_out", "beyond", "untestable"), COUNT)
_HYPOTHESES = {
    "control": {**_TALLY, "entries": [{"id": str, "components": [str], **_HYPOTHESIS, **_RIVALS}]},
    "whole": {**_TALLY, "entries": [{"rows": [ROW, ...], **_HYPOTHESIS}]},
}
_STRAY = {
    "id": str,
    "components": [str],
    "error": [NUMBER],
    "size": NUMBER,
    "rival_points": [str],
    "rival_rows": [[ROW, ...]],
}
_CLOSURE = {
    "kind": ("traverse", "levelling"),
    "points": [str, ...],
    "closed": bool,
    **dict.fromkeys(("length", "angular", "east", "north", "height", "ratio"), NUMBER),
    "limits": dict.fromkeys(("angular", "linear", "height"), NUMBER),
    "passed": (bool, None),
    "removed": Optional([ROW]),
}
_TOLERANCE = {
    "precision_scale": Optional(("apriori", "aposteriori")),
    **dict.fromkeys(("constant", "proportional"), float),
    **dict.fromkeys(("count", "beyond"), COUNT),
    "passed": (bool, None),
    "entries": [{"points": [str, ...], **dict.fromkeys(("length", "size", "limit"), NUMBER), "passed": bool}],
}
_CONSTRAINT = {
    "row": ROW,
    **dict.fromkeys(("misclosure", "disagreement", "sigma", "statistic"), NUMBER),
    "passed": (bool, None),
}
_COMPONENT = {
    "group": str,
    "part": ("whole", "constant", "proportional"),
    "value": NUMBER,
    "sigma": NUMBER,
    "determinable": bool,
    "reason": TEXT,
}
_VARIANCES = {
    "method": ("simplified", "helmert"),
    "components": [_COMPONENT, ...],
    "course": [{"method": str, "values": [NUMBER], "estimates": [NUMBER]}],
}
_INSTRUMENT = dict.fromkeys(
    ("collimation", "index_error", "sigma_direction", "sigma_zenith_angle", "sigma_slope_distance"), NUMBER
)
_BOOKED = ("set_ups", "pointings", "face_two", "with_distance", "level_lines", "level_set_ups", "intermediate_sights")
_ENDS = {"from": str, "to": str}
_FIELD_WORK = {
    "files": [{"file": str, "file_format": str, **dict.fromkeys(_BOOKED, COUNT), "ignored": [COUNT], **_INSTRUMENT}],
    "averaged": bool,
    "refraction": NUMBER,
    "sigmas": [{"name": str, "value": float, "source": ("default", "file", "table", "option")}],
    "stored_points": COUNT,
    "same": {str: str},
    "set_ups": [
        {
            "file": str,
            "line": COUNT,
            "station": str,
            "pointings": COUNT,
            "rounds": COUNT,
            **_INSTRUMENT,
            **dict.fromkeys(("applied_collimation", "applied_index_error"), float),
        }
    ],
    "disagreements": [{"file": str, "type": str, **_ENDS, "difference": float, "lines": [COUNT], "left_out": bool}],
    "sections": [{"row": (ROW, None), **_ENDS, "set_ups": COUNT, **dict.fromkeys(("rise", "back", "fore"), float)}],
    "double_runs": [
        {
            **_ENDS,
            **dict.fromkeys(("length", "forward", "difference", "limit"), float),
            "passed": bool,
            "files": [str],
            "lines": [COUNT],
        }
    ],
    "sigma_kilometre": NUMBER,
}
_RECORD = {
    "version": str,
    "date": str,
    "inputs": [{"file": str, "sha256": str}],
    "reductions": [{"type": str, "name": str, "quantity": TEXT, "count": COUNT, "range": [NUMBER]}],
    "sigmas": [
        {
            **dict.fromkeys(("type", "group", "quantity"), str),
            "count": COUNT,
            **{key: [NUMBER] for key in ("constant", "proportional", "centring")},
        }
    ],
}
_JOIN = {**_ENDS, **{f"{sigma}{key}": NUMBER for key in ("bearing", "distance", "rise") for sigma in ("", "sigma_")}}
_COFACTORS = {
    **{key: [str] for key in ("unknowns", "datum_motions", "unobserved", "local", "datum_parameters")},
    "lower_triangle": str,
    "by_control": Optional(({"coordinates": [str], "derivatives": str}, None)),
    "pieces": [COUNT],
    "periods": [NUMBER],
}
RESULT: dict[str, Any] = {
    "format": FORMAT,
    "version": COUNT,
    "planned": Optional(bool),
    "title": Optional(str, ""),
    "files": Optional([str], []),
    "record": Optional(_RECORD),
    "axes": Optional(_AXES, None),
    "crs": Optional(str),
    "earth": Optional(_EARTH),
    "clockwise": Optional(bool, True),
    "report_units": Optional({"length": tuple(LENGTH_STYLES), "angle": tuple(ANGLE_STYLES)}),
    "estimator": _ESTIMATOR,
    "first_step": Optional((_ESTIMATOR, None)),
    "converged": Optional(bool),
    "iterations": COUNT,
    "counts": {
        "observations": range(1, 2**63),
        "unknowns": COUNT,
        "defect": COUNT,
        "dof": int,
        "equations": Optional(COUNT),
    },
    "datum_freedoms": Optional([str], []),
    "sigma0": NUMBER,
    "huber_factor": Optional(NUMBER),
    "precision_scale": ("apriori", "aposteriori"),
    "levels": dict.fromkeys(("significance", "power", "confidence", "critical"), float),
    "statistics": Optional(bool, True),
    "points": [POINT],
    "parameters": [PARAMETER],
    "observations": [OBSERVATION],
    "joins": Optional(([_JOIN], None)),
    "sight_effects": Optional({str: ("along", "across")}, {}),
    "groups": [{"name": str, "count": COUNT, **dict.fromkeys(("redundancy", "ratio", "sigma_ratio"), NUMBER)}],
    "variance_components": Optional((_VARIANCES, None)),
    "tests": _TESTS,
    "conditions": Optional(([_CONDITION], None)),
    "hypotheses": Optional((_HYPOTHESES, None)),
    "datum_test": Optional({"count": COUNT, "agree": (bool, None), "blamed": [_STRAY]}),
    "closures": Optional([_CLOSURE]),
    "closure_checks": Optional({"levelling_tolerance": float, "left_out": [str], "incomplete": COUNT}),
    "tolerances": Optional(dict.fromkeys(("point", "height", "relative"), Optional(_TOLERANCE))),
    "constraints": Optional([_CONSTRAINT]),
    "removed": Optional([{"row": ROW, "statistic": NUMBER, "twins": [ROW]}], []),
    "inseparable": Optional([[ROW]], []),
    "field_work": Optional(_FIELD_WORK),
    "ambiguous": Optional([str], []),
    "undetermined": Optional([{"id": str, "part": ("position", "height"), "reason": str}], []),
    "warnings": [str],
    "confidence_factors": dict.fromkeys(("interval", "ellipse", "ellipsoid"), float),
    "reliability": {"external": ("all", "none", "chosen", "left out"), "tolerable_error": NUMBER},
    "relative": [{"from": str, "to": str, "sigma_height": NUMBER, **_FIGURES}],
    "cofactors": Optional(_COFACTORS),
    "columns": Optional({str: {str: str}}),
}

_WORDS = {str: "a text", bool: "true or false", int: "an integer", float: "a number", list: "a list", dict: "an object"}


def check(stored: dict[str, Any]) -> None:
    """Refuse a parsed file that is not as `RESULT` says, naming the key."""
    # The table's length comes first: if it has lost a row, the references to rows would take the blame.
    _check([stored], {"observations": [{"used": bool}], "counts": RESULT["counts"]}, "", 0)
    if (count := stored["counts"]["observations"]) != (used := sum(row["used"] for row in stored["observations"])):
        raise InputError(f"it counts {count} used observations, but lists {used}")
    _check([stored], RESULT, "", len(stored["observations"]))
    if contradiction := next(_contradictions(stored), None):
        raise InputError(contradiction)


def _contradictions(stored: dict[str, Any]) -> Iterator[str]:
    """Where keys that are each in order do not agree."""
    tests = stored["tests"]
    if "earth" in stored and not ("crs" in stored and all(row.keys() >= set(_ON_EARTH) for row in stored["points"])):
        yield "it has the key earth, but lacks its crs or its points' places on the Earth"
    if stored.get("axes") and not all("x" in row and "y" in row for row in stored["points"]):
        yield "it has axes, but points.x or points.y is missing"
    for name, test in tests.items():
        if name in _TESTS and test["passed"] is not None and None in (test["statistic"], test["limit"]):
            yield f"tests.{name} has an outcome, but no statistic or no limit"
    if tests["nmax"]["passed"] is False and not (tests["nmax"]["components"] and tests["nmax"]["candidates"]):
        yield "tests.nmax fails, but has no components or no candidates"
    variances = stored.get("variance_components") or {"course": []}
    for step in variances["course"]:
        if not len(step["values"]) == len(step["estimates"]) == len(variances["components"]):
            yield "variance_components.course has not one value for each component"


def _check(values: list[Any], kind: Any, key: str, row_count: int, where: str = "") -> None:
    """Check all values of one key at once, since a table can have a million."""

    def refuse(value: Any) -> NoReturn:
        wanted = " or ".join(map(_worded, options))
        raise InputError(f"{key}{where} is {reprlib.repr(value)}, but should be {wanted}")

    options = [range(row_count) if option is ROW else option for option in _options(kind)]
    for found in dict.fromkeys(map(type, values)):
        own: list[Any] = [value for value in values if type(value) is found]
        fitting = [option for option in options if _type_of(option) is found or (option, found) == (float, int)]
        if not fitting:
            refuse(own[0])
        form = fitting[0]
        if isinstance(form, str | range):
            for value in dict.fromkeys(own):
                if value not in (form if isinstance(form, range) else fitting):
                    refuse(value)
        elif isinstance(form, list):
            if ... in form and not all(own):
                refuse([])
            entries = [entry for value in own for entry in value]
            try:
                _check(entries, form[0], key, row_count, where)
            except InputError:
                # Once more, singly, to name the row.
                for number, entry in enumerate(entries if len(own) == 1 and not where else ()):
                    _check([entry], form[0], key, row_count, f" in row {number}")
                raise
        elif isinstance(form, dict):
            for name, inner in form.items():
                path = key if name is str else f"{key}.{name}".lstrip(".")
                if name is str:
                    entries = [entry for value in own for entry in value.values()]
                else:
                    entries = [value[name] for value in own if name in value]
                    if len(entries) < len(own) and not isinstance(inner, Optional):
                        raise InputError(f"{path!r} is missing{where}")
                _check(entries, inner, path, row_count, where)


def _options(kind: Any) -> tuple[Any, ...]:
    kind = kind.kind if isinstance(kind, Optional) else kind
    return kind if isinstance(kind, tuple) else (kind,)


def _type_of(option: Any) -> type:
    return option if isinstance(option, type) else int if isinstance(option, range) else type(option)


def _worded(option: Any) -> str:
    if isinstance(option, range):
        return f"an integer from {option.start}" + (f" to {option.stop - 1}" if option.stop < COUNT.stop else "")
    if isinstance(option, list) and ... in option:
        return "a list that is not empty"
    return repr(option) if isinstance(option, str) else _WORDS.get(_type_of(option), "null")


def columns_of(row: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A table's columns, such as `ellipse.major`, and what `column_kinds` calls them."""
    for key, kind in row.items():
        form = _options(kind)[0]
        if isinstance(form, dict):
            yield from ((f"{key}.{inner}", word) for inner, word in columns_of(form))
        else:
            is_flag = _options(kind) == (bool,)
            yield key, "number" if form is float else "list" if isinstance(form, list) else "flag" if is_flag else "any"
