"""A robust estimator in the residual engine: its fit, and then its suspects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from geojax.errors import InputError
from geojax.estimators.losses import Biber
from geojax.quality.readmission import LIMIT
from geojax.simulation.judging import (
    TRACED,
    Elimination,
    Judge,
    Stage,
    Steps,
    Trial,
    Verdict,
    by_precision,
    deepening,
    in_sigmas,
    picked,
)
from geojax.simulation.model import Array, Model
from geojax.simulation.readmission import is_large, stay_out_plainly, suspects_of_fit
from geojax.simulation.relaxation import has_rival, relaxed
from geojax.simulation.simplex import simplex_judge
from geojax.solver.loss import Loss, LossTraits
from geojax.solver.weighting import Weighting

_FIRST_STEPS, _MOST_STEPS = 50, 4000  # of reweighting
_PLAIN_DEPTH = 8  # rows set aside; for more, unrolled code takes too long to compile
_DAMAGE_TOLERANCE = 1e-3  # sigmas
_MULTIPLES = np.outer([-1, 1], [*np.linspace(0, 1 - 1e-9, 11), *(1 + np.geomspace(1e-9, 1e6, 16))]).ravel()


class Robust(Judge):
    """An estimator bound to a model."""

    loss: LossTraits
    bounds: Array | None  # (n,) of the w: the estimator's own, or BIBER's for the start of a redescending one
    is_lone: Array  # (n,) whether a row is separable
    mean_slope: Array | None  # of ψ over the noise; None if the loss cannot be relaxed
    suspects_the_shifted: bool = eqx.field(static=True)
    gives_damage: bool = eqx.field(static=True)

    def stages(self, model: Model) -> tuple[Stage, ...]:
        count = len(model.w_per_sigma)
        # Reweighting sets more residuals aside than least squares would, and they need not be independent.
        bounds = np.asarray(self.bounds) if self.loss.has_limit else np.full(count, 0.7 * LIMIT)
        most = int(model.dof) if self.suspects_the_shifted else count
        stages = deepening(model, float(2 * ndtr(-bounds).sum()), most, quick=self.suspects_the_shifted)
        rough = self._rough_stages(count)
        if self.loss.has_limit:
            return *rough, *stages
        # A few reweightings take far more steps than the rest, and get a batch of their own.
        first = stages[0]._replace(is_last=False, is_rare=False)
        return *rough, first, first._replace(entries=4 * first.entries, is_last=True), *stages[1:]

    def _rough_stages(self, count: int) -> tuple[Stage, ...]:
        """A stage of few sweeps, which settles nine trials in ten, and one of more."""
        if self.suspects_the_shifted or self.mean_slope is None:
            return ()
        # Under a limit only the large residuals are shifted, and they disturb each other far less.
        few, many, threshold = (0, 3, 2.9) if self.loss.has_limit else (1, 7, 2.6)
        expected = 2 * count * ndtr(-threshold)  # the rows in doubt or set aside, whose w is beyond about that
        room = round(2.5 + expected + 1.5 * np.sqrt(expected))
        sure = Stage(room + 3, 4 * count + (room + 3) ** 2, is_quick=True, sweeps=many, cpu_batch=64)
        if self.gives_damage:
            return (sure._replace(sweeps=2 * many),)
        if room > _PLAIN_DEPTH or self.loss.names_suspects:
            return sure._replace(sweeps=few + 2), sure._replace(sweeps=2 * many)
        return Stage(room, 2 * count, is_quick=True, sweeps=few, is_unrolled=True), sure

    @property
    def effort(self) -> int:
        return 1 if self.loss.has_limit else 20

    @property
    def differentiates(self) -> bool:
        return not self.loss.has_limit

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        if stage.sweeps is not None:
            return self._roughly(model, trial, stage)
        if stage.is_quick:
            return self._quickly(model, trial, stage)
        w, estimator = trial.view(), self.loss.estimator
        redundancy = jnp.where(model.redundancy > 0, model.redundancy, 1)
        fit = Shifted(w, jnp.zeros_like(w), jnp.array(True))
        if self.bounds is not None:
            fit = shift(model, w, jnp.asarray(self.bounds), stage.depth)
        if self.loss.has_limit:
            equivalent = fit.w * jnp.sqrt(redundancy) + fit.shifts / jnp.sqrt(redundancy)
        else:

            def weight_of(residual: jax.Array) -> jax.Array:
                weights = jnp.where(model.redundancy > 0, jax.vmap(estimator.weight)(residual, redundancy), 0).astype(
                    w.dtype
                )
                return weights / jnp.maximum(self.loss.scale, weights.max())

            fit = reweight(model, fit, weight_of, _MOST_STEPS if stage.is_last else _FIRST_STEPS)
            equivalent = residuals(model, fit)
        suspects, has_room = suspects_of_fit(model, trial, self.loss, equivalent, stage.depth)
        return Verdict(suspects, fit.is_settled & has_room, -in_sigmas(model, fit.shifts))

    def from_w(self, model: Model, w: Array, depth: int, steps: Steps) -> Verdict:
        assert self.suspects_the_shifted and self.bounds is not None
        fit = shift(model, w, self.bounds, depth, steps)
        suspects = steps.with_inseparable(model, np.abs(fit.shifts) > (tolerance := _tolerance(w)))
        # A flat minimum leaves a further row just at its limit. Then rounding decides, and that is left to the kernel.
        is_flat = (~suspects & (np.abs(fit.w) > self.bounds - tolerance)).any(axis=0)
        return Verdict(suspects, fit.is_settled & ~is_flat)

    def _roughly(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        """It gives up where the verdict hangs on a residual that the sweeps have left in doubt."""
        assert stage.sweeps is not None
        w, redundancy = trial.view(), jnp.where(model.redundancy > 0, model.redundancy, 1).astype(jnp.float32)

        def psi(u: jax.Array) -> jax.Array:
            # A multiple of a loss is the same estimator. With a mean slope of 1, the sweeps converge fastest.
            per_slope = 1 / jnp.asarray(self.mean_slope, u.dtype)
            return jax.vmap(self.loss.estimator.psi)(u, redundancy).astype(u.dtype) * per_slope

        fit = relaxed(model, w, self.bounds, None if self.loss.has_limit else psi, stage.sweeps)
        is_usable = jnp.isfinite(fit.change)
        if self.bounds is not None and not self.loss.has_limit:
            is_usable &= ~has_rival(model, w, self.bounds)
        if stage.is_unrolled:
            aside = is_large(model, self.loss, jnp.maximum(-fit.lower, fit.upper))
            surely = is_large(model, self.loss, jnp.clip(0, fit.lower, fit.upper)) & self.is_lone
            rows, is_plain = stay_out_plainly(model, w, trial.squares(model), aside, surely, stage.depth)
            return Verdict(rows, is_usable & is_plain)
        middle = (fit.lower + fit.upper) / 2
        lower, large, upper = (is_large(model, self.loss, u) for u in (fit.lower, middle, fit.upper))
        is_sure = is_usable & ((lower == large) & (upper == large)).all()
        if self.gives_damage:
            is_sure &= fit.change < _DAMAGE_TOLERANCE
        suspects, stands = suspects_of_fit(model, trial, self.loss, middle.astype(w.dtype), stage.depth, is_rough=True)
        return Verdict(suspects, is_sure & stands, -in_sigmas(model, fit.shifts.astype(w.dtype)))

    def _quickly(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        """It gives up at an inseparable row, and where a shifted row would have to be released.

        A guess needs no check of its own: shifts of the right signs that leave every w in bounds are the minimum.
        """
        assert self.bounds is not None
        search, signs = Elimination(model, trial), []
        goes_on, is_plain = jnp.array(True), jnp.array(True)
        bounds = self.bounds + by_precision(self.bounds, 1e-9, 2e-5)

        def excess(search: Elimination, *at: jax.Array) -> jax.Array:
            return jnp.maximum(jnp.abs(search.w(*at)) - picked(bounds, *at), 0)

        for _ in range(stage.depth):
            worst = search.worst(excess, stage.guesses)
            w, bound = search.w(worst), picked(self.bounds, worst)
            goes_on &= jnp.abs(w) > picked(bounds, worst)
            is_plain &= ~goes_on | (picked(self.is_lone, worst) & (search.variance(worst) > 1e-3))
            search = search.shifted(worst, jnp.where(goes_on, w - jnp.sign(w) * bound, 0), goes_on & is_plain)
            signs.append(jnp.sign(w))
        is_plain &= (jnp.stack(signs) * jnp.stack(search.shifts) >= 0).all()
        return search.verdict(is_plain & ((jnp.abs(search.afresh().w()) > bounds).sum() == 0))


def robust_judge(loss: LossTraits, model: Model, damage: bool) -> Judge:
    """Bind a loss to a model, on the fastest route that its values show to be open."""
    redundancy = np.asarray(model.redundancy)
    checked = redundancy > 0
    bound = Loss(loss.estimator, Weighting(np.ones(len(redundancy)), []), redundancy)
    representative = np.asarray(model.representative)
    is_lone, is_correlated = np.bincount(representative)[representative] == 1, model.noise_correlation is not None
    if bound.limit is not None:
        bounds = bound.limit / np.sqrt(bound.redundancy)
        return Robust(loss, bounds, is_lone, np.array(1.0), _suspects_the_shifted(bound, checked), damage)
    if is_correlated and not loss.is_smooth:
        raise InputError(
            f"the loss {type(loss.estimator).__name__} has a kink at zero, which the residual engine cannot combine "
            "with correlated observations: use nonlinear=True, or --nonlinear"
        )
    if not loss.is_smooth and (slopes := _constant_slopes(bound)) is not None:
        return simplex_judge(loss, slopes, model)
    start = np.where(checked, Biber().c, np.inf) if loss.is_redescending else None
    return Robust(
        loss, start, is_lone, None if is_correlated or not loss.is_smooth else _mean_slope(bound), False, damage
    )


def _constant_slopes(loss: Loss) -> np.ndarray | None:
    """The (n,) slopes of a loss that is a multiple of |u| in each row, as far as probing shows; else None."""
    ones = np.ones(len(loss.checked))
    slopes = loss.gradient(ones) * loss.checked
    for u in np.outer([-1, 1], np.geomspace(1e-5, 1e7, 37)).ravel():
        if not np.allclose(loss.gradient(u * ones) * loss.checked, np.sign(u) * slopes, rtol=1e-9, atol=0):
            return None
    return slopes


def _mean_slope(loss: Loss) -> np.ndarray:
    """The mean of ψ' over the residuals of normal noise, which is that of u·ψ(u) over their variance."""
    roots, (nodes, weights) = np.sqrt(loss.redundancy), np.polynomial.hermite_e.hermegauss(8)
    slopes = sum(weight * node * loss.gradient(node * roots) for node, weight in zip(nodes, weights, strict=True))
    return np.array((slopes / roots)[loss.checked].mean() / weights.sum() * loss.traits.scale)


