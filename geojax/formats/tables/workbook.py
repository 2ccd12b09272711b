"""Reads the cells of an xlsx workbook as text."""

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from typing import Any
from xml.parsers import expat

from geojax.errors import InputError, located, place
from geojax.formats.tables.cells import StoredNumber, quantity_of
from geojax.formats.tables.delimited import LONGEST_LINE, Row

LARGEST_UNPACKED = 256 * 2**20  # bytes; about 600,000 observations
MOST_CELLS = 20_000_000  # blank ones between the others included
_LAST_ROW = 2**20

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
# A number format's parts: quoted or escaped text, a currency's sign, padding, a colour or condition, digits, the rest.
_FORMAT_PART = re.compile(
    r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*\]|[_*].|\[[^]]*\]|((?i:general|e[-+])|[0#?][0#?.,]*|[;@])|(.)'
)
_FOREIGN_UNITS = ("'", "′", "in", "inch", "yd", "mi", "ch", "dm", "µm", "μm", "mrad", "mil", "cgon")  # a cell decides
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):\1([0-9]{1,7})"')


class Unreadable(str):
    """Stands for a cell that has no usable value, and says why. It is an error only in a column that is read."""


def is_workbook(data: bytes) -> bool:
    """Whether this is an archive, as xlsx is, or a workbook in the older binary format."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_rows(data: bytes, file: str) -> list[tuple[str, bool, list[Row]]]:
    """Each sheet's name, whether it is hidden, and its rows that are not blank."""
    if not data.startswith(b"PK"):
        raise InputError(f"{file}: this is an old or password-protected workbook; save it as plain xlsx or as CSV")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's, about styles and extensions
            _check_archive(archive, file)
            return list(_sheets(data, archive, file))
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, expat or openpyxl, each in its own ways
        cause = f"this is not an xlsx workbook, or it is damaged ({str(error)[:100] or type(error).__name__})"
        raise InputError(f"{file}: {cause}; save it again as xlsx or as CSV") from None


def _check_archive(archive: zipfile.ZipFile, file: str) -> None:
    # zipfile unpacks no more than a member's stated size, given a method whose steps it can bound.
    members = archive.infolist()
    if sum(member.file_size for member in members) > LARGEST_UNPACKED:
        raise InputError(f"{file}: unpacked, the workbook is over the limit of {LARGEST_UNPACKED >> 20} MB; use CSV")
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("unusual compression")

    def refuse(*_: object) -> None:
        raise InputError(f"{file}: the workbook has a DOCTYPE, and entities are not expanded; save it again as xlsx")

    def stop(*_: object) -> None:
        raise StopIteration

    for member in members:
        parser = expat.ParserCreate()
        parser.StartDoctypeDeclHandler, parser.StartElementHandler = refuse, stop
        with archive.open(member) as stream:
            try:
                while chunk := stream.read(2**20):
                    parser.Parse(chunk)
            except (StopIteration, expat.ExpatError):
                continue  # past the place for a DOCTYPE, or a picture


