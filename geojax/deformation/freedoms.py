"""The motions of a network as a whole that a comparison cannot see, and that it takes out.

A motion is kept as a *field*: for each point a (3, 4) matrix that takes (east, north, height, 1) to the point's
velocity. Unlike a vector of velocities, it holds at either epoch's coordinates, however far apart their frames are.
"""

import numpy as np

from geojax.geodesy.frame import EAST, UP
from geojax.geodesy.motions import SHIFTS, generators_of, homogeneous, velocities_of
from geojax.network.layout import Layout
from geojax.solver.topology import members_by_label

# From the simplest on, since a few points cannot tell a shift from a mix of tilts.
_FAMILIES = [
    (*SHIFTS, *more)
    for more in (
        (),
        ("rotation",),
        ("rotation", "scale in the plane"),
        ("rotation", "scale"),
        ("rotation", "tilt"),
        ("rotation", "tilt", "scale"),
    )
]
_MOST_STEPS, _LARGEST_TURN = 300, 0.5
_FAR_OFF = 1e-4  # of the network's size squared


def span(vectors: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
    """An orthonormal basis of the columns."""
    basis, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return basis[:, sizes > tolerance * sizes.max(initial=0.0)]


def centre_and_size(coordinates: np.ndarray) -> tuple[np.ndarray, float]:
    """Of (p, 3) coordinates with NaN for what a point lacks."""
    centre = np.nan_to_num(coordinates).sum(axis=0) / np.maximum(np.isfinite(coordinates).sum(axis=0), 1)
    return centre, float(np.abs(np.nan_to_num(coordinates - centre)).max(initial=0.0)) or 1.0


def named_freedoms(freedom: str, present: np.ndarray) -> tuple[str, ...]:
    """What "shift", "rigid" or "similarity" frees of points that have the coordinates in this (p, 3) mask."""
    has_plane, has_height = present[:, EAST].any(), present[:, UP].any()
    names = [name for name, has in zip(SHIFTS, (has_plane, has_height), strict=True) if has]
    if has_plane and freedom != "shift":
        names += ["rotation", "tilt"] if present.all() else ["rotation"]
    if has_plane and freedom == "similarity":
        names.append("scale" if present.all() or not has_height else "scale in the plane")
    return tuple(names)


def usual_families(coordinates: np.ndarray) -> list[tuple[str, ...]]:
    """The freedoms that free networks of these points have. The larger sets come first, and then the commoner."""
    axes = np.isfinite(coordinates).any(axis=0)
    families = [family for family in [*_FAMILIES, (*SHIFTS, "scale")] if "scale in the plane" not in family]
    if axes.all():
        families += [family for family in _FAMILIES if "scale in the plane" in family]
    else:
        families = [family for family in families if "tilt" not in family and (axes[EAST] or family == SHIFTS)]
    families = [tuple(name for name in own if axes[UP if name == "shift in height" else EAST]) for own in families]
    return sorted(families, key=lambda family: -span(motions_of(family, coordinates)).shape[1])


def motions_of(names: tuple[str, ...], coordinates: np.ndarray) -> np.ndarray:
    """(3p, k) velocities of (p, 3) points; 0 for a coordinate that is NaN."""
    centre, size = centre_and_size(coordinates)
    motions = velocities_of(names, (coordinates - centre) / size)
    return (motions * np.isfinite(coordinates)[:, :, None]).reshape(coordinates.size, -1)


def fields_of(motions: np.ndarray, pieces: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(k, p, 3, 4) fields of (3p, k) motions at (p, 3) places. Each piece, of (3p,) labels, moves as a whole."""
    fields = np.zeros((motions.shape[1], places.size, 4))
    layout, present = Layout(len(places), 0), np.flatnonzero(np.isfinite(places))
    for members in members_by_label(pieces[present]) if motions.size else ():
        slots = present[members]
        at = homogeneous(places[layout.point_of(slots)])
        for family in _FAMILIES:
            rows = generators_of(family)[:, layout.axis_of(slots)]
            basis = np.einsum("gsj,sj->sg", rows, at)
            mix = np.linalg.lstsq(basis, motions[slots], rcond=1e-10)[0]
            if (np.abs(basis @ mix - motions[slots]) <= 1e-6 * np.abs(motions).max(axis=0)).all():
                break
        fields[:, slots] = np.einsum("gk,gsj->ksj", mix, rows)
    return fields.reshape(len(fields), len(places), 3, 4)


def free_shifts(fields: np.ndarray, present: np.ndarray) -> np.ndarray:
    """(3,): whether the fields can shift all coordinates of a (p, 3) mask along each axis."""
    shifts = np.einsum("kij,pi->pijk", generators_of(SHIFTS), present).reshape(-1, 3)
    basis = span(fields.reshape(len(fields), len(shifts)).T)
    return np.abs(shifts - basis @ (basis.T @ shifts)).max(axis=0) < 1e-6


def joined(first: np.ndarray, second: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """A basis of both epochs' fields. The second's count from an origin that is `offset` from the first's."""
    shape, size = first.shape[1:], int(np.prod(first.shape[1:]))
    own = span(first.reshape(-1, size).T)
    moved = span(second.reshape(-1, size).T).T.reshape(-1, *shape)
    moved[..., 3] -= moved[..., :3] @ offset
    return span(np.hstack([own, np.linalg.qr(moved.reshape(-1, size).T)[0]]), 1e-5).T.reshape(-1, *shape)


def velocities(fields: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(p, 3, k): the fields at these places."""
    return np.einsum("kpij,pj->pik", fields, homogeneous(places))


def alignment(fields: np.ndarray, moving: np.ndarray, target: np.ndarray, serving: np.ndarray) -> np.ndarray:
    """(p, 3, 4): the finite motion along the fields that brings the `serving` coordinates closest to their target."""

    def misfit(motion: np.ndarray) -> float:
        return float(np.square(np.einsum("pij,pj->pi", motion, homogeneous(moving)) - target)[serving].mean())

    motion = _descent(fields, moving, target, serving, 0.0)
    if len(fields) and serving.any() and misfit(motion) > _FAR_OFF:
        # Exactly half a turn is a saddle, which only a push leaves.
        other = _descent(fields, moving, target, serving, 0.1)
        return other if misfit(other) < misfit(motion) / 2 else motion
    return motion


def _descent(
    fields: np.ndarray, moving: np.ndarray, target: np.ndarray, serving: np.ndarray, push: float
) -> np.ndarray:
    total = np.tile(np.eye(4), (len(moving), 1, 1))
    at = homogeneous(moving)
    for _ in range(_MOST_STEPS if len(fields) else 0):
        now = np.einsum("pij,pj->pi", total[:, :3], at)
        basis = velocities(fields, now)[serving]
        step = np.zeros_like(total)
        mix = np.linalg.lstsq(basis, (target - now)[serving], rcond=1e-10)[0]
        step[:, :3], push = np.tensordot(mix + push * np.sqrt(1 + np.arange(len(mix))), fields, 1), 0.0
        turn = np.abs(step[:, :3, :3]).max()
        if turn > _LARGEST_TURN:
            step *= _LARGEST_TURN / turn
        term = total
        for order in range(1, 20 if turn > 1e-3 else 6):  # the exponential, which turns without stretching
            term = step @ term / order
            total = total + term
        if turn < 1e-9 and np.abs(step).max() < 1e-6:
            break
    return total[:, :3]
