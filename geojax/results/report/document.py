"""The order of the report."""

import numpy as np

from geojax.rendering.document import Document, Histogram, Notes, Section
from geojax.results.report import listings, testing
from geojax.results.report.pictures import plan_of
from geojax.results.report.reliability import reliability_sections
from geojax.results.report.shown import Content
from geojax.results.report.variances import variances_section
from geojax.results.report.verdict import summary_section, suspects_section, verdict


def document_of(content: Content, pictures: bool) -> Document:
    """The report. Text has no use for the `pictures`, which take time on a large network."""
    plan = plan_of(content) if pictures else None
    w = content["observations"]["w"]
    histogram = Histogram("w", w[np.isfinite(w)], content["levels"]["critical"])
    sections = [
        testing.removed_section(content),
        suspects_section(content),
        Section("Warnings", [Notes(content["warnings"])] if content["warnings"] else []),
        Section("Plan", [plan] if plan else []),
        summary_section(content),
        listings.points_section(content),
        listings.parameters_section(content),
        listings.groups_section(content),
        variances_section(content),
        testing.nmax_section(content),
        testing.conditions_section(content),
        Section("Standardised residuals", [histogram] if pictures and len(histogram.values) else []),
        listings.observations_section(content),
        *reliability_sections(content),
    ]
    text, passed = verdict(content)
    first_line = content["title"].strip().partition("\n")[0][:100]
    title = f"Adjustment: {first_line}" if first_line else "Adjustment"
    return Document(title, text, [section for section in sections if section.items], passed)
