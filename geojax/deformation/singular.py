"""What a covariance that comes without its network says about its datum.

Each condition of a free network's datum is a null vector of the covariance: a motion, at the datum points only.
"""

import numpy as np
import scipy.linalg

from geojax.deformation.freedoms import motions_of, span, usual_families
from geojax.errors import InputError, listing

_MOST_FREEDOMS = 7
_NEGATIVE = 1e-3  # a correlation matrix's eigenvalue this far below zero is more than the rounding of its digits
_GAP = 100.0  # between the eigenvalues that may be rounded zeros and the next
_FAINT, _MISFIT = 0.02, 0.05  # of a null vector


def datum_of(coordinates: np.ndarray, covariance: np.ndarray, name: str) -> tuple[np.ndarray, tuple[str, ...], str]:
    """Of (p, 3) coordinates with NaN for what a point lacks: the mask of the fixed ones, the freedoms, and a doubt."""
    present = np.isfinite(coordinates)
    sigmas = np.sqrt(np.abs(covariance.diagonal()))
    varies = sigmas > 1e-7 * sigmas.max()
    units = np.where(varies, sigmas, sigmas.max() or 1.0)
    correlation = covariance / units / units[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{name}: the covariance is not symmetric; give the whole matrix")
    lowest, vectors = scipy.linalg.eigh(correlation, subset_by_index=[0, min(_MOST_FREEDOMS, len(units) - 1)])
    if lowest[0] < -_NEGATIVE:
        raise InputError(f"{name}: the covariance is not positive semidefinite; check its order and its units")
    fixed = np.zeros_like(present)
    fixed[present] = ~varies
    defect = int((lowest < max(1e-10, -10 * lowest[0])).sum())
    guess: tuple[str, ...] = ()
    for family in usual_families(coordinates):
        motions = span(motions_of(family, coordinates)[present.ravel()])
        count = motions.shape[1]
        if not fixed.sum() < count < len(lowest):
            continue
        could_be_zero = _GAP * np.abs(lowest[:count]).max() < lowest[count] and lowest[count - 1] < _NEGATIVE
        if count >= defect and could_be_zero and _are_motions(vectors[varies, :count], (motions.T * units).T[varies]):
            return fixed, family, ""
        if count == defect:
            guess = guess or family
    doubt = (
        f"the covariance is singular, but not as that of a free network. By its rank, these are taken as free: "
        f"{listing(guess)}. Check that, and name further freedoms with --freedom (freedom=)."
    )
    return fixed, guess, doubt if guess else ""


def _are_motions(null_vectors: np.ndarray, motions: np.ndarray) -> bool:
    """Whether the motions explain them, where they are not zero."""
    sizes = np.linalg.norm(null_vectors, axis=1)
    rows = sizes > _FAINT * sizes.max()
    basis = span(motions[rows])
    return bool(np.linalg.norm(null_vectors[rows] - basis @ (basis.T @ null_vectors[rows])) < _MISFIT)
