"""When a Gauss-Newton step is accepted, and when the iteration has converged. Both back ends follow these rules.

Arrays are NumPy's or JAX's, and lengths are in sigmas unless they are said to be in metres.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from geojax.solver.loss import Loss
from geojax.solver.weighting import Weighting

HALVINGS = 30  # of one step, which by then is a billionth of its length
STALLED = 1 / 8  # a least-squares step that must be shorter than this share has the wrong direction too
FIRST_DAMPING = 1e-2  # Levenberg-Marquardt's λ: it leaves the well-determined directions nearly their whole step


class Merit(NamedTuple):
    """The function of the (rows,) residuals that a step must lower, and its gradient."""

    value: Callable[[Any], Any]
    gradient: Callable[[Any], Any]


def merit_of(weighting: Weighting, loss: Loss | None, predicted: Any) -> Merit:
    """vᵀPv/2, or the loss. One that has no value is stood in for by its weights at the `predicted` residuals."""
    if loss is not None and loss.has_value:
        return Merit(loss.value, loss.gradient)
    reduced = weighting if loss is None else weighting.reduced(loss.psi(predicted).weight)
    return Merit(lambda residual: reduced.squares(residual) / 2, reduced.times)


def penalised(merit: Merit, multipliers: Any) -> Merit:
    """Han and Powell's exact penalty: the merit plus 2|λ||c|, with (rows,) λ that are 0 but for the constraints.

    A step that ends their misclosures c may raise vᵀPv, but by less than that. The gradient is a bound, for the slack.
    """
    price = 2 * abs(multipliers)
    return Merit(
        lambda residual: merit.value(residual) + price @ abs(residual),
        lambda residual: abs(merit.gradient(residual)) + price,
    )


def rounding_slack(gradient: Any, noise: Any) -> Any:
    """How much a rounding error of length `noise` in the residuals can change a merit with this (rows,) gradient."""
    return noise * ((gradient**2).sum() ** 0.5 + noise)


def is_acceptable(value: Any, promised: Any, reached: Any, slack: Any) -> Any:
    """Armijo's rule: whether the merit fell by a quarter of what the linearisation promised, up to the `slack`.

    Asking for so much halves the steps that overshoot, which would otherwise swing to and fro around a gross error.
    """
    return reached <= value - (value - promised) / 4 + slack + 1e-14 * abs(value)


def step_tolerance(misfit: Any, noise: Any) -> Any:
    """The length below which a step ends the iteration.

    Args:
        misfit: the length of the residuals, or of psi. Beyond 100 the loss resolves ever less.
        noise: the length of their rounding error.
    """
    return 1e-5 + 1e-7 * misfit + noise


def damping_scale(diagonal: Any, size: Any, xp: Any) -> Any:
    """Levenberg-Marquardt's D: Marquardt's `diagonal` of N, raised so that relative changes of `size` cost alike.

    An unknown whose size says nothing, such as a coordinate, has the size 0.
    """
    relative = (diagonal * size**2).max(initial=0.0) / xp.where(size > 0, size, 1.0) ** 2
    return xp.maximum(xp.where(size > 0, relative, diagonal), 1e-300)


def is_closed(closure: Any, coordinates: Any) -> Any:
    """Whether the datum's conditions hold: their `closure` moves these coordinates by 0.1 µm, or by rounding error."""
    return abs(closure).max(initial=0.0) <= 1e-7 + 1e-13 * abs(coordinates).max(initial=0.0)


def drift(derivatives: Any, before: Any, reach: Any) -> Any:
    """The largest relative change of a derivative: about the angle by which a sight has turned.

    `reach` is the length of each derivative's whole gradient, so that one which is nearly zero does not count.
    """
    return (abs(derivatives - before) / (abs(before) + reach + 1e-200)).max(initial=0.0)
