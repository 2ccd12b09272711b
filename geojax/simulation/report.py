"""A study as a document: the verdict, the weakest observations, power curves and a map."""

from collections.abc import Sequence

import numpy as np

from geojax.errors import counted
from geojax.rendering.document import Column, Curves, Document, Facts, Item, Notes, Section, Table
from geojax.results.report.shown import Content, chosen, name_of, naming_columns
from geojax.simulation.content import RATES
from geojax.simulation.pictures import power_curves, weakness_plan
from geojax.simulation.ranking import (
    case_name,
    mean_of,
    most_blamed,
    procedure_name,
    telling_size,
    weak_cases,
    weakest_first,
)
from geojax.units import MM

_WEAKEST = 10
_LEGEND = (
    "correct: the faulty observation alone is suspected; missed: none is; wrong: one other alone; several: two or "
    "more; found: the faulty one is among the suspects."
)


def document_of(content: Content, pictures: bool) -> Document:
    """The report. With `pictures` it also lists every observation."""
    order, top = weakest_first(content), telling_size(content)
    sections = [Section("Warnings", [Notes(content["warnings"])])] if content["warnings"] else []
    sections.append(Section("The study", [_facts(content)]))
    if len(order):
        sections.append(Section("Mean over the observations", [_means(content), _LEGEND]))
        title = f"The weakest observations, with an error of {content['sizes'][top]:g} sigma"
        sections.append(Section(title, [_listing(content, order[:_WEAKEST])]))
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
    means = {name: np.array([mean_of(content, name) for content in contents]) for name in RATES}
    alarms = np.array([content["answers"]["false_alarm"] for content in contents])
    columns = [
        Column("procedure", np.repeat(np.array(names, object), len(sizes))),
        Column("false alarm", 100 * np.repeat(alarms, len(sizes)), 1, "%"),
        _size_column(np.tile(sizes, len(names))),
        *(Column(name, 100 * mean.ravel(), 1, "%") for name, mean in means.items()),
    ]
    items: list[Item] = [Table(columns)]
    if pictures:
        rising = np.argsort(sizes)
        items.append(
            Curves("Gross error in sigmas", "Mean rate of found", sizes[rising], means["found"][:, rising], names)
        )
    return Section("The procedures side by side, mean over the observations", items)


def _percent(rate: float) -> str:
    return "no trial that converged" if np.isnan(rate) else f"{100 * rate:.1f} %"


def _verdict(content: Content, order: np.ndarray) -> str:
    alarm = f"With no gross error, there is a false alarm in {_percent(content['answers']['false_alarm'])}."
    if not len(order):
        return f"None of the chosen observations is used. {alarm}"
    top, answers = telling_size(content), content["answers"]
    what = "An error" if content["errors"] == 1 else f"A set of {content['errors']} errors"
    unchecked = int((~content["observations"]["checked"][content["cases"][order]].all(axis=1)).sum())
    return (
        f"{what} of {content['sizes'][top]:g} sigma is found in {_percent(mean_of(content, 'found')[top])} on average, "
        f"and with no other suspect in {_percent(mean_of(content, 'correct')[top])}. The weakest is "
        f"{case_name(content, order[0])}, with {_percent(answers['found'][order[0], top])} and "
        f"{_percent(answers['correct'][order[0], top])}. {alarm}"
    ) + (f" Nothing checks {counted(unchecked, 'observation')}." if unchecked else "")


def _facts(content: Content) -> Facts:
    answers, errors = content["answers"], content["sampling_errors"]
    cells = len(weakest_first(content)) * len(content["sizes"]) + 1
    largest = max(np.nan_to_num(errors[name]).max() for name in RATES)
    return Facts(
        [
            ("Procedure", procedure_name(content["procedure"])),
            ("Engine", ("nonlinear" if content["nonlinear"] else "linearised once") + f", {content['dtype']}"),
            ("Trials", f"{content['trials']:,} for each observation and size, {content['trials'] * cells:,} in all"),
            ("Seed", str(content["seed"])),
            ("False alarm", f"{100 * answers['false_alarm']:.2f} ± {100 * errors['false_alarm']:.2f} %"),
            ("Sampling error", f"at most {100 * largest:.2f} % for any rate (one sigma)"),
        ]
    )


def _size_column(sizes: np.ndarray) -> Column:
    return Column("error", sizes, 0 if (sizes == sizes.round()).all() else 2, "sigma")


def _means(content: Content) -> Table:
    columns = [_size_column(content["sizes"]), *(Column(name, 100 * mean_of(content, name), 1, "%") for name in RATES)]
    return Table(columns + ([Column("damage", mean_of(content, "damage") / MM, 2, "mm")] if content["damage"] else []))


def _listing(content: Content, cases: np.ndarray, every_size: bool = False) -> Table:
    top, answers, rows = telling_size(content), content["answers"], content["cases"][cases]
    shown = chosen(content["observations"], rows[:, 0])
    columns = [Column("row", rows[:, 0], 0), *naming_columns(shown)]
    columns += [Column("and", [name_of(content["observations"], row) for row in further]) for further in rows.T[1:]]
    columns.append(Column("z", shown["redundancy"], 2))
    columns += [Column(name, 100 * answers[name][cases, top], 1, "%") for name in RATES]
    if every_size:
        others = [(at, size) for at, size in enumerate(content["sizes"]) if at != top]
        columns += [Column(f"found at {size:g}", 100 * answers["found"][cases, at], 1, "%") for at, size in others]
    if content["damage"]:
        columns.append(Column("damage", answers["damage"][cases, top] / MM, 2, "mm"))
    blamed = [_scapegoat(content, case, top) for case in cases.tolist()]
    columns.append(Column("most blamed instead", blamed))
    return Table(columns, marked=weak_cases(content)[cases], links=(shown["from"], shown["to"]))


def _scapegoat(content: Content, case: int, size: int) -> str:
    """The innocent row that is suspected most, if that is in one trial of fifty or more."""
    for row, rates in most_blamed(content, case, 1):
        if (rate := rates[size]) >= 0.02:
            return f"{name_of(content['observations'], row)} ({100 * rate:.0f} %)"
    return ""
