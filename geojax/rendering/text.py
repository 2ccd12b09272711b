"""A document as plain text, and the spelling of cells that every renderer shares."""

import re
import textwrap
import unicodedata

import numpy as np

from geojax.rendering.document import Column, Document, Facts, Item, Notes, Table

WIDTH = 110
_SPACE, _ZERO = ord(" "), ord("0")
# Control codes, line separators, bidirectional controls, and surrogates (which no encoding can write).
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text with control codes, line breaks and bidirectional overrides spelled as visible escapes."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def as_text(document: Document) -> str:
    """The report for a terminal or a text file. Plans, histograms and curves are left out."""
    blocks = [_heading(document.title, "="), _wrapped(document.verdict)]
    for section in document.sections:
        if body := "\n\n".join(filter(None, map(_item, section.items))):
            blocks.append(f"{_heading(section.title, '-')}\n{body}".lstrip("\n"))
    return "\n\n".join(filter(None, blocks)) + "\n"


def cells(column: Column) -> list[str]:
    """A column's values as they are shown, without padding."""
    if column.digits is None:
        return _texts(column)
    letters = _numbers(column)
    return np.char.lstrip(letters.view(f"S{letters.shape[1]}")[:, 0]).astype(str).tolist()


def filled_columns(table: Table) -> list[Column]:
    """The columns that are not blank throughout."""
    return [column for column in table.columns if _is_filled(column)]


def _is_filled(column: Column) -> bool:
    if column.digits is None:
        return any(map(_text, column.values))
    return not np.isnan(np.asarray(column.values, float)).all()


def _item(item: Item) -> str:
    if isinstance(item, str):
        return _wrapped(item)
    if isinstance(item, Notes):
        return "\n".join(_wrapped(text, "- ") for text in item.texts if text)
    if isinstance(item, Facts):
        labels = [printable(label) for label, _ in item.entries]
        width = max(map(screen_width, labels), default=0) + 2
        return "\n".join(
            _wrapped(value, label + " " * (width - screen_width(label))) or label
            for label, (_, value) in zip(labels, item.entries, strict=True)
        )
    return _table(item) if isinstance(item, Table) else ""


def _heading(title: str, rule: str) -> str:
    title = printable(title)
    return f"{title}\n{rule * min(screen_width(title), WIDTH)}" if title else ""


def _wrapped(text: str, lead: str = "") -> str:
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * screen_width(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def screen_width(text: str) -> int:
    """The terminal columns that a text fills."""
    if text.isascii():
        return len(text)
    return sum(
        1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in unicodedata.normalize("NFC", text)
        if unicodedata.category(letter) not in ("Mn", "Me", "Cf")
    )


def _table(table: Table) -> str:
    """Columns are matrices of UTF-8 bytes, a row to a line: a string per cell is too slow for a million rows."""
    columns = filled_columns(table)
    if not columns:
        return ""
    rows = len(columns[0].values) + 1
    gap = np.full((rows, 2), _SPACE, np.uint8)
    parts = [part for column in columns for part in (gap, _column(column))][1:]
    if table.marked is not None and np.any(table.marked):
        stars = gap.copy()
        stars[1:, 0] = np.where(table.marked, ord("*"), _SPACE)
        parts.insert(0, stars)
    parts.append(np.full((rows, 1), ord("\n"), np.uint8))
    lines = np.hstack(parts).tobytes().replace(b"\0", b"").split(b"\n")[:-1]
    return b"\n".join(map(bytes.rstrip, lines)).decode()


def _column(column: Column) -> np.ndarray:
    """The header and the cells, padded to one width on the screen, and with zero bytes to one length."""
    header = printable(f"{column.title} [{column.unit}]" if column.unit else column.title)
    if column.digits is None:
        texts = [header, *_texts(column)]
        widths = {text: screen_width(text) for text in set(texts)}
        width = max(widths.values())
        padded = {text: text.encode() + b" " * (width - used) for text, used in widths.items()}
        return np.array([padded[text] for text in texts]).view(np.uint8).reshape(len(texts), -1)
    letters = _numbers(column)
    width = max(letters.shape[1], screen_width(header))
    head = np.frombuffer(b" " * (width - screen_width(header)) + header.encode(), np.uint8)
    block = np.zeros((len(letters) + 1, max(width, len(head))), np.uint8)
    block[0, : len(head)] = head
    block[1:, :width] = _SPACE
    block[1:, width - letters.shape[1] : width] = letters
    return block


def _text(value: object) -> str:
    return "" if value is None or value != value else str(value)


def _texts(column: Column) -> list[str]:
    values = column.values.tolist() if isinstance(column.values, np.ndarray) else column.values
    texts = [value if isinstance(value, str) else _text(value) for value in values]
    return texts if "".join(texts).isprintable() else [printable(text) for text in texts]


def _numbers(column: Column) -> np.ndarray:
    """ASCII codes (rows, width), aligned right and rounded as `format` does, but with no negative zero."""
    values = np.asarray(column.values, float)
    digits = np.broadcast_to(np.asarray(column.digits, int), values.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.abs(values) * 10.0**digits
        rounded = np.rint(scaled)
        # The product is itself rounded, so near a tie only the exact conversion knows the last digit.
        plain = np.abs(scaled - rounded) < 0.5 - scaled * 2.0**-50
    groups = []
    for decimals in np.flatnonzero(np.bincount(digits[plain])).tolist():
        rows = np.flatnonzero(plain & (digits == decimals))
        groups.append((rows, _decimal(rounded[rows].astype(np.int64), values[rows] < 0, decimals)))
    if len(rows := np.flatnonzero(~plain & ~np.isnan(values))):
        exact = [
            format(value, f"z.{decimals}f" if abs(value) < 1e15 else ".3e").encode()
            for value, decimals in zip(values[rows].tolist(), digits[rows].tolist(), strict=True)
        ]
        groups.append((rows, np.char.rjust(exact, max(map(len, exact))).view(np.uint8).reshape(len(rows), -1)))
    width = max((group.shape[1] for _, group in groups), default=1)
    letters = np.full((len(values), width), _SPACE, np.uint8)
    for rows, group in groups:
        letters[rows, width - group.shape[1] :] = group
    return letters


def _decimal(counts: np.ndarray, negative: np.ndarray, decimals: int) -> np.ndarray:
    """ASCII codes (rows, width) of magnitudes that are counted in units of their last decimal."""
    unsigned = negative & (counts > 0)
    places: list[np.ndarray] = []
    while len(places) <= decimals or counts.any() or unsigned.any():
        rest = counts // 10
        place = (counts - 10 * rest).astype(np.uint8) + _ZERO
        if len(places) > decimals:
            spent = counts == 0
            place[spent] = _SPACE
            place[spent & unsigned] = ord("-")
            unsigned &= ~spent
        places.append(place)
        counts = rest
    if decimals:
        places.insert(decimals, np.full(len(counts), ord("."), np.uint8))
    return np.array(places[::-1]).T
