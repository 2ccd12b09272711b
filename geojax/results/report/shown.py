"""Numbers in the units that the user's file has, and observations, estimators and tests in words."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from geojax.errors import counted, listing, place
from geojax.rendering.document import Column, Document, Section
from geojax.results.columns import Columns
from geojax.units import ANGLE_STYLES, PPM, SEXAGESIMAL, SHOWN_AS, JobUnits, Style, sexagesimal

Content = dict[str, Any]


_RATIO = Style("ppm", PPM, 2, "ppm", PPM, 2)
_ESTIMATOR_NAMES = {
    "ls": "least squares",
    "huber": "Huber",
    "biber": "BIBER",
    "mse": "mean square error",
    "snooping": "data snooping",
}


def job_units(content: Content) -> JobUnits:
    """Those that a result states. An older file has metres, and angles like its first one."""
    if stated := content.get("report_units"):
        return JobUnits(stated["length"], stated["angle"])
    return JobUnits.of(None, dict.fromkeys(content["observations"]["file_unit"].tolist()))


def length_column(content: Content, title: str, metres: np.ndarray) -> Column:
    """A column of coordinates."""
    style = job_units(content).length
    return Column(title, metres / style.size, style.digits, style.unit)


def small_column(content: Content, title: str, metres: np.ndarray, fewer_digits: int = 0) -> Column:
    """A column of short lengths, such as sigmas."""
    style = job_units(content).length
    return Column(title, metres / style.small_size, style.small_digits - fewer_digits, style.small_unit)


def foot_facts(content: Content) -> list[tuple[str, str]]:
    """A summary's line on which foot is meant, since the two differ by feet in a state's coordinates."""
    feet = {"ft": "international feet (ft) of 0.3048 m", "usft": "US survey feet (usft) of 1200/3937 m"}
    unit = job_units(content).length_unit
    return [("Lengths", feet[unit])] if unit in feet else []


class Units:
    """The style of each row of a table that mixes quantities."""

    def __init__(self, quantities: np.ndarray, units: np.ndarray, sigmas: np.ndarray, job: JobUnits) -> None:
        keys = list(zip(quantities.tolist(), units.tolist(), strict=True))
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        self._style_of = np.fromiter(map(numbers.__getitem__, keys), int, len(keys))
        self._styles = [_style(*key, sigmas[self._style_of == number], job) for key, number in numbers.items()]

    def _each(self, attribute: str, dtype: type = float) -> np.ndarray:
        return np.array([getattr(style, attribute) for style in self._styles], dtype)[self._style_of]

    def values(self, title: str, values: np.ndarray) -> list[Column]:
        """A column of values, and one of their units."""
        shown, digits = values / self._each("size"), self._each("digits", int)
        units = Column("", self._each("unit", object))
        if SEXAGESIMAL not in self._styles:
            return [Column(title, shown, digits), units]
        texts = [
            "" if np.isnan(value) else sexagesimal(value) if unit == SEXAGESIMAL.unit else f"{value:.{count}f}"
            for value, unit, count in zip(shown.tolist(), units.values, digits.tolist(), strict=True)
        ]
        width = max(map(len, texts))
        return [Column(title, [text.rjust(width) for text in texts]), units]

    def small(self, title: str, values: np.ndarray, by_size: bool = False) -> Column:
        """A column of sigmas, residuals or errors."""
        return Column(title, values / self._each("small_size"), self._each("small_digits", int), by_size=by_size)

    def small_unit(self) -> Column:
        """The unit of the `small` columns."""
        return Column("in", self._each("small_unit", object))


def _style(quantity: str, unit: str | None, sigmas: np.ndarray, job: JobUnits) -> Style:
    if quantity == "angle":
        return ANGLE_STYLES.get(SHOWN_AS.get(unit or "", ""), job.angle)
    if quantity == "length":
        return job.length
    smallest = sigmas[sigmas > 0].min(initial=1.0)
    if quantity == "ratio" and smallest < 1e-3:
        return _RATIO
    digits = int(np.clip(2 - np.floor(np.log10(smallest)), 3, 15))
    return Style(unit or "", 1.0, digits, unit or "", 1.0, digits)


def chosen(columns: Columns, rows: np.ndarray) -> Columns:
    """Some rows of a table."""
    return {key: values[rows] for key, values in columns.items()}


def units_of(observations: Columns, job: JobUnits) -> Units:
    """The styles of rows of the table of observations."""
    return Units(observations["quantity"], observations["file_unit"], observations["sigma"], job)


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


def unchecked_rows(content: Content) -> np.ndarray:
    """The mask of used observations that nothing checks. A constraint has the sigma 0, and no error to find."""
    observations = content["observations"]
    return observations["used"] & np.isnan(observations["mdb"]) & (observations["sigma"] != 0)


def constraint_facts(content: Content) -> list[tuple[str, str]]:
    """The summary's line on the constraints, if there are any."""
    count = len(content.get("constraints", ()))
    return [("Constraints", f"{count:,}")] if count else []


def numbers_of(entries: list[dict[str, Any]], key: str) -> np.ndarray:
    """One key of a list of entries, with NaN for null."""
    return np.array([entry[key] for entry in entries], float)


def bearing_column(content: Content, radians: np.ndarray) -> Column:
    style = job_units(content).angle
    return Column("bearing", radians / style.size, 1, style.decimal_unit)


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
