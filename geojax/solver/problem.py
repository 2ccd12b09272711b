"""A network's used observations as arrays and indices.

The problem's rows are the used ones, type by type, and each is counted in its own sigma: the residual is u = v/σ and
the design matrix is A/σ. Its columns are the unknowns.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.linalg.pattern import Pattern
from geojax.network.earth import placed
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.shapes import Shape
from geojax.solver.elements import Elements
from geojax.solver.linearisation import linearise, wrapped
from geojax.solver.step_rule import drift
from geojax.solver.weighting import Weighting, used_blocks

_MOST_IN_A_NODE = 50  # parameters; a node is a dense block, and up to this width that costs no more than its calls
_IN_CACHE = 2**14  # numbers in each of a formula's temporary arrays


@dataclass(frozen=True)
class Part:
    """The observations of one type that have a used component."""

    batch: Batch
    slots: np.ndarray  # (m, d)
    live: np.ndarray  # those of the d positions at which some observation has an unknown
    used: np.ndarray | slice  # of the m·c values
    span: slice  # of the problem's rows
    columns: np.ndarray  # (used values, live); -1 for what is fixed


@dataclass(frozen=True)
class Linearisation:
    """The observation equations at one state."""

    state: np.ndarray
    residual: np.ndarray  # (rows,) predicted less observed, in sigmas
    design: scipy.sparse.csr_array  # (rows, columns)
    reach: np.ndarray  # (rows,) sigmas per metre: the length of the gradient by all its points, fixed ones too
    noise: float  # the length of the residual's rounding error

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.noise + self.residual.sum() + self.design.data.sum()))

    def drift_from(self, other: "Linearisation") -> float:
        """The largest relative change of a derivative: about the angle by which a sight has turned."""
        if self.design is other.design:
            return 0.0
        entries = self.design.data, other.design.data, np.repeat(other.reach, np.diff(other.design.indptr))
        chunks = (slice(first, first + _IN_CACHE) for first in range(0, len(entries[0]), _IN_CACHE))
        return float(np.max([drift(*(own[chunk] for own in entries)) for chunk in chunks], initial=0.0))


def updated(values: Any, step: Any, manifolds: dict[Shape, Any], xp: Any) -> Any:
    """The (columns,) unknowns after a step, each by its shape's own rule. `xp` is `numpy` or `jax.numpy`."""
    result = values + step
    for shape, columns in manifolds.items():
        own = shape.moved(values[columns], step[columns], xp)
        if xp is np:
            result[columns] = own
        else:
            result = result.at[columns].set(own)
    return result


def is_on_manifold(size: int, manifolds: dict[Shape, Any], xp: Any) -> Any:
    """(columns,) whether an unknown belongs to one of the `manifolds`, on which the size of an entry says nothing."""
    return xp.isin(xp.arange(size), xp.concatenate([xp.zeros(0, int), *(own.ravel() for own in manifolds.values())]))


def _used_batches(snapshot: Snapshot) -> list[Batch]:
    return [
        batch if used.all() else batch.take(used)
        for batch in snapshot.batches
        if (used := snapshot.rows.use[batch.rows].any(axis=1)).any()
    ]


