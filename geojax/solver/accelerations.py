"""What makes a large network's iteration quicker, by saving factorisations. None of it changes the solution."""

import numpy as np

from geojax.solver.cofactors import Cofactors, cofactors_at
from geojax.solver.datum import Undetermined
from geojax.solver.normal import NormalEquations
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.weighting import Weighting

_LARGE = 2000  # unknowns from which a factorisation costs several solves
_REUSABLE_DRIFT = 1e-2  # an old factor then still gains two digits in each step
_NEGLIGIBLE_DRIFT = 1e-8  # below the digits that a cofactor is printed or tested with


def is_large(problem: Problem) -> bool:
    """Whether it pays to trade factorisations for solves."""
    return problem.size > _LARGE


class FactorReuse:
    """The chord method, or simplified Gauss-Newton: an earlier N serves while the geometry hardly changes.

    The usual case: from good starting values, a large network is factorised once for its steps and once for its
    statistics. It owns the factor, and lets go of it before the next one takes as much memory again.
    """

    def __init__(self, problem: Problem, cofactors: Cofactors | None) -> None:
        self._problem, self._cofactors = problem, cofactors

    def near(self, at: Linearisation, is_fast: bool) -> Cofactors:
        """Those of this linearisation, or of one that is as good for a step while the convergence `is_fast`."""
        if self._cofactors is None or not self._serves(self._cofactors.normal, at, is_fast):
            return self._renewed(at)
        return self._cofactors

    def exactly(self, at: Linearisation) -> Cofactors:
        """Those of this very linearisation."""
        if self._cofactors is None or self._cofactors.normal.at.design is not at.design:
            return self._renewed(at)
        return self._cofactors

    def final(self, at: Linearisation, exact: bool) -> Cofactors:
        """The solution's cofactors; with `exact`, those of its own linearisation."""
        assert self._cofactors is not None
        if not exact or at.drift_from(self._cofactors.normal.at) <= _NEGLIGIBLE_DRIFT:
            return self._cofactors
        cofactors = self._renewed(at)
        if cofactors.datum.undetermined:
            raise Undetermined(cofactors.datum.undetermined)
        return cofactors

    def _renewed(self, at: Linearisation) -> Cofactors:
        may_be_free = self._cofactors is None or self._cofactors.normal.nullity > 0
        self._cofactors = None
        self._cofactors = cofactors_at(self._problem, at, may_be_free)
        return self._cofactors

    def _serves(self, normal: NormalEquations, at: Linearisation, is_fast: bool) -> bool:
        if normal.at.design is at.design:
            return True
        # With the constraints of an earlier linearisation, the steps would end in another place.
        may_serve = is_large(self._problem) and is_fast and not normal.modes and not len(self._problem.exact)
        return may_serve and at.drift_from(normal.at) < _REUSABLE_DRIFT


class ConjugateGradients:
    """The directions of a robust fit, by Polak and Ribière, with an earlier AᵀWA as the preconditioner.

    The case: a few of very many weights change from step to step, so one factor serves for many steps. A small
    network is factorised for every step, and its direction is just -(AᵀWA)⁻¹g.
    """

    def __init__(self) -> None:
        self._reweighted: NormalEquations | None = None
        self._gradient = self._solved = self._solved_before = self._direction = np.zeros(0)

    def restart(self, normal: NormalEquations) -> None:
        """Begin on a new linearisation, whose `normal` has the given weights."""
        self._normal, self._is_large = normal, is_large(normal.problem)
        self._sizes: list[float] = []
        if len(normal.problem.exact):  # an earlier factor's directions would not keep the constraints
            self._reweighted = None

    def receive(self, gradient: np.ndarray) -> float:
        """Take the next (columns,) gradient, and return its size under the preconditioner."""
        self._gradient, self._solved = gradient, (self._reweighted or self._normal).solve(gradient)
        return self._size(self._solved)

    def size_near(self, target: float) -> float:
        """The gradient's size under the given weights. That costs a solve, which is saved far from the `target`."""
        size = self._size(self._solved)
        if self._reweighted is None or (self._is_large and size > 10 * target):
            return size
        return self._size(self._normal.solve(self._gradient))

    @property
    def needs_factor(self) -> bool:
        """Whether a factor is cheap, or the last three steps have not shrunk the gradient to 0.3."""
        return not self._is_large or (len(self._sizes) >= 4 and self._size(self._solved) > 0.3 * self._sizes[-3])

    @property
    def steps_per_factor(self) -> int:
        """How many steps of conjugate gradients cost as much as one with a factor of its own."""
        return 8 if self._is_large else 1

    @property
    def is_fresh(self) -> bool:
        """Whether the last direction was the first since a factorisation or a restart."""
        return len(self._sizes) == 1

    def factorise(self, at: Linearisation, weighting: Weighting) -> None:
        self._reweighted = None  # before the next factor takes its memory
        self._reweighted = NormalEquations(self._normal.problem, at, weighting)
        self._solved, self._sizes = self._reweighted.solve(self._gradient), []

    def direction(self) -> np.ndarray:
        """d = -M⁻¹g + β d, with β = max(0, gᵀ(M⁻¹g - M⁻¹g₀) / g₀ᵀM⁻¹g₀) for the gradient g₀ before."""
        gradient, size = self._gradient, self._size(self._solved)
        if self._sizes:
            beta = max(0.0, float(size**2 - gradient @ self._solved_before) / self._sizes[-1] ** 2)
            self._direction = beta * self._direction - self._solved
        if not self._sizes or gradient @ self._direction >= 0:
            self._direction = -self._solved
        self._solved_before = self._solved
        self._sizes.append(size)
        return self._direction

    def _size(self, solved: np.ndarray) -> float:
        return float(np.sqrt(max(self._gradient @ solved, 0.0)))
