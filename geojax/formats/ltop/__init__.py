"""The coordinate, measurement and option files of swisstopo's LTOP."""

import re
from collections.abc import Callable, Sequence

from geojax.errors import InputError
from geojax.formats.protocol import Context, Feed, Files, Format, Source

_OPTION = re.compile(r"(IF|OF|\d\d)[^,;\t]*")
_LABEL = re.compile(r"^(IF\s|0\d[A-Z]|1\d[A-Z]|97)", re.MULTILINE)
_RECORD = re.compile(r"(RI|ZD|DS|DH)[^,;\t]{14} {8}[ \d-]{5,}\.\d|[^,;\t]{14} {12}[ \d.]{18}[ \d]{6}\d\.\d{4}")


class Ltop(Format):
    name = "LTOP files"
    has_signature = False  # an option file has none

    def recognises(self, head: str, file: str) -> bool:
        lines = [line for line in re.split("[\r\n]", head) if line.strip() and not line.startswith(("**", ";"))]
        are_options = sum(bool(_OPTION.fullmatch(line)) for line in lines) > len(lines) / 2
        if lines and (lines[0].startswith("$$") or (are_options and _LABEL.search(head))):
            return True
        if sum(bool(_RECORD.match(line)) for line in lines) > len(lines) / 2:
            raise InputError(f"{file} has the columns of an LTOP file, but no header: make $$PK or $$ME its first line")
        return False

    def companions(
        self, source: Source, given: Sequence[Source], load: Callable[[str], Source], warnings: list[str]
    ) -> list[Source]:
        from geojax.formats.ltop.project import named_by

        return named_by(source, given, load, warnings)

    def feeds(self, files: Files, context: Context) -> list[Feed]:
        from geojax.formats.ltop.project import Project

        return Project(files, context.afterwards).feeds
