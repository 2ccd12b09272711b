"""A linear model l + v = A x, from its design matrix A and the covariance Q of l."""

from typing import Any

import numpy as np

from geojax.errors import InputError
from geojax.network.additions import Origin, add_observations
from geojax.network.covariance import LARGEST_BLOCK, checked_correlation
from geojax.network.points import LARGEST_MAGNITUDE, check_intact
from geojax.network.records import Records
from geojax.observations.linear import linear_type

_NARROWEST = 8  # coefficients of a row


def add_linear_model(records: Records, design: Any, covariance: Any, value: Any) -> None:
    """Fill empty records with the model. The arguments are those of `Network.from_matrices`."""
    import scipy.sparse

    matrix = _checked_design(design)
    count, size = matrix.shape
    if scipy.sparse.issparse(covariance):
        is_diagonal = covariance.shape == (count, count) and np.array_equal(*covariance.nonzero())
        if not is_diagonal and count > LARGEST_BLOCK:
            raise InputError(f"a covariance matrix that is not diagonal may have {LARGEST_BLOCK:,} rows, not {count:,}")
        covariance = covariance.diagonal() if is_diagonal else covariance.toarray()
    covariance = _numbers("the covariance", covariance)
    if covariance.shape not in ((), (count,), (count, count)):
        raise InputError(
            f"the covariance has shape {covariance.shape}, but the design matrix has {count} rows: give a matrix of "
            f"shape {(count, count)}, or its diagonal"
        )
    variance = covariance.diagonal() if covariance.ndim == 2 else np.broadcast_to(covariance, count)
    if (wrong := np.flatnonzero(~(variance > 0))).size:
        raise InputError(f"the variance of row {wrong[0]} is {variance[wrong[0]]}, but must be positive")
    if value is not None and (value := _numbers("the value", value)).shape not in ((count,), (count, 1)):
        raise InputError(f"the value has shape {value.shape}, but the design matrix has {count} rows")

    # The last name stands for no unknown: it fills the rows up to one of a few widths, each of which is compiled once.
    names = np.array([*(f"x{column}" for column in range(size)), 0.0], object)
    for name in names[:-1]:
        records.parameters[records.parameter_number(name)].value = 0.0
    lengths = np.diff(matrix.indptr)
    widths = np.minimum(2 ** np.ceil(np.log2(np.maximum(lengths, _NARROWEST))).astype(int), lengths.max())
    for width in np.unique(widths).tolist():
        rows = np.flatnonzero(widths == width)
        own, is_entry = matrix[rows], np.arange(width) < lengths[rows, None]
        columns, coefficients = np.full(is_entry.shape, size), np.zeros(is_entry.shape)
        columns[is_entry], coefficients[is_entry] = own.indices, own.data
        arguments = {f"x{position}": names[column] for position, column in enumerate(columns.T)}
        arguments["coefficients"] = coefficients
        values, sigma = None if value is None else value[rows], np.sqrt(variance[rows])
        add_observations(
            records, linear_type(width), (), values, sigma, None, True, arguments, Origin(rows=rows[:, None])
        )
    records.row_count = count
    if covariance.ndim == 2 and np.count_nonzero(covariance) > count:
        records.correlations.append(checked_correlation(np.arange(count)[None], covariance))


def _checked_design(design: Any) -> Any:
    """As sparse rows. A column of zeros keeps one of them, so that it stays an unknown and is reported as open."""
    import scipy.sparse

    given = design if scipy.sparse.issparse(design) else _numbers("the design matrix", design)
    if given.ndim != 2 or not min(given.shape):
        raise InputError(f"the design matrix has shape {given.shape}, not (observations, unknowns)")
    matrix = scipy.sparse.coo_array(given)
    entries, empty = _numbers("the design matrix", matrix.data), np.setdiff1d(np.arange(given.shape[1]), matrix.col)
    places = np.r_[matrix.row, np.arange(len(empty)) % given.shape[0]], np.r_[matrix.col, empty]
    return scipy.sparse.csr_array((np.r_[entries, np.zeros(len(empty))], places), shape=given.shape)


def _numbers(name: str, given: Any) -> np.ndarray:
    check_intact(name, given, needs_all_digits=name == "the value")
    try:
        array = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers") from None
    if not (np.abs(array) < LARGEST_MAGNITUDE).all():
        raise InputError(f"{name} has an entry that is not a finite number below {LARGEST_MAGNITUDE:g}")
    return array
