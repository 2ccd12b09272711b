"""Tables of text cells, found by their headers in a text file or a workbook. It knows no column's meaning."""

import dataclasses
import math
import re
import statistics
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

from geojax.errors import InputError, counted, listing, located, place
from geojax.formats.tables.cells import Evidence, Marks, as_name, measure, nearest, quantity_of, text_of
from geojax.formats.tables.delimited import COMMENT_MARKS, DEEPEST_HEADER, Row, delimited_rows, is_numeric
from geojax.formats.tables.workbook import Unreadable, is_workbook, workbook_rows
from geojax.formats.text import decoded
from geojax.units import FEET, LENGTH, Quantity, spelled_unit

T = TypeVar("T")

FREE_TEXT = ("note", "notes", "comment", "comments", "remark", "remarks", "description", "code", "date", "time")

_USUAL_NAMES = {
    "id": "name point point_id pt no nr number station",
    "east": "e",
    "north": "n",
    "height": "h elevation",
    "sigma": "sd std stdev stddev",
    "label": "id name",
}
MOST_COLUMNS = 500

_NO_UNIT = re.compile(r"[-–/]*|units?:?|einheit(en)?:?|unités?:?|text", re.I)  # in a row of units
_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?|(gesamt|zwischen)summe|gesamt|summe|totale|σ")
_AGGREGATE = re.compile(r"sum|somme|mean|average|avg|mittel(wert)?|moyenne|median|(min|max)(imum)?|count|anzahl")
_HEADER_UNIT = re.compile(r"([^\[(]+)[\[(](.*)[\])]")
_PLAIN_NUMBER = re.compile("\0[0-9][0-9.,]*(?:[\0 ]|$)")


@dataclass
class Sheet:
    """One table. Column names are in lower case, and cells are stripped text, which is empty where blank."""

    file: str  # with the sheet's name, for a workbook
    line: int  # the header's
    columns: dict[str, list[str]]
    lines: list[int]
    units: dict[str, str]  # from a header such as `sigma [mm]`
    marks: dict[str, Marks] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # with their places; reading numbers may add to them

    def error(self, line: int | None, cause: str) -> InputError:
        """The error to raise for a line."""
        return InputError(located(place(self.file, line), cause))

    def warn(self, line: int | None, text: str) -> None:
        """Leave a warning, once."""
        if (warning := located(place(self.file, line), text)) not in self.warnings:
            self.warnings.append(warning)

    def take(self, members: Sequence[int]) -> "Sheet":
        """The table of the rows at these positions."""
        columns = {name: [cells[member] for member in members] for name, cells in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=[self.lines[member] for member in members])

    def check_columns(self, allowed: Collection[str], required: Sequence[str] = ()) -> None:
        """Refuse a column that is not allowed, and a missing one. Columns of free text are passed over."""
        for name in self.columns:
            if name not in allowed and name not in FREE_TEXT:
                usual = [own for own, others in _USUAL_NAMES.items() if name in others.split() and own in allowed]
                usual = [own for own in usual if own not in self.columns]
                cure = nearest(usual[0] if usual else name, allowed)
                raise self.error(self.line, f"the column {name[:60]!r} is not known in this table; {cure}")
        if missing := [name for name in required if name not in self.columns]:
            raise self.error(self.line, f"this table needs a column {missing[0]!r}")
        if passed := [name for name, cells in self.columns.items() if name not in allowed and any(cells)]:
            self.warn(None, f"free text is not read: {listing(passed)}.")

    def cells(self, column: str) -> list[str]:
        """A column's cells as they stand; all blank if there is no such column."""
        return self.columns.get(column) or [""] * len(self.lines)

    def parsed(self, column: str, parse: Callable[..., T], *others: Sequence[Any], required: bool = False) -> list[Any]:
        """`parse(cell, *the row's entries of others)` for each cell, or None for a blank. Errors get their place."""
        if column not in self.columns and not required:
            return [None] * len(self.lines)
        results: list[T | None] = []
        known: dict[tuple[Any, ...], T] = {}
        try:
            for entries in zip(self.cells(column), *others, strict=True):
                cell = entries[0]
                if type(cell) is Unreadable:
                    raise InputError(f"the cell holds {cell}")
                if cell and entries not in known:
                    known[entries] = parse(*entries)
                elif required and not cell:
                    raise InputError("it must be given in this row")
                results.append(known.get(entries))
        except InputError as error:
            shown = f" {cell[:60]!r}" if cell and type(cell) is not Unreadable else ""
            raise self.error(self.lines[len(results)], f"{column}{shown}: {error}") from None
        return results

    def texts(self, column: str, required: bool = False) -> list[Any]:
        """Ids or names, with None for a blank."""
        return self.parsed(column, _one_line, required=required)

    def stated_units(self, column: str, unit_column: str = "") -> list[str]:
        """Each row's unit for a column: that in the unit column, or else the header's, or nothing."""
        return [unit or self.units.get(column, "") for unit in self.texts(unit_column)]

    def measures(
        self,
        column: str,
        quantity: Quantity | None = None,
        *,
        unit_column: str = "",
        fallback: str | None = None,
        required: bool = False,
    ) -> list[Any]:
        """Floats in metres or radians, or plain numbers if there is no quantity, with None for a blank."""
        marks = self.marks.get(column, Marks())
        return self.parsed(
            column,
            lambda cell, unit: measure(cell, marks, quantity, unit, fallback)[0],
            self.stated_units(column, unit_column),
            required=required,
        )


