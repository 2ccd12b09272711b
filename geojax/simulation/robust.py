"""A robust estimator in the residual engine: its fit, and then its suspects."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from geojax.errors import InputError
from geojax.estimators.losses import Biber
from geojax.quality.readmission import LIMIT
from geojax.simulation.elimination import Elimination
from geojax.simulation.judging import (
    Judge,
    Stage,
    Trial,
    Verdict,
    by_precision,
    deepening,
    in_sigmas,
    picked,
    with_inseparable,
)
from geojax.simulation.model import Array, Model
from geojax.simulation.readmission import stay_out
from geojax.simulation.reweighting import residuals, reweight
from geojax.simulation.shifting import Shifted, shift
from geojax.solver.loss import Loss, LossTraits
from geojax.solver.weighting import Weighting

_FIRST_STEPS, _MOST_STEPS = 50, 4000  # of reweighting
_MULTIPLES = np.outer([-1, 1], [*np.linspace(0, 1 - 1e-9, 11), *(1 + np.geomspace(1e-9, 1e6, 16))]).ravel()


class Robust(Judge):
    """An estimator bound to a model."""

    loss: LossTraits
    bounds: Array | None  # (n,) of the w: the estimator's own, or BIBER's for the start of a redescending one
    is_lone: Array | None  # (n,) whether a row is separable; None unless the suspects are just the shifted rows

    def stages(self, model: Model) -> tuple[Stage, ...]:
        count = len(model.w_per_sigma)
        # Reweighting sets more residuals aside than least squares would, and they need not be independent.
        bounds = np.asarray(self.bounds) if self.loss.has_limit else np.full(count, 0.7 * LIMIT)
        most = int(model.dof) if self.is_lone is not None else count
        stages = deepening(model, float(2 * ndtr(-bounds).sum()), most, quick=self.is_lone is not None)
        if self.loss.has_limit:
            return stages
        # A few reweightings take far more steps than the rest, and get a batch of their own.
        first = stages[0]._replace(is_last=False, is_rare=False)
        return first, first._replace(entries=4 * first.entries, is_last=True), *stages[1:]

    @property
    def effort(self) -> int:
        return 1 if self.loss.has_limit else 20

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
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
        if self.loss.names_suspects:
            suspects = (jax.vmap(estimator.suspects)(equivalent, redundancy) > 0) & (model.redundancy > 0)
            has_room = jnp.array(True)
        else:
            suspects, has_room = stay_out(model, w, trial.squares(model), equivalent, stage.depth)
        return Verdict(with_inseparable(model, suspects), fit.is_settled & has_room, -in_sigmas(model, fit.shifts))

    def _quickly(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        """It gives up at an inseparable row, and where a shifted row would have to be released.

        A guess needs no check of its own: shifts of the right signs that leave every w in bounds are the minimum.
        """
        assert self.bounds is not None and self.is_lone is not None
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


def robust_judge(loss: LossTraits, model: Model) -> Robust:
    """Bind a loss to a model."""
    redundancy = np.asarray(model.redundancy)
    checked = redundancy > 0
    bound = Loss(loss.estimator, Weighting(np.ones(len(redundancy)), []), redundancy)
    if bound.limit is not None:
        representative = (
            np.arange(len(redundancy)) if model.representative is None else np.asarray(model.representative)
        )
        is_lone = np.bincount(representative)[representative] == 1 if _suspects_the_shifted(bound, checked) else None
        return Robust(loss, bound.limit / np.sqrt(np.where(checked, redundancy, 1.0)), is_lone)
    if model.noise_correlation is not None and not loss.is_smooth:
        raise InputError(
            f"the loss {type(loss.estimator).__name__} has a kink at zero, which the residual engine cannot combine "
            "with correlated observations: use nonlinear=True, or --nonlinear"
        )
    return Robust(loss, np.where(checked, Biber().c, np.inf) if loss.is_redescending else None, None)


def _suspects_the_shifted(loss: Loss, checked: np.ndarray) -> bool:
    """Whether the estimator suspects exactly what is beyond its limit, as far as probing shows."""
    assert loss.limit is not None
    for multiple in _MULTIPLES:
        suspects = loss.own_suspects(multiple * np.where(checked, loss.limit, 0.0))
        if suspects is None or (suspects != (checked & (abs(multiple) > 1))).any():
            return False
    return True
