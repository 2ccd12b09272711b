"""Finds the tables in a text file or a workbook, by their headers. It knows nothing of what the columns mean."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import pairwise

from geojax.errors import InputError, counted, listing, located, place
from geojax.formats.tables.cells import as_name, quantity_of
from geojax.formats.tables.delimited import COMMENT_MARKS, Row, delimited_rows, is_numeric
from geojax.formats.tables.numerals import Evidence, Marks
from geojax.formats.tables.sheet import FREE_TEXT, Sheet
from geojax.formats.tables.workbook import is_workbook, workbook_rows
from geojax.formats.text import decoded

MOST_COLUMNS = 500

_HEADER_UNIT = re.compile(r"([^\[(]+)[\[(](.*)[\])]")
_PLAIN_NUMBER = re.compile("\0[0-9][0-9.,]*(?:[\0 ]|$)")


def read_sheets(
    data: bytes,
    file: str,
    known_columns: Collection[str],
    *,
    keys: Collection[str] = (),
    text_columns: Collection[str] = ("id",),
) -> list[Sheet]:
    """The file's tables, of which there is at least one. Call `check_columns` on each, and pass on its warnings.

    Args:
        data: the content of a text file or an xlsx workbook.
        file: its name, for messages.
        known_columns: in lower case. A header is a row that has two or more of them, and no number.
        keys: if given, a header also has one of these.
        text_columns: those that hold names, which say nothing about the decimal mark.
    """
    names, key_names = frozenset(known_columns), frozenset(keys or known_columns)

    def header_score(cells: list[str]) -> float:
        if len(cells) > MOST_COLUMNS or any(cell[:1].isdigit() and is_numeric(cell) for cell in cells):
            return 0
        found = names.intersection(_column(cell)[0] for cell in cells)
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
    _set_marks(sheets, delimiter, textual)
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
    cause += f", among them one of {listing(keys)}" if keys else f", such as {listing(sorted(names))}"
    if strangers := [cell[:40] for cell in cells if cell and _column(cell)[0] not in names]:
        cause += f". Not known here: {listing(map(repr, strangers), 5)}"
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
