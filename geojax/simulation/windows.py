"""Divides a large network into windows: small sets of rows, each with all that correlates with some of them.

An error moves only the w that correlate with its own. So a trial needs the *surroundings* of its faulty rows, and rows
with like surroundings share one window. Each row is the *own* row of exactly one window.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from geojax.errors import InputError, counted
from geojax.simulation.correlations import MOST_SURROUNDING, Correlations
from geojax.simulation.model import (
    LARGEST_SIZE,
    Array,
    Model,
    filled_up,
    noise_correlation,
    padded_size,
    point_columns,
    point_shifts,
)
from geojax.solver.gauss_newton import Solution

WHOLE_SIZE = 1000  # rows up to which a network is studied whole, which is exact and about as quick
_NARROWEST = 128  # rows; a narrower window would be shared by few, and hardly be quicker
_FULLEST = 0.625  # the share of a window that nine cases in ten may need, so that there is room for others
_GROUPED = 800  # cases among which those are sought that share a window
_SOLVED_TOGETHER = 1500  # rows of windows whose correlations come from one block of Qxx
_ALL_SURROUNDED = 50_000  # rows up to which each gets a window, however few are studied
_MOST_BYTES = 16 << 30


class Stack(NamedTuple):
    """The windows of one width, and some empty ones."""

    filled: Array  # how many are not empty
    rows: Array  # (windows, width) of the problem, rising, and filled up with the spare row
    is_own: Array  # (windows, width)
    representative: Array  # (windows, width) as in a model
    correlation: Array  # (windows, width, width), or just one for all


@dataclass(frozen=True)
class Windows:
    """The windows of a network, and which of them serves each case."""

    stacks: list[Stack]
    homes: dict[tuple[int, ...], tuple[int, int]]  # for the rows of a case, its stack and its window there
    warnings: list[str]


class _Window(NamedTuple):
    width: int
    rows: np.ndarray
    cases: np.ndarray  # (cases, errors)


def windows_of(
    correlations: Correlations, outline: Model, blocks: sparse.csr_array | None, cases: np.ndarray
) -> Windows:
    """The windows for (cases, errors) rows. There are no stacks if the whole network serves better.

    Args:
        blocks: the correlations of the observations, if they have any.
    """
    count, chosen = correlations.count, np.unique(cases)
    surrounded = np.arange(count) if count <= _ALL_SURROUNDED or len(chosen) > count / 10 else chosen
    windows: list[_Window] = []
    cut = 0
    for region in correlations.regions(surrounded):
        needs, is_cut = _needs(correlations, blocks, region[:, None])
        windows += _shared(needs, region[:, None])
        cut += int(is_cut.sum())
    if cases.shape[1] > 1:
        distinct = np.unique(cases, axis=0)
        for part in np.array_split(distinct, len(distinct) // _GROUPED + 1):
            windows += _shared(_needs(correlations, blocks, part)[0], part)
    widths = sorted({window.width for window in windows})
    if count <= LARGEST_SIZE and (cut or 2 * max(widths, default=0) > count):
        remark = "The network has no small windows: an error shows in a large part of it. It is studied whole, slowly."
        return Windows([], {}, [remark])
    if (size := sum(8 * window.width**2 for window in windows)) > _MOST_BYTES:
        raise InputError(
            f"the windows of {counted(len(surrounded), 'observation')} would take {size / 2**30:,.0f} GB, and are "
            f"limited to {_MOST_BYTES >> 30}: choose fewer with observations= or --observations, or study a part of "
            "the network on its own"
        )
    by_width = [[window for window in windows if window.width == width] for width in widths]
    stacks = [_stack(alike, outline, _matrices(correlations, alike)) for alike in by_width]
    homes = {
        tuple(case): (stack, place)
        for stack, alike in enumerate(by_width)
        for place, window in enumerate(alike)
        for case in window.cases.tolist()
    }
    warnings = []
    if cut:
        warnings.append(
            f"The network has no small windows: the w of {counted(cut, 'observation')} correlate with more than "
            f"{MOST_SURROUNDING:,} others, and the rest is left out. Their rates "
            "may be off by more than their sampling errors. Tie the network more closely, or study a part on its own."
        )
    if len(rest := np.setdiff1d(np.arange(count), surrounded)):
        parts = np.array_split(rest, -(-len(rest) // _NARROWEST))
        alone = [_Window(_NARROWEST, part, part[:, None]) for part in parts]
        stacks.append(_stack(alone, outline, np.eye(_NARROWEST)[None]))
        warnings.append(
            "Few observations of a very large network are studied, so a false alarm elsewhere counts once for each "
            "w beyond the limit. That can turn `wrong` into `several`."
        )
    return Windows(stacks, homes, warnings)


def _needs(
    correlations: Correlations, blocks: sparse.csr_array | None, cases: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """(cases, n): the rows that each needs in its window; and whether the surroundings of its rows were cut short."""
    found, each = correlations.surroundings(cases.ravel()), np.repeat(np.arange(len(cases)), cases.shape[1])
    sizes = np.diff(found.indptr)
    places = np.append(each, np.repeat(each, sizes)), np.append(cases, found.indices)
    needs = sparse.csr_array((np.ones(len(places[0])), places), shape=(len(cases), correlations.count))
    # A robust loss works on the residuals, and each of those mixes the w of all the rows that share its noise.
    return needs if blocks is None else needs @ abs(blocks), sizes >= MOST_SURROUNDING


def _shared(needs: sparse.csr_array, cases: np.ndarray) -> Iterator[_Window]:
    """Begins a window with the neediest case, and adds the case that lacks fewest rows until none fits."""
    rows, sizes = np.unique(needs.indices), np.diff(needs.indptr)
    by_case = (needs[:, rows] != 0).toarray()
    by_row, is_waiting = np.ascontiguousarray(by_case.T), np.ones(len(cases), bool)
    usual = max(_NARROWEST, int(np.quantile(sizes, 0.9) / _FULLEST))
    while is_waiting.any():
        case = int(np.where(is_waiting, sizes, -1).argmax())
        width = room = 1 << (max(usual, int(sizes[case])) - 1).bit_length()
        is_in, lacking = np.zeros(len(rows), bool), np.where(is_waiting, sizes, np.inf)
        taken: list[int] = []
        while lacking[case] <= room and len(taken) < width // 2:
            new = np.flatnonzero(by_case[case] & ~is_in)
            is_in[new], is_waiting[case], lacking[case], room = True, False, np.inf, room - len(new)
            lacking -= by_row[new].sum(axis=0)
            taken.append(case)
            # By the share that is lacking: by the number, small cases from anywhere would be taken first.
            case = int(np.where(lacking <= room, lacking / sizes, np.inf).argmin())
        yield _Window(width, rows[is_in], cases[taken])


def _matrices(correlations: Correlations, windows: list[_Window]) -> np.ndarray:
    """(windows and some empty ones, width, width) of R."""
    matrices, start = np.zeros((padded_size(len(windows)), windows[0].width, windows[0].width)), 0
    while start < len(windows):
        rows, stop = windows[start].rows, start + 1
        while stop < len(windows) and len(more := np.union1d(rows, windows[stop].rows)) <= _SOLVED_TOGETHER:
            rows, stop = more, stop + 1
        block = correlations.among(rows)
        for at in range(start, stop):
            places = np.searchsorted(rows, windows[at].rows)
            matrices[at, : len(places), : len(places)] = block[places][:, places]
        start = stop
    return matrices


def _stack(windows: list[_Window], outline: Model, matrices: np.ndarray) -> Stack:
    width, spare = windows[0].width, len(outline.w_per_sigma)
    shape = (len(matrices) if len(matrices) > 1 else padded_size(len(windows)), width)
    rows, is_own = np.full(shape, spare, np.int32), np.zeros(shape, bool)
    representative = np.tile(np.arange(width, dtype=np.int32), (shape[0], 1))
    for at, window in enumerate(windows):
        rows[at] = filled_up(window.rows, width, value=spare)
        is_own[at, np.searchsorted(window.rows, window.cases[:, 0])] = window.cases.shape[1] == 1
        _, first, group = np.unique(outline.representative[window.rows], return_index=True, return_inverse=True)
        representative[at, : len(group)] = first[group]
    return Stack(np.array(len(windows), np.int32), rows, is_own, representative, jax.device_put(matrices))


def noise_correlations(solution: Solution, stack: Stack) -> np.ndarray:
    """(windows, width, width): the correlations of the observations in each."""
    whole, matrices = noise_correlation(solution), np.zeros(stack.correlation.shape)
    if len(matrices) == 1:  # rows that are judged alone
        return np.asarray(stack.correlation)
    for matrix, rows in zip(matrices, stack.rows, strict=True):
        rows = rows[rows < whole.shape[0]]
        matrix[: len(rows), : len(rows)] = whole[rows][:, rows].toarray()
    return matrices


def shifts_of_own_points(solution: Solution, windows: Array) -> np.ndarray:
    """(windows, width, axes, points): the `point_shifts` of (windows, width) rows, each for the points that it has."""
    members = [rows[rows < len(solution.problem.rows)] for rows in windows]
    shifts = [point_shifts(solution, rows, point_columns(solution, rows)) for rows in members]
    shape = np.max([(windows.shape[1], 1, 1), *(own.shape for own in shifts)], axis=0)
    return np.stack([filled_up(own, *shape) for own in shifts] or [np.zeros(shape)])
