"""The flags, the input and the messages that the commands share. Nothing slow is imported before it is needed."""

import argparse
import os
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any, TextIO

from geojax.errors import InputError, listing, located
from geojax.formats.output import check_outputs, writing_to
from geojax.units import FEET, LENGTH_STYLES, PACKED, spelled_unit

if TYPE_CHECKING:
    from geojax.network.network import Network

LIMIT_EXCEEDED = 4  # the exit code under --check; 1 is that of a crash

_MOST_WARNINGS = 30
_LONGEST_LINE = 2000


def add_input_flags(parser: argparse.ArgumentParser) -> None:
    """`--models`, the units, `--axes`, and where on the Earth the network lies."""
    group = parser.add_argument_group("input")
    group.add_argument(
        "--models", metavar="FILE.py", action="append", default=[], help="run this file, to use what it defines"
    )
    angles = "of a table's angles that have no unit; dmmss is packed, as 12.3045 for 12-30-45"
    group.add_argument("--angle-unit", type=spelled_unit, choices=["gon", "deg", PACKED], help=angles)
    for flag, text in (
        ("--length-unit", "of a table's and a flag's lengths that have no unit (m); usft are US survey feet"),
        ("--output-unit", "of the lengths in the report and in written tables (that of the coordinates)"),
    ):
        group.add_argument(flag, type=spelled_unit, choices=list(LENGTH_STYLES), help=text)
    group.add_argument(
        "--axes", metavar="XY", help="where a table's x and y point, such as ne (x north) or en (x east)"
    )
    group.add_argument("--columns", metavar="ORDER", help="of a point list with no header: PNEZD, or id,east,north")
    group = parser.add_argument_group("the Earth (without a CRS, the network is flat)")
    for flag, metavar, text in (
        (
            "--network-crs",
            "CRS",
            "adjust on the ellipsoid of this CRS, such as EPSG:25832, with nothing reduced before",
        ),
        ("--geoid", "FILE", "a GTX or GeoTIFF grid, for the points that have no geoid height and deflections"),
        ("--sinex-frame", "NAME", "the reference frame of SINEX files, such as ITRF2014"),
    ):
        group.add_argument(flag, metavar=metavar, help=text)
    group.add_argument(
        "--transform-frames", action="store_true", help="bring data from other reference frames into the network's"
    )


def add_field_flags(parser: argparse.ArgumentParser) -> None:
    """What instruments' files lack. All but the sigmas, the refraction and the last two serve any file."""
    group = parser.add_argument_group("field work (the first six may be repeated)")
    for flag, metavar, text in (
        ("--control", "FILE", "a further file, whose points are fixed"),
        ("--fix", "IDS", "fix these points, joined by commas, at their given or stored coordinates"),
        (
            "--sigma",
            "NAME=VALUE",
            "replace a default, as direction=3arcsec or distance=1mm+1ppm; control=5mm weights it",
        ),
        ("--same", "ID=ID", "the first id is a second name of the other point, as of a check shot"),
        ("--ignore", "LINES", "switch off lines, joined by commas, such as 31,40-45 or job.gsi:31"),
        ("--marks", "IDS", "in levelling, the numbers that are one point wherever they recur, or all"),
    ):
        group.add_argument(flag, metavar=metavar, action="append", default=[], help=text)
    group.add_argument(
        "--average",
        action=argparse.BooleanOptionalAction,
        help="adjust the means of rounds, or every pointing (field files are averaged, and tables are not)",
    )
    group.add_argument("--refraction", type=float, metavar="K", help="for field files (0.13); 1 makes space flat")
    group.add_argument("--station-code", metavar="CODE", help="of the GSI blocks that name a station (2 and 21)")


