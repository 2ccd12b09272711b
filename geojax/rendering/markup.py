"""Small pieces of HTML and SVG. Users' text enters a page only through `escaped` and `data_block`."""

import html
import json

from geojax.rendering.text import printable


def escaped(text: object) -> str:
    """A text that is safe as an element's content and inside a quoted attribute."""
    return html.escape(printable(str(text)))


def data_block(data: object) -> str:
    """JSON for the page's script, in which nothing can end the element."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return f'<script type="application/json">{text}</script>'


def svg_text(x: float, y: float, text: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escaped(text)}</text>'


def svg_path(path: str, colour: str, width: float = 1.0, fill: str = "none", dashes: tuple[float, ...] = ()) -> str:
    """Dashes are in line widths."""
    pattern = f' stroke-dasharray="{" ".join(f"{dash * width:g}" for dash in dashes)}"' if dashes else ""
    return f'<path d="{path}" stroke="{colour}" stroke-width="{width:g}" fill="{fill}"{pattern}/>'


def legend_entry(sample: str, text: str, switch: str = "") -> str:
    """A sample in SVG of 30 by 16 pixels and its meaning, with a check box if it names a layer to switch."""
    entry = f'<svg width="30" height="16" aria-hidden="true">{sample}</svg><span>{escaped(text)}</span>'
    if switch:
        return (
            f'<label><input class="control" type="checkbox" value="{switch}" autocomplete="off" checked>{entry}</label>'
        )
    return f"<span>{entry}</span>"


def remark(text: str) -> str:
    return f'<p class="remark">{escaped(text)}</p>' if text else ""
