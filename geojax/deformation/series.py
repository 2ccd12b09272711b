"""What a dated series of epochs returns: its content, as the JSON holds it, and its report."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.deformation.comparison import (
    Finding,
    Movements,
    bearings,
    choice_remarks,
    datum_remarks,
    frame_remarks,
    point_table,
    turned,
    verdict_column,
)
from geojax.deformation.differences import Pairing
from geojax.deformation.epochs import Epoch, Variances
from geojax.deformation.velocities import Velocities
from geojax.errors import counted, listing
from geojax.geodesy.frame import AXES, horizons, on_tangent_plane
from geojax.quality.precision import confidence_factors, fisher_limit
from geojax.rendering.document import Column, Curves, Document, Facts, Notes, Plan, Section, Table
from geojax.results.base import Picture
from geojax.results.columns import Columns
from geojax.results.record import provenance
from geojax.results.report.record import provenance_section
from geojax.results.report.shown import Content, bearing_column, chosen, foot_facts, job_units, small_column, test_line
from geojax.units import JobUnits

if TYPE_CHECKING:
    import pandas

FORMAT, VERSION = "geojax-series", 1

_DISPLACEMENT = [f"displacement.{part}" for part in (*AXES, "length", "bearing")]
_MOST_NAMED = 6  # in the verdict, and in a plot, which has seven colours and one is the alarm's


class Series(Movements):
    """Movements over time and velocities, in metres, radians and years of 365.25 days. `print` gives the report.

    It comes from `compare_series`; its constructor is not public.
    """

    _TABLES = ("points", "movements")

    @cached_property
    def movements(self) -> "pandas.DataFrame":
        """One row for each point and later epoch: its displacement since the point's first, with a test."""
        return self._frame("movements")

    @property
    def alarms(self) -> list[str]:
        """The points that were beyond the limit when they were last measured."""
        return list(self._content["alarms"])

    def __repr__(self) -> str:
        epochs = len(self._content["epochs"])
        return f"<Series of {epochs} epochs: {len(self.stable):,} stable, {len(self.moved):,} moved>"

    def _pictures(self) -> list[Picture]:
        return [*_curves(self._content), *_plan(self._content)]

    def _document(self, pictures: bool = False) -> Document:
        return document_of(self._content)


@dataclass(frozen=True)
class Watch:
    """The outcome of the search for the points that begin in one epoch, which is its first.

    There is a pairing and a finding for each later epoch. Arrays are of the first's p points.
    """

    epochs: list[Epoch]
    dates: list[str]
    years: np.ndarray  # since the series began
    variances: Variances
    pairings: list[Pairing]
    findings: list[Finding]
    compared: np.ndarray  # (p, 3), with any later epoch
    candidates: np.ndarray
    moved: np.ndarray  # by the tests that all points share
    velocities: Velocities
    followed: np.ndarray  # those that begin here, and are measured again
    places: np.ndarray  # (p, 3) in the frame of the series' first epoch
    turn: np.ndarray  # (p, 3, 3) from this first epoch's frame to that