def coordinate_unit(sheet: Sheet, columns: Sequence[str], fallback: str | None) -> str | None:
    """The unit of the first coordinate that says which it has: "ft", "usft", or "m" for any metric one."""
    for column in columns:
        for cell, unit in zip(sheet.cells(column), sheet.stated_units(column, "unit"), strict=True):
            value, written = measure(cell, sheet.marks[column], LENGTH, unit, fallback) if cell else (0.0, "")
            if value or written in FEET:
                return written if written in FEET else "m"
    return None


def _one_line(cell: str) -> str:
    if "\n" in cell:
        raise InputError("a name cannot have a line break; check the quotation marks")
    return text_of(cell).replace("\xa0", " ").replace("\u202f", " ")  # no one can see that these differ


def read_sheets(
    data: bytes,
    file: str,
    known_columns: Collection[str],
    *,
    keys: Collection[str] = (),
    text_columns: Collection[str] = ("id",),
    header: Sequence[str] = (),
) -> list[Sheet]:
    """The file's tables, of which there is at least one. Call `check_columns` on each, and pass on its warnings.

    Args:
        data: the content of a text file or an xlsx workbook.
        file: its name, for messages.
        known_columns: in lower case. A header is a row that has two or more of them, and no number.
        keys: if given, a header also has one of these.
        text_columns: those that hold names, which say nothing about the decimal mark.
        header: the columns of a file that has no header.
    """
    names, key_names = frozenset(known_columns), frozenset(keys or known_columns)

    def header_score(cells: list[str]) -> float:
        if len(cells) > MOST_COLUMNS or any(cell[:1].isdigit() and is_numeric(cell) for cell in cells):
            return 0
        found = names.intersection(_column(cell)[0].replace(".", "") for cell in cells)  # B.S. is BS
        if len(found) > 1 and found & key_names:
            return len(found)
        return min(len(found) / 10, 0.9)

    warnings, sheets = [], []
    if is_workbook(data):
        delimiter = ""
        pages = [(f"{file}, sheet {title}", hidden, rows) for title, hidden, rows in workbook_rows(data, file)]
    else:
        text, guess = decoded(data, file)
        warnings += [located(file, guess)] if guess else []
        rows, delimiter = delimited_rows(text, file, header_score)
        pages = [(file, False, rows)]
    if header and not any(header_score(cells) >= 1 for _, _, rows in pages for _, cells in rows[:DEEPEST_HEADER]):
        if delimiter:
            rows, delimiter = delimited_rows(text, file, lambda cells: len(cells) * any(map(is_numeric, cells[1:])))
            pages = [(file, False, rows)]
        sheets, pages = [_list(header, rows, where, delimiter) for where, _, rows in pages], []
    for where, hidden, rows in pages:
        found = list(_tables(rows, where, delimiter, header_score))
        sheets += found
        if rows and not found:
            # Notes may be passed over, but not a table with a slip in its header.
            if not any(header_score(cells) > 0.1 for _, cells in rows[:100]):
                warnings.append(f"{where}: it has no header that is known, and was not read.")
            else:
                raise _no_header(where, rows, header_score, names, keys)
        elif found and hidden:
            warnings.append(f"{where}: it is hidden, and was read like the others.")
    if not sheets:
        where, _, rows = next((page for page in pages if page[2]), (file, False, []))
        raise _no_header(where, rows, header_score, names, keys)
    sheets[0].warnings[:0] = warnings
    textual = {*text_columns, *(name for name in FREE_TEXT if name not in names)}
    sheets = [_with_units_row(sheet, textual) for sheet in sheets]
    _set_marks(sheets, delimiter, textual)
    _refuse_totals(sheets)
    if delimiter == ",":
        _check_split_numbers(sheets, text.split("\n"), textual)
    return sheets


