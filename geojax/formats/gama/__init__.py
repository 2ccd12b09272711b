"""The XML input of GNU Gama's gama-local."""

from geojax.formats.protocol import Context, Feed, Files, Format
from geojax.formats.text import xml_root
from geojax.network.snapshot import Snapshot


class Gama(Format):
    name = "Gama XML"
    suffixes = (".gkf", ".xml")

    def recognises(self, head: str, file: str) -> bool:
        # Also broken XML and parts of a document, for which the parser names the fault.
        return xml_root(head) in ("gama-local", "gama-xml", "network", "points-observations", "")

    def feeds(self, files: Files, context: Context) -> list[Feed]:
        from geojax.formats.gama.groups import gama_feeds

        return gama_feeds(files, context.other_points())

    def written(self, snapshot: Snapshot, suffix: str, warnings: list[str]) -> str:
        from geojax.formats.gama.xml_writer import gama_xml

        return gama_xml(snapshot, warnings)
