"""Slips that spoil many observations at once: a wrong unit, sense or order of axes.

Each is undone on trial, and named only if the contradictions go with it.
"""

import numpy as np

from geojax.diagnosis.evidence import (
    Sketch,
    fits_well,
    sketch_of,
    stray_points,
    trial,
)
from geojax.diagnosis.suppositions import (
    GON_AS_DEGREES,
    angle_units,
    length_units,
    mirrors,
    of_quantity,
    point_with_place,
    read_as,
    swapped_axes,
    values_named,
    with_swapped,
    with_values,
)
from geojax.errors import listing
from geojax.network.snapshot import Snapshot
from geojax.units import ANGLE, DEG, GON

_PLAIN = 6  # so many contradictions do not vanish by chance
_WIDESPREAD = 0.05  # of the redundancy: a wrong unit makes at least so many contradictions


def convention_hints(given: Snapshot, sketch: Sketch) -> list[str]:
    """The suppositions that remove the sketch's contradictions, or else bring its stray points home."""
    count, spare = (sketch.contradicted | sketch.unplaced).sum(), sketch.redundancy
    is_widespread = (sketch.contradicted.any() or count >= _PLAIN) and count >= _WIDESPREAD * spare
    # Wrong axes may show only where the network meets its fixed points.
    for family in (
        (angle_units, swapped_axes, length_units) if is_widespread else (swapped_axes,) * int(sketch.contradicted.any())
    ):
        scored = [
            (score, one.text)
            for one in family(given, sketch)
            if (score := _score(sketch, one.mended)) and not (one.decoy and _score(sketch, one.decoy))
        ]
        if scored:
            best = min(score for score, _ in scored)
            return [_worded([text for score, text in scored if score == best])]
    if len(strays := stray_points(given, sketch.state)):
        if swapped := _swapped_starts(given, sketch.state, strays):
            return swapped
        texts = [one.text for one in mirrors(given) if _brings_home(sketch, one.mended, len(strays))]
        return [_worded(texts, "the starting values agree with the observations")] if texts else []
    return []


def overfull_circle_hints(given: Snapshot, rows: np.ndarray) -> list[str]:
    """For `beyond_the_circle`'s rows, which give gon away even where nothing checks them."""
    degrees = read_as(given, "deg", "dms") & of_quantity(given, ANGLE.name)
    mended = with_values(given, degrees, given.rows.value * (GON / DEG))
    if sketch_of(mended).contradicted.sum() > sketch_of(given).contradicted.sum():
        return []
    return [f"some angles lie between 360° and 400°: {given.describe(rows, 2)}. Probably they all {GON_AS_DEGREES}."]


def beyond_the_circle(given: Snapshot) -> np.ndarray:
    """The rows in degrees that would fit on a circle of 400, but not on one of 360."""
    if not {"deg", "dms"} & set(given.texts):
        return np.zeros(0, int)
    degrees = np.where(read_as(given, "deg", "dms"), np.abs(given.rows.value) / DEG, 0.0)
    return np.flatnonzero((degrees > 361) & (degrees.max() <= 400))


def packed_hints(given: Snapshot) -> list[str]:
    """12.3045 for 12°30'45" is off by too little to contradict a sketch, so this one is adjusted on trial."""
    rows = read_as(given, "deg")
    degrees, rest = np.divmod(np.abs(given.rows.value / DEG * 1e4).round(6), 1e4)
    minutes, seconds = np.divmod(rest, 100)
    if rows.sum() < 3 or max(minutes[rows].max(), seconds[rows].max()) >= 60:
        return []
    unpacked = np.sign(given.rows.value) * (degrees + minutes / 60 + seconds / 3600) * DEG
    if not fits_well(trial(with_values(given, rows, unpacked))) or fits_well(trial(given)):
        return []
    cure = "are packed degrees, minutes and seconds (12.3045 for 12°30'45\"). Write them as 12-30-45"
    return [_worded([f"{values_named(given, rows)} {cure}"])]


def _worded(texts: list[str], outcome: str = "the observations agree") -> str:
    return f"{outcome} if " + ". They also do if ".join(texts) + "."


def _score(before: Sketch, mended: Snapshot) -> tuple[int, int] | None:
    """What is still wrong after mending, least for the best; None if that was no cure."""
    after = sketch_of(mended)
    hopeless = before.unplaced & after.unplaced
    was, now = (int((one.contradicted | one.unplaced & ~hopeless).sum()) for one in (before, after))
    cured = int((before.contradicted & ~after.contradicted & ~after.unplaced).sum())
    if now > was // 5 or (not cured and was - now < _PLAIN):
        return None
    if (cured < _PLAIN or now > 0.02 * mended.rows.use.sum()) and not fits_well(
        trial(mended.with_rows(use=mended.rows.use & ~after.contradicted))
    ):
        return None
    return now, len(stray_points(mended, after.state))


def _brings_home(before: Sketch, mended: Snapshot, stray_count: int) -> bool:
    after = sketch_of(mended)
    is_no_worse = (after.contradicted | after.unplaced).sum() <= (before.contradicted | before.unplaced).sum()
    return bool(is_no_worse and len(stray_points(mended, after.state)) <= stray_count // 5)


def _swapped_starts(given: Snapshot, state: np.ndarray, strays: np.ndarray) -> list[str]:
    stated, found = given.points.coordinates[strays, :2], given.layout.coordinates(state)[strays, :2]
    is_swapped = np.hypot(*(stated[:, ::-1] - found).T) < 0.02 * np.hypot(*(stated - found).T)
    is_swapped &= ~np.isin(strays, stray_points(with_swapped(given, strays), state))
    if 2 * is_swapped.sum() < len(strays):
        return []
    named = listing((point_with_place(given, point) for point in strays[is_swapped]), 6)
    return [f"east and north of {named} are probably swapped, as the observations show. Exchange them."]
