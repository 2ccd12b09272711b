"""A table in HTML. Every row is in the markup, so it shows without scripts; tables.js pages, sorts and filters."""

import html
from dataclasses import replace

import numpy as np

from geojax.rendering.document import Column, Table
from geojax.rendering.markup import escaped, remark
from geojax.rendering.scene import flags
from geojax.rendering.text import cells, filled_columns

MOST_ROWS = 50_000
FIRST_ROWS = 10  # in a notebook
PAGE_ROWS = 50
_PRINT_CLASSES = ((95, ""), (122, " dense"), (145, " wide"), (180, " wide dense"))  # by the letters in a row


def table_html(table: Table, interactive: bool) -> str:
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
    return ' class="text"' if column.digits is None else ""


def _header(column: Column) -> str:
    unit = f" <small>[{escaped(column.unit)}]</small>" if column.unit else ""
    return f'<th scope="col"{_kind(column)}>{escaped(column.title)}{unit}</th>'
