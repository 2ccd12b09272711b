"""The station, measurement and geoid files of DynAdjust, in DNA's fixed columns or as DynaML."""

import re

from geojax.formats.protocol import Context, Feed, Files, Format
from geojax.formats.text import xml_root

DYNAML, DNA, OLD_STATIONS, OLD_MEASUREMENTS, GEOID = "DynaML", "DNA", "STN", "MSR", "GEO"

_NAME = r"[^,;\t]"  # a table's row is no record
_NUMBER = r" *[-+]?\d*\.\d+ *"
_STATION = r"[CF ]{3} (LL[Hh]|UTM|XYZ)[ \d.+-]{30}"
_LOOKS = {  # of a station, a measurement, and a line of a cluster
    OLD_STATIONS: rf"{_NAME}{{10}}{_STATION}",
    DNA: rf"{_NAME}{{20}}{_STATION}|[A-Z][ *]{_NAME}{{60}}[ \d.+-]{{27}}| {{62}}[ \d-]+\.",
    OLD_MEASUREMENTS: rf"([A-Z][ *]\S|D[ *] ){_NAME}{{29}}[ \d.+-]{{29}}| {{32}}[ \d.eE+-]{{15}}",
}
_TABLE_HEADER = re.compile(r"\b(id|type|group|value|first)\b", re.IGNORECASE)


def kind_of(head: str) -> str | None:
    """Which of DynAdjust's files starts so. DNA 1.00 and geoid files have no signature, and are told by their looks.

    So is DNA 3 that has lost its header, for the parser to say so.
    """
    if xml_root(head) is not None:
        return DYNAML if xml_root(head) == "DnaXmlFormat" else None
    title, *rest = re.split("\r\n|[\r\n]", head)
    if re.match(r"!#=DNA.{6}GEO|#\s*DNA geoid", title, re.IGNORECASE):
        return GEOID
    if head.lstrip().startswith("!#=DNA"):
        return DNA
    lines = [line.rstrip() for line in [title, *rest[:50]] if line.strip() and not line.startswith("*")]
    records = lines[1:] if lines and lines[0] == title.rstrip() else lines
    is_geoid = (all(re.fullmatch(_NUMBER, part) for part in (line[40:50], line[50:69], line[69:])) for line in records)
    headings = " ".join(line for line in lines if not re.search(r"\d\.\d", line))
    if title.startswith("$$") or _TABLE_HEADER.search(headings):  # LTOP's header, or a table's
        return None
    for kind, pattern in _LOOKS.items():
        if sum(bool(re.match(pattern, line)) for line in lines) > len(lines) / 2 and re.search(r"\d\.\d", head):
            return kind
    return GEOID if sum(is_geoid) > len(records) / 2 else None


class DynAdjust(Format):
    name = "DynAdjust files"

    def recognises(self, head: str, file: str) -> bool:
        return kind_of(head) is not None

    def feeds(self, files: Files, context: Context) -> list[Feed]:
        from geojax.formats.dynadjust.translation import Translation

        return Translation(files, context).feeds
