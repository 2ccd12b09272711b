"""Writes a network as Gama XML that reads back to the same result."""

from collections import defaultdict
from collections.abc import Iterator
from html import escape

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from geojax.errors import InputError, listing
from geojax.formats.gama.elements import NAMESPACE
from geojax.formats.gama.entries import NOT_XML, Entries, Entry, digits
from geojax.geodesy.frame import AXES_NAMES, Axes
from geojax.network.snapshot import Snapshot

_NO_MISCLOSURE_LIMIT = "1e9"  # mm; with its default of 1 m, Gama would drop observations that geojax uses


def gama_xml(snapshot: Snapshot, warnings: list[str] | None = None) -> str:
    """The file's text, to be saved as UTF-8.

    Args:
        snapshot: the network.
        warnings: gets a text for each thing that is lost but changes no coordinate.

    Raises:
        InputError: lists all that Gama XML cannot hold.
    """
    rows, conventions = snapshot.rows, snapshot.conventions
    sigma = rows.sigma + rows.proportional * np.abs(np.nan_to_num(rows.value))
    snapshot = snapshot.with_rows(sigma=sigma, proportional=np.zeros_like(sigma))
    axes_name = conventions.axes or "en"
    axes = Axes(axes_name)
    translation = Entries(snapshot, axes)
    groups = arranged(snapshot, translation.entries)
    obstacles = translation.obstacles
    if snapshot.projection is not None:
        obstacles.append(f"the CRS {snapshot.projection.name}, without which the network would be flat")
    if mixed := [group[0].rows[0] for group in groups if not fits_one_group(group)]:
        obstacles.append(f"correlations between direction sets or kinds of group: {snapshot.describe(mixed, 3)}")
    if obstacles:
        listed = "".join(f"\n- {obstacle}" for obstacle in obstacles)
        raise InputError(f"Gama XML cannot hold the following. Remove it, or convert to tables instead.{listed}")

    covariances = _Covariances(snapshot)
    sense = "left-handed" if conventions.clockwise else "right-handed"
    parameters = {"sigma-apr": "1", "tol-abs": _NO_MISCLOSURE_LIMIT}
    if conventions.precision_scale:
        parameters["sigma-act"] = conventions.precision_scale
    if conventions.confidence:
        parameters["conf-pr"] = digits(conventions.confidence)
    points = dict(_points(snapshot, translation.active, axes))
    observed = dict.fromkeys(entry.attributes["id"] for entry in translation.entries if entry.tag == "point")
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<gama-local xmlns="{NAMESPACE}">',
        f'<network axes-xy="{axes_name}" angles="{sense}">',
        f"<description>{escape(NOT_XML.sub(' ', conventions.title), quote=False)}</description>",
        _element("parameters", parameters),
        "<points-observations>",
        *points.values(),
        *(line for group in _joined(groups, covariances) for line in _group_lines(group, covariances)),
        # An observed position overwrites the point's own coordinates, so those follow once more.
        *(points[name] for name in observed if name in points),
        "</points-observations>",
        "</network>",
        "</gama-local>\n",
    ]
    if warnings is not None:
        warnings += [*translation.warnings, *_losses(snapshot, groups)]
        has_correlated_axes = any(group[0].tag in ("vec", "point") and covariances.tie(group) for group in groups)
        if has_correlated_axes and (axes_name in AXES_NAMES[:4]) != conventions.clockwise:
            warnings.append(
                "The axes and the angles differ in handedness, and there GNU Gama 2.33 gives the xy and yz covariances "
                "of vectors and coordinates the wrong sign. geojax reads the file correctly."
            )
    return "\n".join(lines)


class _Covariances:
    def __init__(self, snapshot: Snapshot) -> None:
        self.sigma = snapshot.rows.sigma
        self._blocks = [
            block for stack in snapshot.correlations for block in zip(stack.rows, stack.covariance, strict=True)
        ]
        self._block_of = {row: number for number, (rows, _) in enumerate(self._blocks) for row in rows.tolist()}

    def tie(self, group: list[Entry]) -> bool:
        """Whether any of the group's values are correlated."""
        return any(row in self._block_of for entry in group for row in entry.rows)

    def lines(self, group: list[Entry]) -> Iterator[str]:
        """The group's cov-mat, with the narrowest band."""
        rows = [row for entry in group for row in entry.rows]
        factors = np.array([factor for entry in group for factor in entry.factors])
        places = {row: position for position, row in enumerate(rows)}
        blocks = [self._blocks[number] for number in {self._block_of[row] for row in rows if row in self._block_of}]
        cells = []
        for members, matrix in blocks:
            at = np.array([places[row] for row in members.tolist()])
            first, second = np.nonzero((matrix != 0) & (at[:, None] < at))
            cells.append((at[first], at[second] - at[first], matrix[first, second]))
        band = max((int(offsets.max(initial=0)) for _, offsets, _ in cells), default=0)
        upper = np.zeros((len(rows), band + 1))
        upper[:, 0] = self.sigma[rows] ** 2
        for positions, offsets, entries in cells:
            upper[positions, offsets] = entries
        yield f'  <cov-mat dim="{len(rows)}" band="{band}">'
        for position, entries in enumerate(upper):
            units = factors[position] * factors[position : position + band + 1]
            yield "    " + " ".join(f"{entry + 0.0:.15g}" for entry in entries[: len(units)] / units)
        yield "  </cov-mat>"


