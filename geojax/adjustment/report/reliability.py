"""The report's sections on reliability."""

from geojax.adjustment.report.shown import Content
from geojax.rendering.document import Section


def reliability_sections(content: Content) -> list[Section]:
    """External reliability and relative precision."""
    return []