def _suspects_the_shifted(loss: Loss, checked: np.ndarray) -> bool:
    """Whether the estimator suspects exactly what is beyond its limit, as far as probing shows."""
    assert loss.limit is not None
    for multiple in _MULTIPLES:
        suspects = loss.own_suspects(multiple * np.where(checked, loss.limit, 0.0))
        if suspects is None or (suspects != (checked & (abs(multiple) > 1))).any():
            return False
    return True


# Losses that are quadratic up to a limit: the observations are shifted until every w is within its bound.
#
# The shifts x minimise xᵀCx/2 - wᵀx + Σ bound·|x|, with C the correlations of the w. The worst row is shifted while
# those that were shifted before are held at their bounds, and one whose shift comes back to zero is released (the dual
# active-set method). Each step is a rank-one update, and the end is exact.


class Shifted(NamedTuple):
    """A robust fit, in units of w."""

    w: jax.Array  # (n,) of the shifted observations
    shifts: jax.Array  # (n,)
    is_settled: jax.Array


class _Search(NamedTuple):
    w: jax.Array
    rows: jax.Array  # (depth,)
    signs: jax.Array  # (depth,) of the rows that are held at their bounds; 0 for a free slot
    shifts: jax.Array  # (depth,)
    inverse: jax.Array  # (depth, depth) of the held rows' correlations
    worst: jax.Array
    its_shift: jax.Array  # so far, if others had to be released on its way to the bound
    goes_on: jax.Array
    taken: jax.Array  # steps
    tolerance: jax.Array


