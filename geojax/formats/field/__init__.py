"""Instruments' files. A reader fills a `FieldBook`, and `reduction` turns all books of a job into one network."""

import importlib
import re
from dataclasses import dataclass
from functools import partial

from geojax.formats.collector import Collector
from geojax.formats.field.book import FieldBook
from geojax.formats.protocol import Context, Feed, Files, Format


@dataclass(eq=False)
class FieldFormat(Format):
    name: str
    module: str  # of this package, with a function `read(book: FieldBook) -> None`
    signature: str  # what some line near the file's start begins with

    def recognises(self, head: str, file: str) -> bool:
        return bool(re.search(self.signature, head.replace("\r", "\n"), re.MULTILINE))

    def feeds(self, files: Files, context: Context) -> list[Feed]:
        return [partial(self._read, data, collector, context) for data, collector in files]

    def _read(self, data: bytes, collector: Collector, context: Context) -> None:
        book = FieldBook(self.name, data, collector, context.field_options)
        importlib.import_module(f"{__name__}.{self.module}").read(book)
        context.books.append(book)


FIELD_FORMATS = [
    FieldFormat("Leica GSI", "gsi", r"^\*?(11|41)[\d.]{4}[+-].{8}(.{8})?( \d\d[\d._]{4}[+-]| ?$)"),
    FieldFormat("M5", "m5", r"^For[ _]M5\|"),
    FieldFormat("JobXML", "jobxml", r"\A\s*(<[?!][^>]*>\s*)*<JOBFile[\s>]"),
    FieldFormat("RW5", "rw5", r"^((--)?(JB,NM|MO,AD)|OC,OP)"),
    FieldFormat("Sokkia SDR", "sdr", r"^\x02?00(NM|ED)SDR"),
    FieldFormat("Nikon RAW", "nikon", r"^CO, ?(Dist Units:|Nikon RAW)"),
]
