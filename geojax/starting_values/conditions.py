"""Starting values for the unknowns of conditions: the best of many starts, on a sample of the observations."""

import dataclasses

import numpy as np

from geojax.network.conditions import condition_batches, is_hidden
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.starting_values.multistart import Stack, descend
from geojax.starting_values.parameters import fitted_parameters
from geojax.starting_values.parts import connected
from geojax.starting_values.search import Start, starting_coordinates

_SAMPLE = 40  # observations of each unknown
_MOST_STARTS, _FEWEST_STARTS = 32, 4
_MOST_EVALUATIONS = 50_000  # observations times starts
_WIDEST = 40  # unknowns that are sought together; more keep their first guess
_TIE = 0.01  # of a cost, which the descent itself resolves to a hundredth of this


def start_with_conditions(snapshot: Snapshot, distrust: bool, guess: bool) -> tuple[Start, np.ndarray]:
    """The start and its state. The other observations come first, and then the conditions place what is left.

    `distrust` and `guess` are as `starting_coordinates` takes them. The former covers the conditions' parameters too.
    """
    layout = snapshot.layout
    others = dataclasses.replace(snapshot, batches=tuple(b for b in snapshot.batches if not b.kind.condition_count))
    start = starting_coordinates(others, distrust=distrust, guess=guess)
    # Where conditions hold a part, as clouds do two linked centres, a frame of the search's own choice is wrong.
    is_loose = _loose(snapshot, start)
    start = dataclasses.replace(start, coordinates=np.where(is_loose, np.nan, start.coordinates))
    values, is_default = fitted_parameters(others, start.coordinates)
    for batch in condition_batches(snapshot):
        for numbers, argument in zip(batch.parameters.T, batch.kind.parameters, strict=True):
            if argument.default:
                values[numbers[is_default[numbers]]] = argument.default
    state = layout.state(start.coordinates, values)
    is_open = layout.state(np.isnan(start.coordinates), is_default)
    if distrust or np.isnan(snapshot.parameters.values).any():
        is_given = np.isfinite(layout.state(start.coordinates, snapshot.parameters.values))
        is_open |= _left_to_conditions(snapshot) & (distrust | ~is_given)
    with np.errstate(all="ignore"):
        state = _searched(snapshot, state, is_open)
    coordinates = layout.coordinates(state).copy()
    if (start.reasons or is_loose.any()) and not np.array_equal(coordinates, start.coordinates, equal_nan=True):
        placed = dataclasses.replace(others, points=dataclasses.replace(others.points, coordinates=coordinates))
        start = starting_coordinates(placed, guess=guess)
        values, is_default = fitted_parameters(others, coordinates := start.coordinates)
        is_found = is_default | layout.parameters(is_open & _of_conditions(snapshot))
        state = layout.state(coordinates, np.where(is_found, layout.parameters(state), values))
    return dataclasses.replace(start, coordinates=coordinates), state


def _loose(snapshot: Snapshot, start: Start) -> np.ndarray:
    """(points, 3) the computed coordinates of the parts that only the conditions of single points hold in place."""
    layout, given = snapshot.layout, snapshot.points.coordinates
    is_computed = np.isnan(given) & np.isfinite(start.coordinates)
    if not is_computed.any():
        return is_computed
    links, is_anchor, is_figure = [], layout.state(np.isfinite(given), False), np.zeros(layout.size, bool)
    for batch in snapshot.batches:
        slots = layout.received_by(batch)[snapshot.rows.use[batch.rows].any(axis=1)]
        if len(batch.kind.points) == 1:
            (is_figure if batch.kind.condition_count else is_anchor)[slots] = True
        if not batch.kind.condition_count:
            links.append(np.where(layout.is_coordinate(slots), slots, -1))
    part = layout.coordinates(connected(layout.size, links))
    is_framed = np.isin(part, part[layout.coordinates(is_anchor)]) & ~start.is_local
    return is_computed & ~is_framed & np.isin(part, part[layout.coordinates(is_figure) & is_computed])


