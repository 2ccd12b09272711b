"""What the page and the figure draw alike: colours, a plan as layers of symbols, and a histogram's bars.

A symbol is a row (east, north, u east, u north, v east, v north): the vertex (a, b) of its layer's shape lies at the
anchor plus a u + b v, times the layer's scale. Places are complex numbers here, east + i north.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geojax.rendering.document import Histogram, Lines, Plan
from geojax.rendering.text import printable
from geojax.units import LENGTH_UNITS

# The colours stay apart for colour-blind readers.
INK = "#1c2733"
GREY = "#c3cad2"
PALE_BLUE = "#9cc3de"
BLUE = "#0072b2"
GREEN = "#009e73"
PURPLE = "#7b3294"
ALERT = "#d5400a"

# Colour and width from bad to good. Lightness and width both carry the order, so it survives a grey print.
SHADES = (("#440154", 3.0), ("#3b528b", 2.3), ("#21918c", 1.7), ("#5ec962", 1.2), ("#c5d62a", 0.9))

_COLOURS = (BLUE, ALERT, GREEN, PURPLE, "#e69f00", INK, "#56b4e9")
_DASHES = ((), (4, 2), (1, 1.5), (5, 1.5, 1, 1.5))
LARGEST = 1e15  # metres; anything beyond counts as infinite
MARKERS = ("dots", "signs")  # sized for the paper
EXAGGERATED = ("figures", "ellipses", "rectangles", "residuals")
_DWARFED = 4.0  # rectangles this many times as large as the ellipses get a scale of their own
_K = 0.5523  # the handle of a Bézier curve that is a quarter circle


def curve_pen(index: int) -> tuple[str, tuple[float, ...]]:
    """The colour of a labelled curve, and its dashes in line widths."""
    return _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)]


@dataclass(frozen=True)
class Shape:
    commands: str  # SVG's path commands M, L, C and Z
    vertices: tuple[complex, ...]


SEGMENT = Shape("ML", (0, 1))
BAR = Shape("MLML", (0, 1, -0.1j, 0.1j))
ARROW = Shape("MLMLL", (0, 1, 0.8 + 0.1j, 1, 0.8 - 0.1j))
SQUARE = Shape("MLLLZ", (1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j))
DIAMOND = Shape("MLLLZ", (1, 1j, -1, -1j))
TRIANGLE = Shape("MLLZ", (1j, -0.866 - 0.5j, 0.866 - 0.5j))
CIRCLE = Shape("MCCCCZ", (1, *(vertex * 1j**turn for turn in range(4) for vertex in (1 + _K * 1j, _K + 1j, 1j))))


@dataclass(frozen=True)
class Layer:
    key: str  # layers with one key share an entry in the legend, and a switch
    scale: str  # "map", which is true to scale, or one of MARKERS or EXAGGERATED
    shape: Shape
    symbols: np.ndarray  # (n, 6), the largest first
    colour: str
    width: float = 1.0
    fill: str = "none"
    dashed: bool = False

    @property
    def sizes(self) -> np.ndarray:
        return np.hypot(self.symbols[:, 2::2], self.symbols[:, 3::2]).max(axis=1)


@dataclass(frozen=True)
class Scene:
    ids: list[str]
    places: np.ndarray  # (p,), NaN for a point that cannot be drawn
    ranking: np.ndarray  # the points that can be drawn, in the order in which they get a label
    layers: list[Layer]  # from the bottom up, none empty
    legend: dict[str, str]
    remarks: list[str]  # what could not be drawn
    to_scale: bool
    unit: str


_MEANINGS = {
    "fixed": "Fixed point",
    "points": "Point",
    "lines": "Observation",
    "faint": "Observation not used",
    "shade": "Observations from weak (dark) to strong (light)",
    "marked": "Suspect",
    "ellipses": "Error ellipse",
    "rectangles": "Reliability rectangle",
    "arrows": "Displacement",
    "along": "Residual along the line",
    "across": "Residual across the line",
}


def _in_its_unit(plan: Plan) -> Plan:
    size = LENGTH_UNITS[plan.unit]

    def divided(owner: Any, **sizes: Any) -> Any:
        given = {name: values for name in sizes if (values := getattr(owner, name)) is not None}
        return replace(owner, **{name: np.divide(values, sizes[name]) for name, values in given.items()})

    plan = divided(plan, east=size, north=size, arrows=size, ellipses=(size, size, 1), rectangles=(size, size, 1))
    return replace(plan, lines=plan.lines and divided(plan.lines, along=size, across=size))


def compose(plan: Plan) -> Scene:
    """Sort what a plan holds into layers. From here on, lengths are in the plan's `unit`."""
    plan = plan if plan.unit == "m" else _in_its_unit(plan)
    places = finite(plan.east) + 1j * finite(plan.north)
    drawn = ~np.isnan(places)
    fixed, marked = flags(plan.fixed, len(places)), flags(plan.marked, len(places))
    layers = [] if plan.lines is None else _line_layers(plan.lines, places)
    remarks = [] if drawn.all() else [f"Points without coordinates, not drawn: {np.sum(~drawn):,}."]
    remarks += [] if plan.to_scale else ["The result has no plane coordinates: this only shows how points are joined."]
    for key, shape, colour, values in (
        ("rectangles", SQUARE, GREEN, plan.rectangles),
        ("ellipses", CIRCLE, BLUE, plan.ellipses),
        ("arrows", ARROW, PURPLE, plan.arrows),
    ):
        if values is None:
            continue
        if unbounded := (np.abs(values) >= LARGEST).any(axis=1).sum():
            remarks.append(f"Unbounded {key}, not drawn: {unbounded:,}.")
        columns = finite(values).T
        if shape is ARROW:
            symbols = _symbols(places, columns[0] + 1j * columns[1])
        else:
            axis = np.sin(columns[2]) + 1j * np.cos(columns[2])
            symbols = _symbols(places, columns[0] * axis, 1j * columns[1] * axis)
        layers.append(Layer(key, "figures", shape, symbols, colour, 1.8 if shape is ARROW else 1.1))
    dots = _symbols(places[~fixed], 0.8)
    if plan.lines is None or plan.lines.shade is None:
        layers.append(Layer("points", "dots", CIRCLE, dots, INK, 0.3, INK))
    else:  # in a crowd, black dots on top would cover the shades
        layers.insert(0, Layer("points", "dots", CIRCLE, dots, "#7d8894", 0.3, "#7d8894"))
    layers.sort(key=lambda layer: layer.colour == ALERT)  # suspects on top
    layers += [
        Layer("fixed", "signs", TRIANGLE, _symbols(places[fixed], 2.6), INK, 1.2, "#ffffff"),
        Layer("marked", "signs", CIRCLE, _symbols(places[marked], 3.4), ALERT, 2.0),
    ]
    layers = _with_legible_ellipses([layer for layer in layers if len(layer.symbols)])
    keys = {layer.key for layer in layers}
    legend = {key: printable(plan.legend.get(key, meaning)) for key, meaning in _MEANINGS.items() if key in keys}
    urgent = marked.copy()
    if plan.lines is not None:
        suspect = flags(plan.lines.marked, len(plan.lines.start))
        urgent[np.asarray([plan.lines.start, plan.lines.end], int)[:, suspect]] = True
    ranking = np.lexsort((~fixed, ~urgent, ~marked))
    ids = [printable(str(name)) for name in plan.ids]
    return Scene(ids, places, ranking[drawn[ranking]], layers, legend, remarks, plan.to_scale, plan.unit)


