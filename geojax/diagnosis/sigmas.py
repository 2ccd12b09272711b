"""Sigmas in the wrong unit: no instrument has them, and the residuals are those of the usual unit."""

from dataclasses import dataclass, replace

import numpy as np

from geojax.adjustment.fitting import Fit
from geojax.diagnosis.evidence import neighbourhood, rough_sigmas, trial
from geojax.network.snapshot import Snapshot
from geojax.units import ANGLE, CC, DEG, GON, LENGTH, MM

_TOLERANCE = 20.0  # a mended sigma may be off by this factor


@dataclass(frozen=True)
class _Range:
    lowest: float
    highest: float
    factor: float  # between the unit of values and that of sigmas
    small: str  # the units that sigmas are usually stated in
    example: str


_PLAUSIBLE = {
    LENGTH.name: _Range(0.051 * MM, 0.199, 1000.0, "mm", "3 mm"),
    ANGLE.name: _Range(0.031 * CC, 0.099 * GON, 4000.0, "cc, mgon or arc seconds", "5 cc"),
}


@dataclass(frozen=True)
class _Odd:
    """Rows of one type whose sigmas are all too large, or all too small, to be believed."""

    rows: np.ndarray
    quantity: str
    is_large: bool
    first_point: np.ndarray

    @property
    def factor(self) -> float:
        return _PLAUSIBLE[self.quantity].factor ** (-1 if self.is_large else 1)


def sigma_hints(given: Snapshot, fit: Fit | None) -> list[str]:
    """`fit` is None after a failure."""
    odd = _odd_sigmas(given)
    if not odd or (fit is not None and not any(_is_out_of_scale(given, fit, one) for one in odd)):
        return []
    piece, sigma = neighbourhood(given, odd[0].first_point), given.rows.sigma.copy()
    for one in odd:
        sigma[one.rows] *= one.factor
    mended = trial(piece.with_rows(sigma=sigma)) if fit is None or fit.left_out else _retried(piece, fit, sigma)
    if mended is None:
        return []
    return [_worded(given, one, ratio) for one in odd if (ratio := _ratio(mended, one))]


def _retried(piece: Snapshot, fit: Fit, sigma: np.ndarray) -> Fit | None:
    """From the fit, with the piece held by all its points."""
    layout, state = piece.layout, fit.solution.at.state
    points = replace(piece.points, coordinates=layout.coordinates(state), datum=~piece.points.fixed)
    started = replace(piece, points=points, parameters=replace(piece.parameters, values=layout.parameters(state)))
    return trial(started.with_rows(sigma=sigma), start_anew=False)


def _odd_sigmas(given: Snapshot) -> list[_Odd]:
    odd = []
    for batch in given.batches:
        if plausible := _PLAUSIBLE.get(batch.kind.quantity.name):
            sigma, used = given.rows.sigma[batch.rows], (given.rows.use & ~given.rows.exact)[batch.rows]
            for is_large, mask in ((True, sigma > plausible.highest), (False, sigma < plausible.lowest)):
                if (mask := mask & used & (sigma > 0)).any():
                    points = batch.points[mask.any(axis=1).argmax()]
                    odd.append(_Odd(batch.rows[mask], batch.kind.quantity.name, is_large, points))
    return odd


def _is_out_of_scale(given: Snapshot, fit: Fit, odd: _Odd) -> bool:
    problem = fit.solution.problem
    places = problem.position[odd.rows]
    if (places < 0).any():
        return bool(fit.left_out)
    sizes = np.abs(fit.solution.at.residual[places]) * problem.sigma[places] / rough_sigmas(given, odd.rows)
    typical = np.sqrt(np.mean(sizes**2))
    if odd.is_large:
        return bool(1e-6 < typical < 0.1)
    # A wrong unit shows in many of the checked rows, and a gross error after a robust fit in few.
    return bool(typical > 5 and np.mean(sizes[sizes > 1e-3] > 5) > 0.05)


def _ratio(mended: Fit, odd: _Odd) -> float | None:
    """The sigma that the residuals show over the given one, if that is about the odd factor."""
    places = mended.solution.problem.position[odd.rows]
    places = places[places >= 0]
    squares, redundancy = (
        mended.solution.at.residual[places] ** 2,
        mended.solution.cofactors.normalised_redundancy[places],
    )
    if redundancy.sum() < 0.5:
        return None
    ratio = float(np.sqrt(squares.sum() / redundancy.sum()))
    largest = (squares / np.maximum(redundancy, 1e-6)).max()
    is_one_blunder = not odd.is_large and redundancy.sum() > 2.5 and largest > 0.98 * squares.sum()
    return ratio * odd.factor if 1 / _TOLERANCE < ratio < _TOLERANCE and not is_one_blunder else None


def _worded(given: Snapshot, odd: _Odd, ratio: float) -> str:
    row, plausible = odd.rows.min(), _PLAUSIBLE[odd.quantity]
    sigma = given.rows.sigma[row]
    if odd.quantity == LENGTH.name:
        unit, size = given.units.length.unit, given.units.length.size
    else:
        unit, size = ("deg", DEG) if given.texts[given.rows.unit[row]] in ("deg", "dms") else ("gon", GON)
    whole = {"m": "metres", "ft": "feet", "usft": "feet"}.get(unit, "gon, degrees or radians")
    meant, taken = (plausible.small, whole) if odd.is_large else (whole, plausible.small)
    example = '2"' if unit == "deg" else plausible.example
    times = float(f"{max(ratio, 1 / ratio):.1g}")
    return (
        f"sigmas in {meant} were probably taken for {taken}: {given.describe([row])} has "
        f"{np.format_float_positional(sigma / size, 3, fractional=False, trim='-')} {unit}, and the residuals show "
        f"that such sigmas are about {times:,.0f} times too {'large' if odd.is_large else 'small'}. "
        f"Check their unit, and in a table write it out, as in {example}."
    )
