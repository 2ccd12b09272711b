"""The flags for reliability and relative precision, which `fit` and `design` share."""

import argparse
from typing import Any

from geojax.errors import InputError


def add_flags(parser: argparse.ArgumentParser) -> None:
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


def options(arguments: argparse.Namespace) -> dict[str, Any]:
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