def _column(cell: str) -> tuple[str, str]:
    """The name and the unit in a header's cell."""
    match = _HEADER_UNIT.fullmatch(cell)
    return (as_name(match[1]), match[2].strip()) if match else (as_name(cell), "")


def _no_header(
    where: str, rows: list[Row], score: Callable[[list[str]], float], names: Collection[str], keys: Collection[str]
) -> InputError:
    filled = [row for row in rows[:100] if not _is_comment(row[1])]
    if not filled:
        return InputError(f"{where}: the file has no table, only blank lines or comments")
    line, cells = max(filled, key=lambda row: score(row[1]))
    cause = "no header was found: a table starts with a row of two or more column names"
    cause += f", among them one of {listing(keys, 8)}" if keys else f", such as {listing(sorted(names))}"
    if strangers := [cell[:40] for cell in cells if cell and _column(cell)[0].replace(".", "") not in names]:
        cause += f". Not known here: {listing(map(repr, strangers), 5)}"
    if keys and sum(map(is_numeric, re.split(r"[\s,;]+", " ".join(cells)))) > 1:
        cause += ". If this is a list of points, give its order with --columns, such as PNEZD or id,east,north"
    return InputError(located(place(where, line), cause))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(COMMENT_MARKS)


def _tables(rows: list[Row], where: str, delimiter: str, score: Callable[[list[str]], float]) -> Iterator[Sheet]:
    # Most rows have a cell that is plainly a number, which spares them the search for names.
    starts = [
        position
        for position, (_, cells) in enumerate(rows)
        if not _PLAIN_NUMBER.search("\0".join(cells)) and not _is_comment(cells) and score(cells) >= 1
    ]
    for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
        last = end
        while end < len(rows) and last > start + 1 and (len(rows[last - 1][1]) == 1 or _is_comment(rows[last - 1][1])):
            last -= 1
        # Between two tables, lone cells after a blank line are the second one's title.
        titles = next((at for at in range(last, end) if rows[at][0] > rows[at - 1][0] + 1), end)
        body = rows[start + 1 : titles]
        sheet = _sheet(rows[start], [row for row in body if not _is_comment(row[1])], where, delimiter)
        above = rows[:start] if start == starts[0] else []
        comments = [row for row in body if _is_comment(row[1])]
        _check_passed_over(sheet, above + comments + rows[titles:end], len(rows[start][1]))
        yield sheet