class Problem:
    """Built from a snapshot whose constants and sigmas are complete.

    Attributes:
        rows: the snapshot's row for each of the problem's; `position` is the way back, with -1 for an unused row.
        unknowns: the slot of each column; `column_of` is the way back, with -1 for a slot that is no unknown.
        exact: the problem's rows that are constraints.
        touched: for each slot, whether a used observation receives it.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.layout = snapshot.layout
        batches = _used_batches(snapshot)
        slots = [self.layout.received_by(batch) for batch in batches]
        self.fixed = self.layout.state(snapshot.points.fixed, snapshot.parameters.fixed)
        self.touched = np.zeros(len(self.fixed), bool)
        for received in slots:
            self.touched[received] = True
        self.unknowns = np.flatnonzero(self.touched & ~self.fixed)
        self.column_of = np.full(len(self.fixed), -1, np.int32)
        self.column_of[self.unknowns] = np.arange(len(self.unknowns))
        self.is_coordinate = self.layout.is_coordinate(self.unknowns)

        self.parts: list[Part] = []
        for batch, received in zip(batches, slots, strict=True):
            self.parts.append(self._part(batch, received, self.parts[-1].span.stop if self.parts else 0))
        self.rows = np.concatenate([np.zeros(0, int), *(part.batch.rows.ravel()[part.used] for part in self.parts)])
        self.position = np.full(snapshot.row_count, -1)
        self.position[self.rows] = np.arange(len(self.rows))
        self.value, self.sigma = snapshot.rows.value[self.rows], snapshot.rows.sigma[self.rows]
        self.exact = np.flatnonzero(snapshot.rows.exact[self.rows])
        self.weighting = Weighting(np.ones(len(self.rows)), used_blocks(snapshot.correlations, self.position))

        # A fixed slot keeps its place in the sparse rows, as a zero in column 0.
        entries = np.concatenate([np.zeros(0, np.int32), *(part.columns.ravel() for part in self.parts)])
        widths = [np.full(len(part.columns), len(part.live), np.int32) for part in self.parts]
        self._indices, self._fixed_entries = np.maximum(entries, 0), np.flatnonzero(entries < 0)
        self._indptr = np.cumsum(np.concatenate([np.zeros(1, np.int32), *widths]), dtype=np.int32)
        heights = [part.batch.kind.width if isinstance(part.used, slice) else 1 for part in self.parts]
        columns = [part.columns for part in self.parts]
        self.elements = Elements(columns, self._indptr, entries, self.weighting.blocks, heights)

    def _part(self, batch: Batch, slots: np.ndarray, first_row: int) -> Part:
        columns = self.column_of[slots]
        live = np.flatnonzero((columns >= 0).any(axis=0))
        is_used = self.snapshot.rows.use[batch.rows].ravel()
        used = slice(None) if is_used.all() else is_used
        by_row = np.repeat(columns[:, live], batch.kind.width, axis=0)[used]
        return Part(batch, slots, live, used, slice(first_row, first_row + len(by_row)), by_row)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.unknowns)

    @cached_property
    def manifolds(self) -> dict[Shape, np.ndarray]:
        """For each shape whose steps are not added, the (k, size) columns of its unknowns.

        Left out are those with an entry that is held, or observed on its own as by a prior: it must change smoothly.
        """
        if not any(part.batch.kind.has_manifold for part in self.parts):
            return {}
        found: dict[Shape, list[np.ndarray]] = {}
        is_plain = np.append(np.zeros(self.size, bool), True)  # the last is for column -1
        for part in self.parts:
            for argument, span in part.batch.kind.parameter_spans:
                columns = self.column_of[self.layout.parameter_slot(part.batch.parameters[:, span])]
                if argument.shape.is_additive:
                    is_plain[columns] = True
                else:
                    found.setdefault(argument.shape, []).append(columns)
        every = {shape: np.concatenate(columns) for shape, columns in found.items()}
        distinct = {shape: own[np.unique(own[:, 0], return_index=True)[1]] for shape, own in every.items()}
        return {shape: columns[~is_plain[columns].any(axis=1)] for shape, columns in distinct.items()}

    @cached_property
    def pattern(self) -> Pattern:
        """The normal matrix's. The parameters of a single station are eliminated together with it, if they are few."""
        layout = self.layout
        lowest = np.full(layout.parameter_count, layout.point_count)
        highest = np.full(len(lowest), -1)
        for part in self.parts:
            for numbers in part.batch.parameters.T if part.batch.kind.points else ():
                np.minimum.at(lowest, numbers, part.batch.points[:, 0])
                np.maximum.at(highest, numbers, part.batch.points[:, 0])
        is_own = (lowest == highest) & ~layout.parameters(self.fixed)
        is_own[is_own] = np.bincount(lowest[is_own])[lowest[is_own]] <= _MOST_IN_A_NODE
        parameter_nodes = np.where(is_own, lowest, layout.point_count + np.arange(len(lowest)))
        for part in self.parts:
            if count := part.batch.kind.hidden:  # those of one observation are a node of their own
                hidden = part.batch.parameters[:, -count:]
                parameter_nodes[hidden] = layout.point_count + hidden[:, :1]
        nodes = layout.point_of(np.arange(layout.size))
        layout.parameters(nodes)[:] = parameter_nodes
        return Pattern(nodes[self.unknowns], self.elements.columns)

    def with_rows(self, *, value: np.ndarray | None = None, sigma: np.ndarray | None = None) -> "Problem":
        """The same structure with other values or sigmas, one for each of the *snapshot's* rows."""
        self.pattern  # noqa: B018  (computed before the copy, so that both share it)
        twin = copy.copy(self)
        if sigma is not None and len(self.exact):  # a constraint is never rescaled
            sigma = np.where(self.snapshot.rows.exact, self.snapshot.rows.sigma, sigma)
        changes = {name: column for name, column in (("value", value), ("sigma", sigma)) if column is not None}
        twin.snapshot = self.snapshot.with_rows(**changes)
        twin.value, twin.sigma = twin.snapshot.rows.value[self.rows], twin.snapshot.rows.sigma[self.rows]
        return twin

    def placed_at(self, state: np.ndarray) -> "Problem":
        """The same, with its points' patches on the Earth renewed at this state."""
        twin = self.with_rows()
        twin.snapshot = placed(self.snapshot, self.layout.coordinates(state))
        batches = _used_batches(twin.snapshot)
        twin.parts = [replace(part, batch=batch) for part, batch in zip(self.parts, batches, strict=True)]
        return twin

    def relaxed(self) -> "Problem":
        """The same, with the constraints as observations of their stand-in sigmas."""
        twin = self.with_rows()
        twin.exact = self.exact[:0]
        return twin

    def moved(self, state: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The state after a (columns,) step."""
        state = state.copy()
        state[self.unknowns] = updated(state[self.unknowns], step, self.manifolds, np)
        return state

    def sight_lengths(self, state: np.ndarray) -> np.ndarray:
        """(rows,) metres from a row's first point to the nearest of its others; NaN if it has none."""
        coordinates, lengths = self.layout.coordinates(state), np.full(len(self.rows), np.nan)
        for part in self.parts:
            if (points := part.batch.points).shape[1] > 1:
                sights = coordinates.take(points[:, 1:], axis=0) - coordinates.take(points[:, :1], axis=0)
                sights[np.isnan(sights)] = 0.0
                nearest = np.sqrt(np.einsum("mpi,mpi->mp", sights, sights).min(axis=1))
                lengths[part.span] = np.repeat(nearest, part.batch.kind.width)[part.used]
        return lengths

    def sparse(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        """A matrix of the design's structure with these entries, of which those at fixed slots are zeroed in place."""
        entries[self._fixed_entries] = 0.0
        return scipy.sparse.csr_array((entries, self._indices, self._indptr), shape=(len(self.rows), self.size))

    def linearise(self, state: np.ndarray) -> Linearisation:
        """Residuals and derivatives at a state. They may be NaN."""
        residual, reach, entries = np.empty(len(self.rows)), np.empty(len(self.rows)), np.empty(len(self._indices))
        terms = np.empty(len(self.rows))  # what the parameters add to a prediction, where it may cancel
        with np.errstate(invalid="ignore", over="ignore"):
            for part in self.parts:
                kind, span, sigma = part.batch.kind, part.span, self.sigma[part.span]
                unknowns, first = state[part.slots], part.slots.shape[1] - len(kind.parameters)
                predicted, jacobian = linearise(kind, unknowns, part.batch.constants)
                sizes = np.einsum("mcd,md->mc", np.abs(jacobian[:, :, first:]), np.abs(unknowns[:, first:]))
                terms[span] = sizes.ravel()[part.used]
                jacobian = jacobian.reshape(-1, jacobian.shape[2])[part.used]
                residual[span] = wrapped(predicted.ravel()[part.used] - self.value[span], kind.quantity.period) / sigma
                reach[span] = np.sqrt(np.einsum("ij,ij->i", jacobian[:, :first], jacobian[:, :first])) / sigma
                block = entries[self._indptr[span.start] : self._indptr[span.stop]].reshape(part.columns.shape)
                live = jacobian if len(part.live) == jacobian.shape[1] else jacobian[:, part.live]
                np.divide(live, sigma[:, None], out=block)
            extent = np.abs(self.layout.coordinates(state)[self.layout.coordinates(self.touched)]).max(initial=0.0)
            extent = max(extent, EARTH_RADIUS) if self.snapshot.is_curved else extent
            rounding = reach * extent + (np.abs(self.value) + terms) / self.sigma
            if self.snapshot.is_curved:  # a baseline's covariance can be nearly singular, which magnifies it
                rounding *= np.sqrt(self.weighting.diagonal)
            noise = float(np.finfo(float).eps * np.sqrt(np.square(rounding).sum()))
        return Linearisation(state, residual, self.sparse(entries), reach, noise)
