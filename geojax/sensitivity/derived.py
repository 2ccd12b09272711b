"""Any function of adjusted points and parameters, with its precision and reliability, by sparse solves."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.errors import InputError
from geojax.linalg.threads import one_thread
from geojax.rendering.document import Document
from geojax.rendering.text import printable
from geojax.results.base import Outcome
from geojax.results.columns import Columns
from geojax.results.report.shown import angle_style
from geojax.results.result import Result, adjustment_of, detectable_errors_of, listed_observations
from geojax.sensitivity.binding import Bound, bind
from geojax.sensitivity.directory import Directory
from geojax.sensitivity.remarks import datum_dependence, derived_warnings, entry_labels, most_important
from geojax.sensitivity.report import derived_document
from geojax.sensitivity.undetected import undetected_effects
from geojax.solver.dense.compiling import compiled

if TYPE_CHECKING:
    import pandas

FORMAT, VERSION = "geojax-derived", 1

_MOST_ENTRIES, _MOST_INFLUENCES = 2_000, 20_000_000


def derive(result: Result, function: Callable, /, *point_ids: Any, **arguments: Any) -> "Derived":
    """Evaluate a JAX function of a result's points and parameters, with its sigma and its worst undetected error.

    Args:
        result: of `adjust` or `design`, of any size.
        function: returns a number or a vector, and is annotated like an observation function, as `distance` is.
            `list[Plane]` and the like take a list of ids, stacked to one array. With no annotation at all, the first
            arguments get all the coordinates that the points have.
        point_ids: one for each point argument. Sequences of ids for single points repeat the function.
        arguments: its constants, and for each `Parameter` a name or a number.

    Raises:
        InputError: a name is unknown, the function has no derivative there, or the result was loaded from a file.
    """
    adjustment = adjustment_of(result)
    problem, directory = adjustment.problem, Directory(adjustment)
    bound = bind(directory, function, point_ids, arguments)
    entries = (adjustment.solution.at.state + directory.offset)[bound.slots]
    try:
        value, jacobian = map(np.array, compiled(bound.linearised)(entries))
    except InputError:
        value, jacobian = bound.stepwise(entries)
    columns = problem.column_of[bound.slots]
    if not (np.isfinite(value).all() and np.isfinite(jacobian[:, columns >= 0]).all()):
        raise InputError(f"{bound.name} or its derivative is not finite at these points, as where two of them coincide")
    most = min(_MOST_ENTRIES, max(3, _MOST_INFLUENCES // problem.snapshot.row_count))
    if not 0 < value.size <= most:
        raise InputError(
            f"{bound.name} has {value.size:,} entries; on this network, derive takes 1 to {most:,} at once"
        )
    gradient = np.zeros((problem.size, value.size))
    gradient[columns[columns >= 0]] = jacobian[:, columns >= 0].T
    with one_thread():
        return Derived(result, directory, bound, function, value, gradient)


class Derived(Outcome):
    """A derived quantity, in its function's unit. `print` gives the report. It comes from `derive`.

    For a function that returns one number, the first four are floats; else they have shape (k,) or (k, k).

    Attributes:
        value: the function's.
        sigma, covariance: on the result's precision scale.
        undetected: its largest change under one observation's minimal detectable bias; infinite if it rests on an
            unchecked observation.
        influence: (rows,) or (k, rows), its change per metre or radian of each observed value; 0 for an unused one.
        warnings: such as that it depends on the datum.
    """

    _TABLES = ("entries", "observations")

    def __init__(
        self,
        result: Result,
        directory: Directory,
        bound: Bound,
        function: Callable,
        value: np.ndarray,
        gradient: np.ndarray,
    ) -> None:
        adjustment, listed = adjustment_of(result), listed_observations(result)
        problem, cofactors, scale = adjustment.problem, adjustment.cofactors, adjustment.scale
        spread = cofactors.times(gradient)
        covariance = gradient.T @ spread
        sigma = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        # Each row's covariance with the quantity. Times its influence, that is its part of the variance.
        joint = cofactors.normal.at.design @ spread
        influence = cofactors.normal.weighting.times(joint).T
        share = influence * joint.T / np.where(sigma > 0, sigma, np.inf)[:, None] ** 2
        bias = detectable_errors_of(result)[problem.rows]
        effects = undetected_effects(np, influence, bias / problem.sigma, sigma)
        by_value = np.zeros((value.size, problem.snapshot.row_count))
        by_value[:, problem.rows] = influence / problem.sigma * problem.snapshot.rows.sign[problem.rows]

        def shaped(array: np.ndarray) -> Any:
            return array if value.ndim else float(array.item())

        self.value, self.sigma, self.undetected = map(shaped, (value, scale * sigma, effects.max(axis=1)))
        self.covariance = shaped(scale**2 * (covariance + covariance.T) / 2)
        self.influence = by_value if value.ndim else by_value[0]

        entry, member = most_important(share, effects)
        rows, labels = problem.rows[member], np.array(entry_labels(bound, function, value), object)
        table: Columns = {"entry": labels[entry], "row": rows}
        table |= {key: listed[key][rows] for key in ("type", "from", "to", "points", "component", "group")}
        table |= {
            "share": share[entry, member],
            "influence": by_value[entry, rows],
            "undetected": effects[entry, member],
        }
        depends_on_datum = datum_dependence(adjustment, gradient)
        arguments = {directory.name_of(slot)[0] for slot in bound.slots.tolist()}
        entries: Columns = {
            "name": labels,
            "value": value.ravel(),
            "sigma": scale * sigma,
            "undetected": effects.max(axis=1),
            "unbounded": np.isinf(effects.max(axis=1)),
            "depends_on_datum": depends_on_datum,
        }
        content = {
            "format": FORMAT,
            "version": VERSION,
            "function": bound.name,
            "precision_scale": adjustment.precision_scale,
            "entries": entries,
            "covariance": np.atleast_2d(self.covariance),
            "observations": table,
            "warnings": derived_warnings(result, bound.name, arguments, labels, depends_on_datum, table),
        }
        super().__init__(content, adjustment.given.conventions.files)
        self._report = derived_document(
            content, getattr(function, "quantity", None), angle_style({"observations": listed})
        )

    @cached_property
    def observations(self) -> "pandas.DataFrame":
        """Per entry, the ten observations with the largest `share` of its variance, and the worst undetected."""
        return self._frame("observations")

    def __repr__(self) -> str:
        name = printable(self._content["function"])
        if np.ndim(self.value):
            return f"<Derived {name}: {len(self.value):,} entries>"
        return f"<Derived {name}: {self.value:.10g}, sigma {self.sigma:.3g}, undetected {self.undetected:.3g}>"

    def _document(self, pictures: bool = False) -> Document:
        return self._report
