"""Any other loss: reweighting, with no factorisation.

Dividing a row's variance by its weight p is the same as letting it shift at the price of p/(1 - p) times the squared
shift. The shifts solve a system with the correlations of the w, to which conjugate gradients need only multiply.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from geojax.simulation.judging import by_precision, in_sigmas
from geojax.simulation.model import Model
from geojax.simulation.shifting import Shifted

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
