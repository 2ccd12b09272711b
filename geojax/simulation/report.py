"""A study as a document: the verdict, the weakest observations, power curves and a map."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from geojax.errors import counted
from geojax.rendering.document import Column, Curves, Document, Facts, Item, Lines, Notes, Plan, Section, Table
from geojax.results.report.pictures import sight_rows
from geojax.results.report.shown import (
    Content,
    chosen,
    job_units,
    name_of,
    naming_columns,
    small_column,
)
from geojax.simulation.content import LOCAL_RATES, RATES

WEAK = 0.5
_SHOWN_ENTRIES = 3  # of a statistic
_RARE = 5e-4  # a rate that would be shown as 0.0 %
_SWAMPING = 0.5  # the rate of false alarms from which they halve `correct`, however good the network is


def procedure_name(procedure: dict[str, Any]) -> str:
    """`snooping (critical 3.29)`."""
    settings = [
        key.replace("_", " ") + ("" if value is True else f" {value:.4g}" if isinstance(value, float) else f" {value}")
        for key, value in procedure.items()
        if key != "name" and value is not False
    ]
    return procedure["name"] + (f" ({', '.join(settings)})" if settings else "")


def case_name(content: Content, case: int) -> str:
    """`distance 900 to 201`, or several joined by `+`."""
    return " + ".join(name_of(content["observations"], row) for row in content["cases"][case])


def most_blamed(content: Content, case: int, count: int) -> list[tuple[int, np.ndarray]]:
    """The innocent rows that are suspected most, each with its (sizes,) rates."""
    return [] if content["blame"] is None else content["blame"].most(case, content["cases"][case], count)


def is_swamped(content: Content) -> bool:
    """Whether false alarms far from an error decide `correct`, so that `isolated` says more."""
    return "isolated" in content["answers"] and content["answers"]["false_alarm"] > _SWAMPING


def shown_rates(*contents: Content) -> tuple[str, ...]:
    """The rates of a table, the most telling first."""
    if not all("isolated" in content["answers"] for content in contents):
        return RATES
    return (*LOCAL_RATES, "found", *RATES[:-1]) if any(map(is_swamped, contents)) else RATES + LOCAL_RATES


def telling_size(content: Content) -> int:
    """The size at which the checked observations differ most. A large error is found in all, a small one in none."""
    is_checked = content["observations"]["checked"][content["cases"]].all(axis=1)
    found, falling = np.nan_to_num(content["answers"]["found"][is_checked]), np.argsort(-np.abs(content["sizes"]))
    return int(falling[found.var(axis=0)[falling].argmax() if len(found) else 0])


def weak_cases(content: Content) -> np.ndarray:
    """(cases,): whether even the largest error is mostly not found."""
    return content["answers"]["found"][:, np.abs(content["sizes"]).argmax()] < WEAK


def weakest_first(content: Content) -> np.ndarray:
    """The cases of used rows, by `correct` or `isolated` at the telling size, and then by `found` over all sizes."""
    cases = np.flatnonzero(content["observations"]["used"][content["cases"][:, 0]])
    first, found = (np.nan_to_num(content["answers"][name][cases]) for name in (shown_rates(content)[0], "found"))
    return cases[np.lexsort((found.sum(axis=1), first[:, telling_size(content)]))]


def mean_of(content: Content, name: str) -> np.ndarray:
    """(sizes,) over the used rows that have a verdict."""
    values = content["answers"][name][weakest_first(content)]
    counts = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)


_WEAKEST = 10
_LEGEND = (
    "correct: the faulty observation alone is suspected; missed: none is; wrong: one other alone; several: two or "
    "more; found: the faulty one is among the suspects; isolated: it is, and no neighbour, whose w correlates with its "
    "by 0.1 or more; confused: a neighbour is, and it is not."
)


def document_of(content: Content, pictures: bool) -> Document:
    """The report. With `pictures` it also lists every observation."""
    order, top = weakest_first(content), telling_size(content)
    sections = [Section("Warnings", [Notes(content["warnings"])])] if content["warnings"] else []
    sections.append(Section("The study", [facts(content)]))
    if len(order):
        sections.append(Section("Mean over the observations", [_means(content), _LEGEND]))
        if content["method"] == "conditional":
            sections.append(Section("The rate of missed errors", [_rare_misses(content, order)]))
        title = f"The weakest observations, with an error of {size_names(content)[top]} sigma"
        sections.append(Section(title, [_listing(content, order[:_WEAKEST]), *_stars(content, order[:_WEAKEST])]))
    if pictures and len(order):
        sections.append(Section("Power curves", [power_curves(content)]))
        if plan := weakness_plan(content):
            sections.append(Section("Map of weak observations", [plan]))
        sections.append(Section("All observations", [_listing(content, np.sort(order), every_size=True)]))
    title = "Monte Carlo of gross errors" + (f": {content['title']}" if content["title"] else "")
    return Document(title, _verdict(content, order), sections)


def joined(contents: Sequence[Content], further: Sequence[list[Section]], pictures: bool) -> Document:
    """The report of one study, or of several on the same noise, each with its further sections."""
    documents = [document_of(content, pictures) for content in contents]
    if len(contents) == 1:
        return Document(documents[0].title, documents[0].verdict, [*documents[0].sections, *further[0]])
    sections = [_comparison(contents, pictures)]
    for content, document, more in zip(contents, documents, further, strict=True):
        name = procedure_name(content["procedure"])
        sections.append(Section(name, [document.verdict]))
        sections += [Section(f"{name}: {section.title}", section.items) for section in (*document.sections, *more)]
    return Document(documents[0].title, f"{len(contents)} procedures are compared on the same noise.", sections)


def _comparison(contents: Sequence[Content], pictures: bool) -> Section:
    names, sizes = [procedure_name(content["procedure"]) for content in contents], contents[0]["sizes"]
    means = {name: np.array([mean_of(content, name) for content in contents]) for name in shown_rates(*contents)}
    alarms = np.array([content["answers"]["false_alarm"] for content in contents])
    columns = [
        Column("procedure", np.repeat(np.array(names, object), len(sizes))),
        Column("false alarm", 100 * np.repeat(alarms, len(sizes)), 1, "%"),
        _size_column(contents[0], len(names)),
        *(Column(name, 100 * mean.ravel(), 1, "%") for name, mean in means.items()),
    ]
    items: list[Item] = [Table(columns)]
    if pictures:
        rising = np.argsort(sizes)
        items.append(
            Curves("Gross error in sigmas", "Mean rate of found", sizes[rising], means["found"][:, rising], names)
        )
    return Section("The procedures side by side, mean over the observations", items)


def _with_error(rate: float, error: float) -> str:
    return f"{rate:.3g} ± {error:.1g}" if 0 < rate < _RARE else f"{100 * rate:.2f} ± {100 * error:.2f} %"


def _rare_misses(content: Content, cases: np.ndarray) -> Table:
    """With the digits that a percentage hides. The worst is among the checked observations, if there are any."""
    is_checked = content["observations"]["checked"][content["cases"][cases, 0]]
    cases = cases[is_checked] if is_checked.any() else cases
    missed, errors = content["answers"]["missed"], content["sampling_errors"]["missed"]
    worst = list(enumerate(cases[missed[cases].argmax(axis=0)].tolist()))
    return Table(
        [
            _size_column(content),
            Column("median", [f"{rate:.2e}" for rate in np.median(missed[cases], axis=0)]),
            Column("worst", [f"{missed[case, at]:.2e} ± {errors[case, at]:.0e}" for at, case in worst]),
            Column("in", [case_name(content, case) for _, case in worst]),
        ]
    )


def percent(rate: float) -> str:
    if 0 < rate < _RARE:
        return f"{100 * rate:.2g} %"
    return "no trial that converged" if np.isnan(rate) else f"{100 * rate:.1f} %"


def _verdict(content: Content, order: np.ndarray) -> str:
    alarm = f"With no gross error, there is a false alarm in {percent(content['answers']['false_alarm'])}."
    if not len(order):
        return f"None of the chosen observations is used. {alarm}"
    top, answers = telling_size(content), content["answers"]
    what = "An error" if content["errors"] == 1 else f"A set of {content['errors']} errors"
    unchecked = int((~content["observations"]["checked"][content["cases"][order]].all(axis=1)).sum())
    alone, other = ("isolated", "neighbour suspected") if is_swamped(content) else ("correct", "other suspect")
    return (
        f"{what} of {size_names(content)[top]} sigma is found in {percent(mean_of(content, 'found')[top])} on average, "
        f"and with no {other} in {percent(mean_of(content, alone)[top])}. The weakest is "
        f"{case_name(content, order[0])}, with {percent(answers['found'][order[0], top])} and "
        f"{percent(answers[alone][order[0], top])}. {alarm}"
    ) + (f" Nothing checks {counted(unchecked, 'observation')}." if unchecked else "")


def facts(content: Content) -> Facts:
    answers, errors = content["answers"], content["sampling_errors"]
    cells = len(weakest_first(content)) * len(content["sizes"]) + 1
    largest = max(np.nan_to_num(errors[name]).max() for name in RATES)
    case = "fault" if content["faults"] else "observation"
    engine = "nonlinear" if content["nonlinear"] else "linearised once"
    engine += f", in windows of up to {content['window']:,} observations" if content["window"] else ""
    return Facts(
        [
            ("Procedure", procedure_name(content["procedure"])),
            ("Engine", f"{engine}, {content['dtype']}"),
            ("Trials", f"{content['trials']:,} for each {case} and size, {content['trials'] * cells:,} in all"),
            *([("Method", "conditional sampling")] if content["method"] == "conditional" else []),
            ("Seed", str(content["seed"])),
            ("False alarm", _with_error(answers["false_alarm"], errors["false_alarm"])),
            ("Sampling error", f"at most {100 * largest:.2f} % for any rate (one sigma)"),
        ]
    )


def size_names(content: Content) -> list[str]:
    """`5`, or `3 to 6` for a range."""
    ranges = np.column_stack([content["sizes"]] * 2) if content["size_ranges"] is None else content["size_ranges"]
    return [f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in ranges]


def further_columns(content: Content, values_of: Callable[[str], np.ndarray]) -> list[Column]:
    """The damage and the first entries of the statistic, as far as the study has them."""
    columns = [small_column(content, "damage", values_of("damage").ravel())] if content["damage"] else []
    if "statistic" in content["answers"]:
        entries = (values := values_of("statistic")).reshape(len(values), -1).T
        for at, entry in enumerate(entries[:_SHOWN_ENTRIES]):
            columns.append(Column("statistic" + f" {at}" * (len(entries) > 1), [f"{value:.4g}" for value in entry]))
    return columns


def _size_column(content: Content, times: int = 1) -> Column:
    if content["size_ranges"] is not None:
        return Column("error", size_names(content) * times, unit="sigma")
    sizes = np.tile(content["sizes"], times)
    return Column("error", sizes, 0 if (sizes == sizes.round()).all() else 2, "sigma")


def _means(content: Content) -> Table:
    columns = [_size_column(content)]
    columns += [Column(name, 100 * mean_of(content, name), 1, "%") for name in shown_rates(content)]
    return Table(columns + further_columns(content, lambda name: mean_of(content, name)))


def _listing(content: Content, cases: np.ndarray, every_size: bool = False) -> Table:
    top, answers, rows = telling_size(content), content["answers"], content["cases"][cases]
    shown = chosen(content["observations"], rows[:, 0])
    columns = [Column("row", rows[:, 0], 0), *naming_columns(shown)]
    columns += [Column("and", [name_of(content["observations"], row) for row in further]) for further in rows.T[1:]]
    columns.append(Column("z", shown["redundancy"], 2))
    listed = (*LOCAL_RATES, "found") if is_swamped(content) else RATES
    columns += [Column(name, 100 * answers[name][cases, top], 1, "%") for name in listed]
    if every_size:
        others = [(at, size) for at, size in enumerate(size_names(content)) if at != top]
        columns += [Column(f"found at {size}", 100 * answers["found"][cases, at], 1, "%") for at, size in others]
    if content["damage"]:
        columns.append(small_column(content, "damage", answers["damage"][cases, top]))
    blamed = [_scapegoat(content, case, top) for case in cases.tolist()]
    columns.append(Column("most blamed instead", blamed))
    return Table(columns, marked=weak_cases(content)[cases], links=(shown["from"], shown["to"]))


def _stars(content: Content, cases: np.ndarray) -> list[str]:
    largest = size_names(content)[np.abs(content["sizes"]).argmax()]
    legend = f"In a starred observation, even an error of {largest} sigma is found in less than {100 * WEAK:.0f} %."
    return [legend] if weak_cases(content)[cases].any() else []


def _scapegoat(content: Content, case: int, size: int) -> str:
    """The innocent row that is suspected most, if that is in one trial of fifty or more."""
    for row, rates in most_blamed(content, case, 1):
        if (rate := rates[size]) >= 0.02:
            return f"{name_of(content['observations'], row)} ({100 * rate:.0f} %)"
    return ""


_LABELLED, _MOST_CURVES = 3, 300


def power_curves(content: Content) -> Curves:
    """The rate of `found` by size: the mean, the weakest by name, and the others faintly."""
    order, rising = weakest_first(content), np.argsort(content["sizes"])
    checked = content["observations"]["checked"][content["cases"][order]].all(axis=1)
    named, rest = order[checked][:_LABELLED], np.setdiff1d(order, order[checked][:_LABELLED], assume_unique=True)
    rest = rest[np.unique(np.linspace(0, len(rest) - 1, min(len(rest), _MOST_CURVES)).astype(int))]
    found = content["answers"]["found"]
    curves = np.vstack([mean_of(content, "found"), found[named], found[rest]])
    labels = ["mean", *(case_name(content, case) for case in named), *[""] * len(rest)]
    y_label = "Rate at which it is among the suspects"
    return Curves("Gross error in sigmas", y_label, content["sizes"][rising], curves[:, rising], labels)


def weakness_plan(content: Content) -> Plan | None:
    """The sights, shaded by `found` at the telling size, or by `isolated` where false alarms swamp the rest.

    A levelling gets a diagram; None if that is not possible.
    """
    from geojax.rendering.sketch import MOST_POINTS, sketched_places

    points, observations, top = content["points"], content["observations"], telling_size(content)
    count, east, north = len(points["id"]), points["east"], points["north"]
    to_scale = bool(np.isfinite(east).any())
    if not to_scale and not 1 < count <= MOST_POINTS:
        return None
    rows, start, end = sight_rows(content if to_scale else content | {"points": points | {"east": np.zeros(count)}})
    if not to_scale:
        if not len(rows):
            return None
        east, north = sketched_places(count, start, end).T
    name, found = "isolated" if is_swamped(content) else "found", np.full(len(observations["used"]), np.nan)
    np.fmin.at(found, content["cases"], content["answers"][name][:, top, None])
    is_weak = observations["used"] & np.isin(np.arange(len(found)), content["cases"][weak_cases(content)])
    labels = [
        name_of(observations, row) + ("" if np.isnan(found[row]) else f": {name} in {100 * found[row]:.0f} %")
        for row in rows.tolist()
    ]
    # A weak observation that joins no two points, such as an observed position, is marked at its point.
    alone = {*observations["from"][np.setdiff1d(np.flatnonzero(is_weak), rows)].tolist()}
    size = f"{size_names(content)[top]} sigma"
    largest = size_names(content)[np.abs(content["sizes"]).argmax()]
    return Plan(
        points["id"],
        east,
        north,
        fixed=np.array(
            [choice in (True, "plane" if to_scale else "height") for choice in points["fixed"].tolist()], bool
        ),
        marked=np.array([point in alone for point in points["id"].tolist()], bool),
        lines=Lines(start, end, labels, marked=is_weak[rows], faint=~observations["used"][rows], shade=found[rows]),
        legend={
            "shade": f"An error of {size} is {name}: never (dark) to always (light)",
            "marked": f"{largest} sigma is found in less than {100 * WEAK:.0f} %",
        },
        to_scale=to_scale,
        unit=job_units(content).length_unit,
    )
