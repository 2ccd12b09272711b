"""Any function of adjusted points and parameters, with its precision and reliability, by sparse solves."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import InputError
from geojax.linalg.threads import one_thread
from geojax.rendering.document import Document
from geojax.rendering.text import as_text, printable
from geojax.results.columns import Columns, as_rows, flat_columns, plain
from geojax.results.result import Result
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
    analysis = _analysis_of(result)
    problem, directory = analysis.fit.solution.problem, Directory(result)
    bound = bind(directory, function, point_ids, arguments)
    entries = (analysis.fit.solution.at.state + directory.offset)[bound.slots]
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
        return Derived(result, bound, function, value, gradient)


class Derived:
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

    def __init__(self, result: Result, bound: Bound, function: Callable, value: np.ndarray, gradient: np.ndarray):
        analysis, table = _analysis_of(result), result._content["observations"]
        assert analysis.assessment is not None
        problem, cofactors = analysis.fit.solution.problem, analysis.assessment.cofactors
        spread = cofactors.times(gradient)
        covariance = gradient.T @ spread
        sigma = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        # Each row's covariance with the quantity. Times its influence, that is its part of the variance.
        joint = cofactors.normal.at.design @ spread
        influence = cofactors.normal.weighting.times(joint).T
        share = influence * joint.T / np.where(sigma > 0, sigma, np.inf)[:, None] ** 2
        bias = np.where(np.isnan(table["mdb_robust"]), table["mdb"], table["mdb_robust"])[problem.rows]
        effects = undetected_effects(np, influence, bias / problem.sigma, sigma)
        by_value = np.zeros((value.size, problem.snapshot.row_count))
        by_value[:, problem.rows] = influence / problem.sigma * problem.snapshot.rows.sign[problem.rows]

        def shaped(array: np.ndarray) -> Any:
            return array if value.ndim else float(array.item())

        self.value, self.sigma, self.undetected = map(shaped, (value, analysis.scale * sigma, effects.max(axis=1)))
        self.covariance = shaped(analysis.scale**2 * (covariance + covariance.T) / 2)
        self.influence = by_value if value.ndim else by_value[0]

        entry, member = most_important(share, effects)
        rows, labels = problem.rows[member], np.array(entry_labels(bound, function, value), object)
        self._table: Columns = {"entry": labels[entry], "row": rows}
        self._table |= {key: table[key][rows] for key in ("type", "from", "to", "points", "component", "group")}
        self._table |= {
            "share": share[entry, member],
            "influence": by_value[entry, rows],
            "undetected": effects[entry, member],
        }
        depends_on_datum = datum_dependence(analysis, gradient)
        self.warnings = derived_warnings(result, bound, labels, depends_on_datum, self._table)
        quantity = getattr(function, "quantity", None)
        self._entries: Columns = {
            "name": labels,
            "value": value.ravel(),
            "sigma": analysis.scale * sigma,
            "undetected": effects.max(axis=1),
            "unbounded": np.isinf(effects.max(axis=1)),
            "depends_on_datum": depends_on_datum,
        }
        self._facts = {"function": bound.name, "precision_scale": analysis.precision_scale}
        self._report = derived_document(
            bound.name, quantity, self._entries, self._table, self.warnings, result._content
        )

    @cached_property
    def observations(self) -> "pandas.DataFrame":
        """Per entry, the ten observations with the largest `share` of its variance, and the worst undetected."""
        import pandas

        return pandas.DataFrame(flat_columns(self._table), copy=True)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with one of the `entries` for a number and k for a vector. What is not finite is None."""
        return {"format": FORMAT, "version": VERSION, **self._facts} | {
            "entries": as_rows(self._entries),
            "covariance": plain(np.atleast_2d(self.covariance)),
            "observations": as_rows(self._table),
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        return as_text(self._document())

    def __repr__(self) -> str:
        name = printable(self._facts["function"])
        if np.ndim(self.value):
            return f"<Derived {name}: {len(self.value):,} entries>"
        return f"<Derived {name}: {self.value:.10g}, sigma {self.sigma:.3g}, undetected {self.undetected:.3g}>"

    def _repr_html_(self) -> str:
        from geojax.rendering.page import as_fragment

        return as_fragment(self._document())

    def _document(self) -> Document:
        return self._report


def _analysis_of(result: Result) -> Adjustment:
    if not isinstance(result, Result):
        raise InputError(f"a result of adjust or design is needed, not {type(result).__name__}")
    if result._analysis is None:
        raise InputError(
            "this result was loaded or copied, and a stored result lacks the covariances between points: "
            "adjust its network again, and derive from that"
        )
    if result._analysis.assessment is None:
        raise InputError("this result has no statistics: adjust again without statistics=False")
    return result._analysis
