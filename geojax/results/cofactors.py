"""A result's solution with its full cofactor matrix: from the adjustment, into the JSON's `cofactors`, and back."""

import base64
import binascii
from typing import Any

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.errors import InputError
from geojax.geodesy.frame import AXES
from geojax.network.layout import Layout
from geojax.network.priors import DATUM_MOTION
from geojax.network.sessions import session_of
from geojax.network.solved import Solved, slot_name, unknown_slots
from geojax.quality.control import Control, by_given_coordinates, hides_control
from geojax.results.columns import Columns
from geojax.results.matrices import cofactor_block
from geojax.solver.topology import topology_of
from geojax.units import Quantity

MOST_SAVED = 1000  # unknowns. Their matrix takes 5 MB in the file, about as much as their observations

Content = dict[str, Any]


def _listed(content: Content) -> dict[str, Any]:
    """The fields of `Solved` that the tables hold."""
    points, parameters = content["points"], content["parameters"]
    coordinates = np.column_stack([points[axis] for axis in AXES])
    layout = Layout(len(coordinates), len(parameters["name"]))
    return {
        "ids": points["id"].tolist(),
        "names": parameters["name"].tolist(),
        "state": layout.state(coordinates, parameters["value"]),
        "fixed": layout.state(_marked(points, "fixed") & np.isfinite(coordinates), parameters["fixed"]),
        "datum": _marked(points, "datum") & np.isfinite(coordinates),
        "is_open": np.isnan(parameters["sigma"]) & ~parameters["fixed"],
        "geoid": np.column_stack(
            [points.get(key, np.full(len(coordinates), np.nan)) for key in ("geoid_height", "xi", "eta")]
        ),
        "crs": content.get("crs"),
        "centre": tuple(content.get("earth", {}).get("centre") or ()) or None,
        "is_planned": bool(content.get("planned")),
        "is_constrained": bool(content.get("constraints")),
    }


def _marked(points: Columns, key: str) -> np.ndarray:
    """(p, 3) from a column of True, False, "plane" and "height"."""
    marks = [(part in (True, "plane"), part in (True, "height")) for part in points[key]]
    return np.array(marks, bool).reshape(-1, 2)[:, [0, 0, 1]]


def unknown_count(content: Content) -> int:
    """The length of `unknown_names`, sooner."""
    listed = _listed(content)
    return len(unknown_slots(Layout(len(listed["ids"]), len(listed["names"])), listed["state"], listed["fixed"]))


def unknown_names(content: Content) -> list[str]:
    """Those of the coordinates and named parameters that were estimated, in the order of the tables."""
    listed = _listed(content)
    ids, names = listed["ids"], listed["names"]
    slots = unknown_slots(Layout(len(ids), len(names)), listed["state"], listed["fixed"])
    return [slot_name(ids, names, slot) for slot in slots.tolist()]


def solved_of_adjustment(adjustment: Adjustment, content: Content) -> Solved:
    """Of an adjustment with statistics, and the content that was made of it. Nothing is solved before it is needed."""
    problem, layout, named = adjustment.problem, adjustment.layout, adjustment.named_parameters
    parameters, defects = adjustment.snapshot.parameters, adjustment.datum.defects
    points = np.flatnonzero(adjustment.known.any(axis=1))
    coordinates = layout.slots_of(points).ravel()
    columns = problem.column_of[np.r_[coordinates, layout.parameter_slot(named)]]
    motions = [np.zeros((len(columns), 0))]
    for defect in defects:
        whole = np.zeros((problem.size + 1, defect.motions.shape[1]))  # the last row is that of column -1
        whole[defect.columns] = defect.motions
        motions.append(whole[columns])
    is_control = Control(problem, adjustment.solution.at).is_fixed[coordinates]

    def by_control() -> np.ndarray | None:
        is_known = is_control.sum() <= MOST_SAVED and not hides_control(adjustment.snapshot)
        return by_given_coordinates(adjustment.cofactors, coordinates[is_control], columns) if is_known else None

    return Solved(
        **_listed(content),
        control=np.flatnonzero(is_control),
        by_control=by_control,
        quantities=[quantity for number in named.tolist() if (quantity := parameters.quantities[number])],
        observed=layout.coordinates(problem.touched)[points],
        is_local=_local_parameters(adjustment)[named],
        is_datum=parameters.datum[named],
        cofactors=lambda slots: cofactor_block(adjustment.cofactors, columns[slots]),
        motions=np.hstack(motions),
        pieces=topology_of(problem).piece[coordinates] if defects else np.zeros(len(coordinates), int),
    )


def _local_parameters(adjustment: Adjustment) -> np.ndarray:
    """A mask of those that belong to a set-up, a session or a prior. In another survey their names mean others."""
    names = adjustment.snapshot.parameters.names
    is_local = np.array([bool(session_of(name)) or (name or "").startswith(DATUM_MOTION) for name in names], bool)
    for batch in adjustment.snapshot.batches:
        is_local[batch.parameters[:, [entry.is_of_a_setup for entry in batch.kind.parameters]]] = True
    return is_local


