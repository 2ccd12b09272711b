"""The report's tests and shifts of the control points, and the tests of baselines and the like as wholes."""

import numpy as np

from geojax.diagnosis.advice import HINT
from geojax.errors import counted, listing
from geojax.geodesy.frame import AXES
from geojax.rendering.document import Column, Item, Notes, Section, Table
from geojax.results.report.shown import (
    Content,
    chosen,
    job_units,
    name_of,
    naming_columns,
    numbers_of,
    place_columns,
    small_column,
    units_of,
)

_MOST_FAILING = 20
_MOST_POINTS, _MOST_WHOLES = 10, 5  # rows to which a table is filled up with those that pass
_MOST_IN_VERDICT = 3
_MOST_SHIFTS = 50
_DATUM_OUTCOMES = {
    True: "The datum points agree with the observations.",
    False: "The datum points shift by more than the observations' precision explains, but none stands out.",
    None: "The datum points were not tested, for the size of the network.",
}


def _entries(content: Content, key: str) -> list[Content]:
    return content["hypotheses"][key]["entries"] if content.get("hypotheses") else []


def _blamed(content: Content) -> list[Content]:
    """The fixed or observed points that are to blame, and the datum points."""
    strays = content["datum_test"]["blamed"] if "datum_test" in content else []
    return [entry for entry in _entries(content, "control") if entry["blamed"]] + strays


def is_control_to_blame(content: Content) -> bool:
    """Whether a control point explains the residuals, and no observation does so nearly as well."""
    return any(entry["blamed"] and not entry["rival_rows"] for entry in _entries(content, "control"))


def control_verdict(content: Content) -> list[str]:
    """The sentences on the control points that are to blame, and on those that may be."""
    blamed = _blamed(content)
    certain = [entry for entry in blamed if not entry["rival_rows"] and not entry["rival_points"]]
    length, sentences = job_units(content).length, []
    if len(certain) > _MOST_IN_VERDICT:
        sentences.append(f"{len(certain)} control points FAIL: {listing((entry['id'] for entry in certain), 8)}.")
    for entry in certain if len(certain) <= _MOST_IN_VERDICT else ():
        size = "at least " * _is_partial(entry) + length.small_text(entry["size"] or 0.0, 1)
        sentences.append(f"Control point {entry['id']} FAILS: the observations put it {size} from its given position.")
    unsure = [entry for entry in blamed if entry["rival_points"] and not entry["rival_rows"]]
    if alike := dict.fromkeys(
        [*(entry["id"] for entry in unsure), *(name for entry in unsure for name in entry["rival_points"])]
    ):
        sentences.append(f"The control FAILS, but the tests cannot tell at which point: {listing(alike, 5)}.")
    if doubtful := [entry["id"] for entry in blamed if entry["rival_rows"]]:
        sentences.append(f"The error may be in an observation, or in the CONTROL at {listing(doubtful, 5)}.")
    if is_control_to_blame(content) and content["observations"]["flagged"].any():
        # A slip that a trial has borne out explains more than a test does, and may be why the control looks wrong.
        hints = [text.removeprefix(HINT) for text in content["warnings"] if text.startswith(HINT)]
        advice = "Check the control first: it makes good observations look wrong."
        sentences.append(f"Check this first: {hints[0]}" if hints else advice)
    return sentences


def wholes_verdict(content: Content) -> list[str]:
    """A sentence on the observations that fail as wholes, if no single value is suspect."""
    if content["observations"]["flagged"].any() or not _entries(content, "whole"):
        return []
    count = content["hypotheses"]["whole"]["beyond"]
    return [f"{counted(count, 'observation')} {'FAILS' if count == 1 else 'FAIL'} as a whole."] if count else []


def _is_partial(entry: Content) -> bool:
    return entry.get("dimension", len(AXES)) < len(entry["error"])


def _shown(entries: list[Content], filled_to: int) -> list[Content]:
    failing = sum(entry["passed"] is False for entry in entries)
    return entries[: max(min(failing, _MOST_FAILING), filled_to)]