def content_of(watch: Watch, latecomers: Iterable[Watch], alarm: float | None) -> dict[str, Any]:
    """Everything in a series: the points of its first epoch, and those that begin later."""
    first, judge = watch.epochs[0], watch.findings[0].judge
    factors = confidence_factors(judge.dof, judge.confidence)
    pairs, tables = list(zip(watch.pairings, watch.findings, strict=True)), _pair_tables(watch)
    parts = [_followed(watch, tables, alarm), *(_followed(own, _pair_tables(own), alarm) for own in latecomers)]
    points, movements = map(_joined, zip(*parts, strict=True))
    if first.is_geocentric:
        points |= dict(zip(AXES, on_tangent_plane(np.column_stack([points[axis] for axis in AXES])).T, strict=True))
    units = next((epoch.units for epoch in watch.epochs if epoch.units), JobUnits())
    remarks: dict[str, list[str]] = {}  # each with the dates that it holds for
    for date, (pairing, finding), table in zip(watch.dates[1:], pairs, tables, strict=True):
        for text in [*datum_remarks(pairing, finding, table), *frame_remarks(pairing, finding, units.length)]:
            remarks.setdefault(text, []).append(date)
    for date, epoch in zip(watch.dates, watch.epochs, strict=True):
        for text in epoch.warnings:
            remarks.setdefault(text, []).append(date)
    stable = watch.candidates & ~watch.moved if any(own.stable is not None for own in watch.findings) else None
    unfollowed = _unfollowed(watch, points["id"])
    freedoms = dict.fromkeys(name for pairing in watch.pairings for name in pairing.freedoms)
    return {
        "format": FORMAT,
        "version": VERSION,
        "record": provenance(own for epoch in watch.epochs for own in epoch.checksums),
        "epochs": [
            {"date": date, "years": years, "files": own.files, "sigma0": own.sigma0, "dof": own.dof, "scale": scale}
            for date, years, own, scale in zip(
                watch.dates, watch.years, watch.epochs, watch.variances.scales, strict=True
            )
        ],
        "report_units": units.entry(),
        "geocentric": first.is_geocentric,
        "freedoms": [name for name in freedoms if not (first.is_geocentric and name == "shift in height")],
        "confidence": judge.confidence,
        "dof": judge.dof,
        "alarm": alarm,
        "tests": {"variances": watch.variances.test},
        **{key: points["id"][points[key]].tolist() for key in ("stable", "moved")},
        "alarms": points["id"][points["alarm"]].tolist(),
        "unfollowed": unfollowed,
        "points": points,
        "movements": movements,
        "warnings": [
            *_series_remarks(watch, points, movements, unfollowed, alarm, factors["interval"]),
            *choice_remarks(np.array(first.ids, object), watch.candidates, stable, watch.findings[0]),
            *watch.variances.warnings,
            *(f"On {listing(dates, 4)}: {text}" for text, dates in remarks.items()),
        ],
    }


def _joined(tables: Sequence[Columns]) -> Columns:
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def _pair_tables(watch: Watch) -> list[Columns]:
    """Of each later epoch against the first. A series shows no ellipses, so their factor is of no account."""
    return [
        point_table(pairing, finding, 1.0, watch.epochs[0].is_geocentric, watch.turn[pairing.numbers])
        for pairing, finding in zip(watch.pairings, watch.findings, strict=True)
    ]


def _followed(watch: Watch, tables: list[Columns], alarm: float | None) -> tuple[Columns, Columns]:
    """The points that it follows, and their movements."""
    movements, numbers = _movement_table(watch, tables, alarm)
    return chosen(_point_table(watch, movements, numbers), watch.followed), chosen(movements, watch.followed[numbers])


def _movement_table(watch: Watch, tables: list[Columns], alarm: float | None) -> tuple[Columns, np.ndarray]:
    """Point by point and then by date, with each row's point as a number of the first epoch's."""
    counts = [len(table["id"]) for table in tables]
    joined = _joined(tables) | {
        "date": np.repeat(np.array(watch.dates[1:], object), counts),
        "years": np.repeat(watch.years[1:], counts),
    }
    joined["alarm"] = joined["displacement.length"] > (alarm or np.inf)
    numbers = np.concatenate([pairing.numbers for pairing in watch.pairings])
    order = np.argsort(numbers, kind="stable")
    order = order[~joined["fixed"][order]]
    sigmas = [f"sigma_{axis}" for axis in AXES]
    keys = ["id", "date", "years", *_DISPLACEMENT, *sigmas, "statistic", "limit", "significant", "alarm"]
    return {key: joined[key][order] for key in keys}, numbers[order]