def _field_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_field_flags` as keyword arguments of `read`."""

    def entries(flag: str) -> list[str]:
        return [entry.strip() for text in getattr(arguments, flag) for entry in text.split(",") if entry.strip()]

    def pairs(flag: str) -> list[tuple[str, str]]:
        parts = [entry.partition("=") for entry in entries(flag)]
        if lone := next((first for first, _, second in parts if not (first and second)), None):
            raise InputError(f"--{flag} takes two things joined by =, not {lone!r}; --help shows how")
        return [(first.strip(), second.strip()) for first, _, second in parts]

    options = {name: getattr(arguments, name) for name in ("control", "average", "refraction", "station_code")}
    options |= {
        "fix": entries("fix"),
        "ignore": entries("ignore"),
        "marks": entries("marks") == ["all"] or entries("marks"),
    }
    return options | {"sigmas": dict(pairs("sigma")), "same": pairs("same")}


def add_estimator_flags(parser: argparse.ArgumentParser) -> None:
    """`--estimator` and `--limit`."""
    group = parser.add_argument_group("estimator")
    group.add_argument(
        "--estimator",
        metavar="NAME",
        default="ls",
        help="ls (the default), huber, biber, mse, snooping, or a class in --models",
    )
    group.add_argument(
        "--limit", type=float, help="Huber's k (2.0), BIBER's c (3.5) or snooping's critical value (3.29)"
    )


def add_level_flags(parser: argparse.ArgumentParser) -> None:
    """`--significance`, `--power` and `--confidence`."""
    group = parser.add_argument_group("tests (the file's levels replace the defaults)")
    group.add_argument("--significance", type=float, metavar="P", help="of the test of one observation (0.001)")
    group.add_argument("--power", type=float, metavar="P", help="with which a detectable error is found (0.8)")
    group.add_argument(
        "--confidence", type=float, metavar="P", help="of ellipses and tests of the whole network (0.95)"
    )


def load_all_models(arguments: argparse.Namespace) -> list[ModuleType]:
    """Run the files of `--models`."""
    from geojax.formats.models import load_models

    return [load_models(path) for path in arguments.models]


def model_files(arguments: argparse.Namespace) -> list[str]:
    """The files of `--models` once they have run, and the neighbours that they may have imported."""
    folders = tuple({os.path.join(os.path.dirname(os.path.abspath(path)), "") for path in arguments.models})
    files = (getattr(module, "__file__", None) for module in list(sys.modules.values()) if folders)
    return [file for file in files if isinstance(file, str) and file.startswith(folders)]


def input_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `read`."""
    names = ("angle_unit", "axes", "length_unit", "output_unit", "columns", "geoid", "sinex_frame", "transform_frames")
    return {name: getattr(arguments, name) for name in names} | {"crs": arguments.network_crs}


def read_network(arguments: argparse.Namespace, files: Sequence[str], outputs: Iterable[str | None]) -> "Network":
    """Read the files as one network, once `--models` is loaded, and check that the outputs can be written."""
    from geojax.formats.reading import read
    from geojax.progress import announce, showing_progress

    if not files:
        raise InputError("name at least one file; --help shows how")
    with showing_progress():
        announce(f"reading {listing(files)}")
        field_options = _field_options(arguments) if hasattr(arguments, "station_code") else {}
        network = read(*files, **input_options(arguments), **field_options)
    check_outputs(outputs, [*files, *network._records.conventions.files, *arguments.models])
    for file in arguments.models:
        note_input(network, file)
    return network


def note_input(network: "Network", file: str) -> None:
    """List a further file, with its checksum, among those that the result comes from."""
    from geojax.formats.text import checksum

    if os.path.isfile(file):  # a pipe is empty by now
        network._records.conventions.checksums[file] = checksum(file)


def metres(arguments: argparse.Namespace, name: str) -> float | None:
    """The length that a flag gives, such as 5mm."""
    from geojax.formats.tables.cells import Marks, measure
    from geojax.units import LENGTH

    if (text := getattr(arguments, name)) is None:
        return None
    try:
        return measure(text, Marks(), LENGTH, "", arguments.length_unit)[0]
    except InputError as error:
        raise InputError(located(f"--{name.replace('_', '-')} {text}", str(error))) from None


def report_unit_of(network: "Network") -> str:
    """The unit in which its report will give lengths."""
    return network._records.conventions.length_unit or "m"


def bare_length(arguments: argparse.Namespace, names: Iterable[str], job_unit: str) -> str | None:
    """What to say if one of these flags has a length with no unit, which means metres, and the job is in feet."""
    if arguments.length_unit or job_unit not in FEET:
        return None
    for name in names:
        given = getattr(arguments, name, None) or []
        for text in [given] if isinstance(given, str) else given:
            parts = (part.strip() for part in text.rpartition("=")[2].split("+"))
            if bare := next((part for part in parts if re.fullmatch(r"[\d.,]*[1-9][\d.,]*([eE]-?\d+)?", part)), None):
                return (
                    f"--{name.replace('_', '-')} {text}: with no unit, {bare} means metres, but the job is in feet. "
                    f"Write {bare}{job_unit} or {bare}m"
                )
    return None


def chosen_estimator(name: str, limit: float | None, models: Sequence[ModuleType], also: tuple[type, ...] = ()) -> Any:
    """The estimator of this name, built in or a user's class, with `limit` as its first setting.

    A user's class may `also` have one of these bases.
    """
    import dataclasses

    from geojax.estimators.base import Estimator
    from geojax.estimators.losses import Biber, Huber, LeastSquares, MeanSquareError
    from geojax.estimators.snooping import DataSnooping

    classes: dict[str, Any] = {
        "ls": LeastSquares,
        "huber": Huber,
        "biber": Biber,
        "mse": MeanSquareError,
        "snooping": DataSnooping,
    }
    for module in models:
        for member in vars(module).values():
            if (
                isinstance(member, type)
                and issubclass(member, (Estimator, *also))
                and member.__module__ == module.__name__
            ):
                classes[member.__name__.lower()] = member
    if name.lower() not in classes:
        raise InputError(f"there is no estimator {name!r}: use one of {listing(classes)}")
    chosen = classes[name.lower()]
    if limit is not None and not dataclasses.fields(chosen):
        raise InputError(f"the estimator {name} has no limit: leave out --limit, or choose huber, biber or snooping")
    try:
        return chosen() if limit is None else chosen(limit)
    except TypeError as error:
        raise InputError(f"the estimator {name} cannot be made: {error}") from None


def show(text: str, end: str = "\n") -> None:
    """Print on standard output. A reader that has left, as `head` does, is no error."""
    with suppress(BrokenPipeError), writing_to("-"):
        _print(text.rstrip("\n") + end, sys.stdout)


def _print(text: str, stream: TextIO) -> None:
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        # Python would try the rest again at exit, complain, and change the exit code.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def tell(kind: str, message: str) -> None:
    """Print a warning or an error on standard error, with users' text made harmless."""
    from geojax.rendering.text import printable

    lines = [line if len(line) <= _LONGEST_LINE else line[:_LONGEST_LINE] + " ..." for line in message.split("\n")]
    if sys.stderr:
        with suppress(OSError):  # there is nowhere left to say so
            _print(f"{kind}: " + "\n  ".join(map(printable, lines)) + "\n", sys.stderr)


def tell_warnings(warnings: Sequence[str]) -> None:
    """Print the first warnings on standard error. The report and the JSON have them all."""
    for warning in warnings[:_MOST_WARNINGS]:
        tell("warning", warning)
    if len(warnings) > _MOST_WARNINGS:
        tell("warning", f"... and {len(warnings) - _MOST_WARNINGS} more, which the report and the JSON list")


def add_reliability_flags(parser: argparse.ArgumentParser) -> None:
    """`--external`, `--relative` and `--tolerable-error`."""
    group = parser.add_argument_group("reliability")
    group.add_argument(
        "--external",
        metavar="WHICH",
        action="append",
        help="the points that get a reliability rectangle: all, none, or ids joined by commas (all, unless large)",
    )
    group.add_argument(
        "--relative",
        metavar=("FROM", "TO"),
        nargs=2,
        action="append",
        default=[],
        help="give this pair of points a relative ellipse and rectangle; may be repeated",
    )
    group.add_argument(
        "--tolerable-error", type=float, metavar="SIGMAS", help="give the risk of missing an error of this size"
    )


def reliability_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `adjust` and `design`."""
    words = {"all": True, "none": False}
    external: Any = arguments.external
    if external is not None:
        external = words[external[0]] if len(external) == 1 and external[0] in words else point_ids(external)
    relative = [tuple(pair) for pair in arguments.relative]
    return {"external": external, "relative": relative, "tolerable_error": arguments.tolerable_error}


def point_ids(lists: list[str]) -> list[str]:
    """The ids of a repeated flag, each time joined by commas."""
    ids = [name.strip() for text in lists for name in text.split(",") if name.strip()]
    if not ids:
        raise InputError("a list of points is empty: join their ids by commas, as in A,B,C")
    return ids