def stored_cofactors(solved: Solved) -> dict[str, Any]:
    """The JSON's `cofactors`: what the tables lack of a solution."""
    unknowns, is_coordinate = solved.unknowns, solved.layout.is_coordinate(solved.unknowns)
    idle = np.flatnonzero(solved.layout.coordinates(solved.fixed) & ~solved.observed)
    derivatives = solved.by_control()
    return {
        "unknowns": [solved.name_of(slot) for slot in unknowns.tolist()],
        "lower_triangle": _encoded(solved.cofactors(unknowns)[np.tril_indices(len(unknowns))]),
        "datum_motions": [_encoded(motion) for motion in solved.motions[unknowns].T],
        "by_control": None if derivatives is None else _stored_derivatives(solved, derivatives),
        "pieces": solved.pieces.tolist() if solved.motions.size and is_coordinate.any() else [],
        "unobserved": [solved.name_of(slot) for slot in idle.tolist()],
        "local": [name for name, is_local in zip(solved.names, solved.is_local, strict=True) if is_local],
        "datum_parameters": [name for name, is_datum in zip(solved.names, solved.is_datum, strict=True) if is_datum],
        "periods": [quantity.period for quantity in solved.quantities],
    }


def _stored_derivatives(solved: Solved, derivatives: np.ndarray) -> dict[str, Any]:
    names = [solved.name_of(slot) for slot in solved.control.tolist()]
    return {"coordinates": names, "derivatives": _encoded(derivatives[solved.unknowns])}


def solved_of_stored(content: Content) -> Solved:
    """Of a loaded result that has `cofactors`."""
    stored, listed, parameters = content["cofactors"], _listed(content), content["parameters"]
    ids, names = listed["ids"], listed["names"]
    layout = Layout(len(ids), len(names))
    has_lengths = len(stored["periods"]) == len(names) and len(stored["pieces"]) in (0, layout.coordinate_count)
    if not has_lengths or stored["unknowns"] != unknown_names(content):
        raise _damaged("its cofactors are not those of its points and parameters")
    unknowns = unknown_slots(layout, listed["state"], listed["fixed"])
    size, position = len(unknowns), np.full(layout.size, -1)
    position[unknowns] = np.arange(size)
    triangle = _decoded(stored["lower_triangle"], size * (size + 1) // 2)
    matrix = np.zeros((size + 1, size + 1))  # the last row and column are those of position -1
    matrix[np.tril_indices(size)] = matrix.T[np.tril_indices(size)] = triangle
    motions = np.zeros((layout.size, len(stored["datum_motions"])))
    for number, motion in enumerate(stored["datum_motions"]):
        motions[unknowns, number] = _decoded(motion, size)
    idle, local = set(stored["unobserved"]), set(stored["local"])
    is_idle = np.array([slot_name(ids, names, slot) in idle for slot in range(layout.coordinate_count)], bool)
    control, derivatives = np.zeros(0, int), None
    if by_control := stored.get("by_control"):
        fixed = np.flatnonzero(layout.coordinates(listed["fixed"])).tolist()
        slot_of = {slot_name(ids, names, slot): slot for slot in fixed}
        if not slot_of.keys() >= set(by_control["coordinates"]):
            raise _damaged("its cofactors name control that is not fixed")
        control = np.array([slot_of[name] for name in by_control["coordinates"]], int)
        derivatives = np.zeros((layout.size, len(control)))
        derivatives[unknowns] = _decoded(by_control["derivatives"], size * len(control)).reshape(size, len(control))
    return Solved(
        **listed,
        control=control,
        by_control=lambda: derivatives,
        quantities=[
            Quantity(name, unit or "", period)
            for name, unit, period in zip(parameters["quantity"], parameters["unit"], stored["periods"], strict=True)
        ],
        observed=np.isfinite(layout.coordinates(listed["state"])) & ~layout.coordinates(is_idle),
        is_local=np.array([name in local for name in names], bool),
        is_datum=np.array([name in stored["datum_parameters"] for name in names], bool),
        cofactors=lambda slots: matrix[np.ix_(position[slots], position[slots])],
        motions=motions,
        pieces=np.array(stored["pieces"] or [0] * layout.coordinate_count, int),
    )


def _encoded(numbers: np.ndarray) -> str:
    return base64.b64encode(numbers.astype("<f8").tobytes()).decode()


def _decoded(text: str, count: int) -> np.ndarray:
    try:
        numbers = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
    except (binascii.Error, ValueError):
        raise _damaged("its cofactors are not Base64 of float64") from None
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise _damaged(f"its cofactors should have {count:,} finite numbers in one place")
    return numbers


def _damaged(cause: str) -> InputError:
    return InputError(f"the result is damaged ({cause}); adjust and save it again")