def _point_table(watch: Watch, movements: Columns, numbers: np.ndarray) -> Columns:
    """For all points of the first epoch."""
    first, found, judge = watch.epochs[0], watch.velocities, watch.findings[0].judge
    places, compared = watch.places, watch.compared
    velocity, covariance = turned(watch.turn, found.velocity, found.covariance)
    if first.is_geocentric:
        velocity, covariance = turned(horizons(places), velocity, covariance)
        compared = compared | compared.any(axis=1, keepdims=True)
    is_held = ~compared.any(axis=1)
    length = np.where(is_held, np.nan, np.linalg.norm(velocity, axis=1))
    velocity, sigmas = (np.where(compared, own, np.nan) for own in (velocity, np.einsum("pii->pi", covariance) ** 0.5))
    ranks, misfit_ranks = (np.where(own > 0, own, np.nan) for own in (found.rank, found.misfit_rank))
    statistic, limit = found.squares / ranks, fisher_limit(ranks, judge.dof, judge.confidence)
    is_unsteady = found.misfit / misfit_ranks > fisher_limit(misfit_ranks, judge.dof, judge.confidence)
    moved = watch.moved | (~watch.candidates & (statistic > limit))
    has_stable = all(finding.stable is not None for finding in watch.findings)
    latest, is_latest = np.full(len(places), -1), np.diff(numbers, append=-1) != 0
    latest[numbers[is_latest]] = np.flatnonzero(is_latest)

    table: Columns = {"id": np.array(first.ids, object)} | dict(zip(AXES, places.T, strict=True))
    table["since"] = np.full(len(places), watch.dates[0], object)
    table["date"] = np.where(is_held, np.array(None), movements["date"][latest])
    table |= {key: np.where(is_held, np.nan, movements[key][latest]) for key in _DISPLACEMENT}
    table |= {f"velocity.{axis}": column for axis, column in zip(AXES, velocity.T, strict=True)}
    table |= {"velocity.length": length, "velocity.bearing": bearings(velocity)}
    table |= {f"sigma_velocity_{axis}": column for axis, column in zip(AXES, sigmas.T, strict=True)}
    return table | {
        "statistic": statistic,
        "limit": limit,
        "significant": statistic > limit,
        "unsteady": is_unsteady,
        "moved": moved,
        "stable": is_held | (watch.candidates & ~moved & has_stable),
        "fixed": is_held,
        "alarm": ~is_held & movements["alarm"][latest],
    }


def _unfollowed(watch: Watch, followed: np.ndarray) -> list[str]:
    known = {
        name
        for epoch in watch.epochs
        for name, coordinates in zip(epoch.ids, epoch.coordinates, strict=True)
        if np.isfinite(coordinates).any()
    }
    return sorted(known - set(followed))


def _series_remarks(
    watch: Watch, points: Columns, movements: Columns, unfollowed: list[str], alarm: float | None, factor: float
) -> list[str]:
    """What the tables leave out, and where an alarm, or its absence, is not what it seems."""
    ids = points["id"]
    reach = factor * np.fmax.reduce([movements[f"sigma_{axis}"] for axis in AXES])
    is_late = ~points["fixed"] & (points["since"] != watch.dates[0])
    doubts = {
        "Not followed, since two epochs must determine them, with enough stable points in common: {}.": unfollowed,
        "Followed only from a later epoch, so that an earlier movement does not count towards an alarm: {}.": [
            f"{name} ({date})" for name, date in zip(ids[is_late], points["since"][is_late], strict=True)
        ],
        "Missing in the last epoch, so that their state may have changed: {}.": ids[
            ~points["fixed"] & (points["date"] != watch.dates[-1])
        ],
        "Moved, but not at a constant velocity, so that theirs is only a mean: {}.": ids[
            points["moved"] & points["unsteady"]
        ],
        "Beyond the alarm limit earlier, and within it now: {}.": ids[
            np.isin(ids, movements["id"][movements["alarm"]]) & ~points["alarm"]
        ],
        "Measured too weakly for this alarm limit, which lies within their noise: {}.": list(
            dict.fromkeys(movements["id"][reach > (alarm or np.inf)])
        ),
    }
    return [text.replace("{}", listing(names, 50)) for text, names in doubts.items() if len(names)]