def _sheet(header: Row, body: list[Row], where: str, delimiter: str) -> Sheet:
    sheet = Sheet(where, header[0], {}, [line for line, _ in body], {})
    width = len(header[1])
    for line, cells in body:
        if len(cells) > width or (delimiter == " " and len(cells) < width):
            cure = {
                ",": "a decimal comma needs quotation marks, or semicolons between the cells",
                " ": 'between spaces, write "" for a blank cell, and quote a cell that has spaces',
            }.get(delimiter, "name every column")
            raise sheet.error(line, f"the row has {counted(len(cells), 'cell')}, but the header has {width}: {cure}")
        if len(cells) == 1 and _is_unsplit(cells[0]):
            raise sheet.error(line, "this row is all in one cell: separate its cells as those of the header are")
        cells += [""] * (width - len(cells))
    for position, title in enumerate(header[1]):
        (name, unit), column = _column(title), [cells[position] for _, cells in body]
        if name in sheet.columns:
            raise sheet.error(sheet.line, f"there are two columns {name!r}: remove or rename one")
        if name:
            sheet.columns[name], sheet.units[name] = column, unit
        elif any(column) and position == 0 and all(cell.isdigit() for cell in column):
            sheet.warn(sheet.line, "the first column has no name, and was passed over as row numbers.")
        elif any(column):
            line = next(line for line, cell in zip(sheet.lines, column, strict=True) if cell)
            raise sheet.error(line, f"column {position + 1} has an entry but no name: name it in line {sheet.line}")
    return sheet


def _list(header: Sequence[str], rows: list[Row], where: str, delimiter: str) -> Sheet:
    """The rows under a given header. A text in its last column may have delimiters, and may be missing."""
    width, body = len(header), [row for row in rows if not _is_comment(row[1])]
    if header[-1] in FREE_TEXT:
        body = [(line, [*cells[: width - 1], (delimiter or " ").join(cells[width - 1 :])]) for line, cells in body]
    sheet = _sheet((1, list(header)), body, where, delimiter)
    _check_passed_over(sheet, [row for row in rows if _is_comment(row[1])], width)
    return sheet


def _with_units_row(sheet: Sheet, text_columns: Collection[str]) -> Sheet:
    """The table without a first row that has only units, which become those of its columns."""
    first = {
        name: re.sub(r"^[\[(](.*)[\])]$", r"\1", cells[0]).strip() for name, cells in sheet.columns.items() if cells
    }
    units = {name: cell for name, cell in first.items() if name not in FREE_TEXT and not _NO_UNIT.fullmatch(cell)}
    # A row of data has a name or a number. A word that is no unit is refused later, if its column needs one.
    is_data = any(name in text_columns or is_numeric(cell) for name, cell in units.items())
    has_unit = any(quantity_of("", cell) for name, cell in units.items() if not name.endswith("unit"))
    only_dashes = not units and sum(cell[:1] == "-" for cell in first.values()) > 1
    if is_data or not (has_unit or only_dashes):
        return sheet
    for name, unit in units.items():
        if spelled_unit(sheet.units[name] or unit) != spelled_unit(unit):
            raise sheet.error(sheet.lines[0], f"{name} is in {sheet.units[name]}, but also in {unit}: remove one")
    return dataclasses.replace(sheet.take(range(1, len(sheet.lines))), units=sheet.units | units)


def _refuse_totals(sheets: list[Sheet]) -> None:
    """A spreadsheet's row of sums would pass for a point. One that is really called so is named again in the file."""
    for sheet in sheets:
        for cells in (sheet.columns[name] for name in ("id", "type") if name in sheet.columns):
            words = {cell: cell.casefold().rstrip(" :=.") for cell in set(cells) if cell[:1].isalpha()}
            for cell, word in words.items():
                if not (_TOTAL.fullmatch(word) or _AGGREGATE.fullmatch(word)):
                    continue
                position = cells.index(cell)
                is_named = sum(column.count(cell) for each in sheets for column in each.columns.values()) > 1
                is_last_total = _TOTAL.fullmatch(word) and 0 < position == len(cells) - 1
                if not is_named and (is_last_total or _sums_up(sheet, position)):
                    cure = f'delete it. If this is a name, write it as ="{cell}"'
                    raise sheet.error(
                        sheet.lines[position], f"the row {cell!r} sums up the table, and is no data: {cure}"
                    )


