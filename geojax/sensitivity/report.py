"""The report of a derived quantity."""

import numpy as np

from geojax.rendering.document import Column, Document, Notes, Section, Table
from geojax.results.columns import Columns
from geojax.results.report.shown import Content, Style, Units, naming_columns
from geojax.units import Quantity


def derived_document(content: Content, quantity: Quantity | None, angles: Style) -> Document:
    """Without a `quantity`, numbers are shown in the function's own unit."""
    entries, observations, warnings = content["entries"], content["observations"], content["warnings"]

    def units(count: int) -> Units:
        kind, unit = (quantity.name, quantity.unit) if quantity else ("", "")
        smallest = entries["sigma"][entries["sigma"] > 0].min(initial=1.0)
        alike = (np.full(count, kind, object), np.full(count, unit, object), np.full(count, smallest))
        return Units(*alike, angles)

    def undetected(table: Columns) -> list[Column]:
        sizes, shown = table["undetected"], units(len(table["undetected"]))
        notes = Column("note", np.where(np.isinf(sizes), "unbounded", ""))
        return [shown.small("undetected", np.where(np.isinf(sizes), np.nan, sizes)), shown.small_unit(), notes]

    count = len(entries["name"])
    values = [*units(count).values("value", entries["value"]), units(count).small("sigma", entries["sigma"])]
    sections = [Section("Warnings", [Notes(warnings)])] if warnings else []
    sections.append(Section("Value", [Table([Column("quantity", entries["name"]), *values, *undetected(entries)])]))
    if len(observations["row"]):
        columns = [Column("quantity", observations["entry"])] if count > 1 else []
        columns += [*naming_columns(observations), Column("share", 100 * observations["share"], 1, "%")]
        table = Table([*columns, *undetected(observations)], np.isinf(observations["undetected"]))
        sections.append(Section("The observations with the largest share of its variance", [table]))
    verdict = (
        f"The sigma is {'a priori' if content['precision_scale'] == 'apriori' else 'a posteriori'}. The undetected "
        "error is the largest change that one gross error of just the detectable size would cause."
    )
    return Document(f"Derived quantity: {content['function']}", verdict, sections)