def _sheets(data: bytes, archive: zipfile.ZipFile, file: str) -> Iterator[tuple[str, bool, list[Row]]]:
    import openpyxl

    def load(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)

    # Programs that cannot calculate store 0 for every formula, and ask for this.
    stale = "xl/workbook.xml" in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    formulas, cell_count = None, 0
    for sheet in load(True).worksheets:
        source = archive.read(sheet._worksheet_path)
        sheet.reset_dimensions()  # the stated ones may be wrong
        written = None
        if _FORMULA.search(source):
            formulas = formulas or load(False)
            formulas[sheet.title].reset_dimensions()
            written = formulas[sheet.title].iter_rows()
        rows = {}
        for line, stored in enumerate(sheet.iter_rows(), 1):
            cell_count += len(stored)
            if cell_count > MOST_CELLS or line > _LAST_ROW:
                raise InputError(located(place(file), f"the workbook has over {MOST_CELLS:,} cells; use CSV"))
            cells = [_text(cell) for cell in stored]
            for column, cell in enumerate(next(written) if written else ()):
                result = stored[column]
                if cell.data_type == "f" and result.data_type == "n" and result.value in (None, 0 if stale else None):
                    cells[column] = Unreadable("a formula with no stored value: open the workbook and save it again")
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows[line] = cells
        _fill_merged(rows, source)
        yield sheet.title, sheet.sheet_state != "visible", list(rows.items())


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e":
        return Unreadable(f"the error {value}: mend its formula")
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        if len(value) > LONGEST_LINE:
            return Unreadable("a text that is far too long")
        return unicodedata.normalize("NFC", value).strip()
    shown = cell.number_format or ""
    if isinstance(value, datetime.timedelta) and "°" in shown:  # the usual way to make a spreadsheet count in d-m-s
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}°{minutes % 60:.0f}'{seconds:.6f}\""
    if not isinstance(value, int | float):
        return Unreadable(f"the date or time {value}: format the column as text, and type the entry again")
    if len(units := _units_shown(shown)) > 1:
        return Unreadable(f"{value}, whose format has several units: give it one, or type the unit into the cell")
    if units:
        unit, divisor = units[0]
        value = value if divisor == 1 else value / divisor
        # With three decimals, the point could be taken for a thousands mark.
        return StoredNumber(f"{value!r}{'0' * (repr(value)[-4:-3] == '.')} {unit}")
    if "°" in shown:
        return Unreadable(f"{value}, which only its format shows as an angle: type it as text, as in 12°30'15\"")
    # Zeros that the format shows belong to an id such as 007 or 1.10, and change no number.
    if value % 1 == 0 and abs(value) < 1e15:
        return StoredNumber(str(int(value)).zfill(0 if shown.strip("0") else len(shown)))
    padded = f"{value:.{len(shown) - 2}f}" if re.fullmatch(r"0\.0+", shown) else repr(value)
    return StoredNumber(padded if float(padded) == value else repr(value))


@lru_cache(maxsize=256)
def _units_shown(number_format: str) -> tuple[tuple[str, int], ...]:
    """The units that a format such as `0.0 "mm"` puts beside a number, each with the number's divisor."""
    sections = [""]
    divisors = [1]
    for quoted, escaped, currency, digits, other in _FORMAT_PART.findall(number_format):
        if digits == ";":
            sections.append("")
            divisors.append(1)
        elif digits:
            sections[-1] += "\0"
            divisors[-1] = 1000 ** (len(digits) - len(digits.rstrip(",")))
        else:
            sections[-1] += quoted + escaped + currency + other
    found = []
    for section, divisor in zip(sections, divisors, strict=True):
        before, *between, after = [text.strip(" \xa0+-±") for text in section.split("\0")] + [""] * (
            "\0" not in section
        )
        if before.endswith("(") and after.endswith(")"):  # an accountant's minus
            before, after = before[:-1].strip(), after[:-1].strip()
        # Only an accounting format, which pads with *, has its unit in front. Elsewhere that is an id's prefix.
        sides = (after, before) if "*" in number_format else (after,)
        for text in sides if "\0" in section and not any(part.strip("./") for part in between) else ():
            if text != "%" and (quantity_of("", re.sub(r"\^?[2²]$", "", text)) or text in _FOREIGN_UNITS):
                found.append((text, divisor))
                break
    return tuple(dict.fromkeys(found))


def _fill_merged(rows: dict[int, list[str]], source: bytes) -> None:
    """A cell that is merged down a column speaks for each of its rows."""
    from openpyxl.utils import column_index_from_string

    budget = MOST_CELLS
    for letters, first, last in _MERGED_DOWN.findall(source):
        column, top = column_index_from_string(letters.decode()) - 1, rows.get(int(first), [])
        lines = range(int(first) + 1, int(last) + 1) if column < len(top) else range(0)
        if (budget := budget - len(lines) * (column + 1)) < 0:
            raise ValueError("too many merged cells")
        for cells in filter(None, map(rows.get, lines)):
            cells += [""] * (column + 1 - len(cells))
            cells[column] = top[column]
