"""Checks covariance matrices, and splits them into the blocks that are really correlated."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.errors import InputError, listing, located
from geojax.network.records import Correlation

LARGEST_BLOCK = 5000  # correlated values in a file; all its blocks together get as many entries as one such
_SMALLEST_PIVOT = 1e-13  # of the correlation matrix; below it the weights are rounding error


def checked_correlation(rows: np.ndarray, covariance: Any, place: str = "") -> Correlation:
    """(k, b) rows with a (b, b) or (k, b, b) covariance, or with one (k·b, k·b) matrix for them all."""

    def refuse(cause: str) -> InputError:
        return InputError(located(place, f"the covariance matrix {cause}"))

    try:
        matrices = np.atleast_2d(np.asarray(covariance, float))
    except (TypeError, ValueError):
        raise refuse("is not an array of numbers") from None
    count, width = rows.shape
    if matrices.shape == (rows.size, rows.size):
        rows, matrices = rows.reshape(1, -1), matrices[None]
    elif matrices.shape in ((width, width), (count, width, width)):
        matrices = np.broadcast_to(matrices, (count, width, width))
    else:
        raise refuse(f"has shape {matrices.shape}, but there are {rows.size} values")
    if not np.isfinite(matrices).all():
        raise refuse("has an entry that is not a finite number")
    variances = np.einsum("kii->ki", matrices)
    if not ((variances > 1e-60) & (variances < 1e30)).all():
        raise refuse("is not positive definite: every variance must be a positive number of a sensible size")
    sigmas = np.sqrt(variances)
    correlations = matrices / sigmas[:, :, None] / sigmas[:, None, :]
    if not (np.abs(correlations - correlations.mT) <= 1e-8).all():
        raise refuse("is not symmetric")
    try:
        definite = (np.einsum("kii->ki", np.linalg.cholesky(correlations)) ** 2 > _SMALLEST_PIVOT).all()
    except np.linalg.LinAlgError:
        definite = False
    if not definite:
        raise refuse("is not positive definite: check its entries and their order")
    return Correlation(rows, (matrices + matrices.mT) / 2)


def final_blocks(correlations: Sequence[Correlation], row_count: int) -> tuple[np.ndarray, tuple[Correlation, ...]]:
    """Each row's variance, NaN if no matrix gives it, and the blocks of two or more rows, stacked by size.

    A later matrix replaces the earlier ones that it covers.
    """
    variance = np.full(row_count, np.nan)
    latest = np.full(row_count, -1)
    for number, correlation in enumerate(correlations):
        latest[correlation.rows] = number
    by_size = defaultdict(list)
    for number, correlation in enumerate(correlations):
        current = latest[correlation.rows] == number
        variance[correlation.rows] = np.einsum("kii->ki", correlation.covariance)
        for members in _connected((correlation.covariance != 0).any(axis=0)):
            rows, kept = correlation.rows[:, members], current[:, members].all(axis=1)
            torn = np.ptp(latest[rows], axis=1) > 0
            if torn.any():
                raise InputError(
                    f"rows {listing(rows[torn][0])} are correlated with each other, and only some of them are in "
                    "another covariance matrix: give one matrix for them all"
                )
            by_size[len(members)].append((rows[kept], correlation.covariance[:, members[:, None], members][kept]))
    stacks = [Correlation(*map(np.concatenate, zip(*blocks, strict=True))) for blocks in by_size.values()]
    return variance, tuple(stack for stack in stacks if len(stack.rows))


def _connected(linked: np.ndarray) -> list[np.ndarray]:
    """The connected sets of two or more in a symmetric (b, b) table of links."""
    if linked.all():
        return [np.arange(len(linked))] if len(linked) > 1 else []
    sets = []
    seen = linked.sum(axis=1) == 1
    for first in range(len(linked)):
        if seen[first]:
            continue
        members = np.zeros(len(linked), bool)
        frontier = linked[first]
        while frontier.any():
            members |= frontier
            frontier = linked[frontier].any(axis=0) & ~members
        seen |= members
        sets.append(np.flatnonzero(members))
    return sets
