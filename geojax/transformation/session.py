"""The way back from a GNSS session's frame into the network's, as the network's adjustment has found it."""

import numpy as np

from geojax.errors import InputError, listing
from geojax.geodesy.frame import EAST, UP
from geojax.network.records import Batch
from geojax.network.sessions import session_of, takes_sessions
from geojax.network.snapshot import Snapshot
from geojax.results.result import Result, adjustment_of
from geojax.transformation.fitting import Common, Fitted
from geojax.transformation.similarity import fitted_similarity


def fitted_session(result: Result, session: str) -> Fitted:
    """The inverse of the session's transformation. Its common points are those that the adjustment has placed."""
    adjustment = adjustment_of(
        result,
        "a session needs the covariance of its parameters, which a loaded result, a design and an adjustment "
        "without statistics lack: give the network, or a fresh result",
    )
    snapshot = adjustment.snapshot
    batch = _observations_of(snapshot, session)
    batch = batch.take(adjustment.known[batch.points[:, 0], EAST])
    use = snapshot.rows.use[batch.rows].any(axis=1)
    if not use.any():
        raise InputError(f"no point of session {session} takes part in the adjustment, so its frame is not known")
    ids = np.array(snapshot.points.ids, object)[batch.points[:, 0]]
    placed = adjustment.layout.coordinates(adjustment.solution.at.state)[batch.points[:, 0], :UP]
    similarity = fitted_similarity(adjustment, batch.take(use), placed[use].mean(axis=0)).inverse()
    count = sum(not snapshot.parameters.fixed[number] for number in batch.parameters[0])
    common = Common(ids, snapshot.rows.value[batch.rows], placed, use)
    return Fitted(common, adjustment, batch.rows, similarity, count, result.warnings, use & False, session=session)


def _observations_of(snapshot: Snapshot, session: str) -> Batch:
    """The session has all the parameters that are named after it, and is the first to have them."""
    sessions: dict[str | None, None] = {}
    for batch in snapshot.batches:
        if not takes_sessions(batch.kind):
            continue
        firsts = np.unique(batch.parameters, axis=0, return_index=True)[1]
        found = []
        for first in firsts:
            owners = [session_of(snapshot.parameters.names[number]) for number in batch.parameters[first]]
            sessions |= dict.fromkeys(owners)
            if session in owners:
                found.append((-owners.count(session), batch.rows[first, 0], first))
        if found:
            # Sessions with no shift may share the rest, and still turn about centroids of their own.
            frames = np.column_stack([batch.parameters, *batch.constants])
            return batch.take((frames == frames[min(found)[-1]]).all(axis=1))
    if known := listing(name for name in sessions if name is not None):
        raise InputError(
            f"no GNSS session {session!r} has a parameter of its own, as {known} have. Check the name, or else add "
            "the points to the session itself: the adjustment carries them too"
        )
    raise InputError("the network has no GNSS session with unknown parameters")