def _sums_up(sheet: Sheet, position: int) -> bool:
    """Whether each number in this row is the sum, mean, median, count or an extreme of those above it, as rounded."""
    verdicts = []
    for cells in sheet.columns.values():
        with suppress(InputError):
            own = Marks().number(cells[position].replace(",", "."))
            above = [Marks().number(cell.replace(",", ".")) for cell in cells[:position] if is_numeric(cell)]
            figures = (math.fsum, statistics.fmean, statistics.median, min, max, len) if len(above) > 1 else ()
            last_digit = 10.0 ** -len(re.split("[.,]", cells[position] + ".")[1])
            verdicts.append(any(math.isclose(figure(above), own, abs_tol=0.51 * last_digit) for figure in figures))
    return bool(verdicts) and all(verdicts)


def _is_unsplit(cell: str) -> bool:
    """Whether a lone cell looks like a whole row with another delimiter."""
    numbers = [sum(map(is_numeric, re.split(gap, cell)[1:])) for gap in (r"[;\t|]\s*|,", r"[,;\t| ]+")]
    return cell[:1] != "'" and (numbers[0] > 0 or numbers[1] > 1)


def _check_passed_over(sheet: Sheet, rows: list[Row], width: int) -> None:
    """Speak up about the titles and comments that could be data."""
    first = [is_numeric(cells[0]) for cells in sheet.columns.values() if cells and cells[0]]
    titles, comments = [], []
    for line, cells in rows:
        shape = [is_numeric(cell) for cell in cells if cell]
        if _is_comment(cells):
            is_prose = " " in cells[0].lstrip("#/ ") and not sum(shape) > 1
            if 1 < len(cells) <= width and not is_prose and (any(shape) or len(shape) >= min(3, len(first))):
                comments.append(line)
        elif len(shape) > 2 and sum(shape) > 1 and shape[1:] == first[1:]:
            raise sheet.error(line, f"this row of data stands above the header in line {sheet.line}: move it below")
        elif len(shape) > 2 or (len(shape) == 2 and any(shape)) or (len(cells) == 1 and _is_unsplit(cells[0])):
            titles.append(line)
    if titles:
        sheet.warn(None, f"passed over as a title, though it could be data: line {listing(titles)}.")
    if comments:
        cure = "If an id starts with #, put an apostrophe before it."
        sheet.warn(None, f"passed over as a comment, though it could be data: line {listing(comments)}. {cure}")


def _check_split_numbers(sheets: list[Sheet], lines: list[str], text_columns: Collection[str]) -> None:
    """A bare decimal comma moves the later cells to the right, which goes unnoticed if the last ones are blank."""
    for sheet in sheets:
        commas, suspects = lines[sheet.line - 1].count(","), set()
        for (name, cells), (following, others) in pairwise(sheet.columns.items()):
            for line, cell, other in zip(sheet.lines, cells, others, strict=True) if name not in text_columns else ():
                if cell.lstrip("-").isdigit() and other[:1].isdigit():
                    row = lines[line - 1]
                    is_longer = row.count(",") > commas and '"' not in row
                    if is_longer or (following in text_columns and quantity_of(other)):
                        suspects.add(line)
        if suspects:
            cure = "write a decimal point, or use semicolons between the cells"
            sheet.warn(None, f"a decimal comma may have split a number in line {listing(sorted(suspects))}: {cure}.")


def _set_marks(sheets: list[Sheet], delimiter: str, text_columns: Collection[str]) -> None:
    numeric = [cells for sheet in sheets for name, cells in sheet.columns.items() if name not in text_columns]
    whole = Evidence(numeric, is_numeric)
    for sheet in sheets:
        for name, cells in sheet.columns.items():
            sheet.marks[name] = Marks((Evidence([cells], is_numeric), whole), delimiter, partial(sheet.warn, None))
