"""The report of an adjustment: the order of its sections, the verdict, and the sections on its tests."""

import numpy as np

from geojax.errors import counted, listing
from geojax.quality.components import DEFAULT_SIZE
from geojax.rendering.document import Column, Document, Facts, Histogram, Item, Notes, Section, Table
from geojax.results.report import listings
from geojax.results.report.closures import closure_sections, closures_verdict
from geojax.results.report.earth import earth_section
from geojax.results.report.field_work import field_sections, field_verdict
from geojax.results.report.hypotheses import (
    control_section,
    control_verdict,
    is_control_to_blame,
    shifts_section,
    wholes_section,
    wholes_verdict,
)
from geojax.results.report.pictures import plan_of
from geojax.results.report.record import applied_section, job_section, joins_section
from geojax.results.report.reliability import reliability_sections
from geojax.results.report.shown import (
    Content,
    chosen,
    constraint_facts,
    described,
    estimator_name,
    job_units,
    naming_columns,
    numbers_of,
    place_columns,
    report_of,
    test_line,
    unchecked_rows,
    units_of,
)
from geojax.results.report.tolerances import misses_a_tolerance, tolerances_section, tolerances_verdict
from geojax.results.report.unchecked import unchecked_verdict
from geojax.units import PPM

_MOST_SUSPECTS_OF_LEAST_SQUARES = 20
_MOST_CONDITIONS = 40
_MOST_REMOVED = 200
_SINGLE_TESTS = {"w": "w test", "t": "t test", "v": "V test", "conditions": "Conditions"}
_SYMBOLS = {"w": "|w|", "t": "|t|", "v": "|v| / sigma", "conditions": "|misclosure| / sigma"}
_METHODS = {"simplified": "the simplified estimator", "helmert": "Helmert's estimator"}
_MOST_IN_COURSE = 4  # components; more would not fit the page


def document_of(content: Content, pictures: bool) -> Document:
    """The report. Text has no use for the `pictures`, which take time on a large network."""
    plan = plan_of(content) if pictures else None
    w = content["observations"]["w"]
    histogram = Histogram("w", w[np.isfinite(w)], content["levels"]["critical"])
    # A control point that is to blame explains the suspects, so it stands before them.
    control, is_blamed = control_section(content), is_control_to_blame(content)
    sections = [
        *([control] if is_blamed else []),
        _removed_section(content),
        _suspects_section(content),
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        job_section(content),
        Section("Plan", [plan] if plan else []),
        _summary_section(content),
        *closure_sections(content),
        tolerances_section(content),
        listings.points_section(content),
        earth_section(content),
        *([] if is_blamed else [control]),
        shifts_section(content),
        joins_section(content),
        *field_sections(content),
        applied_section(content),
        listings.observations_section(content),
        listings.parameters_section(content),
        listings.constraints_section(content),
        # From here on, it is for the specialist.
        _tests_section(content),
        listings.groups_section(content),
        _variances_section(content),
        wholes_section(content),
        _nmax_section(content),
        _conditions_section(content),
        Section("Standardised residuals", [histogram] if pictures and len(histogram.values) else []),
        *reliability_sections(content),
    ]
    return report_of("Adjustment", content, *verdict(content), sections)


