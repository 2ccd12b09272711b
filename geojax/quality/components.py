"""The principal components of the residuals: f independent standard normal values, linear in the errors.

Qvv = U Λ Uᵀ is not decomposed itself. An orthonormal basis of the conditions is turned onto its axes instead, so the
components stay independent and of unit variance however unequal the sigmas are.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from geojax.errors import InputError
from geojax.quality.naming_order import in_naming_order
from geojax.solver.cofactors import Cofactors
from geojax.solver.problem import Problem
from geojax.units import ANGLE, CC, LENGTH, MM

DEFAULT_SIZE = 1000  # used observations up to which the components are computed unasked
LARGEST_SIZE = 7000  # a handful of dense matrices of this order fill 2 GB

_UNITS = {ANGLE: CC, LENGTH: MM}
_EQUAL_EIGENVALUES = 1e-6
_EQUAL_PIVOTS = 1e-3  # wide, so that the noise in the coordinates of a symmetric network does not decide
_WIDEST_SQUARED_SPREAD = 300.0  # of the sigmas; beyond it, squaring the matrix would cost too many digits


@dataclass(frozen=True)
class Components:
    """f components of n rows. Rows are the problem's, each counted in its own sigma.

    Attributes:
        coefficients: G, shape (n, f). The components are Gᵀ e for observation errors e in sigmas, so an error of ∇
            sigmas in row i moves them by ∇ G[i]. With the rows' correlation matrix R, Gᵀ R G = I and G Gᵀ = P Qvv P.
            Divide row i by `problem.sigma[i]` for G per metre or radian.
        eigenvalues: (f,) of Qvv, rising, with angles in cc and lengths in mm.
    """

    coefficients: np.ndarray
    eigenvalues: np.ndarray

    def of(self, residual: np.ndarray) -> np.ndarray:
        """The (f,) components from (n,) residuals in sigmas. Those of any estimator give the same."""
        return -residual @ self.coefficients


def principal_components(cofactors: Cofactors) -> Components:
    """The components under the weights of `cofactors`. It takes O(n³) time and O(n²) memory.

    Where eigenvalues repeat, the basis is a local one, and does not depend on the order of the observations.
    """
    normal = cofactors.normal
    problem, weighting = normal.problem, normal.weighting
    count, rank = len(problem.rows), problem.size - normal.nullity
    if count > LARGEST_SIZE:
        raise InputError(
            f"principal components need dense matrices, which limits NMAX to {LARGEST_SIZE:,} observations; this "
            f"network has {count:,}. Leave the test out, or test a part of the network"
        )
    if count == rank:
        return Components(np.zeros((count, 0)), np.zeros(0))
    basis = _complement(weighting.whiten(normal.at.design.toarray()), rank)
    if len(problem.exact):  # a constraint is a term of the conditions that has no error
        basis[problem.exact] = 0.0
        basis = np.linalg.qr(basis)[0]
    coefficients, axes = basis.copy(), basis
    for block, root in zip(weighting.blocks, weighting.roots, strict=True):
        coefficients[block.rows] = root.mT @ basis[block.rows]
        axes[block.rows] = np.linalg.solve(root, basis[block.rows])
    order = in_naming_order(problem, np.arange(count))
    sigmas = problem.sigma / _units(problem)
    axes = (axes * sigmas[:, None])[order]
    eigenvalues, turn = _eigenpairs(axes, sigmas.max() / sigmas.min())
    is_apart = np.diff(eigenvalues) > _EQUAL_EIGENVALUES * eigenvalues[1:] + 1e-24 * eigenvalues[-1]
    for equal in np.split(np.arange(len(eigenvalues)), np.flatnonzero(is_apart) + 1):
        if len(equal) > 1:
            turn[:, equal] = turn[:, equal] @ _local_turn(axes @ turn[:, equal])
    coefficients = coefficients @ turn
    sizes = np.abs(coefficients[order])
    leading = order[np.argmax(sizes >= (1 - _EQUAL_PIVOTS) * sizes.max(axis=0), axis=0)]
    return Components(coefficients * np.sign(coefficients[leading, np.arange(len(leading))]), eigenvalues)


def _units(problem: Problem) -> np.ndarray:
    """Each row's: cc, mm, and for any other quantity its median sigma, so that the user's unit does not matter."""
    units = np.empty(len(problem.rows))
    for quantity in {part.batch.kind.quantity for part in problem.parts}:
        rows = np.r_[tuple(part.span for part in problem.parts if part.batch.kind.quantity == quantity)]
        units[rows] = _UNITS.get(quantity) or np.median(problem.sigma[rows])
    return units


def _complement(design: np.ndarray, rank: int) -> np.ndarray:
    """An orthonormal basis of what is at right angles to the columns."""
    if not rank:
        return np.eye(len(design))
    # Heavy rows first keep Householder's method accurate under very unequal weights.
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    order = np.argsort(-np.abs(design).max(axis=1))
    (reflectors, scales), *_ = scipy.linalg.qr(design[order], mode="raw", pivoting=rank < design.shape[1])
    last = np.eye(len(design), len(design) - rank, -rank, order="F")
    work = 64 * len(design)
    basis = scipy.linalg.lapack.dormqr("L", "N", reflectors[:, :rank], scales[:rank], last, work, overwrite_c=True)[0]
    return basis[np.argsort(order)]


def _eigenpairs(axes: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Those of axesᵀ axes, rising."""
    if spread <= _WIDEST_SQUARED_SPREAD:
        square = axes.T @ axes
        if np.allclose(square, square[0, 0] * (unit := np.eye(len(square))), rtol=0, atol=1e-12 * square[0, 0]):
            return np.full(len(square), square[0, 0]), unit  # as when all sigmas are equal
        return np.linalg.eigh(square)
    _, values, directions = np.linalg.svd(axes, full_matrices=False)
    return values[::-1] ** 2, directions[::-1].T.copy()


def _local_turn(vectors: np.ndarray) -> np.ndarray:
    """The rotation of an eigenspace's basis into the pivoted Cholesky factor of its projector; first rows win ties."""
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    reached = vectors[np.einsum("ij,ij->i", vectors, vectors) > 1e-12]
    projector, width = reached @ reached.T, vectors.shape[1]
    left, factor, pivots = projector.diagonal().copy(), np.zeros((width, len(reached))), []
    for step in range(width):
        pivot = int(np.argmax(left >= (1 - _EQUAL_PIVOTS) * left.max()))
        factor[step] = (projector[pivot] - factor[:step, pivot] @ factor[:step]) / np.sqrt(max(left[pivot], 1e-30))
        left = np.maximum(left - factor[step] ** 2, 0.0)
        pivots.append(pivot)
    return np.linalg.qr(reached[pivots].T)[0]