def document_of(content: Content) -> Document:
    """The verdict, the plots, the velocities and each epoch's displacements."""
    sections = [
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        provenance_section(content),
        Section("Movement over time", _curves(content)),
        Section("Plan", _plan(content)),
        _summary_section(content),
        _velocities_section(content),
        _movements_section(content),
    ]
    is_quiet = not content["moved"] and bool(content["stable"] or not content["freedoms"])
    # Where there is a limit, a movement within it is neither a pass nor a failure.
    passed = False if content["alarms"] else True if is_quiet else None if content["alarm"] else False
    if passed and _unknown_now(content):
        passed = None
    title = f"Series of {len(content['epochs'])} epochs"
    return Document(title, _verdict(content), [section for section in sections if section.items], passed)


def _unknown_now(content: Content) -> list[str]:
    """The points that have no displacement in the last epoch. A prism that has fallen with its wall is one."""
    points = content["points"]
    is_missing = ~points["fixed"] & (points["date"] != content["epochs"][-1]["date"])
    return [*points["id"][is_missing], *content["unfollowed"]]


def _largest_first(points: Columns, mask: np.ndarray) -> np.ndarray:
    numbers = np.flatnonzero(mask)
    return numbers[np.argsort(-points["displacement.length"][numbers], kind="stable")]


def _verdict(content: Content) -> str:
    points, shown = content["points"], job_units(content).length.small_text

    def named(mask: np.ndarray, key: str, words: Callable[[int], str]) -> str:
        texts = (f"{points['id'][k]} {words(k).format(shown(points[key][k]))}" for k in _largest_first(points, mask))
        return listing(texts, _MOST_NAMED)

    def place(k: int) -> str:
        return "at {}" if points["date"][k] == content["epochs"][-1]["date"] else f"at {{}} on {points['date'][k]}"

    def speed(k: int) -> str:
        return "by {} a year (not steadily)" if points["unsteady"][k] else "by {} a year"

    sentences = []
    if content["alarms"]:
        sentences.append(
            f"ALARM beyond {shown(content['alarm'])}: {named(points['alarm'], 'displacement.length', place)}."
        )
    elif content["alarm"]:
        sentences.append(f"No point is beyond the limit of {shown(content['alarm'])}.")
    if content["moved"]:
        speeds = named(points["moved"], "velocity.length", speed)
        sentences.append(f"{counted(len(content['moved']), 'point')} MOVED: {speeds}.")
    if content["freedoms"] and not content["stable"]:
        sentences.append("NO points were found to be stable throughout.")
    elif not content["moved"]:
        sentences.append("No point is found to have moved.")
    if unknown := _unknown_now(content):
        sentences.append(f"NOT checked in the last epoch: {listing(unknown, _MOST_NAMED)}.")
    if fixed := int(points["fixed"].sum()):
        sentences.append(f"{counted(fixed, 'fixed point')} {'is' if fixed == 1 else 'are'} trusted, not tested.")
    if content["warnings"]:
        sentences.append(f"See the {counted(len(content['warnings']), 'warning').removeprefix('1 ')}.")
    return " ".join(sentences)


def _curves(content: Content) -> list[Curves]:
    """The length of each point's displacement against the limit, and then each of its parts."""
    points, movements, length = content["points"], content["movements"], job_units(content).length
    years = np.array([epoch["years"] for epoch in content["epochs"]])
    unit, size = ("Years", 1.0) if years[-1] > 2 else ("Days", 365.25)
    number_of = {name: number for number, name in enumerate(points["id"])}
    cells = np.array([number_of[name] for name in movements["id"]], int), np.searchsorted(years, movements["years"])
    named = _largest_first(points, points["moved"] | points["alarm"])[:_MOST_NAMED]
    order = [*named, *np.setdiff1d(np.flatnonzero(~points["fixed"]), named)]
    labels = [*points["id"][named], *[""] * (len(order) - len(named))]
    dates = [epoch["date"] for epoch in content["epochs"]]
    begins, charts = np.array([dates.index(date) for date in points["since"]]), []
    for part in ("length", *AXES):
        values = np.full((len(number_of), len(years)), np.nan)
        values[cells] = movements[f"displacement.{part}"]
        has_part = np.isfinite(values).any(axis=1)
        values[has_part, begins[has_part]] = 0.0
        if np.isfinite(values).any():
            title = f"{'Displacement' if part == 'length' else part.capitalize()} [{length.small_unit}]"
            since = f"{unit} since {content['epochs'][0]['date']}"
            charts.append(Curves(since, title, size * years, values[order] / length.small_size, labels))
    if content["alarm"]:
        line = np.full(len(years), content["alarm"] / length.small_size)
        charts[0] = dataclasses.replace(charts[0], y=np.vstack([charts[0].y, line]), labels=[*labels, "Alarm limit"])
    return charts