def _tally(content: Content, key: str, shown: int) -> str:
    """`Of 12: 1 FAILS, 9 pass, 2 cannot be tested.`"""
    tests, is_planned = content["hypotheses"][key], content.get("planned")
    rest = tests["count"] - tests["beyond"] - tests["untestable"] - tests["left_out"]
    parts = {
        "FAILS" if tests["beyond"] == 1 else "FAIL": tests["beyond"],
        "can be tested" if is_planned else "passes" if rest == 1 else "pass": rest,
        "cannot be tested": tests["untestable"],
        "left out for the size of the network (result.test takes any one)": tests["left_out"],
    }
    text = f"Of {tests['count']:,}: {', '.join(f'{count:,} {words}' for words, count in parts.items() if count)}."
    if rest == tests["count"] > 1:
        text = f"All {rest:,} {'can be tested' if is_planned else 'pass'}."
    if 0 < shown < tests["count"] - tests["left_out"]:
        text += f" The {'least checked' if is_planned else 'worst'} {shown} stand here."
    return text


def _test_columns(entries: list[Content]) -> list[Column]:
    return [Column("T", numbers_of(entries, "statistic"), 1), Column("limit", numbers_of(entries, "limit"), 1)]


def _detectable(entries: list[Content]) -> np.ndarray:
    """In the weakest direction that can be tested."""
    return np.array([(entry["detectable"] or [None])[0] for entry in entries], float)


def _note(entry: Content) -> str:
    if not entry["dimension"]:
        return "unchecked"
    return f"checked in {entry['dimension']} of {len(entry['error'])} directions" if _is_partial(entry) else ""


def _failing(entries: list[Content]) -> np.ndarray:
    return np.array([entry["passed"] is False for entry in entries])


def control_section(content: Content) -> Section:
    """Each control point's test, the failing ones first."""
    title = "Control points"
    if not content.get("hypotheses") or not content["hypotheses"]["control"]["count"]:
        return Section(title, [])
    tests = content["hypotheses"]["control"]
    entries = _shown(tests["entries"], _MOST_POINTS) if tests["untestable"] < tests["count"] else []
    text = _tally(content, "control", len(entries))
    if not entries:
        return Section(title, [text])
    if not content.get("planned"):
        text += " The shift is where the rest of the network puts a point, less its given position, and T tests it."
    text += " A shift of the detectable size is found in any direction that is checked."
    shifts = [dict(zip(entry["components"], entry["error"], strict=False)) for entry in entries]
    ids = [entry["id"] for entry in entries]
    columns = [
        Column("point", ids),
        *_test_columns(entries),
        small_column(content, "shift", numbers_of(entries, "size"), 1),
        *(small_column(content, axis, np.array([own.get(axis) for own in shifts], float), 1) for axis in AXES),
        small_column(content, "detectable", _detectable(entries), 1),
        Column("note", list(map(_note, entries))),
    ]
    items: list[Item] = [text, Table(columns, _failing(entries), links=[ids])]
    return Section(title, [*items, *([Notes(notes)] if (notes := _control_notes(content, entries)) else [])])


def _control_notes(content: Content, entries: list[Content]) -> list[str]:
    notes, observations = [], content["observations"]
    for entry in entries:
        named = [name_of(observations, rows[0]) for rows in entry["rival_rows"]]
        named = [
            name.removesuffix(f", {observations['component'][rows[0]]}") if len(rows) > 1 else name
            for name, rows in zip(named, entry["rival_rows"], strict=True)
        ]
        if entry["blamed"] and (rivals := [*(f"point {other}" for other in entry["rival_points"]), *named]):
            more = ", or elsewhere" * (len(rivals) > 4)
            notes.append(f"Instead of {entry['id']}, the error may be in {' or in '.join(rivals[:4])}{more}.")
    if unclear := [entry["id"] for entry in entries if entry["passed"] is False and not entry["blamed"]]:
        notes.append(f"Not singled out, since larger errors or too small sigmas may be the cause: {listing(unclear)}.")
    if any(entry["blamed"] for entry in entries):
        notes.append(
            "Each point's figures allow for the errors that were identified elsewhere. Check a failing point's "
            "coordinates and its mark, or adjust with it as a new point."
        )
    return notes