def _tolerance(w: Any) -> Any:
    """How far rounding may leave one of these w from its bound."""
    return by_precision(w, 1e-9, 2e-5) + by_precision(w, 1e-12, 1e-6) * abs(w).max(axis=0)


def shift(model: Model, w: Array, bounds: Array, depth: int, steps: Steps = TRACED) -> Shifted:
    """Bring (n,) w within their bounds, by shifting at most `depth` rows."""
    xp, slots, trials = steps.xp, steps.positions(depth), w.shape[1:]

    def tested(w: Array, tolerance: jax.Array) -> tuple[jax.Array, jax.Array]:
        excess = xp.maximum(xp.abs(w) - bounds, 0)
        worst = steps.largest(excess)
        return worst, steps.entry(excess, worst) > tolerance

    def stepped(search: _Search) -> _Search:
        worst, is_new = search.worst, slots == (search.signs == 0).argmax(axis=0)
        rows = xp.where(is_new, worst, search.rows)
        correlations, own = steps.picked(model.correlation, worst, rows), steps.entry(search.w, worst)
        factors = is_new - (search.inverse * correlations).sum(axis=1)
        pivot, sign = (factors * correlations).sum(axis=0), xp.sign(own)
        to_bound = xp.where(
            pivot > by_precision(w, 1e-11, 1e-5), (sign * own - steps.entry(bounds, worst)) / pivot, xp.inf
        )
        shrinks = sign * factors * search.signs < -by_precision(w, 1e-11, 1e-5)
        to_zero = xp.where(shrinks, xp.abs(search.shifts / factors), xp.inf)
        arrives, is_released = to_bound <= to_zero.min(axis=0), slots == to_zero.argmin(axis=0)
        length = sign * xp.minimum(to_bound, to_zero.min(axis=0))

        column = (search.inverse * is_released).sum(axis=1)
        update = xp.where(arrives, factors, column)
        divisor = xp.where(arrives, pivot, -(column * is_released).sum(axis=0))
        signs = xp.where(arrives, xp.where(is_new, sign, search.signs), xp.where(is_released, 0, search.signs))
        is_held = signs != 0
        inverse = xp.where(is_held[:, None] & is_held, search.inverse + update[:, None] * update / divisor, 0)
        shifts = xp.where(is_held, search.shifts + length * factors + is_new * search.its_shift, 0)
        moved = search.w - steps.combined(model.correlation, rows, length * factors)
        next_worst, goes_on = tested(moved, search.tolerance)
        worst, its_shift = xp.where(arrives, next_worst, worst), xp.where(arrives, 0, search.its_shift + length)
        goes_on, taken = goes_on | ~arrives, search.taken + 1
        return _Search(moved, rows, signs, shifts, inverse, worst, its_shift, goes_on, taken, search.tolerance)

    def has_room(search: _Search) -> jax.Array:
        return search.goes_on & (search.signs == 0).any(axis=0) & (search.taken < 8 * depth)

    tolerance = _tolerance(w)
    zeros, (worst, goes_on) = xp.zeros((depth, *trials), w.dtype), tested(w, tolerance)
    inverse, rows = xp.zeros((depth, depth, *trials), w.dtype), xp.zeros((depth, *trials), np.int32)
    start = _Search(xp.asarray(w), rows, zeros, zeros, inverse, worst, zeros[0], goes_on, rows[0], tolerance)
    end = steps.while_loop(has_room, stepped, start)
    is_settled = ~end.goes_on & xp.isfinite(end.shifts.sum(axis=0) + end.its_shift)
    return Shifted(end.w, steps.scattered(end.shifts, end.rows, len(w)), is_settled)


