"""A parsed Gama file: its settings and its points, which are needed before any observation can be judged."""

import difflib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from geojax.errors import counted, listing
from geojax.formats.collector import Collector
from geojax.formats.gama import values
from geojax.formats.gama.elements import NAMESPACE, Element, parsed
from geojax.formats.gama.values import ElementError, choice, optional, point_id
from geojax.formats.text import xml_text
from geojax.geodesy.frame import AXES_NAMES, Axes
from geojax.network.records import PointRecord

PLANE, HEIGHT = 0, 1
PART_AXES = (slice(0, 2), slice(2, 3))
STATUSES = ("xy", "z", "xyz", "XY", "Z", "XYZ", "XYz", "xyZ")

_PART_NAMES = ("x and y", "z")
_NAMED_POINTS = 12


class Document:
    """Parses a file and passes its conventions and warnings to the collector. Nothing is added to the network yet."""

    def __init__(self, data: bytes, collector: Collector) -> None:
        text, warning = xml_text(data, collector.file)
        if warning:
            collector.warn(None, warning)
        root = parsed(text, collector.file)
        if root[1].get("xmlns", NAMESPACE).strip() != NAMESPACE:
            raise ElementError(root, f'has another namespace than that of Gama\'s input: use xmlns="{NAMESPACE}"')
        if len(root[3]) != 1:
            raise ElementError(root, f"holds {len(root[3])} <network> elements, but needs one")
        network = root[3][0]
        self.collector = collector
        conventions = collector.conventions
        conventions.axes = choice(network, "axes-xy", AXES_NAMES) or "ne"
        conventions.clockwise = choice(network, "angles", ("left-handed", "right-handed")) != "right-handed"
        self.axes = Axes(conventions.axes)
        self.latitude: float | None = None
        self.sections: list[tuple[Element, float]] = []  # each points-observations, with the sigma-apr before it
        self._sigma_apriori = 10.0
        for element in network[3]:
            if element[0] == "description":
                conventions.title = f"{conventions.title}\n{''.join(element[3])}".strip()
            elif element[0] == "parameters":
                self._read_parameters(element)
            else:
                self.sections.append((element, self._sigma_apriori))
        self.points, warnings = merged_points(self._point_elements(), self.axes)
        for line, warning in warnings:
            collector.warn(line, warning)

    def _read_parameters(self, element: Element) -> None:
        conventions = self.collector.conventions
        if values.has(element, "sigma-apr"):
            self._sigma_apriori = values.positive(element, "sigma-apr")
        if scale := choice(element, "sigma-act", ("aposteriori", "apriori")):
            conventions.precision_scale = scale
        if values.has(element, "conf-pr"):
            conventions.confidence = values.positive(element, "conf-pr")
            if conventions.confidence >= 1:
                raise ElementError(element, "needs a conf-pr between 0 and 1, such as 0.95")
        if values.has(element, "latitude"):
            self.latitude = values.angle(element, "latitude")[0]
        elif values.has(element, "ellipsoid") and self.latitude is None:
            self.latitude = math.pi / 4

    def _point_elements(self) -> Iterator[tuple[Element, bool]]:
        for section, _ in self.sections:
            for element in section[3]:
                if element[0] == "point":
                    yield element, False
                elif element[0] == "coordinates":
                    yield from ((child, True) for child in element[3] if child[0] == "point")


@dataclass
class Point:
    line: int
    coordinates: list[float | None] = field(default_factory=lambda: [None] * 3)  # east, north, height
    status: list[str | None] = field(default_factory=lambda: [None] * 2)  # "fixed", "adjusted" or "datum", by part

    def has(self, part: int) -> bool:
        return self.coordinates[2 * part] is not None


def coordinates_of(element: Element, axes: Axes) -> list[float | None]:
    """A point element's east, north and height."""
    given = [optional(element, label) for label in axes.labels]
    if (given[0] is None) != (given[1] is None):
        raise ElementError(element, f"{point_id(element, 'id')} has only one of x and y: give both or neither")
    return [None if value is None else sign * value + 0.0 for sign, value in zip(axes.signs, given, strict=True)]


