"""Any function of adjusted points and parameters, with its precision and reliability, by sparse solves."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import InputError, listing
from geojax.linalg.threads import one_thread
from geojax.process import check_process
from geojax.rendering.document import Column, Document, Notes, Section, Table
from geojax.rendering.text import printable
from geojax.results.base import Outcome
from geojax.results.columns import Columns
from geojax.results.report.shown import Content, Units, naming_columns
from geojax.results.result import Result, adjustment_of, ambiguous_names_of, detectable_errors_of, listed_observations
from geojax.sensitivity.binding import Bound, bind
from geojax.sensitivity.directory import Directory
from geojax.sensitivity.estimates import undetected_effects
from geojax.units import JobUnits, Quantity

if TYPE_CHECKING:
    import pandas

FORMAT, VERSION = "geojax-derived", 1

_MOST_ENTRIES, _MOST_INFLUENCES = 2_000, 20_000_000

_LISTED = 10  # observations for each entry


def derive(result: Result, function: Callable, /, *point_ids: Any, **arguments: Any) -> "Derived":
    """Evaluate a JAX function of a result's points and parameters, with its sigma and its worst undetected error.

    Args:
        result: of `adjust` or `design`, of any size.
        function: returns a number or a vector, and is annotated like an observation function, as `distance` is.
            `list[Plane]` and the like take a list of ids, stacked to one array. With no annotation at all, the first
            arguments get all the coordinates that the points have. With a CRS, those are in the grid, and annotated
            points are as an observation gets them: `distance` is on the ground, and `grid_distance` in the grid.
        point_ids: one for each point argument. Sequences of ids for single points repeat the function.
        arguments: its constants, and for each `Parameter` a name or a number.

    Raises:
        InputError: a name is unknown, the function has no derivative there, or the result was loaded from a file.
    """
    adjustment = adjustment_of(result)
    problem, directory = adjustment.problem, Directory(adjustment)
    most = min(_MOST_ENTRIES, max(3, _MOST_INFLUENCES // problem.snapshot.row_count))
    bound = _limited(bind(directory, function, point_ids, arguments), most)
    entries = (adjustment.solution.at.state + directory.offset)[bound.slots]
    try:
        check_process()
        value, jacobian = map(np.array, jax.jit(bound.linearised)(entries))
    except InputError:
        value, jacobian = bound.stepwise(entries)
    columns = problem.column_of[bound.slots]
    if not (np.isfinite(value).all() and np.isfinite(jacobian[:, columns >= 0]).all()):
        raise InputError(f"{bound.name} or its derivative is not finite at these points, as where two of them coincide")
    gradient = np.zeros((problem.size, value.size))
    gradient[columns[columns >= 0]] = jacobian[:, columns >= 0].T
    with one_thread():
        return Derived(result, directory, bound, function, value, gradient)


def _limited(bound: Bound, most: int) -> Bound:
    """The same function, which refuses a value with too many entries before its dense Jacobian is made."""

    def function(entries: Any) -> Any:
        value = bound.function(entries)
        if not 0 < (size := np.size(value)) <= most:
            raise InputError(f"{bound.name} has {size:,} entries; on this network, derive takes 1 to {most:,} at once")
        return value

    return dataclasses.replace(bound, function=function)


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
        joint[problem.exact] = 0.0
        influence = cofactors.normal.weighting.times(joint).T
        share = influence * joint.T / np.where(sigma > 0, sigma, np.inf)[:, None] ** 2
        bias = detectable_errors_of(result)[problem.rows]
        effects = undetected_effects(np, influence, bias / problem.sigma, sigma)
        if (held := cofactors.normal.constraints) is not None:
            influence[:, held.rows] = -held.multipliers(cofactors.datum.project_gradient(gradient)).T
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
        self._report = derived_document(content, getattr(function, "quantity", None), adjustment.snapshot.units)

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


def entry_labels(bound: Bound, function: Callable, value: np.ndarray) -> list[str]:
    """A name for each entry: the function's, or the points' ids and the component."""
    if not value.ndim:
        return [bound.name]
    repetitions = bound.labels or [""]
    width = value.size // len(repetitions)
    parts = getattr(function, "components", ()) or ([""] if width == 1 and bound.labels else [*map(str, range(width))])
    return [", ".join(filter(None, (ends, part))) for ends in repetitions for part in parts]


def most_important(share: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries and the problem's rows to list."""
    entries, members = [], []
    for entry, (shares, effect) in enumerate(zip(np.abs(share), effects, strict=True)):
        largest = np.argpartition(-shares, min(_LISTED, len(shares)) - 1)[:_LISTED]
        largest = np.union1d(largest[shares[largest] > 1e-10], [effect.argmax()] if effect.any() else largest[:0])
        members.append(largest[np.argsort(-shares[largest].round(10), kind="stable")])
        entries.append(np.full(len(largest), entry))
    return np.concatenate(entries), np.concatenate(members)


