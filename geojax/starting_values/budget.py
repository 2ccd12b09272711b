"""A limit on the work of all searches within a block. It is counted and not timed, so that results repeat."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_left: ContextVar[tuple[int, int] | None] = ContextVar("left", default=None)  # searches, and further attempts


@contextmanager
def limited(searches: int, further_attempts: int) -> Iterator[None]:
    """Allow so many searches in the plane, and among them all so many attempts beyond each one's first."""
    token = _left.set((searches, further_attempts))
    try:
        yield
    finally:
        _left.reset(token)


def count_search() -> None:
    """A search is never cut short: whoever can do without the next one asks `may_search`."""
    if (left := _left.get()) is not None:
        _left.set((left[0] - 1, left[1]))


def may_search() -> bool:
    return (left := _left.get()) is None or left[0] > 0


def take_further_attempt(cost: int = 1) -> bool:
    """Count one that costs as much as so many in the plane, and say whether it is allowed."""
    if (left := _left.get()) is not None:
        _left.set((left[0], left[1] - cost))
    return left is None or left[1] > 0
