"""`geojax COMMAND`: chooses the command, and turns errors into messages and exit codes."""

import argparse
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence

from geojax.cli.common import tell
from geojax.errors import GeojaxError, NoSolutionError

COMMANDS = {
    "fit": "adjust a network, and find its gross errors",
    "collocate": "filter and interpolate values by least-squares collocation",
}

_EXIT_CODES = "exit codes: 0 done, whatever the tests say; 2 bad input or usage; 3 no solution"


def main(argv: Sequence[str] | None = None, only: str | None = None) -> int:
    """Run a command line and return its exit code. With `only`, the line is that command's alone."""
    if only is None:
        parser = argparse.ArgumentParser(prog="geojax", description="Adjust geodetic networks.", epilog=_EXIT_CODES)
        commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
        for name, summary in COMMANDS.items():
            _configure(commands.add_parser(name, help=summary), name)
        arguments = parser.parse_args(argv)
    else:
        parser = argparse.ArgumentParser(prog=f"python -m geojax.{only}")
        _configure(parser, only)
        arguments = parser.parse_intermixed_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except GeojaxError as error:
        tell("error", str(error))
        return 3 if isinstance(error, NoSolutionError) else 2
    except MemoryError:
        tell("error", "there is not enough memory for this job")
        return 3
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def program(only: str | None = None) -> None:
    """`main` as a whole process."""
    # Importing JAX makes a million objects and no garbage, and searching them again and again takes a fifth of a run.
    gc.set_threshold(200_000, 20, 100)
    code = main(only=only)
    gc.freeze()
    sys.exit(code)


def _configure(parser: argparse.ArgumentParser, name: str) -> None:
    module = importlib.import_module(f"geojax.cli.{name}")
    parser.description = parser.description or COMMANDS[name].capitalize() + "."
    # An abbreviation that works today would break when a flag is added.
    parser.epilog, parser.allow_abbrev = _EXIT_CODES, False
    module.configure(parser)
    parser.set_defaults(run=module.run)
