"""The traceable outcome of an adjustment or a plan, and what a gross error that the test just misses does to it."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from geojax.errors import InputError
from geojax.quality.power import missed_rates
from geojax.quality.rectangles import NO_EFFECT
from geojax.sensitivity.binding import Bound, bind
from geojax.sensitivity.directory import Directory
from geojax.solver.dense.normal import DenseNormal
from geojax.solver.dense.problem import DenseProblem


class Propagated(NamedTuple):
    """A derived quantity, as in `Derived`. Shapes are () or (k,), and () or (k, k) for the covariance."""

    value: jax.Array
    sigma: jax.Array
    covariance: jax.Array
    undetected: jax.Array


class Estimates(eqx.Module):
    """A pytree of arrays in metres and radians, on the a priori scale. After `vmap`, each has the batch's axes first.

    If it has not `converged`, or is not `unique` because a robust minimum is flat, all its numbers are NaN, and so are
    their derivatives. Arrays by row are in input order, with NaN where a result's table is blank or the row unused.
    """

    converged: jax.Array
    unique: jax.Array
    covariance: jax.Array  # (unknowns, unknowns), in the order of `names`
    residual: jax.Array  # (rows,) adjusted less observed
    redundancy: jax.Array  # (rows,)
    w: jax.Array  # (rows,)
    weight: jax.Array  # (rows,) the robust factor
    _problem: DenseProblem  # its state is the solution
    _design: jax.Array | None  # None spares the memory, and it is computed again if it is needed
    _weights: jax.Array  # by the problem's rows, those that the covariance has
    _detectable: jax.Array  # by the problem's rows, in sigmas
    _directory: Directory = eqx.field(static=True)
    _critical: float = eqx.field(static=True)

    @property
    def names(self) -> list[tuple[str, str]]:
        """For each unknown, (point id, axis) or (parameter name, "")."""
        return self._directory.names

    @property
    def unknowns(self) -> jax.Array:
        """Their values, in that order."""
        return self._at(self._directory.unknowns)

    def plane(self, id: Any) -> jax.Array:
        """A point's (east, north)."""
        return self._at(self._directory.point(id, (0, 1)))

    def height(self, id: Any) -> jax.Array:
        """A point's height."""
        return self._at(self._directory.point(id, (2,)))

    def space(self, id: Any) -> jax.Array:
        """A point's (east, north, height)."""
        return self._at(self._directory.point(id, (0, 1, 2)))

    def parameter(self, name: str) -> jax.Array:
        """A named parameter's value, as a function receives it: a scalar, a vector, or a rotation's matrix."""
        shape = self._directory.shape_of(name)
        return shape.received(self._at(self._directory.entries(name, shape)))

    def covariance_of(self, *point_ids: Any) -> jax.Array:
        """The covariance of all coordinates that these points have, point by point. A fixed one has zeros."""
        if not point_ids:
            raise InputError("covariance_of needs the id of at least one point; `covariance` is that of all unknowns")
        return self._block(np.concatenate([self._directory.point(name).ravel() for name in point_ids]))

    def derive(self, function: Callable, /, *point_ids: Any, **arguments: Any) -> Propagated:
        """The `value`, `sigma`, `covariance` and `undetected` error of a quantity that is given as to `derive`."""
        return self._propagated(bind(self._directory, function, point_ids, arguments))

    def power(
        self, size: ArrayLike, critical: ArrayLike | None = None, *, trials: int = 500, seed: int = 0
    ) -> jax.Array:
        """(rows,) the simulated power of data snooping: how often an error in each row raises any suspicion.

        It is 1 − `missed` of `simulate`, by conditional sampling. For one seed it is a continuous function of the
        sigmas and the geometry, for `jax.grad`. An unused row and a constraint have NaN.

        Args:
            size: of the error, in its row's sigmas: one number, or one for each row.
            critical: the limit for |w|; by default that of the network.
            trials, seed: of the noise. The time grows with trials × rows².

        Example:
            jax.grad(lambda sigma: adjustment(sigma=sigma).power(5.0)[7])(adjustment.sigma)
        """
        if self.converged.ndim:
            return jax.vmap(lambda one: one.power(size, critical, trials=trials, seed=seed))(self)
        count, critical = len(self.w), self._critical if critical is None else critical
        if np.shape(size) not in ((), (count,)):
            raise InputError(f"size is one number, or one for each of the {count:,} rows, not shape {np.shape(size)}")
        if np.shape(critical) or not (isinstance(critical, jax.core.Tracer) or 0 < np.asarray(critical) < np.inf):
            raise InputError(f"the critical value must be a positive number, not {critical!r}")
        for name, number, least in (("trials", trials, 1), ("seed", seed, 0)):
            if not isinstance(number, numbers.Integral) or number < least:
                raise InputError(f"{name} must be a whole number from {least} up, not {number!r}")
        noise = np.random.default_rng(seed).standard_normal((trials, len(self._directory.rows)))
        return self._power(jnp.broadcast_to(jnp.asarray(size, float), (count,)), jnp.asarray(critical, float), noise)

    @jax.jit
    def _power(self, size: jax.Array, critical: jax.Array, noise: jax.Array) -> jax.Array:
        problem, rows, keep = self._problem, self._directory.rows, self._weights > 0
        design = problem.linearise(problem.state).design if self._design is None else self._design
        normal = DenseNormal(problem, design, problem.weighting(keep))
        test_weight = normal.diagonals()[1]
        w_per_sigma = root(test_weight)
        # With P = WᵀW, P Qvv P is this matrix times its transpose, and the w are this times independent noise.
        roots = normal.weighting.whiten(jnp.eye(len(rows))).T
        loading = roots - normal.weighting.times(design) @ normal.solve(design.T @ roots)
        loading *= ((test_weight > 0) / jnp.where(test_weight > 0, w_per_sigma, 1.0))[:, None]
        missed = missed_rates(noise @ loading.T, loading @ loading.T, size[rows] * w_per_sigma, critical)
        is_observed = normal.observed(keep.astype(float)) > 0
        void = 0 * (self.covariance[0, 0] + size[rows])  # NaN if either is
        return in_input_order(rows, len(size), jnp.where(is_observed, 1 - missed + void, jnp.nan))

    def __repr__(self) -> str:
        flags = f"converged {self.converged}, unique {self.unique}"
        return f"<Estimates of {len(self._directory.unknowns):,} unknowns: {flags}>"

    def _at(self, slots: np.ndarray) -> jax.Array:
        return self._problem.state[..., slots] + self._directory.offset[slots]

    def _columns(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's column, and whether it has one."""
        unknowns = self._directory.unknowns
        columns = np.minimum(np.searchsorted(unknowns, slots), len(unknowns) - 1)
        return columns, unknowns[columns] == slots

    def _block(self, slots: np.ndarray) -> jax.Array:
        """The (..., d, d) covariances of (..., d) slots."""
        columns, present = self._columns(slots)
        both = present[..., :, None] & present[..., None, :]
        return self.covariance[..., columns[..., :, None], columns[..., None, :]] * both

    def _influence(self, spread: jax.Array) -> jax.Array:
        """(k, rows): the change of k quantities per sigma of each row, from their covariances with the unknowns."""
        design = self._problem.linearise(self._problem.state).design if self._design is None else self._design
        joint = design @ spread.T
        joint = joint.at[self._problem.exact].set(0.0) if len(self._problem.exact) else joint
        return self._problem.weighting().reduced(self._weights).times(joint).T

    def _propagated(self, bound: Bound) -> Propagated:
        if self.converged.ndim:
            return jax.vmap(lambda one: one._propagated(bound))(self)
        # Traced, since one operation at a time would let `.item()` cut the derivative unnoticed.
        value, jacobian = jax.jit(bound.linearised)(self._at(bound.slots))
        columns, present = self._columns(bound.slots)
        gradient = jacobian[:, present]
        spread = gradient @ self.covariance[columns[present]]
        covariance = spread[:, columns[present]] @ gradient.T
        sigma = root(jnp.diag(covariance))
        worst = undetected_effects(jnp, self._influence(spread), self._detectable, sigma).max(axis=1) + 0 * sigma
        shape = value.shape
        return Propagated(value, sigma.reshape(shape), covariance.reshape(shape * 2), worst.reshape(shape))


def in_input_order(rows: np.ndarray, count: int, values: jax.Array) -> jax.Array:
    """Values by the problem's `rows` among all `count` rows, with NaN for the unused ones."""
    return jnp.full(count, jnp.nan).at[rows].set(values)


def root(square: jax.Array) -> jax.Array:
    """The square root, with a finite derivative at 0."""
    return jnp.where(square <= 0, 0.0, jnp.sqrt(jnp.where(square <= 0, 1.0, square)))


def detectable_errors(test_weight: jax.Array, noncentrality: Any) -> jax.Array:
    """(rows,) minimal detectable biases in sigmas, infinite for an unchecked row."""
    checked = test_weight > 0
    return jnp.where(checked, noncentrality / jnp.sqrt(jnp.where(checked, test_weight, 1.0)), jnp.inf)


def undetected_effects(xp: Any, influence: Any, detectable: Any, sigma: Any) -> Any:
    """The size of each observation's effect: infinite if it is unchecked and has any influence.

    Args:
        xp: `numpy` or `jax.numpy`.
        influence: (..., rows), the quantity's change per sigma of each observation.
        detectable: (rows,) the minimal detectable bias in sigmas; not finite for an unchecked row.
        sigma: (...) the quantity's, on the a priori scale.
    """
    checked, size = xp.isfinite(detectable), xp.abs(influence)
    unbounded = xp.where(size > NO_EFFECT * sigma[..., None] + 1e-15, xp.inf, 0.0)
    return xp.where(checked, size * xp.where(checked, detectable, 0.0), unbounded)
