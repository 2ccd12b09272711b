"""The demo's one screen: least squares beside a robust estimator, and a short Monte Carlo."""

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.demo.network import GROSS_ERRORS, demo_network
from geojax.estimators.base import Estimator
from geojax.estimators.snooping import DataSnooping
from geojax.geodesy.frame import UP
from geojax.network.network import Network
from geojax.rendering.document import Column, Document, Section, Table
from geojax.results.adjusting import adjust
from geojax.results.columns import Columns
from geojax.results.report.shown import chosen, name_of, units_of
from geojax.results.result import adjustment_of, listed_observations
from geojax.simulation.simulating import simulate
from geojax.units import MM

_SIZES, _TRIALS = [3, 5, 7], 2000
_NEXT = "The full report: add --estimator biber. The network plan: add --html demo.html."


def tour(faulty: Network, biber: Estimator) -> Document:
    """What becomes of the six gross errors of the demo's network."""
    clean = demo_network(gross_errors=False)
    results = adjust(clean), adjust(faulty), adjust(faulty, biber)
    truth, plain, robust = map(adjustment_of, results)
    listed, flagged = listed_observations(results[2]), robust.flagged
    found = int(flagged[list(GROSS_ERRORS)].sum())
    verdict = (
        f"Least squares suspects {plain.flagged.sum()} of {len(flagged)} observations and moves a "
        f"point by {_shifts(plain, truth).max():.0f} mm. BIBER finds {found} of the {len(GROSS_ERRORS)} errors, flags "
        f"{flagged.sum() - found} more, and stays within {_shifts(robust, truth).max():.0f} mm."
    )
    sections = [_errors(plain, robust, listed), _damage(truth, plain, robust), _monte_carlo(clean, listed)]
    return Document("geojax: a simulated network with six gross errors, after Wicki (2001)", verdict, sections)


def _shifts(moved: Adjustment, truth: Adjustment) -> np.ndarray:
    return np.hypot(*(moved.coordinates - truth.coordinates).T[:UP]) / MM


def _errors(plain: Adjustment, robust: Adjustment, listed: Columns) -> Section:
    further = [row for row in np.flatnonzero(robust.flagged).tolist() if row not in GROSS_ERRORS]
    rows = np.array([*GROSS_ERRORS, *further])
    shown = chosen(listed, rows)
    units = units_of(shown, plain.snapshot.units)
    columns = [
        Column("observation", [name_of(listed, row) for row in rows]),
        Column("", np.where(shown["group"] == shown["type"], "", shown["group"])),
        units.small("true error", np.array([GROSS_ERRORS.get(row, 0.0) for row in rows])),
        units.small("least squares", -plain.residual[rows]),
        units.small("BIBER", -robust.residual[rows]),
        units.small_unit(),
        Column("BIBER's verdict", np.where(robust.flagged[rows], "suspect", "missed")),
    ]
    return Section("The errors, and how much of them the residuals show", [Table(columns)])


def _damage(truth: Adjustment, plain: Adjustment, robust: Adjustment) -> Section:
    points = truth.snapshot.points
    new = ~points.fixed.any(axis=1)
    columns = [
        Column("point", np.array(points.ids, object)[new]),
        Column("least squares", _shifts(plain, truth)[new], 1, "mm"),
        Column("BIBER", _shifts(robust, truth)[new], 1, "mm"),
    ]
    return Section("How far the points are from the solution without the errors", [Table(columns)])


def _monte_carlo(clean: Network, listed: Columns) -> Section:
    study = simulate(clean, DataSnooping(), sizes=_SIZES, trials=_TRIALS, seed=0)
    rates = {"found alone": study.correct, "missed": study.missed, "wrong one": study.wrong, "several": study.several}
    weakest = int(study.correct[:, -1].argmin())
    table = Table(
        [
            Column("error", _SIZES, 0, "sigma"),
            *(Column(title, 100 * rate.mean(axis=0), 1, "%") for title, rate in rates.items()),
        ]
    )
    remark = (
        f"The weakest is the {name_of(listed, weakest)}: an error of {_SIZES[-1]} sigma there is found "
        f"alone in {100 * study.correct[weakest, -1]:.0f} %."
    )
    title = f"Monte Carlo of data snooping: {_TRIALS * study.correct.size:,} trials, one error in each"
    return Section(title, [table, remark, _NEXT])
