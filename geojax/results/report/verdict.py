"""The head of the report: the verdict, the suspects and the summary."""

import numpy as np

from geojax.errors import counted, listing
from geojax.rendering.document import Column, Facts, Item, Notes, Section, Table
from geojax.results.report.shown import Content, angle_style, chosen, described, naming_columns, units_of
from geojax.results.report.testing import includes_gross_errors, test_entries, test_line

_ESTIMATOR_NAMES = {
    "ls": "least squares",
    "huber": "Huber",
    "biber": "BIBER",
    "mse": "mean square error",
    "snooping": "data snooping",
}
_MOST_SUSPECTS_OF_LEAST_SQUARES = 20


def estimator_name(content: Content, key: str = "estimator") -> str:
    """`BIBER (c = 3.5)`."""
    settings = {name: value for name, value in content[key].items() if value is not False}
    name = settings.pop("name")
    stated = listing(
        f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}" for key, value in settings.items()
    )
    return _ESTIMATOR_NAMES.get(name, name) + (f" ({stated})" if stated else "")


def verdict(content: Content) -> tuple[str, bool | None]:
    """A few sentences, and whether all is well; None if nothing could be tested."""
    test, suspects = content["tests"]["global"], int(content["observations"]["flagged"].sum())
    first_step = f" after {estimator_name(content, 'first_step')}" if content.get("first_step") else ""
    is_estimated, removed = bool(content.get("variance_components")), len(content.get("removed", []))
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
    if test["passed"] is not None:
        rest = " without the gross errors" if removed or includes_gross_errors(content) else ""
        subject = "The global test of the given sigmas" if is_estimated else "The global test"
        outcome = "passes" if test["passed"] else "FAILS"
        sentences.append(f"{subject} {outcome}{rest}: sigma0 = {test['statistic'] ** 0.5:.3f}.")
    if nmax_fails := content["tests"]["nmax"]["passed"] is False and not includes_gross_errors(content):
        sentences.append("The NMAX test FAILS.")
    if left_out := {entry["id"] for entry in content["undetermined"]}:
        sentences.append(f"{counted(len(left_out), 'point')} could NOT be determined.")
    if content["ambiguous"]:
        sentences.append(f"The result is AMBIGUOUS for {listing(content['ambiguous'], 5)}.")
    if content["warnings"]:
        sentences.append(f"See the {counted(len(content['warnings']), 'warning').removeprefix('1 ')}.")
    is_bad = suspects or left_out or content["ambiguous"] or test["passed"] is False or nmax_fails
    return " ".join(sentences), False if is_bad else (test["passed"] if content["statistics"] else None)


def suspects_section(content: Content) -> Section:
    """The flagged observations, worst first."""
    observations = content["observations"]
    rows = np.flatnonzero(observations["flagged"] & observations["used"])
    rows = rows[np.argsort(-np.abs(observations["w"][rows]), kind="stable")]
    items: list[Item] = []
    if not len(rows):
        return Section("Suspected observations", items)
    if content["estimator"]["name"] == "ls" and not content.get("removed"):
        limit = f"These have |w| beyond {content['levels']['critical']:.2f}."
        if len(rows) > _MOST_SUSPECTS_OF_LEAST_SQUARES:
            limit += f" The worst {_MOST_SUSPECTS_OF_LEAST_SQUARES} stand here; all are starred among the observations."
            rows = rows[:_MOST_SUSPECTS_OF_LEAST_SQUARES]
        if len(rows) > 1:
            limit += " Least squares spreads a gross error over its neighbours; BIBER (--estimator biber) isolates it."
        items.append(limit)
    suspects = chosen(observations, rows)
    units = units_of(suspects, angle_style(content))
    columns = [
        *naming_columns(suspects),
        Column("w", suspects["w"], 1),
        Column("redundancy", suspects["redundancy"], 2),
        units.small("residual", suspects["residual"]),
        units.small("likely error", suspects["gross_error"]),
        units.small_unit(),
        *([Column("file", suspects["file"])] if len(content["files"]) > 1 else []),
        Column("line", np.array(suspects["line"], float), 0),
    ]
    items.append(Table(columns, links=[suspects["from"], suspects["to"]]))
    if groups := content["inseparable"]:
        texts = [
            f"No test can tell these apart, so any one may be wrong: {described(observations, g)}." for g in groups[:30]
        ]
        items.append(Notes(texts + ([f"The JSON lists all {len(groups):,} such groups."] if len(groups) > 30 else [])))
    return Section("Suspected observations", items)


def summary_section(content: Content) -> Section:
    """Counts, datum and tests."""
    counts, levels, observations = content["counts"], content["levels"], content["observations"]
    is_estimated = bool(content.get("variance_components"))
    unused = len(observations["used"]) - counts["observations"]
    unchecked = int((observations["used"] & np.isnan(observations["mdb"])).sum()) if content["statistics"] else 0
    notes = ([f"{unchecked:,} unchecked"] if unchecked else []) + ([f"{unused:,} more not used"] if unused else [])
    datum_points = sum(part is not False for part in content["points"]["datum"].tolist())
    defect = f"{counts['defect']} ({listing(content['datum_freedoms'])}), closed over {counted(datum_points, 'point')}"
    entries = [
        *([("Files", listing(content["files"]))] if content["files"] else []),
        ("Observations", f"{counts['observations']:,}" + (f" ({listing(notes)})" if notes else "")),
        ("Unknowns", f"{counts['unknowns']:,}"),
        ("Datum defect", defect if counts["defect"] else "0"),
        ("Degrees of freedom", f"{counts['dof']:,}"),
        ("Iterations", str(content["iterations"])),
    ]
    if content["sigma0"] is not None:
        over, symbol = ("estimated", "sigma0^2 of the given sigmas") if is_estimated else ("a priori", "sigma0^2")
        entries.append(("sigma0", f"{content['sigma0']:.4f} (a posteriori over {over})"))
        entries.append(("Global test", test_line(symbol, content["tests"]["global"], levels["confidence"])))
    entries += test_entries(content)
    if content["statistics"]:
        single = f"|w| <= {levels['critical']:.2f} (significance {100 * levels['significance']:.3g} %)"
        entries.append(
            ("Single test", f"{single}; detectable errors (mdb) at a power of {100 * levels['power']:.3g} %")
        )
        is_scaled = content["precision_scale"] == "aposteriori"
        unscaled = f"a priori: from the {'estimated' if is_estimated else 'given'} sigmas"
        entries.append(("Precision", "a posteriori: multiplied by sigma0" if is_scaled else unscaled))
    if (factor := content.get("huber_factor")) is not None:
        entries.append(("Huber's factor", f"{factor:.3f} (for the covariances of least squares; not applied)"))
    return Section("Summary", [Facts(entries)])
