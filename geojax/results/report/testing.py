"""The report's sections on the tests, on what was removed, and on conditions."""

import numpy as np

from geojax.errors import counted, listing
from geojax.quality.components import DEFAULT_SIZE
from geojax.rendering.document import Column, Facts, Item, Section, Table
from geojax.results.report.shown import Content, angle_style, chosen, naming_columns, units_of

_MOST_CONDITIONS = 40
_MOST_REMOVED = 200
_SINGLE_TESTS = {"w": "w test", "t": "t test", "v": "V test", "conditions": "Conditions"}
_SYMBOLS = {"w": "|w|", "t": "|t|", "v": "|v| / sigma", "conditions": "|misclosure| / sigma"}


def test_line(symbol: str, test: dict, confidence: float) -> str:
    """`passes: sigma0^2 = 0.981 <= 1.243 (95 %)`."""
    outcome, relation = ("passes", "<=") if test["passed"] else ("FAILS", ">")
    return f"{outcome}: {symbol} = {test['statistic']:,.3f} {relation} {test['limit']:.3f} ({100 * confidence:.4g} %)"


def test_entries(content: Content) -> list[tuple[str, str]]:
    """The summary's lines on NMAX, on the tests of single observations and on the conditions."""
    tests, entries = content["tests"], []
    if not (content["statistics"] and content["counts"]["dof"]):
        return []
    left_out = f"left out (by default above {DEFAULT_SIZE:,} observations); ask with --{{0}} or {{0}}=True"
    if tests["nmax"]["passed"] is None:
        entries.append(("NMAX test", left_out.format("nmax")))
    else:
        line = test_line("largest |s|", tests["nmax"], content["levels"]["confidence"])
        entries.append(("NMAX test", line + (", suspects included" if includes_gross_errors(content) else "")))
    for key, label in _SINGLE_TESTS.items():
        if (test := tests.get(key)) and test["passed"] is not None:
            beyond = f"{test['beyond'] or 'none'} of {test['count']:,} beyond {test['limit']:.2f}"
            entries.append((label, f"{beyond}; the largest {_SYMBOLS[key]} is {test['statistic']:,.2f}"))
    if content.get("conditions") is None:
        entries.append(("Conditions", left_out.format("conditions")))
    return entries


def includes_gross_errors(content: Content) -> bool:
    """Whether the rows of the NMAX test include some that the global test leaves out."""
    return content["tests"]["global"].get("dof", np.inf) < content["counts"]["dof"]


def removed_section(content: Content) -> Section:
    """What snooping or the first of two steps took out, in order."""
    steps, title = content.get("removed", []), "Removed observations"
    if not steps:
        return Section(title, [])
    shown = steps[:_MOST_REMOVED]
    rows = chosen(content["observations"], np.array([step["row"] for step in shown]))
    units = units_of(rows, angle_style(content))
    columns = [
        Column("step", np.arange(1, len(shown) + 1), 0),
        *naming_columns(rows),
        Column(
            "t then" if content["estimator"].get("estimated_variance") else "w then",
            np.array([step["statistic"] for step in shown], float),
            2,
        ),
        units.small("likely error", rows["gross_error"]),
        units.small_unit(),
        *([Column("file", rows["file"])] if len(content["files"]) > 1 else []),
        Column("line", np.array(rows["line"], float), 0),
        Column("note", [f"or one of {len(step['twins'])} more" if step["twins"] else "" for step in shown]),
    ]
    more = [f"The JSON lists all {len(steps):,}."] if len(steps) > len(shown) else []
    return Section(title, [Table(columns, links=[rows["from"], rows["to"]]), *more])


def nmax_section(content: Content) -> Section:
    """Where a failed NMAX test points."""
    test, title = content["tests"]["nmax"], "NMAX: where to look"
    if test["passed"] is not False:
        return Section(title, [])
    rows = chosen(content["observations"], np.array([entry["row"] for entry in test["candidates"]]))
    coefficients = np.array([entry["coefficient"] for entry in test["candidates"]], float)
    value, units = max(test["components"], key=abs), units_of(rows, angle_style(content))
    columns = [
        *naming_columns(rows),
        Column("g per sigma", coefficients * rows["sigma"], 3),
        units.small("error if alone", value / coefficients),
        units.small_unit(),
        Column("w", rows["w"], 2),
    ]
    beyond = int((np.abs(test["components"]) > test["limit"]).sum())
    facts = Facts([("Components beyond the limit", f"{beyond:,} of {test['dof']:,}"), ("The largest", f"{value:,.3f}")])
    text = "It depends most on these observations, by their coefficients g."
    return Section(title, [facts, text, Table(columns, links=[rows["from"], rows["to"]])])


def conditions_section(content: Content) -> Section:
    """Loops, triangles and other short conditions, worst first."""
    conditions, title = content.get("conditions"), "Misclosures of conditions"
    if not conditions:
        return Section(title, [])
    shown, observations = conditions[:_MOST_CONDITIONS], content["observations"]
    units = units_of(chosen(observations, np.array([entry["rows"][0] for entry in shown])), angle_style(content))

    def numbers(key: str) -> np.ndarray:
        return np.array([entry[key] for entry in shown], float)

    def types(rows: list[int]) -> str:
        parts = zip(observations["type"][rows], observations["component"][rows], strict=True)
        return listing(dict.fromkeys(f"{kind} {component or ''}".strip() for kind, component in parts), 2)

    columns = [
        Column("kind", [entry["kind"] for entry in shown]),
        Column("points", [listing(entry["points"], 10) for entry in shown]),
        Column("of", [types(entry["rows"]) for entry in shown]),
        units.small("misclosure", numbers("misclosure")),
        units.small("sigma", numbers("sigma")),
        units.small_unit(),
        Column("ratio", numbers("statistic"), 2),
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