def verdict(content: Content) -> tuple[list[str], bool | None]:
    """A few sentences, and whether all is well; None if more than side shots could not be tested."""
    test, suspects = content["tests"]["global"], int(content["observations"]["flagged"].sum())
    first_step = f" after {estimator_name(content, 'first_step')}" if content.get("first_step") else ""
    is_estimated, removed = bool(content.get("variance_components")), len(content["removed"])
    sentences = [f"Adjusted by {estimator_name(content)}{first_step}{', with estimated sigmas' * is_estimated}."]
    if removed:
        sentences.append(f"{counted(removed, 'observation')} {'was' if removed == 1 else 'were'} REMOVED.")
    if not content["statistics"]:
        sentences.append("No statistics were computed, so no observation has been tested.")
    elif not content["counts"]["dof"]:
        sentences.append("There is no redundancy: no observation is checked, and no error can show.")
    elif others := suspects - removed:
        noun = "other observation" if removed else "observation"
        sentences.append(f"{counted(others, noun)} {'is' if others == 1 else 'are'} SUSPECT.")
    else:
        sentences.append(f"No {'other ' if removed else ''}observation is suspect.")
    sentences += (hypotheses := [*field_verdict(content), *control_verdict(content), *wholes_verdict(content)])
    sentences += [*(misclosed := closures_verdict(content)), *tolerances_verdict(content)]
    if test["passed"] is not None:
        rest = " without the gross errors" if removed or _includes_gross_errors(content) else ""
        subject = "The global test of the given sigmas" if is_estimated else "The global test"
        outcome = "passes" if test["passed"] else "FAILS"
        sentences.append(f"{subject} {outcome}{rest}: sigma0 = {test['statistic'] ** 0.5:.3f}.")
    if nmax_fails := content["tests"]["nmax"]["passed"] is False and not _includes_gross_errors(content):
        sentences.append("The NMAX test FAILS: the residuals have a pattern that chance does not explain.")
    unchecked, is_weak = unchecked_verdict(content)
    sentences += unchecked
    control = (content.get("hypotheses") or {}).get("control")
    if is_weak and control and control["untestable"] == control["count"] > 1:
        sentences.append("The CONTROL cannot be tested: a wrong coordinate there would not show.")
    if opposed := sum(entry["passed"] is False for entry in content.get("constraints", ())):
        sentences.append(f"The observations DISAGREE with {counted(opposed, 'constraint')}.")
    if left_out := {entry["id"] for entry in content["undetermined"]}:
        sentences.append(f"{counted(len(left_out), 'point')} could NOT be determined.")
    if content["ambiguous"]:
        sentences.append(f"The result is AMBIGUOUS for {listing(content['ambiguous'], 5)}.")
    is_bad = (
        suspects or opposed or hypotheses or left_out or content["ambiguous"] or test["passed"] is False or nmax_fails
    )
    is_bad = is_bad or misclosed or misses_a_tolerance(content)
    return sentences, False if is_bad else (test["passed"] if content["statistics"] and not is_weak else None)


def _suspects_section(content: Content) -> Section:
    """The flagged observations, worst first."""
    observations = content["observations"]
    rows = np.flatnonzero(observations["flagged"] & observations["used"])
    rows = rows[np.argsort(-np.abs(observations["w"][rows]), kind="stable")]
    items: list[Item] = []
    if not len(rows):
        return Section("Suspected observations", items)
    if content["estimator"]["name"] == "ls" and not content["removed"]:
        limit = f"These have |w| beyond {content['levels']['critical']:.2f}."
        if len(rows) > _MOST_SUSPECTS_OF_LEAST_SQUARES:
            limit += f" The worst {_MOST_SUSPECTS_OF_LEAST_SQUARES} stand here; all are starred among the observations."
            rows = rows[:_MOST_SUSPECTS_OF_LEAST_SQUARES]
        if len(rows) > 1:
            limit += " Least squares spreads a gross error over its neighbours; BIBER (--estimator biber) isolates it."
        items.append(limit)
    suspects = chosen(observations, rows)
    units = units_of(suspects, job_units(content))
    columns = [
        *naming_columns(suspects),
        Column("w", suspects["w"], 1, by_size=True),
        Column("redundancy", suspects["redundancy"], 2),
        units.small("residual", suspects["residual"]),
        units.small("likely error", suspects["gross_error"]),
        units.small_unit(),
        *place_columns(content, suspects),
    ]
    items.append(Table(columns, links=[suspects["from"], suspects["to"]]))
    if groups := content["inseparable"]:
        texts = [
            f"No test can tell these apart, so any one may be wrong: {described(observations, g)}." for g in groups[:30]
        ]
        items.append(Notes(texts + ([f"The JSON lists all {len(groups):,} such groups."] if len(groups) > 30 else [])))
    return Section("Suspected observations", items)


