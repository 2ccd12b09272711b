"""The weights, step lengths and tolerances of iteratively reweighted least squares. Both back ends follow these rules.

`xp` is `numpy` or `jax.numpy`. A gradient g = Aᵀψ has the size √(gᵀN⁻¹g), in sigmas, with N under the given weights.
"""

from typing import Any, NamedTuple

from geojax.solver.loss import Psi

STEPS = 60  # on one linearisation
REDUCTION = 1e-3  # of the gradient on one linearisation; far from the solution it is wasteful to go to the end

# Which minimum a loss that is not convex ends in is defined by plain reweighting. So that comes first, for so many
# steps or until the gradient is so small that the minimum is chosen.
PLAIN_STEPS = 40
CHOSEN_GRADIENT = 1e-2

LEVEL_SLOPE = 1e-3  # loss per sigma along a level valley; one row beyond its limit gives a thousand times as much

FIRST_DAMPING = 0.1
LINE_SEARCH_STEPS = 40

# The redundancies that a loss receives are taken again where its fit ends, but only so often: near a tie, each set of
# limits can favour the other side.
REFRESHES = 4


def gradient_tolerance(rows: int) -> float:
    """The size below which a gradient is gone. Its rounding error grows with the root of the number of rows."""
    return 1e-6 * max(1.0, rows**0.5 / 10)


def step_weights(psi: Psi, damping: Any, is_plain: Any, xp: Any) -> Any:
    """The (rows,) weights of one step: ψ(u)/u if it `is_plain`, and else Newton's ψ'(u), but at least damping · ψ(u)/u.

    None is zero, so that a point whose rows are all rejected does not make the normal equations singular.
    """
    weights = xp.where(is_plain, psi.weight, xp.maximum(psi.curvature, damping * psi.weight))
    return xp.maximum(weights, 1e-9 * xp.minimum(1.0, xp.median(psi.weight)) + 1e-30)


def next_damping(damping: Any, length: Any, xp: Any) -> Any:
    """Marquardt's rule: nearer to Newton's method after a step that was mostly taken, and else to plain reweighting."""
    return xp.clip(damping * xp.where(length > 0.5, 0.1, 3.0), 1e-6, 1.0)


class Bracket(NamedTuple):
    """A line search for the first root of the loss's slope along a step. It starts as `Bracket(slope at length 0)`.

    The `length` to try is doubled until the slope rises, and then follows regula falsi in its Illinois form.
    """

    low_slope: Any
    length: Any = 1.0
    low: Any = 0.0
    high: Any = float("inf")
    high_slope: Any = 0.0
    side: Any = 0.0  # the sign of the last slope

    def narrowed(self, slope: Any, xp: Any) -> "Bracket":
        """The bracket, and the next length to try, once the slope at `length` is known."""
        falls = slope < 0
        low, high = xp.where(falls, self.length, self.low), xp.where(falls, self.high, self.length)
        low_slope = xp.where(falls, slope, self.low_slope / xp.where(self.side > 0, 2, 1))
        high_slope = xp.where(falls, self.high_slope / xp.where(self.side < 0, 2, 1), slope)
        length = xp.where(xp.isinf(high), 2 * low, low + (high - low) * low_slope / (low_slope - high_slope))
        return Bracket(low_slope, length, low, high, high_slope, xp.sign(slope))


def is_still_sloping(slope: Any, first_slope: Any) -> Any:
    """Whether a line search goes on. It ends at a fiftieth of the first slope, as the next step mends the rest."""
    return abs(slope) > 0.02 * -first_slope


def negligible_drift(refresh: Any) -> Any:
    """The `drift` of the geometry that does not call for new redundancies. It grows tenfold with each refresh."""
    return 1e-4 * 10.0**refresh
