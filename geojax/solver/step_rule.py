"""When a Gauss-Newton step is accepted, and when it is small. Both back ends follow these rules."""

from typing import Any

HALVINGS = 30


def is_acceptable(value: Any, promised: Any, reached: Any, slack: Any) -> Any:
    """Whether the loss fell by a quarter of what the linearisation promised, up to the `slack` of rounding error.

    Asking for so much halves the steps that overshoot, which would otherwise swing to and fro around a gross error.
    """
    return reached <= value - (value - promised) / 4 + slack + 1e-14 * abs(value)


def step_tolerance(misfit: Any, noise: Any) -> Any:
    """The length in sigmas below which a step ends the iteration.

    Args:
        misfit: the length of the residuals in sigmas, or of psi. Beyond 100 the loss resolves ever less.
        noise: the length of their rounding error.
    """
    return 1e-5 + 1e-7 * misfit + noise
