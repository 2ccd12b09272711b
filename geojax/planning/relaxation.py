"""The plan with fractional repeats: Adam on an augmented Lagrangian."""

import jax
import jax.numpy as jnp
import numpy as np

from geojax.planning.candidates import Choice
from geojax.planning.task import Task
from geojax.solver.dense.compiling import compiled

_FEWEST = 1e-2  # repeats; from here a candidate can still come back
_FIRST_STIFFNESS, _LAST_STIFFNESS = 5.0, 500.0
_MULTIPLIER_RATE = 0.03  # of the stiffness


class Relaxation:
    """One compiled descent, for any bounds. `scale` is a change of the objective that matters."""

    def __init__(self, task: Task, scale: float, steps: int) -> None:
        self._task, self._scale, self._steps = task, scale, steps
        self._descend = compiled(self._descent)

    def __call__(self, start: Choice, least: np.ndarray, most: np.ndarray, exponent: float = 1.0) -> Choice:
        """Descend from a start.

        A fraction of one repeat is cheap, so the best fractional plan has many that no whole plan can follow. With an
        `exponent` below 1, a fraction n comes to cost n to that power, which drives it to 0 or to 1.
        """
        bounds = np.log(np.maximum(least, np.minimum(_FEWEST, most + 1e-9))), np.log(most + 1e-9)
        reach = self._task.stations.reach[:, None]
        first = np.clip(np.log(np.maximum(start.repeats, _FEWEST)), *bounds), start.offsets / reach
        logarithms, shares = map(np.asarray, self._descend(first, bounds, exponent))
        # Stations are set out to the millimetre, and towards where they were.
        return Choice(np.clip(np.exp(logarithms), least, most), np.trunc(shares * reach * 1000) / 1000 + 0.0)

    def _descent(self, start: tuple, bounds: tuple, last_exponent: jax.Array) -> tuple:
        import optax

        task = self._task
        # Gradients by the logarithm of a small count are tiny, yet tell where it should go.
        adam = optax.adam(optax.cosine_decay_schedule(0.2, self._steps, alpha=0.01), b1=0.8, b2=0.98, eps=1e-14)

        def lagrangian(variables: tuple, multipliers: jax.Array, stiffness: jax.Array, exponent: jax.Array) -> tuple:
            logarithms, shares = variables
            charged = jnp.exp(jnp.where(logarithms < 0, exponent, 1.0) * logarithms)
            goal, excess, _ = task.judge(Choice(jnp.exp(logarithms), shares * task.stations.reach[:, None]), charged)
            goal = jnp.log(goal + 1e-300) if task.objective is None else goal / self._scale
            return goal + (jax.nn.relu(multipliers + stiffness * excess) ** 2).sum() / (2 * stiffness), excess

        def step(carry: tuple, progress: jax.Array) -> tuple[tuple, None]:
            variables, multipliers, memory = carry
            exponent = 1 + (last_exponent - 1) * jnp.clip((progress - 0.4) / 0.3, 0, 1)
            stiffness = _FIRST_STIFFNESS * (_LAST_STIFFNESS / _FIRST_STIFFNESS) ** progress
            gradient, excess = jax.grad(lagrangian, has_aux=True)(variables, multipliers, stiffness, exponent)
            gradient = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0.0), gradient)
            updates, memory = adam.update(gradient, memory)
            logarithms, shares = optax.apply_updates(variables, (updates[0], updates[1] / 4))
            shares /= jnp.maximum(1.0, jnp.linalg.norm(shares, axis=1, keepdims=True))
            multipliers = jax.nn.relu(multipliers + _MULTIPLIER_RATE * stiffness * jnp.nan_to_num(excess).clip(-1, 1))
            return ((jnp.clip(logarithms, *bounds), shares), multipliers, memory), None

        first = (start, jnp.zeros(len(task.priority)), adam.init(start))
        return jax.lax.scan(step, first, jnp.linspace(0, 1, self._steps))[0][0]
