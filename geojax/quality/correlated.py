"""The correlation matrix R of a problem's rows, which are counted in their own sigmas."""

import numpy as np
import scipy.sparse

from geojax.solver.weighting import Weighting


def correlation_times(weighting: Weighting, values: np.ndarray) -> np.ndarray:
    """R times (n,) or (n, k) values."""
    product = values.reshape(len(values), -1).copy()
    for block in weighting.blocks:
        product[block.rows] = block.covariance @ product[block.rows]
    return product.reshape(values.shape)


def variances_of(weighting: Weighting, functions: scipy.sparse.csr_array) -> np.ndarray:
    """diag(B R Bᵀ) for (k, n) linear functions B of the rows."""
    variances = (functions**2).sum(axis=1)
    for block in weighting.blocks:
        count, width = block.rows.shape
        off_diagonal = (block.covariance - np.eye(width), np.arange(count), np.arange(count + 1))
        part = functions[:, block.rows.ravel()]
        variances += (part @ scipy.sparse.bsr_array(off_diagonal).tocsr()).multiply(part).sum(axis=1)
    return variances
