"""The points of LTOP's coordinate files, and the ids by which other records find them."""

import math
from collections import defaultdict

from geojax.formats.ltop.lines import COORDINATES, File, Line, Name, line_list
from geojax.formats.ltop.options import Options
from geojax.observations.coordinates import height, plane_position
from geojax.units import CC

_Coordinates = tuple[float | None, float | None, float | None]


class Points:
    """All coordinate files together. An id is the point's name, with its type only where the name is not unique."""

    def __init__(self, files: list[File], options: Options) -> None:
        records = [
            (line.name(1), _coordinates(line)) for file in files if file.kind == COORDINATES for line in file.lines
        ]
        self._types: dict[str, set[str]] = defaultdict(set)
        for (name, kind), _ in records:
            self._types[name].add(kind)
        self.coordinates = {self.id(name): coordinates for name, coordinates in records}
        self._options = options
        self._observed: set[tuple[str, int]] = set()  # a point that two files list is observed once
        self.unknown = [{self.id(name): line for name, line in part.items()} for part in options.unknown]

    def id(self, point: Name) -> str:
        name, kind = point
        types = self._types.get(name, set())
        return name if len(types) == 1 and (kind in types or not kind) else f"{name} {kind}".strip()

    def sight(self, station: str, target: str) -> tuple[float, float] | None:
        """The horizontal distance and the rise from given coordinates. The rise is 0 where a height is missing."""
        start, end = (self.coordinates.get(name, (None,) * 3) for name in (station, target))
        east, north, rise = (None if a is None or b is None else b - a for a, b in zip(start, end, strict=True))
        return None if east is None or north is None else (math.hypot(east, north), rise or 0.0)

    def declare(self, file: File) -> None:
        """Add a coordinate file's points. What an option file does not list as unknown is control.

        That is fixed, unless option 01KOORD makes it an observation.
        """
        collector, sigmas = file.collector, self._options.control_sigmas
        for line in file.lines:
            name, coordinates = self.id(line.name(1)), _coordinates(line)
            is_fixed = [False, False]
            for part, (kind, value) in enumerate(((plane_position, coordinates[:2]), (height, coordinates[2]))):
                if not self._options.given or name in self.unknown[part] or coordinates[part + 1] is None:
                    continue
                is_fixed[part] = not sigmas[part]
                if sigmas[part] and (name, part) not in self._observed:
                    self._observed.add((name, part))
                    measured = None if self._options.planned else value
                    collector.observe(line.number, kind, [name], measured, sigmas[part], group="control", unit="m")
            fixed = is_fixed[0] if is_fixed[0] == is_fixed[1] else "plane" if is_fixed[0] else "height"
            collector.point(line.number, name, coordinates, fixed)
        if not self._options.given:
            text = "only an option file says which points are fixed, and none is given: this file fixes no point."
            file.collector.warn(None, text)

    def add_geoid(self, file: File) -> None:
        """A coordinate file's geoid heights and deflections, which need a network with a CRS."""
        collector, is_asked = file.collector, self._options.applies_geoid
        lines = [line for line in file.lines if (line.field(77, 84) + line.field(91, 102)).strip("0.+- ")]
        if not lines or is_asked is False:
            return
        if collector.records.conventions.crs is None:
            text = f"geoid heights and deflections of the vertical are not applied ({line_list(lines, 3)})"
            asked = ", although option 17PROGVERS asks for them" if is_asked else ""
            collector.warn(None, f"{text}{asked}. They need the network's CRS: give --network-crs.")
            return
        for line in file.lines:
            eta, xi = (line.decimal(first, first + 5, "a deflection in cc") for first in (91, 97))
            name, geoid_height = collector.own_id(self.id(line.name(1))), line.decimal(77, 84, "the geoid height")
            collector.geoid(line.number, name, geoid_height, xi and xi * CC, eta and eta * CC)


def _coordinates(line: Line) -> _Coordinates:
    # A number that has slid out of its field loses digits and is still a number. A code beside it is longer.
    for edge, neighbour in ((32, (27, 32)), (56, (57, 60)), (60, (57, 60)), (70, (71, 74))):
        across = line.text[edge - 1 : edge + 1]
        if len(across) == 2 and across.lstrip("-").isdigit() and len(line.field(*neighbour)) <= 2:
            raise line.error(f"a coordinate runs across the end of column {edge}: check the line's columns")
    return line.decimal(33, 44, "Y"), line.decimal(45, 56, "X"), line.decimal(61, 70, "the height")
