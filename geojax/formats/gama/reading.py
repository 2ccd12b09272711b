"""Reads Gama files in two steps, because one file's observations may use another file's points."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from geojax.formats.collector import Collector
from geojax.formats.gama.document import PART_AXES, Document, Point, declare
from geojax.formats.gama.groups import GroupReader
from geojax.formats.gama.values import ElementError
from geojax.network.records import PointRecord


def open_gama(data: bytes, collector: Collector) -> Document:
    """Parse a file, as far as its points."""
    with _located(collector):
        return Document(data, collector)


def all_points(documents: list[Document], others: Iterable[PointRecord]) -> dict[str, Point]:
    """What the Gama files and the points of other formats say together. There, what is not fixed is adjusted."""
    points = [entry for document in documents for entry in document.points.items()]
    for record in others:
        coordinates = [None if math.isnan(value) else value for value in record.coordinates]
        points.append((record.id, Point(0, coordinates, ["fixed" if fixed else "adjusted" for fixed in record.fixed])))
    together: dict[str, Point] = {}
    for name, point in points:
        earlier = together.setdefault(name, point)
        if earlier is not point:
            both = together[name] = Point(earlier.line, list(earlier.coordinates), list(earlier.status))
            for part, span in enumerate(PART_AXES):
                if not both.has(part):
                    both.coordinates[span] = point.coordinates[span]
                if both.status[part] != "fixed":
                    both.status[part] = point.status[part] or both.status[part]
    return together


def read_gama(document: Document, points: dict[str, Point]) -> None:
    """Feed a file's points and observations to its collector. `points` comes from `all_points`."""
    declare(document.collector, document.points, points)
    with _located(document.collector):
        GroupReader(document, points).read()


@contextmanager
def _located(collector: Collector) -> Iterator[None]:
    try:
        yield
    except ElementError as error:
        raise collector.error(error.line, error.cause) from None
