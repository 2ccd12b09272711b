"""Reads the attributes of Gama's elements: ids, numbers, angles and axes."""

import math
import re
from collections.abc import Sequence

from geojax.formats.gama.elements import Element
from geojax.network.points import LARGEST_MAGNITUDE
from geojax.units import ARCSEC, CC, GON, MM

SIGMA_UNITS = {"m": MM, "gon": CC, "dms": ARCSEC}

_DMS = re.compile(r"\s*([+-]?)(\d{1,9})-(\d{1,9})-(\d{1,9}(?:\.\d*)?)\s*")


class ElementError(Exception):
    """What is wrong with an element. The reader adds the file's name."""

    def __init__(self, element: Element, cause: str) -> None:
        self.line = element[2]
        self.cause = f"<{element[0]}> {cause}"


def point_id(element: Element, name: str, default: str = "") -> str:
    """An id without outer or repeated blanks."""
    text = " ".join(element[1].get(name, "").split()) or default
    if not text:
        raise ElementError(element, f'names no point: add {name}="..."')
    return text


def number(element: Element, name: str) -> float:
    """An attribute that must be there."""
    text = element[1].get(name, "")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if -LARGEST_MAGNITUDE < value < LARGEST_MAGNITUDE and "_" not in text:
        return value
    if not text.strip():
        raise ElementError(element, f'has no {name}: add {name}="..."')
    cure = ", with a decimal point instead of the comma" if "," in text else ""
    raise ElementError(element, f"has {name}={text[:40]!r}, but needs a finite number{cure}")


def has(element: Element, name: str) -> bool:
    """Whether an attribute is there. An empty one is not."""
    return name in element[1] and bool(element[1][name].strip())


def optional(element: Element, name: str) -> float | None:
    """An attribute that may be left out."""
    return number(element, name) if has(element, name) else None


def positive(element: Element, name: str) -> float:
    """An attribute that must be above zero."""
    value = number(element, name)
    if value <= 0:
        raise ElementError(element, f"has {name}={element[1][name][:40]!r}, but it must be positive")
    return value


def angle(element: Element, name: str) -> tuple[float, str]:
    """Radians, and the unit that the spelling implies: "gon" or "dms"."""
    text = element[1].get(name, "")
    if "-" in text and (found := _DMS.fullmatch(text)):
        seconds = int(found[2]) * 3600 + int(found[3]) * 60 + float(found[4])
        return (-seconds if found[1] == "-" else seconds) * ARCSEC, "dms"
    return number(element, name) * GON, "gon"


def choice(element: Element, name: str, choices: Sequence[str]) -> str | None:
    """One of a few words, or None if the attribute is left out."""
    word = element[1].get(name, "").strip()
    if word and word not in choices:
        raise ElementError(element, f"has {name}={word[:40]!r}: use one of {', '.join(choices)}")
    return word or None
