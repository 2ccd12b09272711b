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
    if start.reasons and not np.array_equal(coordinates, start.coordinates, equal_nan=True):
        placed = dataclasses.replace(others, points=dataclasses.replace(others.points, coordinates=coordinates))
        start = starting_coordinates(placed, guess=guess)
        values, is_default = fitted_parameters(others, coordinates := start.coordinates)
        state = layout.state(coordinates, np.where(is_default, layout.parameters(state), values))
    return dataclasses.replace(start, coordinates=coordinates), state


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
    if not is_open.any():
        return state
    is_sought = is_open & _of_conditions(snapshot)
    samples = [_sample(snapshot, batch, is_sought, is_open & ~is_sought) for batch in snapshot.batches]
    if not (samples := [sample for sample in samples if len(sample.rows)]):
        return state
    links = [np.where(is_sought[slots], slots, -1) for slots in map(layout.received_by, samples)]
    sought = np.setdiff1d(np.concatenate([link.ravel() for link in links]), [-1])
    problem_of, column_of = np.full((2, layout.size + 1), -1)
    problem_of[sought] = problems = np.unique(connected(layout.size, links)[sought], return_inverse=True)[1]
    column_of[sought] = _ranks(problems)
    count = int(np.clip(_MOST_EVALUATIONS // sum(map(len, links)), _FEWEST_STARTS, _MOST_STARTS))
    guesses = np.zeros((count, len(sought)))
    for sample, link in zip(samples, links, strict=True):
        if sample.kind.condition_count:
            _guess(snapshot, sample, np.where(link < 0, -1, np.searchsorted(sought, link)), guesses, random)
    given = np.where(state[sought] != 0, state[sought], np.nan)
    guesses[0] = np.where(np.isnan(given), guesses[1], given)
    state = state.copy()
    state[sought] = guesses[0]

    is_narrow = np.bincount(problems) <= _WIDEST
    if not is_narrow.any():
        return state
    stacks = []
    for sample, link in zip(samples, links, strict=True):
        own = problem_of[link].max(axis=1)
        if (chosen := is_narrow[own]).any():
            skipped = np.zeros((count, chosen.sum()), bool)
            stacks.append(Stack(sample.take(chosen), own[chosen], skipped, column_of[link[chosen]]))
    slots, guesses = sought[is_narrow[problems]], guesses[:, is_narrow[problems]]
    starts = np.zeros((count, len(is_narrow), column_of[slots].max() + 1))
    starts[:, problem_of[slots], column_of[slots]] = guesses
    found = descend(snapshot, state, np.zeros(layout.size), stacks, starts, project=True)
    # Of equal fits, that with a positive radius and no angle of many turns is meant, and else the plainest start's.
    is_best = found.costs <= found.costs.min(axis=0) * (1 + _TIE) + _TIE
    oddness = (found.values < 0) + np.floor(np.log10(np.maximum(np.abs(found.values), 1.0)))
    best = np.where(is_best, oddness.sum(axis=2), np.inf).argmin(axis=0)
    state[slots] = found.values[best[problem_of[slots]], problem_of[slots], column_of[slots]]
    return state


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
