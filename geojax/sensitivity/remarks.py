"""What is said about a derived quantity besides its numbers."""

from collections.abc import Callable

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import listing
from geojax.results.columns import Columns
from geojax.results.result import Result, adjustment_of, ambiguous_names_of
from geojax.sensitivity.binding import Bound

_LISTED = 10  # observations for each entry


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
