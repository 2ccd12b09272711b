"""The record of a reduction, as the JSON has it under `field_work`, and the warnings on what its checks found."""

import math
from statistics import fmean
from typing import Any

from geojax.errors import listing
from geojax.formats.field.book import FieldBook, place_of
from geojax.formats.field.levelling import Section, double_runs, kilometre_sigma
from geojax.formats.field.options import DEFAULT_SIGMAS
from geojax.formats.field.rounds import ANGLES, HORIZONTAL, KINDS, SLOPE, ZENITH, Dispute, Rounds
from geojax.units import JobUnits

Content = dict[str, Any]


def empty() -> Content:
    """That of no field work."""
    lists = "files", "sigmas", "set_ups", "disagreements", "sections", "double_runs"
    settings: Content = {"averaged": True, "refraction": None, "stored_points": 0, "sigma_kilometre": None, "same": {}}
    return settings | {key: [] for key in lists}


def add_book(content: Content, book: FieldBook, all_rounds: list[Rounds]) -> None:
    """Add a book's file, set-ups and disagreements. These also leave a warning in the book."""
    units = JobUnits.of(book.length_unit, [book.angle_unit])
    content["files"].append(_file(book, all_rounds))
    for rounds in all_rounds:
        content["set_ups"].append(set_up_entry(book.file, rounds, content["averaged"]))
        for dispute in rounds.disputes:
            entry, warning = disagreement(book.file, units, rounds, dispute, content["averaged"])
            content["disagreements"].append(entry)
            for line in entry["lines"]:
                book.warn(warning, line)


def _file(book: FieldBook, all_rounds: list[Rounds]) -> Content:
    pointings = [each for own in book.set_ups for each in own.pointings if each is not own.backsight]
    readings = list(book.staff_readings())
    level_set_ups = (own for line in book.level_lines for own in line.set_ups)
    return {
        "file": book.file,
        "file_format": book.format,
        "set_ups": len(book.set_ups),
        "pointings": len(pointings),
        "face_two": sum(each.is_face_two for each in pointings),
        "with_distance": sum(bool(each.slope or each.level) for each in pointings),
        "level_lines": sum(bool(line.set_ups) for line in book.level_lines),
        "level_set_ups": sum(any(reading.role == "fore" for reading in own) for own in level_set_ups),
        "intermediate_sights": sum(reading.role == "intermediate" for reading in readings),
        "ignored": sorted(book.switched_off),
        **_instrument(all_rounds),
    }


def set_up_entry(file: str, rounds: Rounds, is_averaged: bool) -> Content:
    return {
        "file": file,
        "line": rounds.set_up.line,
        "station": rounds.set_up.station,
        "pointings": len(rounds.set_up.pointings),
        "rounds": rounds.count,
        **_instrument([rounds]),
        "applied_collimation": rounds.corrected.get(HORIZONTAL, 0.0) * is_averaged,
        "applied_index_error": rounds.corrected.get(ZENITH, 0.0) * is_averaged,
    }


def _instrument(all_rounds: list[Rounds]) -> Content:
    """The mean errors, and the sigmas of one round in both faces. None where nothing shows them."""
    entry: Content = {}
    for quantity, name in ((HORIZONTAL, "collimation"), (ZENITH, "index_error")):
        errors = [error for rounds in all_rounds for error in rounds.errors.get(quantity, ())]
        entry[name] = fmean(errors) if errors else None
    for quantity in (HORIZONTAL, ZENITH, SLOPE):
        parts = [rounds.squares[quantity] for rounds in all_rounds if quantity in rounds.squares]
        dof = sum(dof for _, dof in parts)
        entry[f"sigma_{KINDS[quantity].name}"] = math.sqrt(sum(total for total, _ in parts) / dof) if dof > 0 else None
    return entry


def disagreement(
    file: str, units: JobUnits, rounds: Rounds, dispute: Dispute, is_averaged: bool
) -> tuple[Content, str]:
    """The entry of a sight whose readings disagree, and the warning for its lines."""
    first = dispute.means[0]
    style, name = units.angle if first.quantity in ANGLES else units.length, KINDS[first.quantity].name
    used, unused = (
        sorted(reading.pointing.line for mean in dispute.means if mean.use is use for reading in mean.readings)
        for use in (True, False)
    )
    size = abs(dispute.difference)
    amount = style.small_text(size, 1) if size < 1000 * style.small_size else style.text(size)
    sight = f"{name} {rounds.set_up.station} to {first.target}"
    if used and unused:
        outcome = "It is left out" if is_averaged else "It is adjusted with the rest"
        text = f"the {sight} is {amount} off that of line{'s' * (len(used) > 1)} {listing(used, 4)}. {outcome}."
    else:
        outcome = "All are left out" if unused and is_averaged else "They are adjusted singly"
        text = f"the readings of the {sight} are {amount} apart. {outcome}: switch the wrong one off with --ignore."
    entry = {
        "file": file,
        "type": name,
        "from": rounds.set_up.station,
        "to": first.target,
        "difference": size,
        "lines": unused or used,
        "left_out": bool(unused) and is_averaged,
    }
    return entry, text


def sigmas(books: list[FieldBook], from_tables: dict[str, float], from_options: dict[str, float]) -> list[Content]:
    """Each sigma that the job's kind of work takes, and where it comes from. Files may state several of one name."""
    stated = [set_up.sigmas for book in books for set_up in book.set_ups]
    has_levelling = any(book.level_lines for book in books)
    entries: list[Content] = []
    for name, default in DEFAULT_SIGMAS.items():
        values = [own.get(name) for own in stated] if name != "height_difference" else [None] * has_levelling
        found = [(default, "default") if value is None else (value, "file") for value in dict.fromkeys(values)]
        for given, source in ((from_tables, "table"), (from_options, "option")):
            found = [(given[name], source)] if found and name in given else found
        entries += [{"name": name, "value": value, "source": source} for value, source in found]
    if "control" in from_options:
        entries.append({"name": "control", "value": from_options["control"], "source": "option"})
    return entries


def levelling(rows: dict[Section, int], sigmas: dict[str, float]) -> Content:
    """The sections with their rows, and forward against back. Runs that disagree leave a warning in their book."""
    runs, books = double_runs(list(rows), sigmas["height_difference"]), {own.book.file: own.book for own in rows}
    for run in (run for run in runs if not run["passed"]):
        first, second = run["files"][0], books[run["files"][1]]
        size = JobUnits.of(second.length_unit).length.small_text
        second.warn(
            f"this run between {run['from']} and {run['to']} is {size(abs(run['difference']), 1)} off that of "
            f"{place_of(first, run['lines'][:1])}; {size(run['limit'], 1)} would be tolerable. Check the marks' names.",
            run["lines"][1],
        )
    return {
        "sections": [
            {
                "row": None if row < 0 else row,
                "from": section.start.id,
                "to": section.end.id,
                "rise": section.rise,
                "set_ups": section.set_ups,
                "back": section.back,
                "fore": section.fore,
            }
            for section, row in rows.items()
        ],
        "double_runs": runs,
        "sigma_kilometre": kilometre_sigma(runs),
    }