def _summary_section(content: Content) -> Section:
    """Counts, datum and the global test."""
    counts, levels, observations = content["counts"], content["levels"], content["observations"]
    is_estimated = bool(content.get("variance_components"))
    unused = len(observations["used"]) - counts["observations"]
    unchecked = int(unchecked_rows(content).sum()) if content["statistics"] else 0
    notes = ([f"{unchecked:,} unchecked"] if unchecked else []) + ([f"{unused:,} more not used"] if unused else [])
    measured = counts["observations"] - len(content.get("constraints", ()))
    datum_points = sum(part is not False for part in content["points"]["datum"].tolist())
    defect = f"{counts['defect']} ({listing(content['datum_freedoms'])}), closed over {counted(datum_points, 'point')}"
    entries = [
        ("Observations", f"{measured:,}" + (f" ({listing(notes)})" if notes else "")),
        *constraint_facts(content),
        *([("Equations", f"{counts['equations']:,}")] if "equations" in counts else []),
        ("Unknowns", f"{counts['unknowns']:,}"),
        ("Datum defect", defect if counts["defect"] else "0"),
        ("Degrees of freedom", f"{counts['dof']:,}"),
        ("Iterations", str(content["iterations"])),
    ]
    if content["sigma0"] is not None:
        over, symbol = ("estimated", "sigma0^2 of the given sigmas") if is_estimated else ("a priori", "sigma0^2")
        entries.append(("sigma0", f"{content['sigma0']:.4f} (a posteriori over {over})"))
        if (test := content["tests"]["global"])["passed"] is not None:
            entries.append(("Global test", test_line(symbol, test, levels["confidence"])))
    if content["statistics"]:
        is_scaled = content["precision_scale"] == "aposteriori"
        unscaled = f"a priori: from the {'estimated' if is_estimated else 'given'} sigmas"
        entries.append(("Precision", "a posteriori: multiplied by sigma0" if is_scaled else unscaled))
    return Section("Summary", [Facts(entries)])


def _tests_section(content: Content) -> Section:
    """The tests besides the global one, and their levels."""
    levels, entries = content["levels"], _test_entries(content)
    if content["statistics"]:
        single = f"|w| <= {levels['critical']:.2f} (significance {100 * levels['significance']:.3g} %)"
        entries.append(
            ("Single test", f"{single}; detectable errors (mdb) at a power of {100 * levels['power']:.3g} %")
        )
    if (factor := content.get("huber_factor")) is not None:
        entries.append(("Huber's factor", f"{factor:.3f} (for the covariances of least squares; not applied)"))
    return Section("Statistical tests", [Facts(entries)] if entries else [])


def _test_entries(content: Content) -> list[tuple[str, str]]:
    """The lines on NMAX, on the tests of single observations and on the conditions."""
    tests, entries = content["tests"], []
    if not (content["statistics"] and content["counts"]["dof"]):
        return []
    left_out = f"left out (by default above {DEFAULT_SIZE:,} observations); ask with --{{0}} or {{0}}=True"
    if tests["nmax"]["passed"] is None:
        entries.append(("NMAX test", left_out.format("nmax")))
    else:
        line = test_line("largest |s|", tests["nmax"], content["levels"]["confidence"])
        entries.append(("NMAX test", line + (", suspects included" if _includes_gross_errors(content) else "")))
    for key, label in _SINGLE_TESTS.items():
        if (test := tests.get(key)) and test["passed"] is not None:
            beyond = f"{test['beyond'] or 'none'} of {test['count']:,} beyond {test['limit']:.2f}"
            entries.append((label, f"{beyond}; the largest {_SYMBOLS[key]} is {test['statistic']:,.2f}"))
    if content.get("conditions") is None:
        entries.append(("Conditions", left_out.format("conditions")))
    return entries


def _includes_gross_errors(content: Content) -> bool:
    """Whether the rows of the NMAX test include some that the global test leaves out."""
    return content["tests"]["global"]["dof"] < content["counts"]["dof"]


def _removed_section(content: Content) -> Section:
    """What snooping or the first of two steps took out, in order."""
    steps, title = content["removed"], "Removed observations"
    if not steps:
        return Section(title, [])
    shown = steps[:_MOST_REMOVED]
    rows = chosen(content["observations"], np.array([step["row"] for step in shown]))
    units = units_of(rows, job_units(content))
    columns = [
        Column("step", np.arange(1, len(shown) + 1), 0),
        *naming_columns(rows),
        Column(
            "t then" if content["estimator"].get("estimated_variance") else "w then",
            numbers_of(shown, "statistic"),
            2,
        ),
        units.small("likely error", rows["gross_error"]),
        units.small_unit(),
        *place_columns(content, rows),
        Column("note", [f"or one of {len(step['twins'])} more" if step["twins"] else "" for step in shown]),
    ]
    more = [f"The JSON lists all {len(steps):,}."] if len(steps) > len(shown) else []
    return Section(title, [Table(columns, links=[rows["from"], rows["to"]]), *more])


