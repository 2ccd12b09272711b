"""A robust estimator in the residual engine: its fit, and then its suspects."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from geojax.errors import InputError
from geojax.estimators.losses import Biber
from geojax.quality.readmission import LIMIT
from geojax.simulation.judging import Judge, Stage, Trial, Verdict, deepening, in_sigmas, with_twins
from geojax.simulation.model import Array, Model
from geojax.simulation.readmission import stay_out
from geojax.simulation.reweighting import residuals, reweight
from geojax.simulation.shifting import Shifted, shift
from geojax.solver.dense.loss import DenseLoss
from geojax.solver.loss import Loss
from geojax.solver.weighting import Weighting

_FIRST_STEPS, _MOST_STEPS = 80, 4000  # of reweighting


class Robust(Judge):
    """`bounds` are the (n,) limits of the w: the estimator's own, BIBER's for the start of one that lets go, or None."""

    loss: DenseLoss
    bounds: Array | None

    def stages(self, model: Model) -> tuple[Stage, ...]:
        bounds = np.full(len(model.spread), LIMIT) if self.bounds is None else np.asarray(self.bounds)
        # A loss that lets go of residuals sets many more aside than least squares would.
        expected = 2 * ndtr(-bounds * (1.0 if self.loss.has_limit else 0.7)).sum()
        stages = deepening(model, float(expected))
        if self.loss.names_suspects or stages[-1].depth >= len(model.spread):
            return stages
        return (*stages[:-1], deepening(model._replace(dof=np.array(len(model.spread))), float(expected))[-1])

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        w, estimator = trial.view, self.loss.estimator
        share = jnp.where(model.share > 0, model.share, 1)
        fit = Shifted(w, jnp.zeros_like(w), jnp.array(True))
        if self.bounds is not None:
            fit = shift(model, w, jnp.asarray(self.bounds), stage.depth)
        if self.loss.has_limit:
            equivalent = fit.w * jnp.sqrt(share) + fit.shifts / jnp.sqrt(share)
        else:

            def weight_of(residual: jax.Array) -> jax.Array:
                weights = jnp.where(model.share > 0, jax.vmap(estimator.weight)(residual, share), 0).astype(w.dtype)
                return weights / jnp.maximum(self.loss.scale, weights.max())

            fit = reweight(model, fit, weight_of, _MOST_STEPS if stage.is_last else _FIRST_STEPS)
            equivalent = residuals(model, fit)
        if self.loss.names_suspects:
            suspects = (jax.vmap(estimator.suspects)(equivalent, share) > 0) & (model.share > 0)
            has_room = jnp.array(True)
        else:
            suspects, has_room = stay_out(model, w, trial.squares(model), equivalent, stage.depth)
        return Verdict(with_twins(model, suspects), fit.is_settled & has_room, -in_sigmas(model, fit.shifts))


def robust_judge(loss: DenseLoss, model: Model) -> Robust:
    """Bind a loss to a model."""
    share = np.asarray(model.share)
    checked = share > 0
    bound = Loss(loss.estimator, Weighting(np.ones(len(share)), []), share)
    if bound.limit is not None:
        return Robust(loss, bound.limit / np.sqrt(np.where(checked, share, 1.0)))
    if model.noise_correlation is not None and not loss.is_smooth:
        raise InputError(
            f"the loss {type(loss.estimator).__name__} has a kink at zero, which the residual engine cannot combine "
            "with correlated observations: use nonlinear=True, or --nonlinear"
        )
    return Robust(loss, np.where(checked, Biber().c, np.inf) if loss.lets_go else None)
