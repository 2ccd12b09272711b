"""`geojax COMMAND`: chooses the command, and turns errors into messages and exit codes."""

import argparse
import gc
import importlib
import io
import sys
from collections.abc import Sequence

from geojax import __version__
from geojax.cli.common import show, tell
from geojax.errors import GeojaxError, NoSolutionError
from geojax.process import check_process, is_out_of_memory

COMMANDS = {
    "fit": "adjust a network, and find its gross errors",
    "simulate": "find by Monte Carlo how well gross errors are detected",
    "design": "analyse a planned network, or choose what to measure",
    "compare": "find the points that moved between two epochs, or in a series",
    "transform": "fit a Helmert transformation, and carry points over",
    "collocate": "filter and interpolate values by least-squares collocation",
    "convert": "write a network as Gama XML or as tables",
}

EXIT_CODES = "exit codes: 0 done, whatever the tests say; 2 bad input or usage; 3 no solution; 4 --check fails"


def main(argv: Sequence[str] | None = None, only: str | None = None) -> int:
    """Run a command line and return its exit code. With `only`, the line is that command's alone."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        try:
            arguments = _parsed(list(sys.argv[1:] if argv is None else argv), only)
            check_process()
            code = arguments.run(arguments)
        finally:
            if sys.stdout:
                show("", end="")  # flushes what others have printed, such as the help
    except GeojaxError as error:
        tell("error", str(error))
        return 3 if isinstance(error, NoSolutionError) else 2
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return 130
    except BrokenPipeError:  # from a user's own `print`: the commands' output lets its reader leave
        tell("error", "standard output was closed before the job was done")
        return 2
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        tell("error", "there is not enough memory for this job")
        return 3
    return code or 0


def _parsed(words: list[str], only: str | None) -> argparse.Namespace:
    if only is not None:
        return parser_of(only, f"python -m geojax.{only}").parse_intermixed_args(words)
    name = _chosen_command(words[:1])
    return parser_of(name, f"geojax {name}").parse_intermixed_args(words[1:])


def program(only: str | None = None) -> None:
    """`main` as a whole process."""
    # Importing JAX makes a million objects and no garbage, and searching them again and again takes a fifth of a run.
    gc.set_threshold(200_000, 20, 100)
    code = main(only=only)
    gc.freeze()
    sys.exit(code)


def parser_of(name: str, prog: str) -> argparse.ArgumentParser:
    """The parser of one command."""
    module = importlib.import_module(f"geojax.cli.{name}")
    description = COMMANDS[name][0].upper() + COMMANDS[name][1:] + "."
    # An abbreviation that works today would break when a flag is added.
    parser = argparse.ArgumentParser(prog, description=description, epilog=EXIT_CODES, allow_abbrev=False)
    module.configure(parser)
    parser.set_defaults(run=module.run)
    return parser


def _chosen_command(first_word: list[str]) -> str:
    parser = argparse.ArgumentParser("geojax", description="Adjust geodetic networks.", epilog=EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"geojax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser.parse_args(first_word).command
