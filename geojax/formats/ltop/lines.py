"""An LTOP file as lines with fixed columns, counted from 1."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.text import decoded

COORDINATES, MEASUREMENTS, OPTIONS = "$$PK", "$$ME", "options"

Name = tuple[str, str]
"""A point's name and its type."""

_DECIMAL = re.compile(r"[+-]?(\d+\.\d*|\.\d+|0+)", re.ASCII)
_IMPLIED = re.compile(r" *[+-]?\d+ *", re.ASCII)


@dataclass(frozen=True)
class Line:
    collector: Collector
    number: int
    text: str

    @property
    def code(self) -> str:
        return self.text[:2]

    def error(self, cause: str) -> InputError:
        return self.collector.error(self.number, cause)

    def field(self, first: int, last: int | None = None) -> str:
        """The text of some columns, without outer blanks."""
        return self.text[first - 1 : last].strip()

    def name(self, first: int) -> Name:
        """The point whose name starts in a column."""
        if not (name := self.field(first, first + 9)):
            raise self.error(f"columns {first}-{first + 9} name no point")
        return name, self.field(first + 10, first + 13)

    def decimal(self, first: int, last: int, subject: str) -> float | None:
        """A number with a decimal point, or None for blanks."""
        if not (text := self.field(first, last)):
            return None
        if not _DECIMAL.fullmatch(text):
            raise self._misfit(first, last, f"{subject} as a number with a decimal point")
        return float(text)

    def whole(self, first: int, last: int, subject: str) -> int | None:
        """A whole number, or None for blanks."""
        if not (text := self.field(first, last)):
            return None
        if not (text.isascii() and text.isdigit()):
            raise self._misfit(first, last, f"{subject} as a whole number")
        return int(text)

    def implied(self, first: int, units: int, last: int) -> float | None:
        """An option's number, whose decimal point is implied behind the column `units`, or None for blanks."""
        text = self.text[first - 1 : last]
        if "." in text or not text.strip():
            return self.decimal(first, last, "the option's value")
        if not _IMPLIED.fullmatch(text):
            raise self._misfit(first, last, f"a number with its decimal point implied behind column {units}")
        return float(f"{text.strip()}e{units - (first - 1 + len(text.rstrip()))}")

    def _misfit(self, first: int, last: int, wanted: str) -> InputError:
        found = self.field(first, last)
        return self.error(f"columns {first}-{last} hold {found!r}, but need {wanted}: check the line's columns")


@dataclass(frozen=True)
class File:
    collector: Collector
    kind: str
    lines: list[Line]  # without the header, comments and blank lines


def open_ltop(data: bytes, collector: Collector) -> File:
    """Split a file into lines, and pass its title to the collector."""
    text, warning = decoded(data, collector.file)
    if warning:
        collector.warn(None, warning)
    lines = [
        Line(collector, number, line.rstrip())
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.startswith(("**", ";"))
    ]
    kind = OPTIONS
    if lines and lines[0].code == "$$":
        header = lines.pop(0)
        kind, collector.conventions.title = header.text[:4], header.field(5)
        if kind not in (COORDINATES, MEASUREMENTS):
            raise header.error(f"the layout of LTOP's {kind!r} files is not known: use $$PK and $$ME files")
    for line in lines:
        if "\t" in line.text:
            raise line.error("the line has a tab, but LTOP's columns are fixed: use blanks")
        if line.code == "$$":
            raise line.error("a second header starts here: save each part as a file of its own")
    return File(collector, kind, lines)


def line_list(lines: Iterable[Line], limit: int | None = 12) -> str:
    """`line 3`, or `lines 3, 4, 9`."""
    numbers = list(dict.fromkeys(line.number for line in lines))
    return f"{'line' if len(numbers) == 1 else 'lines'} {listing(numbers, limit)}"
