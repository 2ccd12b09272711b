"""The errors that geojax raises on purpose, and the wording that its messages share."""

from collections.abc import Iterable


class GeojaxError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(GeojaxError, ValueError):
    """A file, a value or an option is wrong. The command line exits with 2."""


class NoSolutionError(GeojaxError, RuntimeError):
    """The network cannot be solved, or the iteration does not converge. The command line exits with 3."""


def place(file: str | None, line: int | None = None) -> str:
    """`site.gkf, line 12`; empty for what did not come from a file."""
    if not file:
        return ""
    return f"{file}, line {line}" if line else file


def located(where: str, message: str) -> str:
    """A message behind the `place` that it speaks of."""
    return f"{where}: {message}" if where else message


def listing(names: Iterable[object], limit: int | None = 12) -> str:
    """`A, B, C and 4 more`; with `limit=None`, every name."""
    texts = [str(name) for name in names]
    if limit is None or len(texts) <= limit:
        return ", ".join(texts)
    return f"{', '.join(texts[:limit])} and {len(texts) - limit} more"


def counted(count: int, noun: str) -> str:
    """`1 point`, `3 points`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
