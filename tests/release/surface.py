"""The public surface as lines of text, one for each promise. `python -m tests.release.surface` prints them."""

import argparse
import contextlib
import inspect
import io
import json
from pathlib import Path

import numpy as np

import geojax as gj
from geojax.cli.main import COMMANDS, main, parser_of

EXAMPLES = Path(__file__).parents[2] / "examples"
SITE = EXAMPLES / "site-simulated.gkf"
# Only a job makes these, so their constructors are not public.
RESULTS = {
    *("AdjustmentFunction", "Collocation", "Comparison", "Derived", "Estimates", "Prediction", "Result"),
    *("Schedule", "Series", "HypothesisTest", "SmallestErrors", "Study", "Transformation"),
}


def call_lines(name, function):
    """One line for what every call must give, and one for each option, so that a new option only adds a line."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    marks = {inspect.Parameter.VAR_POSITIONAL: "*{}", inspect.Parameter.KEYWORD_ONLY: "{}="}
    marks[inspect.Parameter.VAR_KEYWORD] = "**{}"
    required = [marks.get(each.kind, "{}").format(each.name) for each in parameters if each.default is each.empty]
    yield f"{name}({', '.join(required)})"
    for position, each in enumerate(parameters):
        if each.default is not each.empty:
            place = "" if each.kind is each.KEYWORD_ONLY else f" at {position}"
            yield f"{name}: {each.name}={each.default!r}{place}"


def class_lines(name, kind):
    if issubclass(kind, Exception):
        yield from (f"{name} is {base.__name__}" for base in kind.__mro__[1:-2])
        return
    yield from [name] if kind.__name__ in RESULTS else call_lines(name, kind)
    for member in sorted({*dir(kind), *inspect.get_annotations(kind)}):
        if not member.startswith("_") or member == "__call__":
            found = getattr(kind, member, None)
            yield from call_lines(f"{name}.{member}", found) if callable(found) else [f"{name}.{member}"]


def python_lines():
    for name in gj.__all__:
        found, name = getattr(gj, name), f"gj.{name}"
        if inspect.isclass(found):
            yield from class_lines(name, found)
        elif callable(found) and not hasattr(found, "__metadata__"):
            yield from call_lines(name, found)
        else:
            yield name


def flag_lines():
    for command in COMMANDS:
        for action in parser_of(command, command)._actions:
            if not isinstance(action, argparse._HelpAction):
                values = "" if action.nargs == 0 else f" takes {action.nargs or 1}"
                for flag in action.option_strings or [action.metavar]:
                    yield f"geojax {command} {flag}{values}"
                    yield from (f"geojax {command} {flag} {choice}" for choice in action.choices or ())


def varied_result():
    """A result in which hardly any key is empty."""
    net = gj.read(SITE)
    net.add_point("101", height=400.0, fixed="height")
    net.add(gj.height_difference, ["101", "1", "6"], ["1", "6", "101"], value=[1.0, 2.0, -3.001], sigma=gj.MM)
    net.add_point("loose")
    net.add(gj.distance, "1", "loose", value=50.0, sigma=gj.MM)
    return gj.adjust(net, two_step=True, length_parts=True, relative=[("1", "6")], tolerable_error=6.0)


def printed_json(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        assert main([*map(str, words), "--json", "-"]) == 0
    return json.loads(output.getvalue())


def samples():
    """A result of every job."""
    result, dam = varied_result(), EXAMPLES / "dam-points.csv"
    yield from (result, gj.derive(result, gj.distance, "1", "6"))
    yield gj.adjust(gj.read(EXAMPLES / "rounds.gsi", EXAMPLES / "levelling.gsi", average=False))
    yield gj.adjust(gj.read(Path(__file__).with_name("tables-on-earth.csv")))
    free = gj.Network()  # its last datum point is a metre off
    free.add_point(list("ABCD"), [0.0, 90.0, 0.0, 1.0], [0.0, 0.0, 80.0, 0.0], [0.0, 0.0, 0.0, 70.0], datum=True)
    free.add(gj.vector, "A", list("BCD"), value=np.diag([90.0, 80.0, 70.0]), sigma=gj.MM)
    yield gj.adjust(free, point_tolerance=0.01, height_tolerance=0.01, relative_tolerance=(0.02, 0.0))
    yield gj.design(gj.read(dam, EXAMPLES / "dam-planned.csv"), gj.Biber())
    yield gj.compare(*(gj.read(dam, EXAMPLES / f"dam-{season}.csv") for season in ("spring", "autumn")))
    small = gj.read(EXAMPLES / "point900-points.csv", EXAMPLES / "point900-observations.csv")
    yield gj.as_function(small)
    yield gj.optimize(small, max_sigma=5 * gj.MM, movable={"900": 1.0})
    yield gj.collocate([0.0, 1.0, 3.0], [1.0, 2.0, 0.0], sigma=1.0, signal_sigma=1.0, length=1.0)
    corners = [[0.0, 0.0, 0.0], [90.0, 0.0, 0.0], [0.0, 80.0, 0.0], [0.0, 0.0, 70.0], [9.0, 9.0, 9.0]]
    yield gj.transform(corners, corners[:4], sigma=gj.MM)
    yield gj.compare(*[(list("ABCDE"), corners, 1e-6 * np.eye(15))] * 2)
    yield gj.compare_series(dict.fromkeys((2024, 2025, 2026), (list("ABCDE"), corners, 1e-6 * np.eye(15))))
    signal = ("--signal-sigma", "5mm", "--length", "800")
    yield printed_json("collocate", EXAMPLES / "geoid-simulated.csv", "--grid", "5000", *signal)
    yield printed_json("transform", EXAMPLES / "frame-local.csv", EXAMPLES / "frame-national.csv", "--spread", *signal)
    twice = ("--procedure", "ls") * 2
    yield printed_json("simulate", SITE, *twice, "--trials", "20", "--observations", "4", "--power", "0.8", "--damage")


def key_lines(entry, path):
    if isinstance(entry, dict):
        # A nested result has its own lines, and `columns` only repeats the keys of the tables.
        path = entry.get("format", path)
        for key, inner in entry.items():
            yield f"{path}.{key}"
            yield from () if key == "columns" else key_lines(inner, f"{path}.{key}")
    elif isinstance(entry, list):
        for inner in entry:
            yield from key_lines(inner, f"{path}[]")


def result_lines():
    for sample in samples():
        if not isinstance(sample, dict):
            yield from (f"gj.{type(sample).__name__}.{name}" for name in vars(sample) if not name.startswith("_"))
        yield from key_lines(sample.to_dict() if hasattr(sample, "to_dict") else sample, "")


def surface():
    return sorted({*python_lines(), *flag_lines(), *result_lines()})


if __name__ == "__main__":
    print(*surface(), sep="\n")