def _left_to_conditions(snapshot: Snapshot) -> np.ndarray:
    """(slots,) the conditions' unknowns that no other observation can settle, as n·n = 1 cannot settle a normal n."""
    layout = snapshot.layout
    is_own = _of_conditions(snapshot) & ~layout.state(snapshot.points.fixed, snapshot.parameters.fixed)
    is_left = is_own.copy()
    for batch in snapshot.batches:
        if not batch.kind.condition_count:
            slots = layout.received_by(batch)
            is_short = layout.parameters(is_own)[batch.parameters].sum(axis=1) > batch.kind.width
            is_left[slots[layout.is_coordinate(slots) | ~is_short[:, None]]] = False
    return is_left


def _of_conditions(snapshot: Snapshot) -> np.ndarray:
    """(slots,) whether a condition's function receives it."""
    is_received = np.zeros(snapshot.layout.size, bool)
    for batch in condition_batches(snapshot):
        is_received[snapshot.layout.received_by(batch)] = True
    return is_received & ~is_hidden(snapshot)


def _searched(snapshot: Snapshot, state: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """The state with a value in every open slot of a condition. Slots that hang together are one problem."""
    layout, random = snapshot.layout, np.random.default_rng(0)
    if not (is_sought := is_open & _of_conditions(snapshot)).any():
        return state
    samples = [_sample(snapshot, batch, is_sought, is_open & ~is_sought) for batch in snapshot.batches]
    if not (samples := [sample for sample in samples if len(sample.rows)]):
        return state
    links = [np.where(is_sought[slots], slots, -1) for slots in map(layout.received_by, samples)]
    sought = np.setdiff1d(np.concatenate([link.ravel() for link in links]), [-1])
    count = int(np.clip(_MOST_EVALUATIONS // sum(map(len, links)), _FEWEST_STARTS, _MOST_STARTS))
    guesses = np.zeros((count, len(sought)))
    for sample, link in zip(samples, links, strict=True):
        if sample.kind.condition_count:
            _guess(snapshot, sample, np.where(link < 0, -1, np.searchsorted(sought, link)), guesses, random)
    given = np.where(state[sought] != 0, state[sought], np.nan)
    guesses[0] = np.where(np.isnan(given), guesses[1], given)
    state = state.copy()
    state[sought] = guesses[0]
    # No random start would suit several figures at once, so each is fitted alone before the observations between them.
    of_figures = [link for sample, link in zip(samples, links, strict=True) if sample.kind.condition_count]
    figures, wholes = (connected(layout.size, own)[sought] for own in (of_figures, links))
    for labels in (figures, wholes) if len(set(figures)) > len(set(wholes)) else (wholes,):
        guesses = _descended(snapshot, state, samples, sought, np.unique(labels, return_inverse=True)[1], guesses)
    state[sought] = guesses[0]
    return state


def _descended(
    snapshot: Snapshot,
    state: np.ndarray,
    samples: list[Batch],
    sought: np.ndarray,
    problems: np.ndarray,
    guesses: np.ndarray,
) -> np.ndarray:
    """From (starts, sought) guesses, the best fit of each slot's problem. Below it stand random ones of equal cost.

    Those differ as a normal does from its negative, between which only another figure may decide.
    """
    is_narrow, count = np.bincount(problems) <= _WIDEST, len(guesses)
    if not is_narrow.any():
        return guesses
    problem_of, column_of = np.full((2, snapshot.layout.size), -1)
    problem_of[sought], column_of[sought] = problems, _ranks(problems)
    stacks = []
    for sample in samples:
        slots = snapshot.layout.received_by(sample)
        own = problem_of[slots].max(axis=1)
        is_within = ((problem_of[slots] < 0) | (problem_of[slots] == own[:, None])).all(axis=1)
        if (chosen := is_narrow[own] & is_within).any():
            skipped = np.zeros((count, chosen.sum()), bool)
            stacks.append(Stack(sample.take(chosen), own[chosen], skipped, column_of[slots[chosen]]))
    slots, guesses = sought[is_narrow[problems]], guesses.copy()
    starts = np.zeros((count, len(is_narrow), column_of[slots].max() + 1))
    starts[:, problem_of[slots], column_of[slots]] = guesses[:, is_narrow[problems]]
    found = descend(snapshot, state, np.zeros(snapshot.layout.size), stacks, starts, project=True)
    # Of equal fits, that with a positive radius and no angle of many turns is meant, and else the plainest start's.
    is_best = found.costs <= found.costs.min(axis=0) * (1 + _TIE) + _TIE
    oddness = (found.values < 0) + np.floor(np.log10(np.maximum(np.abs(found.values), 1.0)))
    ranked = np.argsort(np.where(is_best, oddness.sum(axis=2), np.inf), axis=0, kind="stable")
    places = np.random.default_rng(0).integers(np.maximum(is_best.sum(axis=0), 1), size=ranked.shape)
    places[0] = 0
    taken = np.take_along_axis(ranked, places, axis=0)[:, problem_of[slots]]
    guesses[:, is_narrow[problems]] = found.values[taken, problem_of[slots], column_of[slots]]
    return guesses


def _sample(snapshot: Snapshot, batch: Batch, is_sought: np.ndarray, is_lacking: np.ndarray) -> Batch:
    """Some used observations of each sought slot, which need no lacking one. Conditions come as rough equations."""
    if batch.kind.condition_count:
        named = batch.parameters[:, : batch.parameters.shape[1] - batch.kind.hidden]
        batch = dataclasses.replace(batch, kind=batch.kind.rough, parameters=named)  # type: ignore[attr-defined]
    slots = snapshot.layout.received_by(batch)
    serves = snapshot.rows.use[batch.rows].any(axis=1) & is_sought[slots].any(axis=1) & ~is_lacking[slots].any(axis=1)
    members = np.random.default_rng(0).permutation(np.flatnonzero(serves))
    is_taken = np.zeros(len(members), bool)
    for own in slots[members].T:
        is_taken |= is_sought[own] & (_ranks(own) < _SAMPLE)
    return batch.take(members[is_taken])


def _ranks(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks


def _guess(
    snapshot: Snapshot, sample: Batch, places: np.ndarray, guesses: np.ndarray, random: np.random.Generator
) -> None:
    """Write the (starts, sought) guesses at the (m, d) places of a sample's slots, of which -1 is not sought.

    A figure mostly lies where its measured points do, and is about as large as their spread. So a coordinate starts
    near the mean of its component. A parameter may be a size, a ratio or an angle, or a run of them a position.
    """
    count, width = len(guesses), sample.kind.width
    values = np.nan_to_num(snapshot.rows.value[sample.rows])
    axes = [axis for point in sample.kind.points for axis in point.axes]
    first, length = (
        random.integers(max(1, places.shape[1] - len(axes)), size=count),
        random.integers(1, width + 1, count),
    )
    length[:2], length[2::2] = 0, 0 if axes else width
    length[3::4] = 0
    for position, column in enumerate(places.T):
        own, groups, sizes = np.unique(column, return_inverse=True, return_counts=True)
        mean = np.stack([np.bincount(groups, component) / sizes for component in values.T])
        spread = np.sqrt(np.bincount(groups, ((values - mean.T[groups]) ** 2).sum(axis=1)) / sizes)
        spread, noise = np.where(spread > 0, spread, 1.0), random.normal(size=(count, len(own)))
        noise[:2] = 1e-3 * noise[:2]  # exactly at the mean, a function may have no gradient
        if position < len(axes):
            found = mean[axes[position] % width] + spread * noise
        else:
            scale = np.where(random.random((count, 1)) < 0.5, spread, 1.0)
            found = np.where(random.random((count, 1)) < 0.7, np.abs(noise), noise) * scale
            found[:2] = spread if axes else 1 + noise[:2]
            component = position - len(axes) - first
            is_position = (component >= 0) & (component < length)
            found = np.where(is_position[:, None], mean[component % width] + 0.3 * spread * noise, found)
        guesses[:, own[own >= 0]] = found[:, own >= 0]
