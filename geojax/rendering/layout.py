"""Fits a scene to a frame: the scale, the exaggeration of small figures, and the labels that find room.

Sizes are in pixels of 1/96 inch. plan.js applies the same rules, with these constants, whenever the view changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from geojax.rendering.scene import EXAGGERATED, MARKERS, Layer, Scene
from geojax.rendering.text import screen_width

# A typical symbol takes a share of the distance between neighbours: (share, fewest pixels, most pixels).
SIZES = {
    "dots": (0.06, 1.0, 3.2),
    "signs": (0.1, 2.2, 3.0),
    "figures": (0.25, 12.0, 36.0),
    "ellipses": (0.18, 9.0, 24.0),
    "rectangles": (0.3, 14.0, 44.0),
    "residuals": (0.15, 8.0, 22.0),
}
LONGEST = 130.0  # a longer symbol is drawn at this size, dashed
CROWDED = 14.0  # with neighbours nearer than this, a square of this side shows only its largest figure of a kind
LETTER, LINE, CELL = 7.0, 12.0, 4.0  # a label's letters, and the grid that keeps labels apart
BAR_LENGTH = 110.0
MARGIN = 110.0  # on both sides together: room for the outermost points' labels and figures
NEGLIGIBLE = 1e-6  # metres; the rounding noise of an uncontrolled residual must not set the scale
SHORTENED = "Dashed figures are too large for this exaggeration and are drawn shortened."
THINNED = "Where figures crowd at this scale, only the largest of each kind is drawn."


@dataclass(frozen=True)
class View:
    centre: complex
    width: float
    height: float
    spacing: float  # between neighbouring points
    typical: dict[str, float]  # a length for each exaggerated scale
    scales: dict[str, float]  # pixels to a symbol's unit, for each scale
    to_scale: bool
    unit: str

    @property
    def bars(self) -> tuple[str, ...]:
        """The scales that get a bar."""
        return ("map", *self.typical) if self.to_scale else tuple(self.typical)

    def exaggeration(self, name: str) -> str:
        """` (× 2,000)`; nothing in a diagram."""
        return f" (× {self.scales[name] / self.scales['map']:,.12g})" if self.to_scale else ""

    @property
    def is_thinned(self) -> bool:
        return bool(self.typical) and self.spacing * self.scales["map"] < CROWDED


def round_down(value: float) -> float:
    """The largest of 1, 2, 5, 10, 20 and so on that does not exceed a positive value."""
    power = 10.0 ** np.floor(np.log10(value) + 1e-9)
    return float(power * max(step for step in (1, 2, 5) if step * power <= value * (1 + 1e-8)))


def extent(scene: Scene) -> tuple[complex, float, float]:
    """The centre of the points, and their spans east and north in metres."""
    places = scene.places[scene.ranking] if len(scene.ranking) else np.zeros(1, complex)
    east, north = float(np.ptp(places.real)), float(np.ptp(places.imag))
    centre = complex(places.real.min() + east / 2, places.imag.min() + north / 2)
    least = max(east, north) / 100 if max(east, north) > NEGLIGIBLE else 10.0
    return centre, max(east, least), max(north, least)


def fit(scene: Scene, width: float, height: float) -> View:
    """The view of the whole scene in a frame."""
    centre, east, north = extent(scene)
    margin = min(MARGIN, 0.25 * min(width, height))
    scale = min((width - margin) / east, (height - margin) / north)
    spacing = point_spacing(scene.places[scene.ranking]) or east

    def pixels(name: str) -> float:
        share, fewest, most = SIZES[name]
        return min(max(share * spacing * scale, fewest), most)

    # The layers of one scale share an exaggeration, because a reader compares them.
    typical: dict[str, float] = {}
    for name in EXAGGERATED:
        layers = [layer for layer in scene.layers if layer.scale == name]
        if keys := {layer.key for layer in layers}:
            sizes = {key: np.concatenate([layer.sizes for layer in layers if layer.key == key]) for key in keys}
            # The longest arrow is what the reader looks for, so it must not be shortened as an outlier.
            longest = np.nanmax(sizes.get("arrows", np.zeros(0)), initial=0.0)
            typical[name] = max(longest / 2, *map(_typical, sizes.values())) or 1e-3
    scales = {name: scale * round_down(1.5 * pixels(name) / (size * scale)) for name, size in typical.items()}
    scales |= {"map": scale} | {name: pixels(name) for name in MARKERS}
    return View(centre, width, height, spacing, typical, scales, scene.to_scale, scene.unit)


def figure_exaggeration(sizes: np.ndarray, wanted: float) -> float:
    """The round factor that brings the larger ones of these figures to about the wanted size."""
    return round_down(wanted / (_typical(sizes) or wanted))


def _typical(sizes: np.ndarray) -> float:
    """A size near the top of the bulk, which outliers do not move."""
    sizes = sizes[sizes > NEGLIGIBLE]
    if not len(sizes):
        return 0.0
    median, high = np.quantile(sizes, [0.5, 0.9], method="lower")
    return float(min(high, 4 * median))


def point_spacing(places: np.ndarray) -> float:
    """The median distance to the third nearest place (the nearest is often a twin), from a sample; 0 for one place."""
    places = np.unique(places)
    if len(places) < 2:
        return 0.0
    sample = places[:: 1 + len(places) // 100]
    rank = min(3, len(places) - 1)
    return float(np.median([np.partition(np.abs(places - place), rank)[rank] for place in sample]))


def outlines(layer: Layer, view: View) -> tuple[np.ndarray, np.ndarray]:
    """The vertices (n, k) of a layer's symbols on the map, and which symbols had to be shortened."""
    if view.is_thinned and layer.scale in EXAGGERATED:
        squares = np.floor((layer.symbols[:, :2] - (view.centre.real, view.centre.imag)) * view.scales["map"] / CROWDED)
        layer = replace(layer, symbols=layer.symbols[np.unique(squares @ (1, 1j), return_index=True)[1]])
    anchors, u, v = np.ascontiguousarray(layer.symbols).view(complex).T[:, :, None]
    lengths = layer.sizes * view.scales[layer.scale]
    shortened = (lengths > LONGEST) & (layer.scale != "map")
    factors = np.where(shortened, LONGEST / np.maximum(lengths, LONGEST), 1) * view.scales[layer.scale]
    shape = np.array(layer.shape.vertices, complex)
    return anchors + (shape.real * u + shape.imag * v) * factors[:, None] / view.scales["map"], shortened


