"""Blank instrument and target heights that may have meant 0, and not those of their pointing."""

import numpy as np

from geojax.adjustment.fitting import Fit
from geojax.diagnosis.evidence import neighbourhood, trial
from geojax.diagnosis.readings import AGREES
from geojax.network.pointings import HEIGHTS, borrowing_rows, constant_of, with_constants
from geojax.network.snapshot import Snapshot

_MISFIT = 5.0  # sigmas, which noise does not reach even in a large network


def blank_height_hints(given: Snapshot, fit: Fit) -> list[str]:
    """Rows that misfit with their pointing's heights, where all fits with 0 for the blanks.

    That is no proof: only the difference of the two heights counts, so 0 also hides a slip in one of two equal heights.
    """
    size = np.zeros(given.row_count)
    size[fit.solution.problem.rows] = np.abs(fit.solution.at.residual)
    for step in fit.removed:
        size[step.row] = abs(step.statistic)
    if not (size > _MISFIT).any() or not (borrows := borrowing_rows(given)).any():
        return []
    # Least squares may put the misfit on a weaker row, so the one to name is the worst that borrows.
    worst = np.flatnonzero(borrows)[size[borrows].argmax()]
    number, position, _ = given.addresses[worst]
    zeros = with_constants(given, {name: np.nan_to_num(constant_of(given, name)) for name in HEIGHTS})
    seeds = given.batches[number].points[position]
    with_zeros = _largest_residual(neighbourhood(zeros, seeds), worst)
    if not (with_zeros < AGREES and 2 * with_zeros < _largest_residual(neighbourhood(given, seeds), worst)):
        return []
    rows = np.union1d(np.flatnonzero(borrows & (size > _MISFIT)), [worst])
    return [
        f"the observations would agree if the blank heights of {given.describe(rows)} were 0, and not those of their "
        "pointing. Check the heights that are given there: one may be mistyped. If they are right, write 0 in the "
        "blank cells of every row that runs from mark to mark."
    ]


def _largest_residual(piece: Snapshot, row: int) -> float:
    """Of least squares, in sigmas; NaN if that fails, or leaves this row out."""
    fit = trial(piece)
    return np.nan if fit is None or not fit.snapshot.rows.use[row] else float(np.abs(fit.solution.at.residual).max())
