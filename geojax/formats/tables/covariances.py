"""Reads correlations and covariances between the rows that have labels."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from geojax.errors import InputError, listing, place
from geojax.formats.collector import Collector
from geojax.formats.tables import layout
from geojax.formats.tables.cells import NUMBER, Marks, measure, nearest, quantity_of, text_of, unit_name, units_of
from geojax.formats.tables.observations import Entries
from geojax.formats.tables.settings import Settings
from geojax.formats.tables.sheets import Sheet
from geojax.network.covariance import LARGEST_BLOCK, checked_correlation
from geojax.units import ANGLE, LENGTH, Quantity

_WITH_UNIT = re.compile(rf"({NUMBER})\s*(.*)", re.DOTALL)
_SQUARE = re.compile(r"(.+?)(?:\^2|2|²)")


class _Value(NamedTuple):
    name: str
    row: int
    sign: int
    quantity: Quantity
    sigma: float  # NaN if it is not given, or not known before the adjustment


class _Entry(NamedTuple):
    number: float
    is_correlation: bool
    sheet: Sheet
    line: int


def read_covariances(
    sheets: Sequence[Sheet], all_entries: Sequence[Entries], collector: Collector, settings: Settings
) -> None:
    """Give the network one covariance matrix for each set of values that the tables link."""
    if not sheets:
        return
    values = _labelled(all_entries, settings)
    pairs: dict[tuple[_Value, _Value], _Entry] = {}
    for sheet in sheets:
        _read_pairs(sheet, values, pairs, settings.length_unit or "m")
    for block in _blocks(pairs):
        members = sorted({value for pair in block for value in pair}, key=lambda value: value.row)
        _, _, sheet, line = pairs[block[0]]
        where = f"{place(sheet.file, line)} ({listing((value.name for value in members), 4)})"
        matrix = _matrix(members, {pair: pairs[pair] for pair in block})
        rows = np.array([[value.row for value in members]])
        collector.records.correlations.append(checked_correlation(rows, matrix, where))


def _labelled(all_entries: Sequence[Entries], settings: Settings) -> dict[str, _Value]:
    values: dict[str, _Value] = {}
    for entries in all_entries:
        kind, spelling = entries.kind, entries.spelling
        for position, label in enumerate(entries.sheet.texts("label")):
            for component, column in enumerate(spelling.columns) if label else ():
                name = f"{label}.{column}" if kind.components else label
                if name in values:
                    raise entries.sheet.error(
                        entries.sheet.lines[position], f"the label {name} is used twice: change one"
                    )
                row = entries.first_rows[position] + (spelling.order[component] if spelling.order else component)
                sigma = _sigma(entries, component, position, settings)
                values[name] = _Value(name, row, spelling.signs[component], kind.quantity, sigma)
    return values


def _sigma(entries: Entries, component: int, position: int, settings: Settings) -> float:
    constant, proportional = entries.sigmas[component][position], entries.proportional[component][position]
    value, centring, name = entries.values[component][position], entries.centring[position], entries.kind.name
    if constant is None and (
        default := settings.defaults.get(entries.groups[position] or name) or settings.defaults.get(name)
    ):
        constant, proportional, centring = default.constant, default.proportional, centring or default.centring
    if constant is None or centring or (proportional and value is None):
        return math.nan
    return constant + proportional * abs(value or 0)


def _read_pairs(
    sheet: Sheet, values: dict[str, _Value], pairs: dict[tuple[_Value, _Value], _Entry], length_unit: str
) -> None:
    sheet.check_columns(layout.COVARIANCES, ("first", "second"))

    def value_of(cell: str) -> _Value:
        if (name := text_of(cell)) not in values:
            cure = nearest(name, list(values)[:2000]) if values else "give the observations a column label"
            raise InputError(f"no value in this file has that label; {cure}")
        return values[name]

    firsts, seconds = (sheet.parsed(column, value_of, required=True) for column in ("first", "second"))
    marks, units = sheet.marks.get("covariance", Marks()), sheet.stated_units("covariance", "unit")
    covariances = sheet.parsed("covariance", partial(_covariance, marks, length_unit), units, firsts, seconds)
    rows = zip(sheet.lines, firsts, seconds, sheet.measures("correlation"), covariances, strict=True)
    for line, first, second, correlation, covariance in rows:
        if (correlation is None) == (covariance is None):
            raise sheet.error(line, "give either a correlation or a covariance")
        if correlation is not None and not (correlation == 1 if first is second else abs(correlation) < 1):
            raise sheet.error(line, "a correlation lies between -1 and 1, and is 1 only for a value with itself")
        entry = _Entry(covariance if correlation is None else correlation, covariance is None, sheet, line)
        earlier = pairs.setdefault((first, second) if first.row < second.row else (second, first), entry)
        if earlier[:2] != entry[:2]:
            raise sheet.error(line, f"line {earlier.line} has another entry for this pair: remove one")


def _covariance(marks: Marks, length_unit: str, cell: str, stated: str, first: _Value, second: _Value) -> float:
    match = _WITH_UNIT.fullmatch(cell)
    digits, unit = (match[1], match[2]) if match and match[2] else (cell, stated)
    if stated not in ("", unit):
        raise InputError(f"its unit is also given as {stated}: remove one of them")
    number, quantities = measure(digits, marks, None)[0], [first.quantity, second.quantity]
    if not unit:
        if ANGLE in quantities:
            raise InputError("the covariance of an angle needs its unit, such as cc^2 or mm*cc")
        return number * units_of(LENGTH)[length_unit] ** quantities.count(LENGTH)
    square = None if re.search("[*·]", unit) else _SQUARE.fullmatch(unit)
    factors = [square[1]] * 2 if square else [factor.strip() for factor in re.split("[*·]", unit)]
    if len(factors) != 2:
        raise InputError("a covariance's unit is a square or a product, such as mm^2 or mm*cc")
    if quantity_of("", factors[0]) == second.quantity != first.quantity:
        quantities.reverse()
    for factor, quantity in zip(factors, quantities, strict=True):
        number *= units_of(quantity)[unit_name(factor, quantity)]
    return number


def _blocks(pairs: dict[tuple[_Value, _Value], _Entry]) -> list[list[tuple[_Value, _Value]]]:
    """The pairs, by connected set."""
    sets: dict[int, list[int]] = {}
    for first, second in pairs:
        small, large = sorted((sets.setdefault(value.row, [value.row]) for value in (first, second)), key=len)
        if small is not large:
            large += small
            sets.update(dict.fromkeys(small, large))
    blocks = defaultdict(list)
    for pair in pairs:
        blocks[sets[pair[0].row][0]].append(pair)
    if sum(len(sets[row]) ** 2 for row in blocks) > LARGEST_BLOCK**2:
        limit = f"one block of {LARGEST_BLOCK:,} correlated values, or as many entries in smaller ones"
        raise next(iter(pairs.values())).sheet.error(None, f"the covariances are too large: the limit is {limit}")
    return list(blocks.values())


def _matrix(members: list[_Value], entries: dict[tuple[_Value, _Value], _Entry]) -> np.ndarray:
    places = {value.row: position for position, value in enumerate(members)}
    variances = [value.sigma**2 for value in members]
    for (first, second), entry in entries.items():
        if first is second and not entry.is_correlation:
            if entry.number <= 0:
                raise entry.sheet.error(entry.line, "a variance must be positive")
            if abs(math.sqrt(entry.number) - first.sigma) > 0.05 * first.sigma:
                entry.sheet.warn(None, "some variances here differ from their rows' sigmas, and replace them.")
            variances[places[first.row]] = entry.number
    matrix = np.diag(variances)
    for (first, second), entry in entries.items():
        i, j = places[first.row], places[second.row]
        if unknown := [value.name for value, k in ((first, i), (second, j)) if math.isnan(variances[k])]:
            cause = f"{unknown[0]} needs a variance here, or in its row a sigma that has no centring and is known"
            raise entry.sheet.error(entry.line, f"{cause} without the coordinates")
        if i != j:
            scale = math.sqrt(variances[i]) * math.sqrt(variances[j]) if entry.is_correlation else 1
            matrix[i, j] = matrix[j, i] = first.sign * second.sign * entry.number * scale
    return matrix