# Any other loss: reweighting, with no factorisation.
#
# Dividing a row's variance by its weight p is the same as letting it shift at the price of p/(1 - p) times the squared
# shift. The shifts solve a system with the correlations of the w, to which conjugate gradients need only multiply.

_REDUCTION = 0.2  # of a reweighting's misclosure; the next one starts from what is left
_MOST_GRADIENTS = 100
_SHORT_STEP = 0.05  # in sigmas; by then, plain reweighting has chosen among the minima of a loss that is not convex


def residuals(model: Model, fit: Shifted) -> jax.Array:
    """(n,) in sigmas."""
    weighted = fit.w * model.w_per_sigma
    rest = weighted if model.noise_correlation is None else weighted @ model.noise_correlation
    return rest + in_sigmas(model, fit.shifts)


class _Reweighting(NamedTuple):
    fit: Shifted
    earlier: Shifted
    run: jax.Array  # the short steps in a row that have kept their direction
    steps: jax.Array


def reweight(model: Model, start: Shifted, weight_of: Callable[[jax.Array], jax.Array], most_steps: int) -> Shifted:
    """Go on from a fit to the fixed point of weights from 0 to 1, which are a function of the (n,) residuals."""
    checked = jnp.asarray(model.w_per_sigma) > 0
    tiny = by_precision(start.w, 1e-9, 1e-6)
    tolerance = by_precision(start.w, 1e-4, 3e-4)

    def stepped(state: _Reweighting) -> _Reweighting:
        # Nesterov's momentum shortens the long, slow end.
        fit, earlier, momentum = state.fit, state.earlier, (state.run / (state.run + 2)).astype(start.w.dtype)
        ahead = fit._replace(
            w=fit.w + momentum * (fit.w - earlier.w), shifts=fit.shifts + momentum * (fit.shifts - earlier.shifts)
        )
        before = residuals(model, ahead)
        weights = jnp.clip(weight_of(before), tiny, 1 - tiny)
        price = jnp.where(checked, weights / (1 - weights) / jnp.where(checked, model.w_per_sigma, 1) ** 2, 1)
        moved, is_solved = _solved(model, ahead, price, tolerance / 10)
        after = residuals(model, moved)
        change, step = after - before, after - residuals(model, fit)
        scale = 1 + jnp.abs(after) / 100
        is_settled = is_solved & (jnp.maximum(jnp.abs(change), jnp.abs(step) / 10) <= tolerance * scale).all()
        keeps_on = (jnp.abs(change).max() < _SHORT_STEP) & ((change * step).sum() > 0)
        run = jnp.where(keeps_on, state.run + 1, 0)
        return _Reweighting(moved._replace(is_settled=is_settled), fit, run, state.steps + 1)

    unsettled, zero = start._replace(is_settled=jnp.array(False)), jnp.zeros((), jnp.int32)
    first = _Reweighting(unsettled, unsettled, zero, zero)
    end = jax.lax.while_loop(lambda state: ~state.fit.is_settled & (state.steps < most_steps), stepped, first).fit
    return end._replace(is_settled=end.is_settled & start.is_settled)


