"""Numbers in the units that the user's file has, and observations, estimators and tests in words."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geojax.errors import counted, listing, place
from geojax.rendering.document import Column, Document, Section
from geojax.results.columns import Columns
from geojax.units import ARCSEC, CC, DEG, GON, MM, PPM

Content = dict[str, Any]


@dataclass(frozen=True)
class Style:
    """A unit for values, and a small one for their sigmas and residuals."""

    unit: str
    size: float
    digits: int
    small_unit: str
    small_size: float
    small_digits: int


_METRES = Style("m", 1.0, 4, "mm", MM, 2)
_GON = Style("gon", GON, 5, "cc", CC, 1)
_DEGREES = Style("deg", DEG, 6, '"', ARCSEC, 2)
_SEXAGESIMAL = Style("d-m-s", DEG, 6, '"', ARCSEC, 2)
_RATIO = Style("ppm", PPM, 2, "ppm", PPM, 2)
_ANGLE_STYLES = {"gon": _GON, "mgon": _GON, "cc": _GON, "deg": _DEGREES, "arcsec": _DEGREES, "dms": _SEXAGESIMAL}
_ESTIMATOR_NAMES = {
    "ls": "least squares",
    "huber": "Huber",
    "biber": "BIBER",
    "mse": "mean square error",
    "snooping": "data snooping",
}


def angle_style(content: Content) -> Style:
    """That of the first angle with a unit, and else gon."""
    observations = content["observations"]
    units = dict.fromkeys(observations["file_unit"][observations["quantity"] == "angle"].tolist())
    return next((_ANGLE_STYLES[unit] for unit in units if unit in _ANGLE_STYLES), _GON)


class Units:
    """The style of each row of a table that mixes quantities."""

    def __init__(self, quantities: np.ndarray, units: np.ndarray, sigmas: np.ndarray, angles: Style) -> None:
        keys = list(zip(quantities.tolist(), units.tolist(), strict=True))
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        self._style_of = np.fromiter(map(numbers.__getitem__, keys), int, len(keys))
        self._styles = [_style(*key, sigmas[self._style_of == number], angles) for key, number in numbers.items()]

    def _each(self, attribute: str, dtype: type = float) -> np.ndarray:
        return np.array([getattr(style, attribute) for style in self._styles], dtype)[self._style_of]

    def values(self, title: str, values: np.ndarray) -> list[Column]:
        """A column of values, and one of their units."""
        shown, digits = values / self._each("size"), self._each("digits", int)
        units = Column("", self._each("unit", object))
        if _SEXAGESIMAL not in self._styles:
            return [Column(title, shown, digits), units]
        texts = [
            "" if np.isnan(value) else _sexagesimal(value) if unit == _SEXAGESIMAL.unit else f"{value:.{count}f}"
            for value, unit, count in zip(shown.tolist(), units.values, digits.tolist(), strict=True)
        ]
        width = max(map(len, texts))
        return [Column(title, [text.rjust(width) for text in texts]), units]

    def small(self, title: str, values: np.ndarray) -> Column:
        """A column of sigmas, residuals or errors."""
        return Column(title, values / self._each("small_size"), self._each("small_digits", int))

    def small_unit(self) -> Column:
        """The unit of the `small` columns."""
        return Column("in", self._each("small_unit", object))


def _style(quantity: str, unit: str | None, sigmas: np.ndarray, angles: Style) -> Style:
    if quantity == "angle":
        return _ANGLE_STYLES.get(unit or "", angles)
    if quantity == "length":
        return _METRES
    smallest = sigmas[sigmas > 0].min(initial=1.0)
    if quantity == "ratio" and smallest < 1e-3:
        return _RATIO
    digits = int(np.clip(2 - np.floor(np.log10(smallest)), 3, 15))
    return Style(unit or "", 1.0, digits, unit or "", 1.0, digits)


def _sexagesimal(degrees: float) -> str:
    if abs(degrees) > 1e12:  # A float no longer holds its seconds.
        return f"{degrees:.0f}"
    minutes, hundredths = divmod(round(abs(degrees) * 360_000), 6000)
    return f"{'-' if degrees < 0 else ''}{minutes // 60}-{minutes % 60:02}-{hundredths / 100:05.2f}"


def chosen(columns: Columns, rows: np.ndarray) -> Columns:
    """Some rows of a table."""
    return {key: values[rows] for key, values in columns.items()}


def units_of(observations: Columns, angles: Style) -> Units:
    """The styles of rows of the table of observations."""
    return Units(observations["quantity"], observations["file_unit"], observations["sigma"], angles)


def naming_columns(observations: Columns) -> list[Column]:
    """The columns that say which observations these are."""
    further = [Column("with", column) for column in observations["points"].T[2:]]
    ends = [Column("from", observations["from"]), Column("to", observations["to"])]
    kinds, groups = observations["type"], observations["group"]
    own_groups = Column("group", np.where(groups == kinds, "", groups))
    return [*ends, *further, Column("type", kinds), Column("part", observations["component"]), own_groups]


def name_of(observations: Columns, row: int) -> str:
    """`distance 900 to 201`."""
    ids = [name for name in observations["points"][row] if name is not None]
    name = f"{observations['type'][row]} {' to '.join(ids[:2])}".strip() + (
        f" with {', '.join(ids[2:])}" if ids[2:] else ""
    )
    return name + (f", {observations['component'][row]}" if observations["component"][row] else "")


def described(observations: Columns, rows: Iterable[int], limit: int = 8) -> str:
    """`distance 900 to 201 (site.gkf, line 12); ...`."""
    rows = list(rows)
    named = "; ".join(
        f"{name_of(observations, row)} ({place(observations['file'][row], observations['line'][row]) or f'row {row}'})"
        for row in rows[:limit]
    )
    return named if len(rows) <= limit else f"{named} and {len(rows) - limit} more"


def estimator_name(content: Content, key: str = "estimator") -> str:
    """`BIBER (c = 3.5)`."""
    settings = {name: value for name, value in content[key].items() if value is not False}
    name = settings.pop("name")
    stated = listing(
        f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}" for key, value in settings.items()
    )
    return _ESTIMATOR_NAMES.get(name, name) + (f" ({stated})" if stated else "")


def test_line(symbol: str, test: dict, confidence: float) -> str:
    """`passes: sigma0^2 = 0.981 <= 1.243 (95 %)`."""
    outcome, relation = ("passes", "<=") if test["passed"] else ("FAILS", ">")
    return f"{outcome}: {symbol} = {test['statistic']:,.3f} {relation} {test['limit']:.3f} ({100 * confidence:.4g} %)"


def numbers_of(entries: list[dict[str, Any]], key: str) -> np.ndarray:
    """One key of a list of entries, with NaN for null."""
    return np.array([entry[key] for entry in entries], float)


def bearing_column(content: Content, radians: np.ndarray) -> Column:
    style = angle_style(content)
    return Column("bearing", radians / style.size, 1, "gon" if style.unit == "gon" else "deg")


def place_columns(content: Content, observations: Columns) -> list[Column]:
    """Where these observations stand in the input."""
    file = [Column("file", observations["file"])] if len(content["files"]) > 1 else []
    return [*file, Column("line", np.array(observations["line"], float), 0)]


def report_of(job: str, content: Content, verdict: list[str], passed: bool | None, sections: list[Section]) -> Document:
    """A report under the network's title, without its empty sections. The verdict's sentences point to any warnings."""
    first_line = content["title"].strip().partition("\n")[0][:100]
    if content["warnings"]:
        verdict = [*verdict, f"See the {counted(len(content['warnings']), 'warning').removeprefix('1 ')}."]
    title = f"{job}: {first_line}" if first_line else job
    return Document(title, " ".join(verdict), [section for section in sections if section.items], passed)
