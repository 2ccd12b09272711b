"""The report's sections on field books: what was read and applied, the rounds, and the levelling."""

from typing import Any

import numpy as np

from geojax.errors import counted, listing
from geojax.rendering.document import Column, Facts, Item, Section, Table
from geojax.results.report.shown import Content, job_units, length_column, numbers_of, small_column
from geojax.units import PPM

_SOURCES = {"default": "by default", "file": "as the file states", "table": "from the table", "option": "as given"}
_SIGMAS = {
    "direction": "Direction, one pointing",
    "zenith_angle": "Zenith angle, one pointing",
    "distance": "Distance",
    "distance_ppm": "Distance, added to that",
    "instrument_centring": "Centring of the instrument",
    "target_centring": "Centring of the target",
    "instrument_height": "Height of the instrument",
    "target_height": "Height of the target",
    "height_difference": "Levelling of 1 km",
    "control": "Control",
}
_INSTRUMENT = {
    "collimation": "collimation",
    "index_error": "index error",
    "sigma_direction": "s direction",
    "sigma_zenith_angle": "s zenith",
}


def field_verdict(content: Content) -> list[str]:
    """A sentence for what the checks before the adjustment have found."""
    work, sentences = content.get("field_work", {}), []
    if sights := {(entry["from"], entry["to"]) for entry in work.get("disagreements", ())}:
        sentences.append(f"The faces or rounds of {counted(len(sights), 'sight')} DISAGREE.")
    if count := sum(not run["passed"] for run in work.get("double_runs", ())):
        sentences.append(f"Forward and back levelling DISAGREE in {counted(count, 'section')}.")
    return sentences


def field_sections(content: Content) -> list[Section]:
    """None for a job without field books."""
    if not (work := content.get("field_work")):
        return []
    sigmas = Facts([(_SIGMAS.get(own["name"], own["name"]), _sigma(content, own)) for own in work["sigmas"]])
    items: list[Item] = [Facts(_facts(content, work))]
    items += ["The sigmas:", sigmas] if work["sigmas"] else []
    return [Section("Field work", items), _rounds_section(content, work), _levelling_section(content, work)]


def _facts(content: Content, work: dict[str, Any]) -> list[tuple[str, str]]:
    facts, angle = [], job_units(content).angle.small_text
    for file in work["files"]:
        held = [file["file"], file["file_format"]]
        if file["pointings"]:
            held += [counted(file["set_ups"], "set-up"), counted(file["pointings"], "pointing")]
            held += [f"{file['face_two']:,} in face II", f"{file['with_distance']:,} with a distance"]
        if file["level_lines"]:
            held += [counted(file["level_lines"], "levelling line"), counted(file["level_set_ups"], "set-up")]
            held += [counted(file["intermediate_sights"], "intermediate sight")]
        facts.append(("File", ", ".join(held)))
        if shown := [f"{title} {angle(file[key])}" for key, title in _INSTRUMENT.items() if file[key] is not None]:
            facts.append(("Its instrument", ", ".join(shown)))
        facts += [("Lines switched off", listing(file["ignored"], 40))] if file["ignored"] else []
    if work["set_ups"]:
        facts.append(("Adjusted", "the means of faces and rounds" if work["averaged"] else "every pointing"))
    if work["refraction"] is not None:
        facts.append(("Refraction", f"{work['refraction']:g}, with the earth's curvature"))
    if work["stored_points"]:
        facts.append(
            ("Stored coordinates", f"those of {counted(work['stored_points'], 'point')} fit, and are not fixed")
        )
    if work["same"]:
        facts.append(("Second names", listing((f"{second} is {own}" for second, own in work["same"].items()), 40)))
    return facts


def _sigma(content: Content, entry: dict[str, Any]) -> str:
    units, name = job_units(content), entry["name"]
    style = units.angle if name in ("direction", "zenith_angle") else units.length
    size = f"{entry['value'] / PPM:.3g} ppm" if name == "distance_ppm" else style.small_text(entry["value"])
    return f"{size}, {_SOURCES[entry['source']]}"


def _texts(title: str, entries: list[dict[str, Any]], key: str | None = None) -> Column:
    return Column(title, [entry[key or title] for entry in entries])


def _rounds_section(content: Content, work: dict[str, Any]) -> Section:
    entries, style = work["set_ups"], job_units(content).angle
    if not any(own["rounds"] > 1 or own["collimation"] is not None for own in entries):
        return Section("Rounds", [])

    def angles(title: str, radians: np.ndarray) -> Column:
        return Column(title, radians / style.small_size, style.small_digits, style.small_unit)

    applied = {key: numbers_of(entries, f"applied_{key}") for key in ("collimation", "index_error")}
    columns = [
        _texts("station", entries),
        *(Column(key, numbers_of(entries, key), 0) for key in ("pointings", "rounds")),
        *(angles(title, numbers_of(entries, key)) for key, title in _INSTRUMENT.items()),
        small_column(content, "s distance", numbers_of(entries, "sigma_slope_distance")),
        *(angles(f"{key[0]} applied", np.where(sizes == 0, np.nan, sizes)) for key, sizes in applied.items()),
        *([_texts("file", entries)] if len({own["file"] for own in entries}) > 1 else []),
        Column("line", numbers_of(entries, "line"), 0),
    ]
    legend = "What each set-up's faces and rounds show."
    if any(own["rounds"] > 1 for own in entries):
        legend += " s is the sigma of one round in both faces. It has no centring, and is no weight."
    if any(sizes.any() for sizes in applied.values()):
        legend += " The collimation c and the index error i are applied to targets that were read in one face."
    return Section("Rounds", [legend, Table(columns, links=[[own["station"] for own in entries]])])


def _levelling_section(content: Content, work: dict[str, Any]) -> Section:
    sections, runs = [own for own in work["sections"] if own["set_ups"]], work["double_runs"]
    items: list[Item] = []
    style = job_units(content).length

    def metres(title: str, entries: list[dict[str, Any]]) -> Column:
        return Column(title, numbers_of(entries, title) / style.size, 1, style.unit)

    if sections:
        columns = [
            *(_texts(end, sections) for end in ("from", "to")),
            length_column(content, "rise", numbers_of(sections, "rise")),
            Column("set-ups", numbers_of(sections, "set_ups"), 0),
            *(metres(side, sections) for side in ("back", "fore")),
        ]
        items += ["The sections, with the sums of their distances to backsights and foresights:", Table(columns)]
    if runs:
        columns = [
            *(_texts(end, runs) for end in ("from", "to")),
            metres("length", runs),
            length_column(content, "forward", numbers_of(runs, "forward")),
            *(small_column(content, key, numbers_of(runs, key)) for key in ("difference", "limit")),
            Column("lines", [listing(run["lines"]) for run in runs]),
        ]
        legend = "Forward against back."
        if work["sigma_kilometre"] is not None:
            legend += f" Those within their limit give {style.small_text(work['sigma_kilometre'])} for 1 km, one way."
        items += [legend, Table(columns, np.array([not run["passed"] for run in runs]))]
    return Section("Levelling", items)
