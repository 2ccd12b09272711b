"""Plans, histograms and curves in matplotlib, which is imported on use."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.errors import InputError
from geojax.rendering import layout
from geojax.rendering.document import Curves, Document, Histogram, Plan
from geojax.rendering.scene import (
    ALERT,
    GREY,
    INK,
    MARKERS,
    PALE_BLUE,
    SHADES,
    Layer,
    Scene,
    Shape,
    bins_of,
    compose,
    curve_pen,
    finite,
)
from geojax.rendering.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

FORMATS = ("png", "svg", "pdf")
_WIDTH = 9.0  # inches
_POINTS = 0.75  # to a pixel of the layout
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def main_picture(document: Document) -> Plan | Histogram | Curves:
    """The first plan, or else the first chart."""
    items = [item for section in document.sections for item in section.items]
    pictures = [item for item in items if isinstance(item, Plan | Histogram | Curves)]
    if not pictures:
        raise InputError("there is nothing to draw: no point has an east and a north, and there is no chart either")
    return min(pictures, key=lambda item: not isinstance(item, Plan))


def draw(item: Plan | Histogram | Curves, ax: Axes | None = None) -> Axes:
    """Draw into the axes, or into a new pyplot figure. A plan's axes are east and north in metres."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(_WIDTH, _height(item)), layout="constrained").add_subplot()
    if isinstance(item, Plan):
        _plan(compose(item), ax)
    elif isinstance(item, Histogram):
        _histogram(item, ax)
    else:
        _curves(item, ax)
    return ax


def figure_bytes(items: Sequence[Plan | Histogram | Curves], suffix: str) -> bytes:
    """The items one below the other, as a png, svg or pdf file. Needs neither pyplot nor a display."""
    kind = suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"Cannot write a figure as {suffix!r}. End the file's name in .png, .svg or .pdf.")
    if not items:
        raise InputError("There is nothing to draw: the result has no plan, histogram or curves.")
    from matplotlib.figure import Figure

    heights = [_height(item) for item in items]
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    for item, panel in zip(
        items, figure.subfigures(len(items), squeeze=False, height_ratios=heights).flat, strict=True
    ):
        draw(item, panel.add_subplot())
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=150)
    return file.getvalue()


def _height(item: Plan | Histogram | Curves) -> float:
    if not isinstance(item, Plan):
        return 4.2
    _, east, north = layout.extent(compose(Plan(item.ids, item.east, item.north)))
    return min(max(_WIDTH * north / east + 1, 5), 9.5)


def _legend(ax: Axes, entries: list[tuple[Any, str]], **placement: Any) -> None:
    from matplotlib.legend_handler import HandlerTuple

    if not entries:
        return
    # The texts are set afterwards, since matplotlib drops a label that starts with an underscore.
    handles = [handle for handle, _ in entries]
    handlers = {tuple: HandlerTuple(ndivide=None, pad=0)}
    legend = ax.legend(handles, ["-"] * len(entries), fontsize=8, frameon=False, handler_map=handlers, **placement)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=textwrap.fill(printable(str(label)), 60), **_LITERAL)


def _caption(ax: Axes, text: str) -> None:
    ax.set_title(textwrap.fill(text, 120), loc="left", fontsize=8, **_LITERAL)


def _path(shape: Shape, vertices: np.ndarray) -> Path:
    """One path for the vertices (n, k) of n symbols."""
    from matplotlib.path import Path

    steps = {"M": [Path.MOVETO], "L": [Path.LINETO], "C": [Path.CURVE4] * 3, "Z": [Path.CLOSEPOLY]}
    codes = [code for command in shape.commands for code in steps[command]]
    if shape.commands.endswith("Z"):
        vertices = np.hstack([vertices, vertices[:, :1]])
    return Path(vertices.ravel().view(float).reshape(-1, 2), np.tile(codes, len(vertices)))


def _layer(ax: Axes, layer: Layer, view: layout.View) -> tuple[Any, bool]:
    """Draws the layer. Returns its sample for the legend, and whether a symbol was shortened."""
    from matplotlib.collections import PathCollection
    from matplotlib.lines import Line2D

    width = layer.width * _POINTS
    shape = np.array([layer.shape.vertices], complex)
    marker: dict[str, Any] = {"linestyle": "", "mec": layer.colour, "mfc": layer.fill, "mew": width}
    if layer.scale in MARKERS:
        size = 2 * layer.sizes[0] * view.scales[layer.scale] * _POINTS
        places = layer.symbols[:, :2].T
        return ax.plot(*places, marker=_path(layer.shape, shape), ms=size, gid=layer.key, **marker)[0], False
    vertices, shortened = layout.outlines(layer, view)
    for part, dashed in ((vertices[~shortened], layer.dashed), (vertices[shortened], True)):
        # In batches, because Agg refuses a very long path.
        if paths := [_path(layer.shape, part[first : first + 500]) for first in range(0, len(part), 500)]:
            pen: dict[str, Any] = {"edgecolor": layer.colour, "linewidth": width, "linestyle": "--" if dashed else "-"}
            ax.add_collection(PathCollection(paths, facecolor="none", gid=layer.key, **pen), autolim=False)
    if layer.scale == "map":
        return Line2D([], [], color=layer.colour, linewidth=width, linestyle="--" if layer.dashed else "-"), False
    outline = shape.real + 0.55j * shape.imag if layer.shape.commands.endswith("Z") else shape - 0.5
    outline = outline * (1j if layer.key == "across" else 1)
    return Line2D([], [], marker=_path(layer.shape, outline), ms=11, **marker), bool(shortened.any())


