"""Gives the unknowns their names back: the tables of points and parameters."""

import numpy as np

from geojax.adjustment.fitting import Fit, known_coordinates
from geojax.geodesy.ellipses import ellipses, ellipsoids
from geojax.geodesy.frame import AXES, COMPASS
from geojax.quality.assessment import Assessment
from geojax.quality.precision import point_cofactors
from geojax.results.columns import Columns


def point_table(fit: Fit, assessment: Assessment | None, scale: float) -> Columns:
    """Fixed and estimated coordinates. `scale` multiplies the sigmas; those of fixed coordinates are 0."""
    problem, points = fit.solution.problem, fit.snapshot.points
    known = known_coordinates(problem)
    coordinates = np.where(known, problem.layout.coordinates(fit.solution.at.state), np.nan)
    covariance = np.full((len(known), 3, 3), np.nan)
    if assessment is not None:
        covariance = np.where(known[:, :, None] & known[:, None, :], point_cofactors(assessment.cofactors), np.nan)
        covariance *= scale**2
    sigmas = np.sqrt(np.maximum(np.einsum("pii->pi", covariance), 0.0))
    table: Columns = {"id": np.array(points.ids, object)}
    table |= dict(zip(AXES, coordinates.T, strict=True))
    for name, letter in zip("xy", fit.snapshot.conventions.axes or "", strict=False):
        axis, sign = COMPASS[letter]
        table[name] = sign * coordinates[:, axis]
    table |= {f"sigma_{axis}": sigma for axis, sigma in zip(AXES, sigmas.T, strict=True)}
    ellipse = np.where(points.fixed[:, :1], np.nan, ellipses(covariance[:, :2, :2]))
    table |= ellipse_columns("ellipse", ellipse)
    table |= ellipsoid_columns(ellipsoids(np.where(points.fixed.max(axis=1)[:, None, None], np.nan, covariance)))
    table["fixed"] = _parts(points.fixed & known, known)
    table["datum"] = _parts(problem.layout.coordinates(fit.solution.cofactors.datum.serving), known)
    listed = known.any(axis=1)
    return {key: column[listed] for key, column in table.items()}


def ellipse_columns(name: str, shapes: np.ndarray) -> Columns:
    """What `ellipses` gives, as a table's columns."""
    return {f"{name}.{key}": column for key, column in zip(("major", "minor", "bearing"), shapes.T, strict=True)}


def ellipsoid_columns(shapes: np.ndarray) -> Columns:
    """What `ellipsoids` gives, as a table's columns."""
    keys = ("major", "middle", "minor", "bearing", "elevation")
    return {f"ellipsoid.{key}": column for key, column in zip(keys, shapes.T, strict=True)}


def _parts(marked: np.ndarray, known: np.ndarray) -> np.ndarray:
    """As `add_point` takes it: True, False, "plane" or "height"."""
    choice = np.where((marked == known).all(axis=1), 3, marked[:, 0] + 2 * marked[:, 2])
    return np.array([False, "plane", "height", True], object)[choice]


def parameter_table(fit: Fit, assessment: Assessment | None, scale: float) -> Columns:
    """The named parameters that a used observation has. One that is undetermined has no value."""
    problem, parameters = fit.solution.problem, fit.snapshot.parameters
    is_named = np.array([name is not None for name in parameters.names], bool)
    numbers = np.flatnonzero(problem.layout.parameters(problem.touched) & is_named)
    slots = problem.layout.parameter_slot(numbers)
    columns, value = problem.column_of[slots], fit.solution.at.state[slots]
    sigma = np.full(len(numbers), np.nan)
    if assessment is not None:
        sigma = scale * np.sqrt(np.maximum(assessment.cofactors.entries(columns, columns), 0.0))
    is_open = np.isin(columns, fit.solution.cofactors.datum.open_parameters)
    quantities = [quantity for number in numbers.tolist() if (quantity := parameters.quantities[number])]
    period = np.array([quantity.period or np.nan for quantity in quantities])
    # An orientation counts from 0 to a full turn, but a small correction stays small, also when it is negative.
    lowest = -period / 400
    value = np.where(np.isnan(period) | (columns < 0), value, (value - lowest) % period + lowest)
    return {
        "name": np.array(parameters.names, object)[numbers],
        "value": np.where(is_open, np.nan, value),
        "sigma": np.where(is_open, np.nan, sigma),
        "quantity": np.array([quantity.name for quantity in quantities], object),
        "unit": np.array([quantity.unit for quantity in quantities], object),
        "fixed": columns < 0,
    }
