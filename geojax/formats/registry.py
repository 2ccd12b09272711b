"""The list of formats, and the choice among them: by content for reading, and by suffix for writing."""

import os
import re

from geojax.errors import InputError
from geojax.formats.dynadjust import DynAdjust
from geojax.formats.field import FIELD_FORMATS
from geojax.formats.gama import Gama
from geojax.formats.ltop import Ltop
from geojax.formats.protocol import Format
from geojax.formats.sinex import Sinex
from geojax.formats.starnet import StarNet
from geojax.formats.tables import Tables
from geojax.formats.text import file_bytes, head_of, xml_root

SINEX, TABLES = Sinex(), Tables()
# Those with a signature come first; tables take any file.
FORMATS: list[Format] = [Gama(), SINEX, DynAdjust(), *FIELD_FORMATS, StarNet(), Ltop(), TABLES]

_RESULT = r'\s*\{.*"format"\s*:\s*"geojax-'
_FOREIGN_ROOTS = {
    "gama-local-adjustment": "a result of GNU Gama, not its input",
    "gnu-gama-data": "input for gama-g3, not for gama-local",
    "ltop": "a listing of LTOP, not its input",
    "landxml": "a LandXML file",
    "html": "an HTML page",
    "workbook": "an XML spreadsheet: save it as xlsx",
}
_FOREIGN = {
    _RESULT: "a result of geojax, not a network: give the files that were adjusted",
    r'\s*\{.*"type"\s*:\s*"Feature': "a GeoJSON file",
    r'\s*(\{\s*"|\[\s*[\[{])': "a JSON file",
    r".{60}(RINEX VERSION|CRINEX VERS)": "a RINEX file of raw GNSS data: process it into vectors or coordinates first",
    r"\s*ANFANG OUTPUT": "a listing of LTOP, not its input",
    r"%PDF": "a PDF document",
    "\x1f[\x8b\x9d]|BZh\\d1AY|\xfd7zXZ|7z\xbc\xaf": "a compressed file: unpack it first",
}


def format_of(data: bytes, file: str) -> Format:
    """The first format that recognises a file's content. Nothing is guessed of a file known to be something else."""
    head = head_of(data)
    for format in FORMATS:
        if not format.has_signature and (known := _foreign(head)):
            others = ", ".join(other.name for other in FORMATS if other is not TABLES)
            raise InputError(f"{file} is {known}. geojax reads {others}, and CSV or xlsx tables.")
        if format.recognises(head_of(data, unpack=True) if format.may_be_gzipped else head, file):
            break
    return format


def format_for(path: str | os.PathLike[str]) -> Format:
    """The format that the suffix of a file to be written stands for."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file's name is needed, not {type(path).__name__}")
    choices = []
    for format in (format for format in FORMATS if format.suffixes):
        if os.path.splitext(path)[1].lower() in format.suffixes:
            return format
        choices.append(f"in {' or '.join(', '.join(format.suffixes).rsplit(', ', 1))} for {format.name}")
    raise InputError(f"{os.fspath(path)}: the name must end {', or '.join(choices)}")


def is_sinex(path: str | os.PathLike[str]) -> bool:
    """Whether a file is a SINEX solution. A pipe is not looked into, since that would empty it."""
    return os.path.isfile(path) and SINEX.recognises(head_of(file_bytes(path), unpack=True), os.fspath(path))


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether a file is the JSON of one of geojax's jobs. A pipe is not looked into."""
    return os.path.isfile(path) and bool(re.match(_RESULT, head_of(file_bytes(path)), re.DOTALL))


def _foreign(head: str) -> str | None:
    if root := xml_root(head):
        return _FOREIGN_ROOTS.get(root.lower(), f"XML with the root <{root[:40]}>, not <gama-local>")
    return next((known for pattern, known in _FOREIGN.items() if re.match(pattern, head, re.DOTALL)), None)