def _points(snapshot: Snapshot, active: np.ndarray, axes: Axes) -> Iterator[tuple[str, str]]:
    points = snapshot.points
    known = ~np.isnan(points.coordinates)
    # With no fixed and no datum point all given coordinates form the datum, which Gama has to be told.
    datum = points.datum if (points.fixed | points.datum).any() else known
    for number, name in enumerate(points.ids):
        if not (points.declared[number] or active[number].any()):
            continue
        attributes = {"id": name}
        for axis in axes.order:
            if known[number, axis]:
                attributes[axes.labels[axis]] = digits(axes.signs[axis] * float(points.coordinates[number, axis]))
        for part, letters in enumerate(("xy", "z")):
            if active[number, part]:
                key = "fix" if points.fixed[number, 2 * part] else "adj"
                is_datum = key == "adj" and datum[number, 2 * part]
                attributes[key] = attributes.get(key, "") + (letters.upper() if is_datum else letters)
        yield name, _element("point", attributes)


def _joined(groups: list[list[Entry]], covariances: _Covariances) -> list[list[Entry]]:
    """Neighbouring groups with no covariances as one, as far as they are levelling or belong to one set-up."""
    joined: list[list[Entry]] = []
    open_key, has_set = None, False
    for group in groups:
        first, is_set = group[0], any(entry.orientation is not None for entry in group)
        key = None
        if first.group in ("obs", "height-differences") and not covariances.tie(group):
            key = first.attributes["from"] if first.group == "obs" else ""
        if key is None or key != open_key or (has_set and is_set):
            joined.append([])
            has_set = False
        joined[-1] += group
        open_key, has_set = key, has_set or is_set
    return joined


def _group_lines(group: list[Entry], covariances: _Covariances) -> Iterator[str]:
    tag = group[0].group
    station = None
    if tag == "obs":
        station = next((entry for entry in group if entry.tag == "direction"), group[0]).attributes["from"]
    has_matrix = tag in ("vectors", "coordinates") or covariances.tie(group)
    yield f"<{tag}>" if station is None else f'<obs from="{escape(station)}">'
    for entry in group:
        attributes = {name: text for name, text in entry.attributes.items() if (name, text) != ("from", station)}
        if not has_matrix:
            attributes["stdev"] = digits(float(covariances.sigma[entry.rows[0]]), abs(entry.factors[0]))
        yield f"  {_element(entry.tag, attributes)}"
    if has_matrix:
        yield from covariances.lines(group)
    yield f"</{tag}>"


def _element(tag: str, attributes: dict[str, str]) -> str:
    return f"<{tag} " + " ".join(f'{name}="{escape(text)}"' for name, text in attributes.items()) + "/>"


def _losses(snapshot: Snapshot, groups: list[list[Entry]]) -> Iterator[str]:
    order = [row for group in groups for entry in group for row in entry.rows]
    if order != sorted(order):
        yield "The observations stand in another order, because Gama XML keeps sets and correlated values together."
    names = [
        snapshot.texts[group]
        for batch in snapshot.batches
        for group in np.unique(snapshot.rows.group[batch.rows])
        if snapshot.texts[group] != batch.kind.name
    ]
    if names:
        yield f"Gama XML has no variance groups, so these names are lost: {listing(dict.fromkeys(names))}."
    conventions = snapshot.conventions
    settings = {"critical value": conventions.critical, "power": conventions.power, "point pairs": conventions.pairs}
    if lost := [name for name, setting in settings.items() if setting]:
        yield f"Gama XML has no place for the {listing(lost)}."


def fits_one_group(entries: list[Entry]) -> bool:
    """Whether one element can hold them all."""
    return len({entry.group for entry in entries}) == 1 and len({entry.orientation for entry in entries} - {None}) <= 1


def arranged(snapshot: Snapshot, entries: list[Entry]) -> list[list[Entry]]:
    """The smallest groups that keep the entries' order. Where no group can, entries move to those they belong with.

    A direction set, and all that is correlated, must stand in one group.
    """
    labels = _belonging(snapshot, entries)
    last = {label: position for position, label in enumerate(labels)}
    groups = []
    start = reach = 0
    for position, label in enumerate(labels):
        reach = max(reach, last[label])
        if position < reach:
            continue
        run = entries[start : position + 1]
        if fits_one_group(run):
            groups.append(run)
        else:
            parts = defaultdict(list)
            for entry, part in zip(run, labels[start : position + 1], strict=True):
                parts[part].append(entry)
            groups += parts.values()
        start = position + 1
    return groups


def _belonging(snapshot: Snapshot, entries: list[Entry]) -> list[int]:
    """A label for each entry, equal for those that are tied by an orientation or a covariance."""
    # The graph's nodes are the rows, and behind them the parameters.
    links = [(entry.rows[0], row) for entry in entries for row in entry.rows]
    links += [
        (entry.rows[0], snapshot.row_count + entry.orientation) for entry in entries if entry.orientation is not None
    ]
    links += [(block[0], row) for stack in snapshot.correlations for block in stack.rows.tolist() for row in block]
    size = snapshot.row_count + len(snapshot.parameters.names) + 1
    graph = coo_array((np.ones(len(links)), np.array(links, int).reshape(-1, 2).T), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    return [int(labels[entry.rows[0]]) for entry in entries]
