"""An earlier solution as observations of its unknowns, for sequential adjustment.

The estimates x̂ with their cofactors Q say all that the earlier observations say, to their linearisation. A free
network's Q is singular, and x̂ holds only up to the motions G of its datum. So these get unknowns t of their own:

    x̂ + v = x + G t,   with the covariance Q + c G Gᵀ.

Whatever c > 0 is, eliminating t leaves the earlier normal equations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.errors import InputError, listing
from geojax.geodesy.frame import EAST, NORTH, UP
from geojax.geodesy.motions import GENERATORS, generators_of, velocities_of
from geojax.geodesy.projection import projection_of
from geojax.network.additions import Origin, add_observations
from geojax.network.covariance import LARGEST_BLOCK, checked_correlation
from geojax.network.records import GEODETIC_NAMES, Inherited, Records
from geojax.network.solved import Solved
from geojax.observations.coordinates import height, plane_position
from geojax.observations.definition import ObservationType
from geojax.observations.linear import prior_parameter_type, prior_point_type, prior_rotation_type
from geojax.units import ROTATION_VECTOR

PRIOR_GROUP = "prior"  # of the first prior's rows; further ones are numbered
DATUM_MOTION = "datum motion "  # how the names of the unknowns t begin

_SITES = (((EAST, NORTH), plane_position), ((UP,), height))
_SAME = 1e-9  # metres or radians, between two values that one thing is fixed at
_SINGULAR = 1e-12  # a pivot of the correlation matrix; rounding leaves about 1e-14 of one that is zero
_STILL = 1e-9  # radians for each metre that the datum moves
_NEGLIGIBLE = 1e-6  # of a motion of length 1: what rounding leaves of it where nothing moves
_CURVED = 1e-3  # likewise: how far it may differ from a flat one. The verticals converge by that much in 6 km


def add_prior(records: Records, solved: Solved, parameters: Sequence[str] | None) -> np.ndarray:
    """Add the rows, the fixed values and the starting values, and return the rows. A refusal may leave a part added."""
    if solved.is_constrained:
        raise InputError(
            "the prior has exact constraints, which leave its covariance singular: adjust the earlier network without "
            "them, and give them to this one"
        )
    _share_grid(records, solved)
    layout, carried = solved.layout, _carried(solved, parameters)
    slots = solved.unknowns[layout.state(np.ones((layout.point_count, 3), bool), carried)[solved.unknowns]]
    if not 0 < len(slots) <= LARGEST_BLOCK:
        raise InputError(f"a prior needs from 1 to {LARGEST_BLOCK:,} unknowns, but this result has {len(slots):,}")
    group, number = PRIOR_GROUP, 1
    while group in records.texts:
        group = f"{PRIOR_GROUP} {(number := number + 1)}"
    _carry_points(records, solved)
    _carry_geoid(records, solved)
    _carry_parameters(records, solved, carried)
    if parameters is None and (doubtful := _left_behind(solved)):
        records.warnings.append(
            f"The prior's {listing(doubtful)} belonged to one set-up or session, and did not come with it. If this "
            "survey has the same unknowns, name them in add_prior's parameters=."
        )

    motions, generators, centre = _datum_motions(solved, slots)
    names = [f"{DATUM_MOTION}{number + 1} of {group}" for number in range(len(generators))]
    row_of = np.full(layout.size, -1)

    def add(kind: ObservationType, ids: list, own: np.ndarray, origin: Origin, **arguments: Any) -> None:
        value = None if solved.is_planned else solved.state[own]
        row_of[own] = add_observations(records, kind, ids, value, None, group, True, arguments, origin)

    def followed(moves: Any) -> dict[str, Any]:
        return {f"x{number}": name if moves[number] else 0.0 for number, name in enumerate(names)}

    def labelled(numbers: np.ndarray) -> Origin:
        return Origin(label=np.array([[records.text_number(solved.names[own]) for own in row] for row in numbers]))

    is_tilting = generators[:, UP, :UP].any()
    for axes, kind in _SITES:
        points = layout.point_of(slots[layout.is_coordinate(slots) & (layout.axis_of(slots) == axes[0])])
        own, ids = layout.slots_of(points)[:, list(axes)], [[solved.ids[point] for point in points]]
        if len(points) and (moves := generators[:, list(axes)].any(axis=(1, 2))).any():
            kind = prior_point_type((EAST, NORTH, UP) if is_tilting else axes, axes, len(names))
            for_each = {"generators": [generators] * len(points), "centre": [centre] * len(points)}
            add(kind, ids, own, Origin(), **for_each, **followed(moves))
        elif len(points):
            add(kind, ids, own, Origin())
    numbers = layout.parameter_of(slots[~layout.is_coordinate(slots)])
    if len(rotations := _rotations(solved, numbers, motions)):
        own, entries = layout.parameter_slot(rotations), np.array(solved.names, object)[rotations]
        arguments = {f"x{axis}": entries[:, axis] for axis in range(3)}
        add(prior_rotation_type(), [], own, labelled(rotations), earlier=np.nan_to_num(solved.state[own]), **arguments)
        numbers = np.setdiff1d(numbers, rotations)
    for quantity in dict.fromkeys(solved.quantities[number] for number in numbers):
        members = [number for number in numbers if solved.quantities[number] == quantity]
        own, labels = layout.parameter_slot(np.array(members)), [solved.names[number] for number in members]
        arguments = {"parameter": labels, "coefficients": np.column_stack([np.ones(len(own)), motions[own]])}
        kind = prior_parameter_type(quantity, len(names))
        add(
            kind,
            [],
            own[:, None],
            labelled(np.array(members)[:, None]),
            **arguments,
            **followed(motions[own].any(axis=0)),
        )
    for name in names:
        records.parameters[records.parameter_number(name)].value = 0.0
    covariance = _regular(solved.cofactors(slots), motions[slots])
    records.correlations.append(checked_correlation(row_of[slots][None], covariance, "the prior"))
    if (derivatives := solved.by_control()) is not None:
        control = np.array([records.point_number(solved.ids[point]) for point in layout.point_of(solved.control)], int)
        records.inherited += (Inherited(row_of[slots], control, layout.axis_of(solved.control), derivatives[slots]),)
    return np.sort(row_of[slots])


def _share_grid(records: Records, solved: Solved) -> None:
    """A prior's coordinates are in its own grid. A network whose CRS has none, and has not chosen one, takes it."""
    own = records.conventions
    if solved.crs is None or (own.crs is None and solved.centre is None):
        return
    own.centre = own.centre or solved.centre
    if own.crs is None or not projection_of(own.crs, own.centre).has_grid_of(projection_of(solved.crs, solved.centre)):
        raise InputError(
            f"the prior is in another grid (its CRS is {solved.crs}): adjust both networks in one projected CRS"
        )