def _plan(content: Content) -> list[Plan]:
    points = content["points"]
    arrows = np.column_stack([points["displacement.east"], points["displacement.north"]])
    legend = {"fixed": "Stable point", "marked": "Moved", "arrows": "Latest displacement"}
    marked, unit = points["moved"] | points["alarm"], job_units(content).length_unit
    plan = Plan(
        points["id"], points["east"], points["north"], points["stable"], marked, arrows=arrows, legend=legend, unit=unit
    )
    return [plan] if np.isfinite(points["east"]).any() else []


def _summary_section(content: Content) -> Section:
    test, epochs = content["tests"]["variances"], content["epochs"]
    datum = f"the stable points; free: {listing(content['freedoms'])}"
    entries = [
        *foot_facts(content),
        ("Datum", datum if content["freedoms"] else "as the epochs have it"),
        ("Degrees of freedom", "the variances are known" if content["dof"] is None else f"{content['dof']:,}"),
    ]
    if test["passed"] is not None:
        pooled = f"; pooled sigma0 = {epochs[0]['scale']:.3f}" if test["passed"] else ""
        symbol = "F" if len(epochs) == 2 else "Bartlett's chi^2"
        entries.append(("Equal precision", test_line(symbol, test, content["confidence"]) + pooled))
    columns = [
        Column("epoch", [epoch["date"] for epoch in epochs]),
        Column("sigma0", np.array([epoch["sigma0"] for epoch in epochs], float), 3),
        Column("files", [listing(epoch["files"]) for epoch in epochs]),
    ]
    return Section("Summary", [Facts(entries), Table(columns)])


def _vector_columns(content: Content, table: Columns, name: str, sigma: str) -> list[Column]:
    return [
        *(small_column(content, part, table[f"{name}.{part}"]) for part in (*AXES, "length")),
        bearing_column(content, table[f"{name}.bearing"]),
        *(small_column(content, f"sigma {axis}", table[f"{sigma}_{axis}"]) for axis in AXES),
        Column("F", table["statistic"], 2),
        Column("limit", table["limit"], 2),
    ]


def _velocities_section(content: Content) -> Section:
    points = content["points"]
    movements = {
        "ALARM, moved not steadily": points["alarm"] & points["unsteady"],
        "ALARM": points["alarm"],
        "MOVED, not steadily": points["moved"] & points["unsteady"],
        "MOVED": points["moved"],
    }
    columns = [
        Column("point", points["id"]),
        Column("since", np.where(points["since"] == content["epochs"][0]["date"], "", points["since"])),
        *_vector_columns(content, points, "velocity", "sigma_velocity"),
        verdict_column(points, movements),
    ]
    legend = (
        "Movement in a year of 365.25 days. F is beyond its limit where the velocity is significant, which happens by "
        f"chance to {100 * (1 - content['confidence']):.3g} % of the points at rest."
    )
    return Section("Velocities", [legend, Table(columns, points["moved"] | points["alarm"], [points["id"]])])


def _movements_section(content: Content) -> Section:
    rows = content["movements"]
    columns = [
        Column("point", rows["id"]),
        Column("date", rows["date"]),
        *_vector_columns(content, rows, "displacement", "sigma"),
        Column(
            "verdict", np.select([rows["alarm"], rows["significant"]], ["ALARM", "significant"], ""), is_outcome=True
        ),
    ]
    legend = f"Each epoch less that of {content['epochs'][0]['date']}"
    legend += "." if len(set(content["points"]["since"])) == 1 else ", or less the first that has the point."
    return Section("Displacements", [legend, Table(columns, rows["alarm"], [rows["id"]])])
