"""The probabilities that the tests work with, and the test of one observation when the sigmas' scale is not known."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from geojax.errors import InputError
from geojax.estimators.snooping import DataSnooping
from geojax.network.records import Conventions


@dataclass(frozen=True)
class Levels:
    """Baarda's choice by default.

    Attributes:
        significance: α of the test of a single observation, two-sided.
        power: with which that test finds the minimal detectable bias.
        confidence: of ellipses, and 1 - α of the tests of the whole network.
    """

    significance: float = 0.001
    power: float = 0.8
    confidence: float = 0.95

    def __post_init__(self) -> None:
        for name, probability in vars(self).items():
            if not (hasattr(probability, "__float__") and np.ndim(probability) == 0 and 0 < probability < 1):
                raise InputError(f"{name} is a probability between 0 and 1, not {probability}")
        if self.power <= self.significance:
            raise InputError(f"the power, {self.power}, must exceed the significance, {self.significance}")

    @property
    def critical(self) -> float:
        """The limit for |w|."""
        return critical_of(self.significance)

    @property
    def noncentrality(self) -> float:
        """δ: the mean of w under the minimal detectable bias."""
        return self.critical + float(ndtri(self.power))


def critical_of(significance: float) -> float:
    """The limit for |w| of a two-sided α."""
    return float(-ndtri(significance / 2))


def significance_of(critical: float) -> float:
    """The two-sided α of a limit for |w|."""
    return max(float(2 * ndtr(-critical)), 1e-300)


def chosen_levels(
    file: Conventions, estimator: object, significance: float | None, power: float | None, confidence: float | None
) -> Levels:
    """The user's choice, else the file's, else the default. Data snooping's critical value states the significance."""
    if isinstance(estimator, DataSnooping) and significance is None:
        significance = significance_of(estimator.critical)
    stated = {
        "significance": (significance, file.critical and significance_of(file.critical)),
        "power": (power, file.power),
        "confidence": (confidence, file.confidence),
    }
    chosen = {name: files if users is None else users for name, (users, files) in stated.items()}
    return Levels(**{name: level for name, level in chosen.items() if level is not None})


def studentised(w: np.ndarray, squares: float, dof: int) -> np.ndarray:
    """Each w over the sigma0 of all other rows: Student's t with f - 1 degrees of freedom. `squares` is vᵀPv."""
    if dof < 2:
        return np.full(len(w), np.nan)
    # Error-free values leave only rounding, whose pattern must not count as evidence.
    return w / np.sqrt(np.maximum(squares - w**2, 1e-12 * max(squares, dof)) / (dof - 1))
