"""Starting coordinates for the points that have none."""

from dataclasses import dataclass

import numpy as np

from geojax.adjustment.starts.parts import touched_coordinates
from geojax.network.snapshot import Snapshot


@dataclass(frozen=True)
class Start:
    coordinates: np.ndarray  # (points, 3); NaN where neither given nor found
    warnings: list[str]
    reasons: dict[int, str]  # by point number; each completes "Point X is left out: ..."


def starting_coordinates(snapshot: Snapshot, *, distrust: bool = False) -> Start:
    """The given coordinates, and those that the observations lead to, in metres.

    Args:
        snapshot: a network whose constants are complete.
        distrust: compute the coordinates that are not fixed anew. The given ones then only place the parts that have
            no fixed frame, choose between mirror solutions, and stand in where nothing can be computed.
    """
    given = snapshot.points.coordinates
    trusted = np.where(snapshot.points.fixed, given, np.nan) if distrust else given
    wanted = touched_coordinates(snapshot, np.ones(snapshot.row_count, bool))
    if not np.isnan(trusted[wanted]).any():
        return Start(given.copy(), [], {})

    from geojax.adjustment.starts.reasons import Explainer
    from geojax.adjustment.starts.rounds import Rounds

    with np.errstate(all="ignore"):
        rounds = Rounds(snapshot, trusted, wanted)
        rounds.run()
    coordinates = np.where(wanted & np.isnan(trusted), rounds.coordinates, given)
    lacking = np.isnan(coordinates) & touched_coordinates(snapshot, snapshot.rows.use)
    explainer = Explainer(rounds)
    reasons = {point: explainer.reason(point, lacking[point]) for point in np.flatnonzero(lacking.any(axis=1)).tolist()}
    return Start(coordinates, explainer.warnings(), reasons)
