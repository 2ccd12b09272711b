"""`geojax design --optimize`."""

import argparse


def add_flags(parser: argparse.ArgumentParser) -> None:
    """`--optimize`, and the wishes and costs."""
    parser.add_argument("--optimize", action="store_true", help="choose what to measure, and how often")


def run(arguments: argparse.Namespace) -> None:
    """The whole command, in place of the plain pre-analysis."""
    raise NotImplementedError
