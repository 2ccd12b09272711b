"""Starting coordinates for the points that have none."""

from dataclasses import dataclass

import numpy as np

from geojax.geodesy.frame import UP
from geojax.network.snapshot import Snapshot
from geojax.solver.linearisation import linearise
from geojax.starting_values.parts import touched_coordinates


@dataclass(frozen=True)
class Start:
    coordinates: np.ndarray  # (points, 3); NaN where neither given nor found
    warnings: list[str]
    reasons: dict[int, str]  # by point number; each completes "Point X is left out: ..."
    is_local: np.ndarray  # (points, 3): whether the search had to choose the coordinate's frame
    alternatives: list[np.ndarray]  # (points, 3) each: the other side of what was guessed, with NaN for the rest
    has_mirrors: bool  # whether a guess would place more


def starting_coordinates(snapshot: Snapshot, *, distrust: bool = False, guess: bool = False) -> Start:
    """The given coordinates, and those that the observations lead to, in metres.

    Args:
        snapshot: a network whose constants are complete.
        distrust: compute the coordinates that are not fixed anew. The given ones then only place the parts that have
            no fixed frame, choose between mirror solutions, and stand in where nothing can be computed.
        guess: take either of two mirror solutions and go on, so that the adjustment can judge between them.
    """
    given = snapshot.points.coordinates
    trusted = np.where(snapshot.points.fixed, given, np.nan) if distrust else given
    wanted = touched_coordinates(snapshot, np.ones(snapshot.row_count, bool))
    if not np.isnan(trusted[wanted]).any():
        return Start(given.copy(), [], {}, np.zeros(given.shape, bool), [], False)

    from geojax.starting_values.reasons import Explainer
    from geojax.starting_values.rounds import Rounds

    with np.errstate(all="ignore"):
        rounds = Rounds(snapshot, trusted, wanted)
        rounds.run(guess)
    coordinates = np.where(wanted & np.isnan(trusted), rounds.coordinates, given)
    lacking = np.isnan(coordinates) & touched_coordinates(snapshot, snapshot.rows.use)
    if lacking.any():
        _refuse_undefined_functions(snapshot, coordinates)
    explainer = Explainer(rounds)
    reasons = {point: explainer.reason(point, lacking[point]) for point in np.flatnonzero(lacking.any(axis=1)).tolist()}
    is_local = np.zeros(given.shape, bool)
    is_local[:, :UP] = np.isin(rounds.plane_parts[: len(given), None], [one.part for one in rounds.assumptions])
    return Start(coordinates, explainer.warnings(), reasons, is_local, rounds.alternatives, bool(rounds.mirrors()))


def _refuse_undefined_functions(snapshot: Snapshot, coordinates: np.ndarray) -> None:
    """A function that is NaN wherever its point is put is why that has no starting value, and must be named."""
    layout = snapshot.layout
    state = layout.state(coordinates, np.nan_to_num(snapshot.parameters.values))
    for batch in snapshot.batches:
        unknowns = state[layout.received_by(batch)]
        lacking = np.flatnonzero(np.isnan(unknowns).any(axis=1) & snapshot.rows.use[batch.rows].any(axis=1))
        if not len(lacking):
            continue
        member, count = lacking[0], 256
        slots = layout.received_by(batch.take(lacking[:1]))[0]
        near = np.nan_to_num(np.fmax.reduce(coordinates[batch.points[member]], initial=np.nan))[layout.axis_of(slots)]
        offsets = np.random.default_rng(0).normal(size=(count, len(slots))) * np.geomspace(1, 1e5, count)[:, None]
        tried = np.where(np.isnan(unknowns[member]), near + offsets, unknowns[member])
        constants = [constant[np.full(count, member)] for constant in batch.constants]
        if not np.isfinite(linearise(batch.kind, tried, constants)[0]).all(axis=1).any():
            raise snapshot.refusal(
                batch.rows[member, 0],
                f"the function {batch.kind.name} returns NaN or infinity wherever its points were tried. Check the "
                "function and this observation's constants, or give starting values",
            )
