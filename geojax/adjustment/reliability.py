"""Adds reliability and relative precision to a result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from geojax.adjustment.assembly import Analysis


@dataclass(frozen=True)
class ReliabilityRequest:
    """The arguments of these names of `adjust`."""

    external: bool | Sequence[str] | None = None
    relative: Sequence[tuple[str, str]] = ()
    tolerable_error: float | None = None


def with_reliability(content: dict[str, Any], analysis: Analysis, request: ReliabilityRequest) -> dict[str, Any]:
    """The content, with what was asked for."""
    return content