def flags(mask: np.ndarray | None, count: int) -> np.ndarray:
    """An optional mask as booleans."""
    return np.zeros(count, bool) if mask is None else np.asarray(mask, bool)


def finite(values: np.ndarray) -> np.ndarray:
    """The values with NaN for those that cannot be drawn."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def _with_legible_ellipses(layers: list[Layer]) -> list[Layer]:
    sizes = {layer.key: np.median(layer.sizes) for layer in layers if layer.scale == "figures"}
    if sizes.keys() != {"ellipses", "rectangles"} or sizes["rectangles"] < _DWARFED * sizes["ellipses"]:
        return layers
    return [replace(layer, scale=layer.key) if layer.key in sizes else layer for layer in layers]


def _symbols(anchors: np.ndarray, u: np.ndarray | float, v: np.ndarray | None = None) -> np.ndarray:
    """Rows for the symbols that are finite and have a size. Without v, the shape keeps its proportions."""
    rows = np.column_stack(np.broadcast_arrays(anchors, u, 1j * u if v is None else v)).view(float)
    rows = rows[np.isfinite(rows).all(axis=1) & rows[:, 2:].any(axis=1)]
    return rows[np.argsort(-np.hypot(rows[:, 2], rows[:, 3]), kind="stable")]


def _line_layers(lines: Lines, places: np.ndarray) -> list[Layer]:
    start, end = np.asarray(lines.start, int), np.asarray(lines.end, int)
    origins, spans = places[start], places[end] - places[start]
    pairs = np.minimum(start, end) * len(places) + np.maximum(start, end)
    marked, faint = flags(lines.marked, len(start)), flags(lines.faint, len(start))

    # Of the lines between two points the one with the highest rank shows: faint, plain, then from good to bad.
    pens = [("faint", "#b4bcc6", 0.8), ("lines", "#9aa5b1", 0.7), *(("shade", *pen) for pen in SHADES[::-1])]
    ranks = np.where(faint, 0, 1)
    if lines.shade is not None:
        steps = np.minimum(np.floor(np.clip(lines.shade, 0, 1) * len(SHADES)), len(SHADES) - 1)
        ranks = np.where(np.isnan(steps) | faint, ranks, len(pens) - 1 - steps)

    def once(rows: np.ndarray) -> np.ndarray:
        return rows[np.unique(pairs[rows], return_index=True)[1]]

    def segments(rows: np.ndarray) -> np.ndarray:
        return _symbols(origins[rows], spans[rows])

    shown = once(np.argsort(-ranks, kind="stable"))
    layers = [
        Layer(key, "map", SEGMENT, segments(shown[ranks[shown] == rank]), colour, width, dashed=key == "faint")
        for rank, (key, colour, width) in enumerate(pens)
    ]
    rows = once(np.flatnonzero(marked))
    suspects = segments(rows)
    if lines.shade is None:
        layers.append(Layer("marked", "map", SEGMENT, suspects, ALERT, 1.6))
    else:  # a halo, so that the shade stays visible
        layers.insert(0, Layer("marked", "map", SEGMENT, suspects, "#f5b08a", 7.0))
    # A short line vanishes in a large network, but its diamond does not.
    diamonds = _symbols(origins[rows] + spans[rows] / 2, 1.3)
    layers.append(Layer("marked", "signs", DIAMOND, diamonds, ALERT, 1.5, ALERT))

    # A third of the way from the station, so that the two sights of one line do not cover each other.
    anchors = origins + spans / 3
    forward = np.exp(1j * np.angle(spans))
    for key, values, axis in (("along", lines.along, 1), ("across", lines.across, -1j)):
        if values is not None:
            vectors = finite(values) * forward * axis
            layers.append(Layer(key, "residuals", BAR, _symbols(anchors[~marked], vectors[~marked]), PURPLE, 1.8))
            layers.append(Layer(key, "residuals", BAR, _symbols(anchors[marked], vectors[marked]), ALERT, 3.0))
    return layers


@dataclass(frozen=True)
class Bins:
    edges: np.ndarray  # (n + 1,)
    counts: np.ndarray  # (n,)
    beyond: np.ndarray  # (n,): the part of each count that exceeds the limit
    x: np.ndarray
    expected: np.ndarray  # the count of a bar at x, for standard normal values
    limit: float | None
    caption: str


def bins_of(histogram: Histogram) -> Bins:
    """The range does not follow the values, or one blunder would squeeze all others into one bar."""
    values = np.asarray(histogram.values, float)
    values = values[~np.isnan(values)]
    limit = histogram.limit if histogram.limit is not None and 0 < histogram.limit < np.inf else None
    reach = float(np.clip(np.ceil((limit or 0) + 1), 4, 12))
    step = 0.25 if len(values) >= 400 else 0.5
    edges = np.arange(-reach, reach + step / 2, step)
    clipped = np.clip(values, -reach, reach)
    beyond = np.histogram(clipped[np.abs(values) > (limit or np.inf)], edges)[0]
    caption = f"Values: {len(values):,}."
    if limit:
        caption += f" Beyond the limit of ±{limit:.2f}: {beyond.sum():,}."
    if outside := np.sum(np.abs(values) > reach):
        caption += f" Beyond ±{reach:g}, counted in the outermost bars: {outside:,}."
    x = np.linspace(-reach, reach, 161)
    expected = len(values) * step * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    shown_limit = limit if limit and limit < reach else None
    return Bins(edges, np.histogram(clipped, edges)[0], beyond, x, expected, shown_limit, caption)
