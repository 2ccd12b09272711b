"""Histograms and curves in SVG."""

from dataclasses import dataclass

import numpy as np

from geojax.rendering.bins import count
from geojax.rendering.document import Curves, Histogram
from geojax.rendering.layout import round_down
from geojax.rendering.markup import escaped, legend_entry, remark, svg_path, svg_text
from geojax.rendering.scene import finite
from geojax.rendering.style import ALERT, GREY, INK, PALE_BLUE, curve_pen

WIDTH, HEIGHT = 720, 330
LEFT, RIGHT, TOP, BOTTOM = 70, 700, 14, 284


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    first_pixel: float
    last_pixel: float
    least_step: float = 0.0

    def __call__(self, values: np.ndarray | float) -> np.ndarray:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return self.first_pixel + share * (self.last_pixel - self.first_pixel)

    def ticks(self) -> list[tuple[float, str]]:
        step = max(round_down((self.high - self.low) / 4), self.least_step)
        values = np.arange(np.ceil(self.low / step - 1e-9), np.floor(self.high / step + 1e-9) + 1) * step
        return [(float(self(value)), f"{value:z,.10g}".replace("-", "−")) for value in values]


def histogram_html(histogram: Histogram) -> str:
    bins = count(histogram)
    x = _Axis(bins.edges[0], bins.edges[-1], LEFT, RIGHT)
    y = _Axis(0, 1.08 * max(bins.counts.max(), bins.expected.max(), 1), BOTTOM, TOP, least_step=1)

    def bars(counts: np.ndarray, colour: str) -> str:
        # One blunder among thousands of values must still show.
        tops = np.minimum(y(counts), BOTTOM - 3)
        path = "".join(
            f"M{left + 0.5:.1f} {BOTTOM}V{top:.1f}H{right - 0.5:.1f}V{BOTTOM}Z"
            for left, right, top, filled in zip(x(bins.edges[:-1]), x(bins.edges[1:]), tops, counts, strict=True)
            if filled
        )
        return svg_path(path, "none", fill=colour)

    body = bars(bins.counts, PALE_BLUE) + bars(bins.beyond, ALERT)
    body += svg_path(_polyline(x(bins.x), y(bins.expected)), INK, 1.6)
    legend = legend_entry(svg_path("M6 8h18", PALE_BLUE, 12), histogram.label)
    legend += legend_entry(svg_path("M2 8h26", INK, 1.6), "Standard normal")
    if bins.limit:
        limits = "".join(f"M{x(side * bins.limit):.1f} {TOP}V{BOTTOM}" for side in (-1, 1))
        body += svg_path(limits, ALERT, dashes=(5, 4))
        legend += legend_entry(svg_path("M2 8h26", ALERT, dashes=(5, 4)), "Limit")
    return _chart(x, y, histogram.label, "Count", body, legend, bins.caption)


def curves_html(curves: Curves) -> str:
    along, heights = finite(curves.x), finite(curves.y)
    x, y = _Axis(*_range(along), LEFT, RIGHT), _Axis(*_range(heights), BOTTOM, TOP)
    pixels = x(along)
    paths = [(_polyline(pixels, y(row)), label) for row, label in zip(heights, curves.labels, strict=True)]
    faint = dict.fromkeys(path for path, label in paths if not label)
    body, legend = svg_path("".join(faint), GREY, 0.8), ""
    for index, (path, label) in enumerate(entry for entry in paths if entry[1]):
        colour, dashes = curve_pen(index)
        body += svg_path(path, colour, 2.2, dashes=dashes)
        legend += legend_entry(svg_path("M2 8h26", colour, 2.2, dashes=dashes), label)
    if faint and legend:
        legend += legend_entry(svg_path("M2 8h26", GREY), "Others")
    return _chart(x, y, curves.x_label, curves.y_label, body, legend)


def _range(values: np.ndarray) -> tuple[float, float]:
    """Round limits that hold the values."""
    values = values[~np.isnan(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if high - low <= 1e-9 * max(abs(high), 1e-9):
        half = abs(high) / 10 if abs(high) > 1e-9 else 1.0
        low, high = low - half, high + half
    step = round_down((high - low) / 10)
    return np.floor(low / step + 1e-9) * step, np.ceil(high / step - 1e-9) * step


def _polyline(x: np.ndarray, y: np.ndarray) -> str:
    """A path that breaks at NaN. A value between two gaps is a short stroke."""
    known = np.concatenate([[False], ~np.isnan(x + y), [False]]).tolist()
    return "".join(
        f"{'L' if before else 'M'}{across:.1f} {down:.1f}{'' if before or after else 'm-2 0h4'}"
        for across, down, before, here, after in zip(x.tolist(), y.tolist(), known, known[1:], known[2:], strict=False)
        if here
    )


def _chart(x: _Axis, y: _Axis, x_label: str, y_label: str, body: str, legend: str, caption: str = "") -> str:
    grid = "".join(f"M{LEFT} {pixel:.1f}H{RIGHT}" for pixel, _ in y.ticks())
    axis = f"M{LEFT} {BOTTOM}H{RIGHT}" + "".join(f"M{pixel:.1f} {BOTTOM}v5" for pixel, _ in x.ticks())
    texts = [svg_text(pixel, BOTTOM + 19, text, "middle") for pixel, text in x.ticks()]
    texts += [svg_text(LEFT - 8, pixel + 4, text, "end") for pixel, text in y.ticks()]
    texts.append(svg_text((LEFT + RIGHT) / 2, HEIGHT - 6, x_label, "middle"))
    texts.append(f'<g transform="rotate(-90)">{svg_text(-(TOP + BOTTOM) / 2, 14, y_label, "middle")}</g>')
    return (
        f'<figure class="chart"><svg class="drawing" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" '
        f'aria-label="{escaped(y_label)} against {escaped(x_label)}">'
        f"{svg_path(grid, '#e6eaee')}{body}{svg_path(axis, INK)}{''.join(texts)}</svg>"
        f'<figcaption><div class="legend">{legend}</div>{remark(caption)}</figcaption></figure>'
    )
