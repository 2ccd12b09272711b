"""Numbers as people write them: with a decimal point or comma, and with thousands marks."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from geojax.errors import InputError

_GAPS = "'’´` \xa0\u202f\u2009"
NUMBER = rf"[-+−–]?(?:[0-9](?:[0-9.,]|[{_GAPS}](?=[0-9]{{3}}))*|[.,][0-9]+)(?:[eE][-+−]?[0-9]+)?"
"""A pattern for whatever may be a number. `Marks.number` decides."""

_LARGEST = 1e100
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"([-+]?[1-9][0-9]{0,2}([ .,])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)([.,])([0-9]*))?")
_TIDY = str.maketrans("−–" + _GAPS, "--" + " " * len(_GAPS))
_ANY = re.compile(NUMBER)
_OTHER = {".": ",", ",": "."}


class StoredNumber(str):
    """The digits of a workbook's numeric cell, whose point is always a decimal point."""


class Evidence:
    """What some cells show about the role of the point and of the comma."""

    def __init__(self, columns: Sequence[Iterable[str]], is_numeric: Callable[[str], bool]) -> None:
        self._columns, self._is_numeric = columns, is_numeric

    @cached_property
    def roles(self) -> set[tuple[str, str]]:
        """Pairs of a mark and "decimal", "thousands" or "open"."""
        cells = {cell for column in self._columns for cell in column if type(cell) is str}
        # Only a number's shape matters, and a long column has few shapes.
        shapes = set("\n".join(cells).translate(str.maketrans("23456789", "1" * 8)).split("\n"))
        roles = set()
        for numeral in {
            found.translate(_TIDY) for shape in filter(self._is_numeric, shapes) for found in _ANY.findall(shape)
        }:
            if match := _AMBIGUOUS.fullmatch(numeral):
                roles.add((match[1], "open"))
            elif match := _GROUPED.fullmatch(numeral):
                roles |= {(match[2], "thousands"), (match[3], "decimal")}
            elif _PLAIN.fullmatch(numeral.replace(",", ".")):
                roles |= {(mark, "decimal") for mark in ".," if mark in numeral}
        return roles


class Marks:
    """Reads one column's numbers. What 1,234 or 1.234 means follows from the column, or else from the whole file."""

    def __init__(self, scopes: Sequence[Evidence] = (), delimiter: str = ",", warn: Callable = lambda text: None):
        self._scopes, self._delimiter, self._warn = scopes, delimiter, warn
        self._is_decimal: dict[str, bool] = {}

    def number(self, text: str) -> float:
        """The finite number that this text spells."""
        is_clear = text[-4:-3] != "." or type(text) is StoredNumber or self._is_decimal.get(".")
        number = float(text if is_clear and _PLAIN.fullmatch(text) else self._plain(text))
        if abs(number) > _LARGEST:
            raise InputError("the number is too large")
        return number

    def _plain(self, text: str) -> str:
        tidy = text.translate(_TIDY)
        if match := _AMBIGUOUS.fullmatch(tidy):
            mark = match[1]
            if mark not in self._is_decimal:
                self._is_decimal[mark] = self._decide(mark, tidy)
            return tidy.replace(mark, "." if self._is_decimal[mark] else "")
        if match := _GROUPED.fullmatch(tidy):
            return f"{match[1].replace(match[2], '')}.{match[4] or 0}"
        if not _PLAIN.fullmatch(tidy := tidy.replace(",", ".")):
            raise InputError("this is not a number; where there is none, leave the cell blank")
        return tidy

    def _decide(self, mark: str, text: str) -> bool:
        other = _OTHER[mark]
        roles: set[tuple[str, str]] = set()
        for scope in self._scopes:
            roles = scope.roles
            decimal = bool(roles & {(mark, "decimal"), (other, "thousands")})
            thousands, rival = (mark, "thousands") in roles, (other, "decimal") in roles
            if decimal != thousands and not (decimal and rival):
                return decimal
            if decimal or rival:
                break
        else:
            # Semicolons are what a spreadsheet separates with where the comma is the decimal mark.
            if self._delimiter == ";" and (other, "open") not in roles:
                self._warn(f"no number shows whether '{mark}' marks decimals or thousands; it was read as decimals.")
                return True
            if mark == ".":
                return True
        raise InputError(
            f"this is ambiguous, since '{mark}' may mark decimals or thousands here: write "
            f"{text.replace(mark, '.')}0 or {text.replace(mark, '')}, and use one decimal mark throughout"
        )
