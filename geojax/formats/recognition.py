"""Tells a file's format from its first bytes."""

import codecs
import os
import re

from geojax.errors import InputError
from geojax.formats.text import file_bytes

_HEAD = 65_536
_XML_ROOT = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->|<![^>]*>|\]\s*>)*+<([\w:.-]+)", re.DOTALL)
_LTOP_OPTION = re.compile(r"(IF|OF|\d\d)[^,;\t]*")
_LTOP_LABEL = re.compile(r"^(IF\s|0\d[A-Z]|1\d[A-Z]|97)", re.MULTILINE)
_LTOP_RECORD = re.compile(r"(RI|ZD|DS|DH)[^,;\t]{14} {8}[ \d-]{5,}\.\d|[^,;\t]{14} {12}[ \d.]{18}[ \d]{6}\d\.\d{4}")
_SINEX = r"\s*%=(?i:SNX)"
_WANTED = "geojax reads Gama XML, LTOP files, and CSV or xlsx tables"
_FOREIGN_ROOTS = {
    "gama-local-adjustment": "a result of GNU Gama, not its input",
    "gnu-gama-data": "input for gama-g3, not for gama-local",
    "ltop": "a listing of LTOP, not its input",
    "landxml": "a LandXML file",
    "dnaxmlformat": "a DynAdjust file",
    "jobfile": "a Trimble JobXML file",
    "html": "an HTML page",
    "workbook": "an XML spreadsheet: save it as xlsx",
}
_FOREIGN = {
    r'\s*\{.*"format"\s*:\s*"geojax-': "a result of geojax, not a network: give the files that were adjusted",
    r'\s*\{.*"type"\s*:\s*"Feature': "a GeoJSON file",
    r'\s*(\{\s*"|\[\s*[\[{])': "a JSON file",
    _SINEX: "a SINEX file, not a network: give it to compare, as a whole epoch",
    r".{60}(RINEX VERSION|CRINEX VERS)": "a RINEX file of raw GNSS data: process it into vectors or coordinates first",
    r"!#=DNA": "a DynAdjust file",
    r"\*?(11|41)\d{4}[+-]\w{8,16} \d\d": "a Leica GSI file",
    r"\s*ANFANG OUTPUT": "a listing of LTOP, not its input",
    r"%PDF": "a PDF document",
    "\x1f\x8b|BZh\\d1AY|\xfd7zXZ|7z\xbc\xaf": "a compressed file: unpack it first",
}


def format_of(data: bytes, file: str) -> str:
    """The format: "gama", "ltop" or, for all that is not known as something else, "tables"."""
    head = _head(data)
    if head.lstrip().startswith("<"):
        root = _XML_ROOT.match(head)
        if root is None or root[1] in ("gama-local", "gama-xml", "network", "points-observations"):
            return "gama"
        known = _FOREIGN_ROOTS.get(root[1].lower(), f"XML with the root <{root[1][:40]}>, not <gama-local>")
        raise InputError(f"{file} is {known}. {_WANTED}.")
    for pattern, known in _FOREIGN.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{file} is {known}. {_WANTED}.")
    lines = [line for line in re.split("[\r\n]", head) if line.strip() and not line.startswith(("**", ";"))]
    are_options = sum(bool(_LTOP_OPTION.fullmatch(line)) for line in lines) > len(lines) / 2
    if lines and (lines[0].startswith("$$") or (are_options and _LTOP_LABEL.search(head))):
        return "ltop"
    if sum(bool(_LTOP_RECORD.match(line)) for line in lines) > len(lines) / 2:
        raise InputError(f"{file} has the columns of an LTOP file, but no header: make $$PK or $$ME its first line")
    return "tables"


def is_sinex(path: str | os.PathLike[str]) -> bool:
    """Whether a file is a SINEX solution. A pipe is not looked into, since that would empty it."""
    return os.path.isfile(path) and bool(re.match(_SINEX, _head(file_bytes(path))))


def _head(data: bytes) -> str:
    """The start of the file, right in its ASCII characters whatever the encoding."""
    head = data[:_HEAD].replace(b"\0", b"")
    for mark in (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        head = head.removeprefix(mark)
    return head.decode("latin-1")
