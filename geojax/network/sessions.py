"""GNSS sessions, and the codes by which they share their Helmert parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geojax.errors import InputError, listing
from geojax.network.network import Network
from geojax.observations.definition import ObservationType
from geojax.observations.gnss import HELMERT_PARAMETERS, gnss_position

_OF_SESSION = " of session "
_CENTROIDS = ("session_east", "session_north", "network_east", "network_north")


def session_of(parameter: str | None) -> str | None:
    """The session that a parameter is named after."""
    return (parameter or "").partition(_OF_SESSION)[2] or None


def takes_sessions(kind: ObservationType) -> bool:
    """Whether a type is one point's plane position with a session's Helmert parameters and centroids."""
    parameters, constants = (tuple(each.name for each in part) for part in (kind.parameters, kind.constants))
    return (len(kind.points), kind.width, parameters, constants) == (1, 2, HELMERT_PARAMETERS, _CENTROIDS)


class SharingCodes:
    """Turns the codes of successive sessions into the names of their parameters."""

    def __init__(self, named_codes: Mapping[str, str] | None = None) -> None:
        self.named_codes = dict(named_codes or {})
        self.unknowns: dict[str, list[str]] = {parameter: [] for parameter in HELMERT_PARAMETERS}
        self.sessions: dict[str, dict[str, str | None]] = {}

    def parameters(self, session: str, code: str) -> dict[str, str | None]:
        """The next session's unknown for each Helmert parameter, or None where it has none."""
        characters = self.named_codes.get(code, code)
        if session in self.sessions:
            raise InputError(f"session {session} is given twice: add all its points at once, or rename one")
        if len(characters) != 4 or not set(characters) <= set("+=-0123456789"):
            named = f", or one of {listing(self.named_codes)}" if self.named_codes else ""
            raise InputError(f"session {session}: the code {code!r} must be four of + = - 0 or a digit{named}")
        names = {
            parameter: self._name(session, parameter, character)
            for parameter, character in zip(HELMERT_PARAMETERS, characters, strict=True)
        }
        for parameter, name in names.items():
            if name is not None and name not in self.unknowns[parameter]:
                self.unknowns[parameter].append(name)
        self.sessions[session] = names
        return names

    def _name(self, session: str, parameter: str, character: str) -> str | None:
        earlier = self.unknowns[parameter]
        if character in "0-":
            return None
        if character == "=":
            if not self.sessions:
                raise InputError(f"session {session} is the first, so its {parameter} cannot be '=': use '+'")
            return next(reversed(self.sessions.values()))[parameter]
        if character == "+" or int(character) == len(earlier) + 1:
            return f"{parameter}{_OF_SESSION}{session}"
        if int(character) > len(earlier):
            raise InputError(f"session {session} asks for {parameter} number {character}, but {len(earlier)} exist")
        return earlier[int(character) - 1]


class GnssSessions:
    """Adds GNSS sessions to a network, in order.

    Args:
        network: the network that they are added to.
        sigma: the default for every coordinate, in metres.
        codes: names for sharing codes, as in `{"shift only": "++00"}`.
    """

    def __init__(self, network: Network, *, sigma: float | None = None, codes: Mapping[str, str] | None = None) -> None:
        self._network = network
        self._sigma = sigma
        self._codes = SharingCodes(codes)

    def add(
        self,
        name: str,
        point_ids: Sequence[Any],
        *,
        value: ArrayLike | None = None,
        code: str = "++++",
        sigma: float | None = None,
        point_sigmas: Mapping[Any, ArrayLike] | None = None,
        covariance: ArrayLike | None = None,
        group: str | None = None,
    ) -> np.ndarray:
        """Add the session's m points as `gnss_position` observations, and return their 2m rows.

        Args:
            name: the session's, which its parameters are named after.
            point_ids: m ids.
            value: (m, 2) east and north in the session's frame, in metres.
            code: one character each for the shift east, the shift north, the rotation and the scale: `+` a new
                unknown, `=` that of the session before, `0` or `-` none, a digit the n-th such unknown.
            sigma: the session's, in metres.
            point_sigmas: by id, for the points that have their own: one number, or one for east and one for north.
            covariance: instead of sigmas; (2, 2), (m, 2, 2) or (2m, 2m), in square metres.
            group: the variance group.
        """
        own = point_sigmas or {}
        if strangers := set(own) - set(point_ids):
            raise InputError(f"session {name}: point_sigmas names {listing(strangers)}, which it does not observe")
        common = self._sigma if sigma is None and covariance is None else sigma
        sigmas: Any = [np.broadcast_to(np.array(own.get(point, common)), 2).tolist() for point in point_ids]
        arguments: dict[str, Any] = dict(self._codes.parameters(name, code))
        arguments |= unshifted_centroid(arguments, value)
        return self._network.add(
            gnss_position,
            list(point_ids),
            value=value,
            sigma=sigmas if own else common,
            covariance=covariance,
            group=group,
            **arguments,
        )


def unshifted_centroid(parameters: Mapping[str, str | None], value: ArrayLike | None) -> dict[str, float]:
    """The constants by which a session with no shift turns about its own (m, 2) coordinates' centroid."""
    if value is None or parameters["shift_east"] or parameters["shift_north"]:
        return {}
    east, north = np.asarray(value, float).reshape(-1, 2).mean(axis=0).tolist()
    return dict(zip(_CENTROIDS, (east, north, east, north), strict=True))