def merged_points(
    elements: Iterable[tuple[Element, bool]], axes: Axes
) -> tuple[dict[str, Point], list[tuple[int, str]]]:
    """The points of elements that are marked as observed or not, and warnings by line. As in Gama, later ones win."""
    points: dict[str, Point] = {}
    stated: dict[tuple[str, int], tuple[int, list[float | None]]] = {}
    overwritten: dict[tuple[str, int], int] = {}
    warnings = []
    for element, observed in elements:
        name, line, given = point_id(element, "id"), element[2], coordinates_of(element, axes)
        point = points.get(name) or points.setdefault(name, Point(line))
        for part, status in enumerate(_statuses(element)):
            span, key = PART_AXES[part], (name, part)
            if given[span.start] is not None:
                if observed and point.has(part) and point.coordinates[span] != given[span]:
                    overwritten[key] = line
                elif not observed:
                    if key in stated and stated[key][1] != given[span]:
                        text = f"point {name} is given twice, with other {_PART_NAMES[part]} in line {stated[key][0]}"
                        warnings.append((line, f"{text}; this later line counts. Remove one, or rename one point."))
                    stated[key] = line, given[span]
                    overwritten.pop(key, None)
                point.coordinates[span] = given[span]
            if status and (before := point.status[part]) and (before == "fixed") != (status == "fixed"):
                text = f"point {name} is both fixed and adjusted in {_PART_NAMES[part]}; this later line counts"
                warnings.append((line, f"{text}. Remove the one that is wrong."))
            point.status[part] = status or point.status[part]
    for (name, part), line in overwritten.items():
        # To overwrite a mere starting value changes nothing.
        if (status := points[name].status[part]) in ("fixed", "datum"):
            text = f"as in Gama, this observation replaces the given {_PART_NAMES[part]} of the {status} point {name}"
            warnings.append((line, f"{text}. To keep them, put its <point> behind <coordinates>."))
    return points, warnings


def _statuses(element: Element) -> list[str | None]:
    fix, adj = (choice(element, "fix", STATUSES) or "").lower(), choice(element, "adj", STATUSES) or ""
    return [
        "fixed" if axis in fix else "adjusted" if axis in adj else "datum" if axis.upper() in adj else None
        for axis in "xz"
    ]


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


def declare(collector: Collector, points: dict[str, Point], everywhere: dict[str, Point]) -> None:
    """Add one file's points. `everywhere` is what all files together say."""
    for name, point in points.items():
        coordinates, fixed = list(point.coordinates), [status == "fixed" for status in point.status]
        for part, span in enumerate(PART_AXES):
            if fixed[part] and not point.has(part):
                coordinates[span], fixed[part] = everywhere[name].coordinates[span], everywhere[name].has(part)
                if not fixed[part]:
                    text = f"point {name} is fixed in {_PART_NAMES[part]}, but has no value there"
                    collector.warn(point.line, f"{text}. Give one, or change fix.")
            if point.status[part] in ("adjusted", "datum") and everywhere[name].status[part] == "fixed":
                text = f"point {name} is adjusted in {_PART_NAMES[part]} here, but fixed in another file"
                collector.warn(point.line, f"{text}, and stays fixed. Remove the one that is wrong.")
        datum = [status == "datum" for status in point.status]
        collector.point(point.line, name, (coordinates[0], coordinates[1], coordinates[2]), _word(fixed), _word(datum))


def _word(parts: list[bool]) -> bool | str:
    return parts[0] if parts[0] == parts[1] else "plane" if parts[0] else "height"


class Usable:
    """Says whether observations may be used, and remembers why not."""

    def __init__(self, points: dict[str, Point]) -> None:
        self._points = points
        self._active = [
            {
                name
                for name, point in points.items()
                if point.status[part] and (point.status[part] != "fixed" or point.has(part))
            }
            for part in (PLANE, HEIGHT)
        ]
        self._faults: dict[int | None, tuple[dict[str, int], list[int]]] = {}

    def check(self, line: int, ids: list[str], parts: tuple[int, ...]) -> bool:
        """Whether these parts of all these points are fixed or adjusted."""
        for part in parts:
            if not self._active[part].issuperset(ids):
                undeclared = [name for name in ids if name not in self._points]
                names, lines = self._faults.setdefault(None if undeclared else part, ({}, []))
                lines.append(line)
                for name in undeclared or [name for name in ids if name not in self._active[part]]:
                    names.setdefault(name, line)
                return False
        return True

    def warn(self, collector: Collector) -> None:
        """Leave one warning for each reason."""
        for part, (names, lines) in self._faults.items():
            if part is None:
                named = listing((self._with_guess(name, rank) for rank, name in enumerate(names)), None)
                reason, cure = f"no <point> declares {named}", "Add the points, or correct the ids"
            else:
                verb = "are" if part == PLANE else "is"
                reason = f"{_PART_NAMES[part]} of {listing(names, None)} {verb} neither fixed at a value nor adjusted"
                cure = f'To use them, add "{STATUSES[part]}" to fix or adj of these points'
            distinct = dict.fromkeys(lines)
            where = f"{'line' if len(distinct) == 1 else 'lines'} {listing(distinct)}"
            collector.warn(None, f"{counted(len(lines), 'observation')} not used ({where}), because {reason}. {cure}.")

    def _with_guess(self, name: str, rank: int) -> str:
        if rank >= _NAMED_POINTS or len(name) > 40:
            return name
        plain = name.casefold().replace(" ", "").lstrip("0")
        near = [other for other in self._points if other.casefold().replace(" ", "").lstrip("0") == plain]
        near = near or difflib.get_close_matches(name, self._points, 1, 0.65)
        return f"{name} (is {near[0]} meant?)" if near else name