def to_pixels(places: np.ndarray, view: View) -> np.ndarray:
    """Places as x + i y from the frame's top left corner."""
    return np.conj(places - view.centre) * view.scales["map"] + complex(view.width, view.height) / 2


def labels(scene: Scene, view: View) -> Iterator[tuple[int, float, float]]:
    """The points whose label covers no point and no other label, with the offset of its nearer top corner."""
    pixels = to_pixels(scene.places[scene.ranking], view)
    taken = np.zeros((int(view.width / CELL) + 1, int(view.height / CELL) + 1), bool)
    columns, rows = (pixels.real / CELL).astype(int), (pixels.imag / CELL).astype(int)
    taken[columns, rows] = True
    gap = CELL + view.scales["dots"]

    def box(x: float, y: float, length: float, around: float = 0.0) -> np.ndarray:
        left, top = max(int((x - around) / CELL), 0), max(int((y - around) / CELL), 0)
        return taken[left : int((x + length + around) / CELL) + 1, top : int((y + LINE + around) / CELL) + 1]

    for first in np.sort(np.unique(columns * taken.shape[1] + rows, return_index=True)[1]):
        point, x, y = scene.ranking[first], pixels[first].real, pixels[first].imag
        length = LETTER * screen_width(scene.ids[point])
        right, left, above, below = x + gap, x - gap - length, y - gap - LINE, y + gap
        free = [
            (a, b)
            for a, b in ((right, above), (left, below), (right, below), (left, above))
            if 0 <= a <= view.width - length and 0 <= b <= view.height - LINE and not box(a, b, length).any()
        ]
        if free:
            # The emptiest side, where the label is not taken for a neighbour's.
            a, b = min(free, key=lambda corner: box(corner[0], corner[1], length, LINE).sum())
            box(a, b, length)[:] = True
            yield point, gap if a > x else -gap, b - y


def scale_bar(view: View, name: str) -> tuple[float, str]:
    """The length in pixels of a scale's bar, and its caption."""
    length = round_down(BAR_LENGTH / view.scales[name])
    size, unit = (1e3, "km") if length >= 1e3 else (1.0, "m") if length >= 1 else (1e-3, "mm")
    caption = f"{length / size:g} {unit}" if view.unit == "m" else f"{length:,.12g} {view.unit}"
    if name != "map":
        caption += f" in {name}{view.exaggeration(name)}"
    return length * view.scales[name], caption
