"""The flags for reliability and relative precision, which `fit` and `design` share."""

import argparse
from typing import Any


def add_flags(parser: argparse.ArgumentParser) -> None:
    """`--external`, `--relative` and `--tolerable-error`."""


def options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `adjust` and `design`."""
    return {}
