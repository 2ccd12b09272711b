"""What a gross error that the test just misses does to a quantity."""

from typing import Any

import jax
import jax.numpy as jnp

from geojax.quality.rectangles import NO_EFFECT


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