def _carried(solved: Solved, parameters: Sequence[str] | None) -> np.ndarray:
    """A mask of the parameters that the new survey may share. To leave out the others eliminates them."""
    carried = ~solved.is_local
    if parameters is not None:
        if isinstance(parameters, str) or not hasattr(parameters, "__iter__"):
            raise InputError(f"parameters is a list of names, not {parameters!r}")
        carried = np.zeros_like(carried)
        for name in parameters:
            if not (numbers := solved.numbers_of(name)):
                raise InputError(f"the prior has no parameter {name!r}; it has {listing(solved.names) or 'none'}")
            carried[numbers] = True
    if open_names := [solved.names[number] for number in np.flatnonzero(carried & solved.is_open)]:
        raise InputError(
            f"the prior does not determine {listing(open_names)}: hold some or mark them with datum=True, and adjust "
            "it again, or name only the others in parameters="
        )
    return carried


def _rotations(solved: Solved, numbers: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """(k, 3): those of these parameters that are the entries of whole rotations."""
    entries = [number for number in numbers.tolist() if solved.quantities[number] == ROTATION_VECTOR]
    # A rotation turns with its network, but not in proportion, as the other parameters do.
    if turning := [own for own in entries if np.abs(motions[solved.layout.parameter_slot(own)]).sum() > _STILL]:
        raise InputError(
            f"the prior is a free network, and {listing(solved.names[own] for own in turning)} turn with its datum: "
            "adjust it with fixed points, or leave the rotations out of parameters="
        )
    names = dict.fromkeys(solved.names[number].rpartition("[")[0] for number in entries)
    wholes = [solved.numbers_of(name) for name in names]
    return np.array([own for own in wholes if len(own) == 3 and set(own).issubset(entries)], int)


def _left_behind(solved: Solved) -> list[str]:
    """The local parameters that a user might expect to be shared. Nobody expects it of a set's orientation."""
    own = zip(solved.names, solved.quantities, solved.is_local, strict=True)
    return [name for name, kind, is_local in own if is_local and not (kind.period or name.startswith(DATUM_MOTION))]


def _carry_points(records: Records, solved: Solved) -> None:
    """What was fixed stays so. The network's own starting values and datum points come before the prior's."""
    layout, has_datum = solved.layout, any(any(point.datum) for point in records.points)
    coordinates, fixed = layout.coordinates(solved.state), layout.coordinates(solved.fixed)
    for name, earlier, is_fixed, datum in zip(solved.ids, coordinates, fixed, solved.datum, strict=True):
        point = records.points[records.point_number(name)]
        own, is_held = np.array(point.coordinates), np.array(point.fixed)[[0, 0, 1]]
        if (gap := np.abs(own - earlier)[is_fixed & is_held].max(initial=0.0)) > _SAME:
            raise InputError(
                f"point {name} is fixed here, and {gap:.3g} m away in the prior: give it the same coordinates in "
                "both, or leave it to the prior"
            )
        east, north, up = np.where(is_fixed | np.isnan(own), earlier, own).tolist()
        point.coordinates = (east, north, up)
        point.fixed = (point.fixed[0] or bool(is_fixed[EAST]), point.fixed[1] or bool(is_fixed[UP]))
        point.datum = point.datum if has_datum else (bool(datum[EAST]), bool(datum[UP]))
        point.is_provisional = (point.is_provisional or not point.declared) and not is_fixed.any()
        point.declared, point.place = True, point.place or "the prior"


def _carry_geoid(records: Records, solved: Solved) -> None:
    """The prior's heights rest on its geoid. The network's own values, and its grid, go first."""
    if records.conventions.crs is None or records.conventions.geoid is not None:
        return
    for number in np.flatnonzero(np.isfinite(solved.geoid).any(axis=1)):
        point = records.points[records.point_number(solved.ids[number])]
        own = point.geodetic or (np.nan,) * len(GEODETIC_NAMES)
        point.geodetic = (*np.where(np.isnan(own[:3]), solved.geoid[number], own[:3]).tolist(), *own[3:])


def _carry_parameters(records: Records, solved: Solved, carried: np.ndarray) -> None:
    values, fixed = solved.layout.parameters(solved.state), solved.layout.parameters(solved.fixed)
    has_datum = any(record.datum for record in records.parameters)
    for number in np.flatnonzero(carried).tolist():
        name, value = solved.names[number], float(values[number])
        record = records.parameters[records.parameter_number(name, solved.quantities[number])]
        if fixed[number] and record.fixed and abs(record.value - value) > _SAME:
            raise InputError(
                f"the parameter {name!r} is held at {record.value} here, and at {value} in the prior: give it the "
                "same value in both, or leave it out with parameters="
            )
        if fixed[number]:
            record.value, record.fixed, record.datum = value, True, False
        elif solved.is_datum[number] and not (has_datum or record.fixed):
            record.value, record.datum = np.nan_to_num(value), True
        elif np.isnan(record.value):
            record.value = value


def _datum_motions(solved: Solved, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The d motions that move any of these slots: G, (all slots, d); their (d, 3, 4) generators; and their centre.

    Each moves a coordinate by one metre at the most.
    """
    layout = solved.layout
    motions = np.zeros_like(solved.motions)
    motions[slots] = solved.motions[slots]
    motions = motions[:, motions.any(axis=0)]
    largest = np.abs(motions[: layout.coordinate_count]).max(axis=0, initial=0.0)
    # A common rotation of velocities depends on the coordinates, and holds only to first order. With it as a constant
    # G, the prior and the new survey would each leave a slightly different motion free, and together none.
    if layout.is_coordinate(slots).any() and not _are_common_shifts(motions[:, largest == 0]):
        raise InputError(
            "the prior has unknown coordinates, and datum parameters that are free by more than a common shift, as "
            "velocities that may turn: hold enough of them with fixed=True and adjust it again, or adjust both "
            "surveys together"
        )
    motions = motions / np.where(largest > 0, largest, 1.0)
    places = np.where(solved.observed, layout.coordinates(solved.state), np.nan)
    centre = np.nansum(places, axis=0) / np.maximum(solved.observed.sum(axis=0), 1)
    size = np.abs(np.nan_to_num(places - centre)).max(initial=0.0) or 1.0
    generators = np.zeros((motions.shape[1], 3, 4))
    for number, motion in enumerate(motions.T):
        shifts = layout.coordinates(motion)
        if shifts.any():
            generators[number] = _generator(shifts, (places - centre) / size) / [size, size, size, 1.0]
    return motions, generators, centre


def _are_common_shifts(motions: np.ndarray) -> bool:
    """Whether (slots, d) motions only mix the shifts of d sets of parameters, so that they have d distinct rows."""
    rows = np.linalg.qr(motions[motions.any(axis=1)])[0]
    for _ in range(motions.shape[1]):
        if len(rows):
            rows = rows[np.abs(rows - rows[np.abs(rows).sum(axis=1).argmax()]).max(axis=1) > _NEGLIGIBLE]
    return bool(np.abs(rows).max(initial=0.0) < _NEGLIGIBLE)


def _generator(shifts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The (3, 4) generator of the motion as a whole that has these (p, 3) velocities at these places."""
    present = np.isfinite(places)
    is_tilting = present.all(axis=1)[present.any(axis=1)].all()
    names = [name for name in GENERATORS if is_tilting or name != "tilt"]
    # The fewest generators that will do, since a few points cannot tell a shift from a mix of the others.
    for count in range(2, len(names) + 1):
        basis = velocities_of(names[:count], places)[present]
        mix = np.linalg.lstsq(basis, shifts[present], rcond=1e-9)[0]
        if np.abs(basis @ mix - shifts[present]).max() < _CURVED:
            return np.tensordot(np.where(np.abs(mix) > _NEGLIGIBLE, mix, 0.0), generators_of(names[:count]), 1)
    raise InputError(
        "the prior is a free network whose datum defect is not one shift, rotation and scale of all its points, as "
        "where it falls into parts: adjust each part on its own, and add each result as a prior"
    )


def _regular(cofactors: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """Q + c G Gᵀ. c makes the two terms about equally large, which keeps the sum well conditioned."""
    variances = cofactors.diagonal()
    for motion in motions.T:
        moves = np.abs(motion) > _NEGLIGIBLE * np.abs(motion).max()
        scale = np.median(variances[moves] / motion[moves] ** 2) or variances.max() or 1.0
        cofactors = cofactors + scale * np.outer(motion, motion)
    sigmas = np.sqrt(np.maximum(cofactors.diagonal(), 1e-300))
    try:
        is_regular = np.linalg.cholesky(cofactors / sigmas / sigmas[:, None]).diagonal().min() ** 2 > _SINGULAR
    except np.linalg.LinAlgError:
        is_regular = False
    if not is_regular:
        raise InputError(
            "the prior's covariance is singular beyond a datum defect, or too nearly so: adjust both surveys together"
        )
    return cofactors
