"""Where an adjustment asks for hints."""

from collections.abc import Iterator
from contextlib import contextmanager

from geojax.adjustment.fitting import Fit
from geojax.network.snapshot import Snapshot


def hints_for(given: Snapshot, fit: Fit) -> list[str]:
    """Warnings for the slips that the evidence points to."""
    return []


@contextmanager
def hinting(given: Snapshot) -> Iterator[None]:
    """Adds hints to the error of an adjustment that fails."""
    yield
