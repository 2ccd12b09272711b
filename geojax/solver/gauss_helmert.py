"""The textbook's Gauss-Helmert iteration (Pope, 1972), as a quick way to the minimum for a large point cloud.

    w = g(l + v, x) - B v,   (B Q Bᵀ)^-½ (A dx + w) → least,   v = -Q Bᵀ (B Q Bᵀ)⁻¹ w

It has no hidden parameters and no inner iteration, and also no safeguard. So it only saves time: Gauss-Newton goes on
from its end, mostly for one step, or from its start if it does not converge briskly.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from geojax.observations import surface
from geojax.observations.conditions import Equations
from geojax.solver.kernels import Kernel
from geojax.solver.linearisation import linearise, wrapped
from geojax.solver.problem import Part, Problem

_FEWEST_HIDDEN = 5_000  # below it, compiling takes longer than the iterations that are saved
_MOST_UNKNOWNS, _MOST_ENTRIES = 50, 20_000_000  # A is dense
_STEPS = 20
_SETTLED = 5e-9  # of the misfit; half of where Gauss-Newton ends
_SAMPLE = 3_000  # observations of a large cloud that the first steps are taken with; about one call of a kernel
_SAMPLE_SETTLED = 0.01  # of its misfit; about what the sample itself is uncertain by
_WELL_POSED = 1e-6  # the least eigenvalue of the scaled normal matrix that leaves a step nine digits
_HELD = 1e4  # times the longest other row: a constraint is then met to eight digits


def near_minimum(problem: Problem, state: np.ndarray) -> np.ndarray:
    """The state near the least sum of squares; or as it is, where this iteration does not serve."""
    if sum(part.batch.kind.hidden * len(part.slots) for part in problem.parts) < _FEWEST_HIDDEN:
        return state
    is_named = np.ones(problem.size, bool)
    for part in problem.parts:
        if hidden := part.batch.kind.hidden:
            is_named[problem.column_of[part.slots[:, -hidden:]]] = False
    count = int(is_named.sum())
    if not 0 < count <= _MOST_UNKNOWNS or count * len(problem.rows) > _MOST_ENTRIES:
        return state
    places = np.append(np.where(is_named, np.cumsum(is_named) - 1, count), count)[problem.column_of]
    strides = [len(part.slots) // _SAMPLE if part.batch.kind.hidden else 0 for part in problem.parts]
    if max(strides) > 2:  # a larger share would save less than the two steps with all that follow
        sampled = zip(problem.parts, strides, strict=True)
        parts = [_Rows(problem, part, places, count, max(stride, 1)) for part, stride in sampled]
        state = _iterated(problem, parts, state, is_named, _SAMPLE_SETTLED)
    parts = [_Rows(problem, part, places, count, 1) for part in problem.parts]
    return _iterated(problem, parts, state, is_named, _SETTLED)


def _iterated(
    problem: Problem, parts: list["_Rows"], state: np.ndarray, is_named: np.ndarray, settled: float
) -> np.ndarray:
    """The state once the next step would be below this share of the misfit; as it is, unless the steps shrink fast."""
    reached, before, step = state, np.inf, np.zeros(problem.size)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            design, misclosure, is_exact = map(np.concatenate, zip(*(part.at(reached) for part in parts), strict=True))
            if not np.isfinite(design.sum() + misclosure.sum()):
                return state
            step[is_named] = _least_squares(design, misclosure, is_exact)
            size = float(np.linalg.norm(design @ step[is_named]))
            if not size < before / 2:
                return reached if size < 1 else state
            reached = problem.moved(reached, step)
            if size * (size / before if before < np.inf else 1) < settled * np.linalg.norm(misclosure):
                return reached
            before = size
    return state


def _least_squares(design: np.ndarray, misclosure: np.ndarray, is_exact: np.ndarray) -> np.ndarray:
    """dx, or NaN if it is not determined. Far from the origin, the normal equations would be too coarse."""
    lengths = np.sqrt((normal := design.T @ design).diagonal()) + 1e-100
    if not is_exact.any() and np.linalg.eigvalsh(normal / lengths / lengths[:, None])[0] > _WELL_POSED:
        return np.linalg.solve(normal, -misclosure @ design)
    scaled, weights = design / lengths, np.ones(len(design))
    weights[is_exact] = _HELD / (np.linalg.norm(scaled[is_exact], axis=1) + 1e-100)
    scaled[is_exact] *= weights[is_exact, None]
    step, _, rank, _ = np.linalg.lstsq(scaled, -misclosure * weights, rcond=1e-13)
    return step / lengths if rank == len(step) else step * np.nan


class _Rows:
    """One type's whitened A and w. A condition's have c rows for each observation, and remember its residuals.

    Of a condition's observations, one in every `stride` is taken.
    """

    def __init__(self, problem: Problem, part: Part, places: np.ndarray, count: int, stride: int) -> None:
        self._problem, self._part, self._count, kind = problem, part, count, part.batch.kind
        self._slots = part.slots[::stride, : part.slots.shape[1] - kind.hidden]
        self._constants = [constant[::stride] for constant in part.batch.constants]
        self._residuals = np.zeros((len(self._slots), kind.width))
        self._places = np.repeat(places[self._slots], kind.condition_count or kind.width, axis=0)
        self._is_one_figure = bool((self._places == self._places[0]).all())

    def at(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, w, and which rows are constraints."""
        problem, part, batch, places = self._problem, self._part, self._part.batch, self._places
        if isinstance(batch.kind, Equations):
            misclosure, jacobian, self._residuals = _kernel(batch.kind)(
                state[self._slots], self._residuals, *self._constants
            )
            misclosure, is_exact = misclosure.ravel(), np.zeros(len(places), bool)
        else:
            predicted, jacobian = linearise(batch.kind, state[self._slots], batch.constants)
            sigma, places = problem.sigma[part.span], places[part.used]
            misclosure = wrapped(predicted.ravel()[part.used] - problem.value[part.span], batch.kind.quantity.period)
            misclosure, jacobian = misclosure / sigma, jacobian.reshape(self._places.shape)[part.used] / sigma[:, None]
            is_exact = problem.snapshot.rows.exact[problem.rows[part.span]]
        if self._is_one_figure:
            return jacobian.reshape(places.shape) @ np.eye(self._count + 1)[places[0], :-1], misclosure, is_exact
        entries = (jacobian.ravel(), places.ravel(), places.shape[1] * np.arange(len(places) + 1))
        design = scipy.sparse.csr_array(entries, shape=(len(places), self._count + 1))  # the last for what is fixed
        return design.toarray()[:, :-1], misclosure, is_exact


@functools.cache
def _kernel(kind: Equations) -> Kernel:
    def linearised(x: jax.Array, z: jax.Array, *constants: jax.Array) -> tuple[jax.Array, ...]:
        """One observation's whitened w and A, and its whitened residuals z, which first follow the last step of x."""
        g, b, inverse = surface.linearised(lambda at: kind.misclosures(at, x, constants), z)
        z = -surface.times(inverse, g - surface.times(b, z))
        (b, a), g = jax.jacfwd(kind.misclosures, (0, 1))(z, x, constants), kind.misclosures(z, x, constants)
        rows, width = list(jnp.column_stack([b, g - surface.times(b, z), a])), kind.width
        for j in range(len(rows)):  # Gram-Schmidt on the rows of B whitens them
            rows[j] /= jnp.sqrt((rows[j][:width] ** 2).sum())
            rows[j + 1 :] = [row - rows[j] * (row[:width] * rows[j][:width]).sum() for row in rows[j + 1 :]]
        return jnp.stack(rows)[:, width], jnp.stack(rows)[:, width + 1 :], z

    return Kernel(linearised, effort=20)