def shifts_section(content: Content) -> Section:
    """Adjusted less given coordinates: the datum points first, and then by size."""
    points, title = content["points"], "Shifts of the given points"
    shifts = np.column_stack([points.get(f"shift.{axis}", np.full(len(points["id"]), np.nan)) for axis in AXES])
    rows, sizes = np.flatnonzero(np.isfinite(shifts).any(axis=1)), np.sqrt(np.nansum(shifts**2, axis=1))
    if not len(rows):
        return Section(title, [])
    test, is_datum = content.get("datum_test"), points["datum"].astype(bool)
    strays = test["blamed"] if test else []
    is_stray = np.isin(points["id"], [entry["id"] for entry in strays])
    shown = rows[np.lexsort((-sizes[rows].round(7), ~is_datum[rows], ~is_stray[rows]))][:_MOST_SHIFTS]
    text = "Adjusted less given. A starting value may be far off, and that does no harm."
    if len(shown) < len(rows):
        text += f" The JSON has all {len(rows):,}."
    if test:
        text += "" if strays else f" {_DATUM_OUTCOMES[test['agree']]}"
    elif content["statistics"] and is_datum[rows].sum() > 2:
        text += " To have control points tested in a free network, mark them as datum points."
    ids = points["id"][shown]
    columns = [
        Column("point", ids),
        *(small_column(content, axis, shifts[shown, number], 1) for number, axis in enumerate(AXES)),
        small_column(content, "shift", sizes[shown], 1),
        Column("role", np.where(is_datum[shown], "datum", "")),
    ]
    notes = [_stray_note(content, entry) for entry in strays]
    return Section(title, [text, Table(columns, is_stray[shown], links=[ids]), *([Notes(notes)] if notes else [])])


def _stray_note(content: Content, entry: Content) -> str:
    length = job_units(content).length
    parts = (
        f"{length.small_text(size or 0.0, 1)} in {axis}"
        for axis, size in zip(entry["components"], entry["error"], strict=False)
    )
    rivals = [f"point {other}" for other in entry["rival_points"]]
    rivals += [name_of(content["observations"], rows[0]) for rows in entry["rival_rows"]]
    doubt = f" Instead, the error may be in {' or in '.join(rivals[:4])}." if rivals else ""
    return (
        f"{entry['id']} disagrees with the other datum points. On them alone, it shifts {', '.join(parts)}.{doubt} "
        "Check its coordinates and its mark, or take it out of the datum."
    )


def wholes_section(content: Content) -> Section:
    """The tests of observations with several components, the failing ones first."""
    title = "Baselines and other observations as wholes"
    if not content.get("hypotheses") or not content["hypotheses"]["whole"]["count"]:
        return Section(title, [])
    tests = content["hypotheses"]["whole"]
    entries = _shown(tests["entries"], _MOST_WHOLES) if tests["untestable"] < tests["count"] else []
    text = _tally(content, "whole", len(entries))
    if not entries:
        return Section(title, [text])
    if content["tests"]["global"]["dof"] < content["counts"]["dof"] or content["removed"]:
        text += " The gross errors take no part."
    if tests["beyond"] > 1:
        text += " One bad observation can make its neighbours fail too."
    first = chosen(content["observations"], np.array([entry["rows"][0] for entry in entries]))
    units = units_of(first, job_units(content))
    columns = [
        *naming_columns(first | {"component": np.full(len(entries), None)}),
        *_test_columns(entries),
        units.small("likely error", numbers_of(entries, "size")),
        units.small("detectable", _detectable(entries)),
        units.small_unit(),
        *place_columns(content, first),
        Column("note", list(map(_note, entries))),
    ]
    return Section(title, [text, Table(columns, _failing(entries), links=[first["from"], first["to"]])])
