"""A parsed Gama file: its settings and its points, which are needed before any observation can be judged."""

import math
from collections.abc import Iterator

from geojax.formats.collector import Collector
from geojax.formats.gama import values
from geojax.formats.gama.elements import NAMESPACE, Element, parsed
from geojax.formats.gama.encoding import xml_text
from geojax.formats.gama.points import merged_points
from geojax.formats.gama.values import ElementError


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
        conventions.axes = values.choice(network, "axes-xy", values.AXES) or "ne"
        conventions.clockwise = values.choice(network, "angles", ("left-handed", "right-handed")) != "right-handed"
        self.axes = values.Axes(conventions.axes)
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
        if scale := values.choice(element, "sigma-act", ("aposteriori", "apriori")):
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
