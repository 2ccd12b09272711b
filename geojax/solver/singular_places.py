"""Names the sites that keep an iteration from arriving, because the minimum lies where the geometry is singular."""

import numpy as np

from geojax.geodesy.frame import UP
from geojax.linalg.subspaces import localised, singular_directions
from geojax.solver.datum import ILL_PLACED
from geojax.solver.normal import NormalEquations
from geojax.solver.problem import Linearisation, Problem

_RUNAWAY = 0.1  # a step that changes a sight by this share is beyond any linearisation
_COLLAPSED = 1e-3  # of the median sight; an eccentric target is rarely so near
_LOCAL = 20  # sites; a faint mode that moves more is a network's bending, and no ill-placed point


def runaway_sites(normal: NormalEquations, gradient: np.ndarray) -> dict[int, str]:
    """The few sites that a (columns,) gradient sends so far along a faint mode that no iteration can follow.

    The cases: two circles that only touch, rays that meet at infinity, the danger circle. Sigmas play no part.
    """
    layout = normal.problem.layout
    reasons: dict[int, str] = {}
    for modes in normal.modes:
        is_coordinate, slots = modes.cluster.is_coordinate, modes.cluster.slots
        directions = singular_directions(modes.faint[is_coordinate])[1]
        lengths = directions.T @ (modes.faint.T @ gradient[modes.columns])
        for motion in (modes.faint[is_coordinate] @ directions * lengths).T:
            moved = np.zeros(layout.size)
            moved[slots] = motion
            if _largest_change(normal.problem, normal.at.state, layout.coordinates(moved)) >= _RUNAWAY:
                size = np.abs(localised(motion, modes.null[is_coordinate]))
                if len(sites := np.unique(layout.site_of(slots[size > 0.3 * size.max()]))) <= _LOCAL:
                    reasons |= dict.fromkeys(sites.tolist(), ILL_PLACED)
    return reasons


def collapsing_sites(problem: Problem, at: Linearisation, correction: np.ndarray) -> dict[int, str]:
    """The positions that have run into a neighbour, so that a step turns their sight about."""
    layout, lengths = problem.layout, problem.sight_lengths(at.state)
    if not np.isfinite(lengths).any() or not (is_short := lengths < _COLLAPSED * np.nanmedian(lengths)).any():
        return {}
    beyond = problem.moved(at.state, correction)
    turn = np.sqrt((problem.linearise(beyond).design - at.design).power(2) @ problem.is_coordinate)
    coordinates, motion, sites = layout.coordinates(at.state), layout.coordinates(beyond - at.state)[:, :UP], []
    for row in problem.rows[is_short & (turn > at.reach / 2)]:
        number, position, _ = problem.snapshot.addresses[row]
        station, *others = problem.snapshot.batches[number].points[position].tolist()
        target = min(others, key=lambda other: np.nansum((coordinates[other] - coordinates[station]) ** 2))
        sites.append(layout.position_of(max(station, target, key=lambda end: np.nansum(motion[end] ** 2))))
    return dict.fromkeys(sites, ILL_PLACED)


def _largest_change(problem: Problem, state: np.ndarray, motion: np.ndarray) -> float:
    """The largest change of a sight under a (points, 3) motion, as a share of that sight."""
    coordinates = problem.layout.coordinates(state)
    largest = 0.0
    for part in problem.parts:
        points, arguments = part.batch.points, part.batch.kind.points
        for position in range(1, len(arguments)):
            axes = sorted(set(arguments[0].axes) & set(arguments[position].axes))
            if len(axes) > 1:
                sight, change = (
                    np.linalg.norm((values[points[:, position]] - values[points[:, 0]])[:, axes], axis=1)
                    for values in (coordinates, motion)
                )
                largest = max(largest, (change[sight > 0] / sight[sight > 0]).max(initial=0.0))
    return largest
