"""Parses Gama XML into elements, and refuses what the format does not have."""

import difflib
from collections.abc import Iterable
from typing import Any

from geojax.errors import listing
from geojax.formats.xml_parser import XmlParser

NAMESPACE = "http://www.gnu.org/software/gama/gama-local"
ROOTS = ("gama-local", "gama-xml")

Element = tuple[str, dict[str, str], int, list[Any]]
"""Tag, attributes, line and content. The content is elements, or texts in `description` and `cov-mat`."""

_SIGHT = "to val stdev extern from_dh to_dh"
_GRAMMAR = {  # attributes, children
    "": ("", " ".join(ROOTS)),
    **dict.fromkeys(ROOTS, ("xmlns version xmlns:xsi xsi:schemaLocation xsi:noNamespaceSchemaLocation", "network")),
    "network": ("axes-xy angles epoch", "description parameters points-observations"),
    "description": ("", ""),
    "parameters": (
        "sigma-apr sigma-act conf-pr tol-abs algorithm cov-band angular angles latitude ellipsoid "
        "update-constrained-coordinates language encoding",
        "",
    ),
    "points-observations": (
        "direction-stdev angle-stdev zenith-angle-stdev azimuth-stdev distance-stdev",
        "point obs height-differences coordinates vectors",
    ),
    "point": ("id x y z fix adj", ""),
    "obs": ("from orientation from_dh", "direction distance angle s-distance z-angle azimuth dh cov-mat"),
    "direction": (_SIGHT, ""),
    **dict.fromkeys(("distance", "s-distance", "z-angle", "azimuth"), (f"from {_SIGHT}", "")),
    "angle": ("from bs fs to rs val stdev extern from_dh bs_dh fs_dh", ""),
    "height-differences": ("", "dh cov-mat"),
    "dh": ("from to val stdev dist extern", ""),
    "coordinates": ("extern", "point cov-mat"),
    "vectors": ("", "vec cov-mat"),
    "vec": ("from to dx dy dz extern from_dh to_dh", ""),
    "cov-mat": ("dim band", ""),
}
_ATTRIBUTES = {tag: frozenset(names.split()) for tag, (names, _) in _GRAMMAR.items()}
_CHILDREN = {tag: frozenset(names.split()) for tag, (_, names) in _GRAMMAR.items()}
_WITH_TEXT = ("description", "cov-mat")


def parsed(text: str, file: str) -> Element:
    """The root element. The grammar is five levels deep, so deeper nesting ends at once."""
    parser = XmlParser(file)
    top: Element = ("", {}, 0, [])
    open_elements = [top]

    def start(tag: str, attributes: dict[str, str]) -> None:
        parent = open_elements[-1]
        if tag not in _CHILDREN[parent[0]]:
            where = f"inside <{parent[0]}>" if parent[0] else "as its root"
            raise parser.error(f"Gama XML has no <{tag}> {where}{_choices(tag, _CHILDREN[parent[0]])}")
        if not _ATTRIBUTES[tag].issuperset(attributes):
            name = next(name for name in attributes if name not in _ATTRIBUTES[tag])
            raise parser.error(f"<{tag}> has no attribute {name}{_choices(name, _ATTRIBUTES[tag])}")
        element: Element = (tag, attributes, parser.line, [])
        parent[3].append(element)
        open_elements.append(element)

    def characters(data: str) -> None:
        if open_elements[-1][0] in _WITH_TEXT:
            open_elements[-1][3].append(data)
        elif not data.isspace():
            cause = f"the text {data.strip()[:40]!r} stands outside any element that takes text: remove it"
            raise parser.error(cause, data.lstrip().count("\n"))

    def advice() -> str:
        tag, _, line, _ = open_elements[-1]
        return f". Check this line, and that <{tag}> of line {line} is closed" if tag else ""

    parser.parse(text, start, lambda _: open_elements.pop(), characters, advice)
    return top[3].pop()  # the parser and its handlers are a cycle, which must not keep the elements alive


def _choices(name: str, known: Iterable[str]) -> str:
    names = sorted(known)
    if near := difflib.get_close_matches(name[:40].lower(), names, 1, 0.75):
        return f": is {near[0]} meant?"
    return f": use {listing(names)}" if names else ": remove it"
