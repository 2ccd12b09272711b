"""The procedures that can be studied: data snooping, any estimator, two tests of the network, and a user's own."""

import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from geojax.errors import InputError
from geojax.estimators.base import Estimator, description_of
from geojax.estimators.snooping import DataSnooping
from geojax.simulation.judging import TRACED, Judge, Stage, Steps, Trial, Verdict, largest, picked, with_inseparable
from geojax.simulation.model import Array, Model
from geojax.simulation.own_procedure import Procedure


class GlobalTest(eqx.Module):
    """The F test of sigma0² at a `confidence`. When it rejects, it suspects the observation with the largest |w|."""

    _short_name: ClassVar[str] = "global"
    confidence: float = 0.95

    def __check_init__(self) -> None:
        check_probability("confidence", self.confidence)


class NmaxTest(eqx.Module):
    """The test of the largest principal component. When it rejects, it suspects what weighs most in that component."""

    _short_name: ClassVar[str] = "nmax"
    confidence: float = 0.95

    def __check_init__(self) -> None:
        check_probability("confidence", self.confidence)


AnyProcedure = DataSnooping | Estimator | GlobalTest | NmaxTest | Procedure


def check_probability(name: str, value: Any) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise InputError(f"{name} is a probability between 0 and 1, not {value!r}")


def checked_procedures(given: Any) -> list[AnyProcedure]:
    """One procedure or several, as a list."""
    procedures = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    for procedure in procedures or [given]:
        if not isinstance(procedure, AnyProcedure):
            raise InputError(
                "the procedure must be an instance of DataSnooping, Estimator, GlobalTest, NmaxTest or Procedure, "
                f"such as DataSnooping() or Biber(), not {procedure!r}"
            )
    return procedures


def described(procedure: Any) -> dict[str, Any]:
    """The procedure's name and its numeric settings."""
    settings = description_of(procedure)
    return {key: float(value) if isinstance(value, float) else value for key, value in settings.items()}


# Procedures that test once and take nothing out: least squares, the F test and NMAX.


class _SingleTest(Judge):
    limit: Array

    def stages(self, model: Model) -> tuple[Stage, ...]:
        return (Stage(0, len(model.w_per_sigma), is_last=True),)


class EveryW(_SingleTest):
    """Least squares suspects every |w| beyond the limit."""

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        return self.from_w(model, trial.view(), stage.depth, TRACED)

    def from_w(self, model: Model, w: Array, depth: int, steps: Steps) -> Verdict:
        return Verdict(steps.with_inseparable(model, steps.xp.abs(w) > self.limit), steps.xp.ones(w.shape[1:], bool))


class SumOfSquares(_SingleTest):
    """The F test, with the limit for vᵀPv."""

    is_local = False

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        worst, rejects = largest(jnp.abs(trial.view())), trial.squares(model) > self.limit
        is_elsewhere, is_suspect = None, rejects & (jnp.arange(len(model.w_per_sigma)) == worst)
        if trial.samples.elsewhere is not None:
            is_elsewhere = rejects & (picked(trial.samples.elsewhere, trial.sample) > jnp.abs(trial.view(worst)))
            is_suspect &= ~is_elsewhere
        return Verdict(with_inseparable(model, is_suspect), jnp.array(True), is_elsewhere=is_elsewhere)


class LargestComponent(_SingleTest):
    """NMAX."""

    needs_whole = True

    coefficients: Array  # (n, f)
    pointed_to: Array  # (f, n) each component's suspects

    def response(self, model: Model) -> Array:
        return self.coefficients

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        sizes = jnp.abs(trial.view())
        worst = largest(sizes)
        suspects = picked(self.pointed_to, worst) & (picked(sizes, worst) > self.limit)
        return Verdict(with_inseparable(model, suspects), jnp.array(True))
