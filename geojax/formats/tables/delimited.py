"""Splits text into rows of cells, at the delimiter that its header uses."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator

from geojax.errors import InputError, located, place
from geojax.formats.tables.cells import NUMBER, quantity_of

Row = tuple[int, list[str]]  # the line, and the cells up to the last one that is not blank

COMMENT_MARKS = ("#", "//", "```")
DEEPEST_HEADER = 1000  # lines that are neither blank nor comments
LONGEST_LINE = 100_000

_DELIMITERS = ("\t", ";", ",", "|", " ")
_DECLARATION = re.compile(r"\s*\"?sep=(.)\"?[,;\t ]*", re.I)
_NUMBER = re.compile(NUMBER)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\xad]")


def delimited_rows(text: str, file: str, header_score: Callable[[list[str]], float]) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter. `header_score` is 1 or more for a header."""
    lines = _INVISIBLE.sub("", text).split("\n")
    if max(map(len, lines)) > LONGEST_LINE:
        line = next(number for number, line in enumerate(lines, 1) if len(line) > LONGEST_LINE)
        raise InputError(located(place(file, line), f"a table's line has at most {LONGEST_LINE:,} characters"))
    if declared := _DECLARATION.fullmatch(lines[0]):
        delimiter, lines[0] = declared[1], ""
        if delimiter == '"':
            raise InputError(located(place(file, 1), "a quotation mark cannot separate cells"))
    else:
        delimiter = _delimiter(lines, header_score)
    return list(_rows(lines, delimiter, file)), delimiter


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit."""
    return bool(_NUMBER.fullmatch(cell) or quantity_of(cell))


def _delimiter(lines: list[str], header_score: Callable[[list[str]], float]) -> str:
    best = (0.0, ",")
    filled = (line for line in lines if line.strip(" \t;,") and not line.lstrip().startswith(COMMENT_MARKS))
    for line in itertools.islice(filled, DEEPEST_HEADER):
        for delimiter in _DELIMITERS:
            cells = _words(line) if delimiter == " " else [cell.strip().strip('"') for cell in line.split(delimiter)]
            score = header_score(cells)
            if delimiter == " " and (score < len(cells) or re.search("[;,|\t]", line)):
                continue  # a title may well have the names of two columns among its words
            if score > best[0]:
                best = (score, delimiter)
        if best[0] >= 1:
            break
    return best[1]


def _words(line: str) -> list[str]:
    """Cells between spaces. A unit stays with its number or its column's name, and a sum stays together."""
    cells: list[str] = []
    for word in re.findall(r'"[^"]*"(?!\S)|\S+', line):
        is_unit = bool(cells) and cells[-1][-1:].isdigit() and quantity_of("", word) is not None
        if cells and (is_unit or word[0] in "[(" and cells[-1].isidentifier() or "+" in (word, cells[-1][-2:].strip())):
            cells[-1] += f" {word}"
        else:
            cells.append(word[1:-1].strip() if len(word) > 1 and word[0] == word[-1] == '"' else word)
    return cells


def _rows(lines: list[str], delimiter: str, file: str) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if delimiter == " ":
            cells = _words(line)
        elif '"' in line and not line.lstrip().startswith(COMMENT_MARKS):
            cells = _quoted(line, (later for _, later in numbered), delimiter, place(file, number))
        else:
            cells = list(map(str.strip, line.split(delimiter)))
        while cells and not cells[-1] and delimiter != " ":
            cells.pop()
        if cells:
            yield number, cells


def _quoted(line: str, following: Iterator[str], delimiter: str, where: str) -> list[str]:
    unclosed = InputError(located(where, 'a cell opens with " and is not closed: close it, or remove the mark'))

    def feed() -> Iterator[str]:
        yield line + "\n"
        for later in following:
            # A cell may have several lines, but must not swallow a row.
            cells = later.split('"')[0].split(delimiter)
            if len(cells) > 2 and any(is_numeric(cell.strip()) for cell in cells[1:]):
                break
            yield later + "\n"
        raise unclosed

    try:
        return [cell.strip() for cell in next(csv.reader(feed(), delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        raise unclosed from None
