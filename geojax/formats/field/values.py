"""Numbers and angles as instruments write them. Errors name no place: `FieldBook.at` adds it."""

import math
import re

from geojax.errors import InputError
from geojax.units import DEG, GON

ANGLE_SIZES = {"gon": GON, "deg": DEG, "mil": math.pi / 3200}

_NUMBER = re.compile(r"[+-]?(\d{1,20}\.?\d{0,30}|\.\d{1,30})([eE][+-]?\d{1,2})?", re.ASCII)
_PACKED = re.compile(r"([+-]?)(\d{0,3})(?:\.(\d{0,30}))?", re.ASCII)


def number(text: str, size: float = 1.0) -> float | None:
    """A decimal number times the size of its unit; None for a blank."""
    if not (text := text.strip()):
        return None
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{text[:40]!r} is not a number")
    return float(text) * size


def angle(text: str, unit: str) -> float | None:
    """Radians; None for a blank. The unit is "gon", "deg", "mil", or "dms" for packed degrees: 87.5613 is 87°56'13"."""
    if unit != "dms":
        return number(text, ANGLE_SIZES[unit])
    if number(text) is None:
        return None
    if match := _PACKED.fullmatch(text.strip()):
        digits = (match[3] or "").ljust(4, "0")  # the text is cut, since in floats 45.59 has 58.999 minutes
        minutes, seconds = int(digits[:2]), float(f"{digits[2:4]}.{digits[4:]}")
        if minutes < 60 and seconds <= 60:  # instruments do round 59.96 up to 60
            return (-1 if match[1] == "-" else 1) * (int(match[2] or 0) + minutes / 60 + seconds / 3600) * DEG
    raise InputError(f"{text.strip()[:40]!r} is no angle in packed degrees, whose minutes and seconds are below 60")


def on_the_circle(radians: float) -> float:
    """The same angle from 0 to a full turn. What rounding has left of a mean of 0 is 0, which d-m-s can spell."""
    return radians % math.tau if abs(wrapped(radians)) > 1e-11 else 0.0


def wrapped(radians: float) -> float:
    """The same angle within half a turn of 0."""
    return math.remainder(radians, math.tau)
