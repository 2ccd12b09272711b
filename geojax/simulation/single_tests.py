"""Procedures that test once and take nothing out: least squares, the F test and NMAX."""

import jax.numpy as jnp

from geojax.simulation.judging import Judge, Stage, Trial, Verdict, largest, picked, with_inseparable
from geojax.simulation.model import Array, Model


class _SingleTest(Judge):
    limit: Array

    def stages(self, model: Model) -> tuple[Stage, ...]:
        return (Stage(0, len(model.w_per_sigma), is_last=True),)


class EveryW(_SingleTest):
    """Least squares suspects every |w| beyond the limit."""

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        return Verdict(with_inseparable(model, jnp.abs(trial.view()) > self.limit), jnp.array(True))


class SumOfSquares(_SingleTest):
    """The F test, with the limit for vᵀPv."""

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        is_worst = jnp.arange(len(model.w_per_sigma)) == largest(jnp.abs(trial.view()))
        return Verdict(with_inseparable(model, is_worst & (trial.squares(model) > self.limit)), jnp.array(True))


class LargestComponent(_SingleTest):
    """NMAX."""

    coefficients: Array  # (n, f)
    pointed_to: Array  # (f, n) each component's suspects

    def response(self, model: Model) -> Array:
        return self.coefficients

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        sizes = jnp.abs(trial.view())
        worst = largest(sizes)
        suspects = picked(self.pointed_to, worst) & (picked(sizes, worst) > self.limit)
        return Verdict(with_inseparable(model, suspects), jnp.array(True))