class _Gradients(NamedTuple):
    w: jax.Array
    shifts: jax.Array
    direction: jax.Array
    size: jax.Array
    steps: jax.Array


def _solved(model: Model, fit: Shifted, price: jax.Array, floor: float) -> tuple[Shifted, jax.Array]:
    """The fit in which each w is its price times its shift, and whether it was reached."""

    def stepped(state: _Gradients) -> _Gradients:
        change = state.direction @ model.correlation
        length = state.size / (state.direction * (change + price * state.direction)).sum()
        w, shifts = state.w - length * change, state.shifts + length * state.direction
        guided, size = misclosure(w, shifts)
        return _Gradients(w, shifts, guided + size / state.size * state.direction, size, state.steps + 1)

    def misclosure(w: jax.Array, shifts: jax.Array) -> tuple[jax.Array, jax.Array]:
        guided = (w - price * shifts) / (1 + price)
        return guided, (guided**2 * (1 + price)).sum()

    start = _Gradients(fit.w, fit.shifts, *misclosure(fit.w, fit.shifts), jnp.zeros((), jnp.int32))
    target = jnp.maximum(_REDUCTION**2 * start.size, floor**2)
    end = jax.lax.while_loop(lambda state: (state.size > target) & (state.steps < _MOST_GRADIENTS), stepped, start)
    return fit._replace(w=end.w, shifts=end.shifts), end.size <= target