def _plan(scene: Scene, ax: Axes) -> None:
    from matplotlib.lines import Line2D

    width, height = np.array(ax.bbox.size) * 96 / ax.figure.dpi
    view = layout.fit(scene, width, height)
    samples: dict[str, Any] = {"shade": tuple(Line2D([], [], color=colour, lw=2 * size) for colour, size in SHADES)}
    remarks = dict.fromkeys(scene.remarks + ([layout.THINNED] if view.is_thinned else []))
    for layer in scene.layers:
        sample, shortened = _layer(ax, layer, view)
        if layer.key not in samples or layer.key == "marked":  # a suspect's sign is its last layer
            samples[layer.key] = sample
        if shortened:
            remarks[layout.SHORTENED] = None
    for point, right, down in layout.labels(scene, view):
        place, offset = (scene.places[point].real, scene.places[point].imag), (right * _POINTS, -down * _POINTS)
        label = ax.annotate(scene.ids[point], place, offset, textcoords="offset points", va="top", **_LITERAL)
        label.set(fontsize=7, color=INK, in_layout=False, ha="left" if right > 0 else "right")

    half = complex(width, height) / 2 / view.scales["map"]
    low, high = view.centre - half, view.centre + half
    ax.update_datalim([(low.real, low.imag), (high.real, high.imag)])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel=f"East [{view.unit}]", ylabel=f"North [{view.unit}]")
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=6)
    ax.tick_params(labelsize=8)
    _caption(ax, " ".join(remarks))
    if not view.to_scale:
        ax.set(xlabel="", ylabel="", xticks=[], yticks=[])
    factors = {layer.key: view.exaggeration(layer.scale) for layer in scene.layers if layer.scale in view.typical}
    entries = [(samples[key], text + factors.get(key, "")) for key, text in scene.legend.items()]
    columns = 1 if width < 450 else 2
    _legend(ax, entries, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, ncols=columns)
    if view.bars:
        _scale_bars(ax, view)


def _scale_bars(ax: Axes, view: layout.View) -> None:
    """Bars in the units of the map, so that they stay true at any zoom."""
    from matplotlib.lines import Line2D
    from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea, VPacker

    rows: list[Any] = []
    for name in view.bars:
        length, caption = layout.scale_bar(view, name)
        bar = AuxTransformBox(ax.transData)
        bar.add_artist(Line2D([0, length / view.scales["map"]], [0, 0], color=INK, lw=2, solid_capstyle="butt"))
        rows.append(HPacker(children=[bar, TextArea(caption, textprops={"size": 7})], align="center", pad=0, sep=4))
    # In the lower corner that has more room.
    points = np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in ax.lines)])
    offsets = points - (view.centre.real, view.centre.imag)
    lower = offsets[offsets[:, 1] < -0.25 * view.height / view.scales["map"], 0]
    corner = "lower right" if np.sum(lower < 0) > np.sum(lower > 0) else "lower left"
    box = AnchoredOffsetbox(corner, child=VPacker(children=rows, pad=0, sep=2))
    box.patch.set(edgecolor="none", alpha=0.8)
    ax.add_artist(box)


def _histogram(histogram: Histogram, ax: Axes) -> None:
    bins = bins_of(histogram)
    middles, width = (bins.edges[:-1] + bins.edges[1:]) / 2, 0.94 * (bins.edges[1] - bins.edges[0])
    entries: list[tuple[Any, str]] = [(ax.bar(middles, bins.counts, width, color=PALE_BLUE)[0], histogram.label)]
    beyond = bins.beyond > 0
    # The edge keeps one blunder among thousands of values visible.
    ax.bar(middles[beyond], bins.beyond[beyond], width, color=ALERT, edgecolor=ALERT, linewidth=2, zorder=3)
    entries.append((ax.plot(bins.x, bins.expected, color=INK, linewidth=1.2)[0], "Standard normal"))
    if bins.limit:
        limits = [ax.axvline(side * bins.limit, color=ALERT, linestyle="--", linewidth=0.8) for side in (-1, 1)]
        entries.append((limits[0], "Limit"))
    ax.locator_params(axis="y", integer=True)
    _caption(ax, bins.caption)
    _chart(ax, histogram.label, "Count", entries)


def _curves(curves: Curves, ax: Axes) -> None:
    from matplotlib.collections import LineCollection

    x = finite(curves.x)
    entries: list[tuple[Any, str]] = []
    faint = []
    for row, label in zip(finite(curves.y), curves.labels, strict=True):
        if label:
            colour, dashes = curve_pen(len(entries))
            marker = "o" if np.isfinite(x + row).sum() == 1 else ""
            style = (0, dashes) if dashes else "-"
            entries.append((ax.plot(x, row, color=colour, linestyle=style, marker=marker, zorder=3)[0], label))
        else:
            faint.append(np.column_stack([x, row]))
    if faint:
        others = ax.add_collection(LineCollection(faint, colors=GREY, linewidths=0.6))
        ax.autoscale_view()
        entries += [(others, "Others")] if entries else []
    _chart(ax, curves.x_label, curves.y_label, entries)


def _chart(ax: Axes, x_label: str, y_label: str, entries: list[tuple[Any, str]]) -> None:
    ax.set_xlabel(printable(x_label), **_LITERAL)
    ax.set_ylabel(printable(y_label), **_LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#e6eaee")
    ax.set_axisbelow(True)
    _legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(entries) // 25)
