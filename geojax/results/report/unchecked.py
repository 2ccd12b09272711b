"""The verdict on unchecked observations: those of side shots, which are so by design, and those of a weak network."""

from collections import defaultdict

import numpy as np

from geojax.errors import counted, listing
from geojax.results.report.shown import Content, unchecked_rows

_MOST_NAMED = 5
_ROUNDING = 1e-3  # of a sum of redundancy numbers


def unchecked_verdict(content: Content) -> tuple[list[str], bool]:
    """Its sentences, and whether anything but a side shot is unchecked."""
    if not (content["statistics"] and content["counts"]["dof"] and (is_unchecked := unchecked_rows(content)).any()):
        return [], False
    shots = _side_shots(content, is_unchecked)
    count, by_design = int(is_unchecked.sum()), int(is_unchecked[[row for own in shots.values() for row in own]].sum())
    subject = f"{counted(count, 'observation')} {'is' if count == 1 else 'are'}"
    named = f"{counted(len(shots), 'side shot')} ({listing(shots, _MOST_NAMED)})"
    if count == by_design:
        return [f"{subject} unchecked by design, in {named}."], False
    sentence = f"{subject} UNCHECKED, so that an error there cannot show"
    return [
        sentence + (f": {by_design:,} in {named}, and {count - by_design:,} in the network." if shots else ".")
    ], True


def _side_shots(content: Content, is_unchecked: np.ndarray) -> dict[str, list[int]]:
    """The rows of each new point that is sighted from one station, with an unchecked row, and that nothing rests on.

    Nothing rests on it if its rows determine its coordinates and no more: their 1 - r sum to the number of those.
    """
    observations, points = content["observations"], content["points"]
    dimensions = 2 * np.isfinite(points["east"]) + np.isfinite(points["height"])
    is_fixed, is_datum = points["fixed"].astype(bool), points["datum"].astype(bool)
    # Where all points share the datum, none of them is control.
    is_new = ~is_fixed & (~is_datum | (is_datum | is_fixed).all())
    targets = set(observations["to"][is_unchecked])
    sizes = {name: size for name, size in zip(points["id"][is_new], dimensions[is_new], strict=True) if name in targets}
    rows, used = defaultdict(list), np.flatnonzero(observations["used"])
    for column in observations["points"][used].T.tolist():
        for row, name in zip(used.tolist(), column, strict=True):
            if name in sizes:
                rows[name].append(row)
    return {
        name: own
        for name, size in sizes.items()
        if set(observations["to"][own := rows[name]]) == {name}
        and len(set(observations["from"][own])) == 1
        and abs((1 - observations["redundancy"][own]).sum() - size) < _ROUNDING
    }
