"""A design problem: what is minimised, under which wishes, and how two plans compare."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import InputError
from geojax.planning.candidates import Candidates, Choice, Stations
from geojax.planning.forecast import Forecast
from geojax.planning.wishes import Wish, called
from geojax.progress import announce
from geojax.sensitivity.estimates import Estimates
from geojax.solver.kernels import compiled

ROUNDING = 1e-10  # a figure this close to its limit meets it
_HUGE = 1e100  # stands for an objective with no bound, so that plans still compare
_PRIORITY = {"budget": 1e3, "sight": 1e3}  # where not all wishes can be met, these are the last to give way


@dataclass(frozen=True)
class Trial:
    """A whole-number plan with its figures."""

    choice: Choice
    goal: float
    excess: np.ndarray  # of each wish; positive where it is not met
    violation: float  # infinite if something is undetermined

    def beats(self, other: "Trial") -> bool:
        """Whether it comes clearly closer to the wishes, or as close with a better goal."""
        if self.violation < other.violation and (self.violation == 0 or self.violation < other.violation - 1e-4):
            return True
        return self.violation <= other.violation < np.inf and self.goal < other.goal - 1e-9 * abs(other.goal)


class Task:
    """The goal is the cost, unless there is an `objective`."""

    def __init__(
        self,
        forecast: Forecast,
        candidates: Candidates,
        stations: Stations,
        wishes: list[Wish],
        objective: Callable | None,
    ) -> None:
        self.forecast, self.candidates, self.stations = forecast, candidates, stations
        self.wishes, self.objective, self.trials = wishes, objective, 0
        priorities = [np.full(len(wish.limits), _PRIORITY.get(wish.kind, 1.0)) for wish in wishes]
        self.priority = np.concatenate([np.zeros(0), *priorities])
        self._judge = compiled(self.judge)

    def goal(self, estimates: Estimates, choice: Choice) -> jax.Array:
        if self.objective is None:
            return self.candidates.cost @ choice.repeats
        value = called("the objective", self.objective, estimates)
        if value.size != 1:
            raise InputError(f"the objective must return one number, not shape {value.shape}")
        return value.reshape(())

    def judge(self, choice: Choice, charged: jax.Array | None = None) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The goal, each wish's excess, and whether all is determined. `charged` replaces the repeats in the cost."""
        estimates, billed = self.forecast(choice), choice if charged is None else choice._replace(repeats=charged)
        excess = [
            wish.excess(wish.figures(estimates, billed if wish.kind == "budget" else choice)) for wish in self.wishes
        ]
        return self.goal(estimates, billed), jnp.concatenate([jnp.zeros(0), *excess]), estimates.converged

    def trial(self, repeats: np.ndarray, offsets: np.ndarray | None = None) -> Trial:
        """Judge a plan. Without `offsets`, the stations stay where they are."""
        self.trials += 1
        if self.trials % 50 == 0:
            announce(f"rounding the plan: {self.trials:,} tried")
        choice = Choice(np.asarray(repeats, float), np.zeros(self.stations.slots.shape) if offsets is None else offsets)
        goal, excess, is_determined = map(np.asarray, self._judge(choice))
        is_valid = is_determined and not np.isnan(goal + excess.sum())
        goal = goal.clip(-_HUGE, _HUGE)
        return Trial(choice, float(goal), excess, float(self.violation(excess)) if is_valid else np.inf)

    def violation(self, excess: np.ndarray) -> np.ndarray:
        """How far (..., wishes) excesses are from meeting all wishes."""
        return np.where(excess > ROUNDING, excess, 0.0) @ self.priority
