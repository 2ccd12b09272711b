"""A document as one self-contained HTML page, or as a short fragment for a notebook. Its charts are SVG.

Every row of a table is in the markup, so it shows without scripts; tables.js pages, sorts and filters.
"""

import base64
import hashlib
import html
from dataclasses import dataclass, replace
from importlib.resources import files

import numpy as np

from geojax.rendering.document import Column, Curves, Document, Facts, Histogram, Item, Notes, Plan, Table
from geojax.rendering.layout import round_down
from geojax.rendering.markup import escaped, legend_entry, remark, svg_path, svg_text
from geojax.rendering.plan_html import plan_html
from geojax.rendering.scene import ALERT, GREY, INK, PALE_BLUE, bins_of, curve_pen, finite, flags
from geojax.rendering.text import cells, filled_columns

MOST_NOTEBOOK_POINTS = 2_000
MOST_ROWS = 50_000
FIRST_ROWS = 10  # in a notebook
PAGE_ROWS = 50
_PRINT_CLASSES = ((95, ""), (122, " dense"), (145, " wide"), (180, " wide dense"))  # by the letters in a row
WIDTH, HEIGHT = 720, 330
LEFT, RIGHT, TOP, BOTTOM = 70, 700, 14, 284


def as_page(document: Document) -> str:
    """A page that works offline, to be saved as UTF-8. Its policy lets only its own style and script run."""
    style = _assets("report.css", "page.css")
    script = _assets("selection.js", "tables.js", "drawing.js", "plan.js", "page.js")
    policy = (
        f"default-src 'none'; style-src '{_digest(style)}'; script-src '{_digest(script)}'; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )
    sections = _sections(document, interactive=True)
    links = "".join(f'<a href="#section-{index}">{title}</a>' for index, (title, _) in enumerate(sections) if title)
    contents = f'<nav aria-label="Contents">{links}</nav>' if len(sections) > 1 else ""
    body = "".join(
        f'<section id="section-{index}">{content}</section>\n' for index, (_, content) in enumerate(sections)
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">\n'
        f"<title>{escaped(document.title)}</title>\n<style>{style}</style>\n<script>{script}</script></head>\n"
        f'<body><main class="geojax">{_head(document)}{contents}\n{body}</main></body></html>\n'
    )


def as_fragment(document: Document) -> str:
    """A short version for `_repr_html_`: no script, no style that reaches outside it, the first rows of tables."""
    body = "".join(content for _, content in _sections(document, interactive=False))
    # The classes keep a notebook from typesetting an id between dollar signs.
    return (
        f'<div class="geojax tex2jax_ignore mathjax_ignore"><style>{_assets("report.css")}</style>'
        f"{_head(document)}{body}</div>"
    )


def _assets(*names: str) -> str:
    return "\n".join((files("geojax.rendering") / "assets" / name).read_text("utf-8") for name in names)


def _digest(source: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()


def _head(document: Document) -> str:
    state = "" if document.passed is None else " passed" if document.passed else " failed"
    verdict = f'<p class="verdict{state}">{escaped(document.verdict)}</p>' if document.verdict else ""
    return f"<h1>{escaped(document.title)}</h1>{verdict}"


def _sections(document: Document, interactive: bool) -> list[tuple[str, str]]:
    """The escaped title and the markup of each section that has something to show."""
    sections = []
    for section in document.sections:
        if body := "".join(_item(item, interactive) for item in section.items):
            title = escaped(section.title)
            sections.append((title, f"<h2>{title}</h2>{body}" if title else body))
    return sections


def _item(item: Item, interactive: bool) -> str:
    if isinstance(item, str):
        return f"<p>{escaped(item)}</p>" if item else ""
    if isinstance(item, Facts):
        entries = "".join(f"<dt>{escaped(label)}</dt><dd>{escaped(value)}</dd>" for label, value in item.entries)
        return f"<dl>{entries}</dl>" if entries else ""
    if isinstance(item, Notes):
        texts = [text for text in item.texts if text]
        shown = texts if interactive else texts[:FIRST_ROWS]
        cut = remark(f"The first {len(shown)} of {len(texts):,} notes.") if len(shown) < len(texts) else ""
        return f"<ul>{''.join(f'<li>{escaped(text)}</li>' for text in shown)}</ul>{cut}" if shown else ""
    if isinstance(item, Table):
        return _table_html(item, interactive)
    if isinstance(item, Plan):
        if not interactive and len(item.ids) > MOST_NOTEBOOK_POINTS:
            return remark(f"A plan of more than {MOST_NOTEBOOK_POINTS:,} points is left out of this short version.")
        return plan_html(item, interactive)
    return _histogram_html(item) if isinstance(item, Histogram) else _curves_html(item)


def _table_html(table: Table, interactive: bool) -> str:
    columns = filled_columns(table)
    if not columns:
        return ""
    total = len(columns[0].values)
    marked = flags(table.marked, total)
    if interactive:
        rows = np.sort(np.argsort(~marked, kind="stable")[:MOST_ROWS])
        cut = f"This page holds {len(rows):,} of the {total:,} rows: the marked ones, then the first."
    else:
        rows = np.arange(min(total, FIRST_ROWS))
        cut = f"The first {len(rows)} of {total:,} rows."
    attributes = [[' class="marked"' if flag else "" for flag in marked[rows]]]
    if interactive:
        for name, ids in zip(("start", "end"), table.links, strict=False):
            attributes.append([f' data-{name}="{escaped(point)}"' for point in _pick(ids, rows)])
    template = "<tr" + "%s" * len(attributes) + ">" + "".join(f"<td{_kind(column)}>%s</td>" for column in columns)
    texts = [_cells(column, rows) for column in columns]
    lines = [f"{template % row}</tr>\n" for row in zip(*attributes, *texts, strict=True)]
    rest = f'<tbody class="rest">{"".join(lines[PAGE_ROWS:])}</tbody>' if len(lines) > PAGE_ROWS else ""
    return (
        f'<div class="table{_print_class(columns, texts)}" data-page-rows="{PAGE_ROWS}"><div class="scroll"><table>'
        f"<thead><tr>{''.join(map(_header, columns))}</tr></thead><tbody>{''.join(lines[:PAGE_ROWS])}</tbody>{rest}"
        f"</table></div>{remark(cut) if len(rows) < total else ''}</div>"
    )


def _print_class(columns: list[Column], texts: list[list[str]]) -> str:
    """How page.css fits the table to the paper, which would otherwise cut off its last columns."""
    letters = sum(
        1.5 + max(map(len, [*column.title.split(), *shown])) for column, shown in zip(columns, texts, strict=True)
    )
    return next((name for most, name in _PRINT_CLASSES if letters <= most), " wide tiny")


def _pick(values: object, rows: np.ndarray) -> np.ndarray:
    return (values if isinstance(values, np.ndarray) else np.array(values, object))[rows]


def _cells(column: Column, rows: np.ndarray) -> list[str]:
    digits = column.digits if column.digits is None else np.broadcast_to(column.digits, len(column.values))[rows]
    texts = cells(replace(column, values=_pick(column.values, rows), digits=digits))
    return [html.escape(text) for text in texts] if digits is None else texts


def _kind(column: Column) -> str:
    if column.is_outcome:
        return ' class="text outcome"'
    return ' class="text"' if column.digits is None else ""


def _header(column: Column) -> str:
    unit = f" <small>[{escaped(column.unit)}]</small>" if column.unit else ""
    kind = ' class="size"' if column.by_size else _kind(column)
    return f'<th scope="col"{kind}>{escaped(column.title)}{unit}</th>'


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


def _histogram_html(histogram: Histogram) -> str:
    bins = bins_of(histogram)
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


def _curves_html(curves: Curves) -> str:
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
