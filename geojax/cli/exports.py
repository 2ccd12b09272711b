"""The outputs of an adjustment or a design besides JSON and the page."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from geojax.adjustment.result import Result


def add_flags(group: Any) -> None:
    """`--csv`, `--geojson` and `--plot`."""


def paths(arguments: argparse.Namespace) -> list[str | None]:
    """Every file that `deliver` will write."""
    return [arguments.json, arguments.html]


def deliver(arguments: argparse.Namespace, result: "Result") -> None:
    """Write the files that were asked for, the warnings and the report."""
    from geojax.adjustment.storage import json_bytes
    from geojax.cli import common

    common.deliver(arguments, result._document, lambda: json_bytes(result), result.warnings)
