"""A document as one self-contained HTML page, or as a short fragment for a notebook."""

import base64
import hashlib
from importlib.resources import files

from geojax.rendering.chart_html import curves_html, histogram_html
from geojax.rendering.document import Document, Facts, Histogram, Item, Notes, Plan, Table
from geojax.rendering.markup import escaped, remark
from geojax.rendering.plan_html import plan_html
from geojax.rendering.table_html import FIRST_ROWS, table_html

MOST_NOTEBOOK_POINTS = 2_000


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
        return table_html(item, interactive)
    if isinstance(item, Plan):
        if not interactive and len(item.ids) > MOST_NOTEBOOK_POINTS:
            return remark(f"A plan of more than {MOST_NOTEBOOK_POINTS:,} points is left out of this short version.")
        return plan_html(item, interactive)
    return histogram_html(item) if isinstance(item, Histogram) else curves_html(item)
