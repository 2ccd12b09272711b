"""Observation types by name, for the files that name them."""

from geojax.observations import coordinates, geodetic, gnss, terrestrial
from geojax.observations.definition import DEFINED_TYPES, ObservationType


def built_in_types() -> dict[str, ObservationType]:
    """The types that geojax ships."""
    members = [member for module in (terrestrial, coordinates, gnss, geodetic) for member in vars(module).values()]
    return {member.name: member for member in members if isinstance(member, ObservationType)}


def known_types() -> dict[str, ObservationType]:
    """The built-in types and those that the user has defined. Of two with one name, the user's latest counts."""
    users = [kind for kind in DEFINED_TYPES if not (kind.__module__ or "").startswith("geojax.")]
    return built_in_types() | {kind.name: kind for kind in users}