def datum_dependence(adjustment: Adjustment, gradient: np.ndarray) -> np.ndarray:
    """For each entry, whether a motion that changes no observation changes it."""
    solution = adjustment.solution
    depends = np.zeros(gradient.shape[1], bool)
    for defect in solution.cofactors.datum.defects:
        # The motions are those of the factor's linearisation, which may be a little off the solution's.
        tolerance = 1e-7 + 10 * solution.at.drift_from(solution.cofactors.normal.at)
        own = gradient[defect.columns].T
        depends |= np.linalg.norm(own @ defect.motions, axis=1) > tolerance * (
            np.abs(own) @ np.linalg.norm(defect.motions, axis=1)
        )
    return depends


def derived_warnings(
    result: Result, name: str, arguments: set[str], labels: np.ndarray, depends: np.ndarray, table: Columns
) -> list[str]:
    """That it depends on the datum, on an ambiguous one of its `arguments`, or on an unchecked observation."""
    adjustment, warnings = adjustment_of(result), []
    if depends.any():
        subject = name if depends.all() else f"{name} ({listing(labels[depends])})"
        warnings.append(
            f"{subject} depends on the datum of this free network ({listing(adjustment.datum.freedoms)}): "
            "other datum points would give another value and another sigma."
        )
    if ambiguous := sorted(arguments & set(ambiguous_names_of(result))):
        warnings.append(f"The result is ambiguous for {listing(ambiguous)}, so other values of {name} fit as well.")
    if len(unchecked := np.unique(table["row"][np.isinf(table["undetected"])])):
        warnings.append(
            f"An undetected error in {name} has no bound, as it rests on what no test checks, such as "
            f"{adjustment.snapshot.describe(unchecked)}. Add an observation that does."
        )
    return warnings


def derived_document(content: Content, quantity: Quantity | None, job: JobUnits) -> Document:
    """Without a `quantity`, numbers are shown in the function's own unit."""
    entries, observations, warnings = content["entries"], content["observations"], content["warnings"]

    def units(count: int) -> Units:
        kind, unit = (quantity.name, quantity.unit) if quantity else ("", "")
        smallest = entries["sigma"][entries["sigma"] > 0].min(initial=1.0)
        alike = (np.full(count, kind, object), np.full(count, unit, object), np.full(count, smallest))
        return Units(*alike, job)

    def undetected(table: Columns) -> list[Column]:
        sizes, shown = table["undetected"], units(len(table["undetected"]))
        notes = Column("note", np.where(np.isinf(sizes), "unbounded", ""))
        return [shown.small("undetected", np.where(np.isinf(sizes), np.nan, sizes)), shown.small_unit(), notes]

    count = len(entries["name"])
    values = [*units(count).values("value", entries["value"]), units(count).small("sigma", entries["sigma"])]
    sections = [Section("Warnings", [Notes(warnings)])] if warnings else []
    sections.append(Section("Value", [Table([Column("quantity", entries["name"]), *values, *undetected(entries)])]))
    if len(observations["row"]):
        columns = [Column("quantity", observations["entry"])] if count > 1 else []
        columns += [*naming_columns(observations), Column("share", 100 * observations["share"], 1, "%")]
        table = Table([*columns, *undetected(observations)], np.isinf(observations["undetected"]))
        sections.append(Section("The observations with the largest share of its variance", [table]))
    verdict = (
        f"The sigma is {'a priori' if content['precision_scale'] == 'apriori' else 'a posteriori'}. The undetected "
        "error is the largest change that one gross error of just the detectable size would cause."
    )
    return Document(f"Derived quantity: {content['function']}", verdict, sections)