def _nmax_section(content: Content) -> Section:
    """Where a failed NMAX test points."""
    test, title = content["tests"]["nmax"], "NMAX: where to look"
    if test["passed"] is not False:
        return Section(title, [])
    rows = chosen(content["observations"], np.array([entry["row"] for entry in test["candidates"]]))
    coefficients = numbers_of(test["candidates"], "coefficient")
    value, units = max(test["components"], key=abs), units_of(rows, job_units(content))
    columns = [
        *naming_columns(rows),
        Column("g per sigma", coefficients * rows["sigma"], 3),
        units.small("error if alone", value / coefficients),
        units.small_unit(),
        Column("w", rows["w"], 2, by_size=True),
    ]
    beyond = int((np.abs(test["components"]) > test["limit"]).sum())
    facts = Facts([("Components beyond the limit", f"{beyond:,} of {test['dof']:,}"), ("The largest", f"{value:,.3f}")])
    text = "It depends most on these observations, by their coefficients g."
    return Section(title, [facts, text, Table(columns, links=[rows["from"], rows["to"]])])


def _conditions_section(content: Content) -> Section:
    """Loops, triangles and other short conditions, worst first."""
    conditions, title = content.get("conditions"), "Misclosures of conditions"
    if not conditions:
        return Section(title, [])
    shown, observations = conditions[:_MOST_CONDITIONS], content["observations"]
    units = units_of(chosen(observations, np.array([entry["rows"][0] for entry in shown])), job_units(content))

    def types(rows: list[int]) -> str:
        parts = zip(observations["type"][rows], observations["component"][rows], strict=True)
        return listing(dict.fromkeys(f"{kind} {component or ''}".strip() for kind, component in parts), 2)

    columns = [
        Column("kind", [entry["kind"] for entry in shown]),
        Column("points", [listing(entry["points"], 10) for entry in shown]),
        Column("of", [types(entry["rows"]) for entry in shown]),
        units.small("misclosure", numbers_of(shown, "misclosure")),
        units.small("sigma", numbers_of(shown, "sigma")),
        units.small_unit(),
        Column("ratio", numbers_of(shown, "statistic"), 2),
    ]
    text = "A misclosure is the observed sum less what it should be."
    if len(shown) < len(conditions):
        text += f" The worst {len(shown)} stand here; the JSON has all {counted(len(conditions), 'condition')}."
    is_missed = np.isfinite(observations["w"])
    is_missed[[row for entry in conditions for row in entry["rows"]]] = False
    if missed := int(is_missed.sum()):
        text += f" No short condition was found for {counted(missed, 'checked observation')}."
    items: list[Item] = [text, Table(columns, np.array([not entry["passed"] for entry in shown]))]
    return Section(title, items)


def _variances_section(content: Content) -> Section:
    """The estimates with their standard errors, and the course of the iteration."""
    estimate, title = content.get("variance_components"), "Variance components"
    if not estimate:
        return Section(title, [])
    components, course = estimate["components"], estimate["course"]
    length = job_units(content).length
    # The label, the unit and its size.
    parts = {
        "whole": ("", "x given", 1.0),
        "constant": ("constant", length.small_unit, length.small_size),
        "proportional": ("length-dependent", "ppm", PPM),
    }
    labels, units, sizes = zip(*(parts[component["part"]] for component in components), strict=True)
    notes = ["" if entry["determinable"] else f"not determinable ({entry['reason']})" for entry in components]
    columns = [
        Column("group", [component["group"] for component in components]),
        Column("part", labels),
        Column("sigma", numbers_of(components, "value") / sizes, 4),
        Column("standard error", numbers_of(components, "sigma") / sizes, 4),
        Column("in", units),
        Column("note", notes),
    ]
    text = f"By {_METHODS[estimate['method']]}. The adjustment uses these sigmas; the global test uses the given ones."
    items: list[Item] = [text + (" Parts add as squares." if any(labels) else ""), Table(columns)]
    if course:
        values, estimates = (numbers_of(course, key) for key in ("values", "estimates"))
        steps = [Column("step", np.arange(1, len(course) + 1), 0), Column("by", [step["method"] for step in course])]
        for number, component in enumerate(components[:_MOST_IN_COURSE]):
            name = f"{component['group']} {labels[number]}".strip()
            steps += [Column(name, values[:, number] / sizes[number], 4), Column("s^2", estimates[:, number], 4)]
        text = "The course: each sigma before the step, and the factor s^2 that is estimated for its square."
        if (is_negative := np.any(estimates < 0, axis=1)).any():
            text += " A negative estimate (starred) is never used: the component is lowered instead."
        if len(components) > _MOST_IN_COURSE:
            text += f" The JSON has all {len(components):,} components."
        items += [text, Table(steps, np.asarray(is_negative))]
    return Section(title, items)
