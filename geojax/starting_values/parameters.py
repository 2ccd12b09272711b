"""Starting values of parameters, from the observation functions alone."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from geojax.geodesy.rotations import composed
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.shapes import ROTATION
from geojax.solver.linearisation import linearise, wrapped
from geojax.starting_values.medians import group_medians
from geojax.starting_values.multistart import Stack, descend

_STEPS = 25
_SETTLED = 0.01  # of a sigma
_MISSED = 10.0  # sigmas, on average
_MOST_TRIED = 24  # observations of one rotation; they outvote a few gross errors, and the adjustment does the rest


def starting_parameters(snapshot: Snapshot, coordinates: np.ndarray) -> np.ndarray:
    """Every parameter's value: the given one, or else a robust fit to the observations at (points, 3) coordinates.

    Used observations come before unused ones. A parameter that none determines keeps its argument's default, or 0.
    """
    values = fitted_parameters(snapshot, coordinates)[0]
    for batch in snapshot.batches:
        for span in _rotation_spans(batch):  # a rotation vector of a full turn is singular
            numbers = batch.parameters[:, span]
            numbers = numbers[np.linalg.norm(values[numbers], axis=1) > 1.01 * np.pi]
            numbers = numbers[~snapshot.parameters.fixed[numbers].any(axis=1)]
            values[numbers] = composed(np.zeros(3), values[numbers], np)
    return values


def with_plain_starts(snapshot: Snapshot) -> Snapshot:
    """The snapshot in which long vectors, and what a point has at either end, start at 0 unless they are given.

    Coefficients and velocities enter about linearly, and a fit to some of their observations would only lead astray.
    """
    values = snapshot.parameters.values.copy()
    for batch in snapshot.batches:
        for argument, span in batch.kind.parameter_spans:
            is_circular = argument.quantity.period or not argument.shape.is_additive
            if argument.shape.is_long or (argument.attribute and not is_circular):
                values[batch.parameters[:, span]] = _defaults(snapshot)[batch.parameters[:, span]]
    return dataclasses.replace(snapshot, parameters=dataclasses.replace(snapshot.parameters, values=values))


def fitted_parameters(snapshot: Snapshot, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of `starting_parameters`, and the mask of those that are mere defaults."""
    values = _defaults(snapshot)
    is_open = np.isnan(snapshot.parameters.values)
    with np.errstate(all="ignore"):
        for serves in (snapshot.rows.use, ~snapshot.rows.use):
            fits = [
                _Fit(snapshot, batch, coordinates, serves)
                for batch in snapshot.batches
                if is_open[batch.parameters].any() and serves[batch.rows].any()
            ]
            # Rotations spread from those that are known. Where none is, one is taken as it stands.
            while True:
                found = [fit.search_attitudes(values, is_open) for fit in fits]
                if not (any(found) or any(fit.seed_attitude(is_open) for fit in fits)):
                    break
            for fit in fits:
                fit.settle(values, is_open)
    return values, is_open


def _defaults(snapshot: Snapshot) -> np.ndarray:
    """Every parameter's given value, or else its argument's default, or else 0."""
    defaults = np.zeros(len(snapshot.parameters.values))
    for batch in snapshot.batches:
        for numbers, argument in zip(batch.parameters.T, batch.kind.parameters, strict=True):
            if argument.default:
                defaults[numbers] = argument.default
    return np.where(np.isnan(snapshot.parameters.values), defaults, snapshot.parameters.values)


def _rotation_spans(batch: Batch) -> list[slice]:
    return [span for argument, span in batch.kind.parameter_spans if argument.shape == ROTATION]


class _Fit:
    """One batch with its coordinates held. But for rotations it is evaluated whole, by the solver's compiled code."""

    def __init__(self, snapshot: Snapshot, batch: Batch, coordinates: np.ndarray, serves: np.ndarray) -> None:
        self.snapshot, self.batch, layout = snapshot, batch, snapshot.layout
        self.is_given = layout.state(snapshot.points.fixed, True)[layout.received_by(batch)].all(axis=1)
        self.unknowns = layout.state(coordinates, snapshot.parameters.values)[layout.received_by(batch)]
        self.first = self.unknowns.shape[1] - batch.parameters.shape[1]
        self.observed = np.where(serves[batch.rows], snapshot.rows.value[batch.rows], np.nan)
        self.observed[np.isnan(self.unknowns[:, : self.first].sum(axis=1))] = np.nan
        sigma = snapshot.rows.sigma[batch.rows]
        self.sigma = np.where(sigma > 0, sigma, 1e-4)
        self.periods = [argument.quantity.period for argument in batch.kind.parameters]
        self.has_value = np.isfinite(self.observed).any(axis=1)
        self.rotations = _rotation_spans(batch)

    def search_attitudes(self, values: np.ndarray, is_open: np.ndarray) -> bool:
        """Settle each rotation that is the only open one of some observations, and tell whether there was one."""
        found = False
        for span in self.rotations:
            lacking = self._open_rotations(is_open)
            members = np.flatnonzero((lacking.sum(axis=1) == 1) & lacking[:, self.rotations.index(span)])
            if members.size:
                self._from_all_attitudes(members, span, values, is_open)
                found = True
        return found

    def seed_attitude(self, is_open: np.ndarray) -> bool:
        """Leave the first open rotation at its default, and tell whether there was one."""
        for member, position in np.argwhere(self._open_rotations(is_open))[:1]:
            is_open[self.batch.parameters[member, self.rotations[position]]] = False
            return True
        return False

    def _open_rotations(self, is_open: np.ndarray) -> np.ndarray:
        """(m, rotation arguments), for the observations that have a value."""
        lacking = [is_open[self.batch.parameters[:, span]].any(axis=1) & self.has_value for span in self.rotations]
        return np.array(lacking, bool).reshape(-1, len(self.observed)).T

    def _from_all_attitudes(self, members: np.ndarray, span: slice, values: np.ndarray, is_open: np.ndarray) -> None:
        """Fit each rotation from all attitudes at once, with the open parameters that all its observations share."""
        order = np.random.default_rng(0).permutation(members)
        members = order[np.argsort(self.batch.parameters[order, span.start], kind="stable")]
        keys = self.batch.parameters[members, span.start]
        members = members[np.arange(len(keys)) - np.searchsorted(keys, keys) < _MOST_TRIED]
        numbers = self.batch.parameters[members]
        _, firsts, groups = np.unique(numbers[:, span.start], return_index=True, return_inverse=True)
        own, attitudes = numbers[firsts], ROTATION.attitudes()
        free = is_open[own] & np.logical_and.reduceat(numbers == own[groups], firsts)
        starts = np.tile(values[own], (len(attitudes), 1, 1))
        starts[:, :, span] = np.where(free[:, span], attitudes[:, None], starts[:, :, span])

        runs = (groups + len(own) * np.arange(len(attitudes))[:, None]).ravel()
        tried, is_free = np.tile(members, len(attitudes)), np.tile(free, (len(attitudes), 1))
        unknowns, constants = self.unknowns[tried], [constant[tried] for constant in self.batch.constants]
        held = values[self.batch.parameters[tried]]

        def misclosures(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            unknowns[:, self.first :] = np.where(is_free[runs], parameters, held)
            predicted, jacobian = linearise(self.batch.kind, unknowns, constants)
            return wrapped(self.observed[tried] - predicted, self.batch.kind.quantity.period), jacobian[
                ..., self.first :
            ]

        found, cost = self._descend(misclosures, self.sigma[tried], runs, starts.reshape(is_free.shape), is_free)
        cost = np.nan_to_num(cost.reshape(len(attitudes), -1), nan=np.inf, posinf=np.inf)
        # Of equal fits the first is taken, which began at the identity.
        best = found.reshape(starts.shape)[(cost <= cost.min(axis=0) + 1e-3).argmax(axis=0), np.arange(len(own))]
        values[own[:, span]], is_open[own[:, span]] = best[:, span], False
        # Among given points only the fit itself is to blame for a miss, as with a similarity between two large frames.
        has_missed = (cost.min(axis=0) > np.log(_MISSED)) & (np.delete(free, span, axis=1).any(axis=1))
        has_missed &= np.logical_and.reduceat(self.is_given[members], firsts)
        if has_missed.any():
            chosen = has_missed[groups]
            best = self._projected(members[chosen], groups[chosen], values, starts, free)
            values[own[free & has_missed[:, None]]] = best[free & has_missed[:, None]]
            is_open[own[free & has_missed[:, None]]] = False

    def _projected(
        self, members: np.ndarray, groups: np.ndarray, values: np.ndarray, starts: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        """The groups' best parameters by the slower search that eliminates the linear ones."""
        columns = np.pad(np.where(free, np.arange(free.shape[1]), -1), ((0, 0), (self.first, 0)), constant_values=-1)
        stack = Stack(self.batch.take(members), groups, np.zeros((len(starts), len(groups)), bool), columns[groups])
        state = self.snapshot.layout.state(self.snapshot.points.coordinates, values)
        found = descend(self.snapshot, state, np.zeros(len(state)), [stack], starts, project=True)
        return found.values[found.costs.argmin(axis=0), np.arange(len(free))]

    def settle(self, values: np.ndarray, is_open: np.ndarray) -> None:
        """Write the parameters that this batch determines into `values`, and strike them from `is_open`."""
        has_value = self.has_value
        while (members := np.flatnonzero(has_value & (is_open[self.batch.parameters].sum(axis=1) > 1))).size:
            self._jointly(members, values, is_open)
        for position in range(len(self.periods)):
            members = np.flatnonzero(has_value & is_open[self.batch.parameters[:, position]])
            if members.size:
                self._singly(members, position, values, is_open)

    def _misclosures(self, members: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = slice(None) if len(members) == len(self.unknowns) else members
        self.unknowns[chosen, self.first :] = parameters
        predicted, jacobian = linearise(self.batch.kind, self.unknowns, self.batch.constants)
        misclosures = wrapped(self.observed[chosen] - predicted[chosen], self.batch.kind.quantity.period)
        return misclosures, jacobian[chosen, :, self.first :]

    def _singly(self, members: np.ndarray, position: int, values: np.ndarray, is_open: np.ndarray) -> None:
        """Newton's method with the median of the steps that the rows ask for."""
        numbers = self.batch.parameters[members]
        owners = np.repeat(numbers[:, position], self.batch.kind.width)
        misclosures, jacobian = self._misclosures(members, values[numbers])
        for _ in range(_STEPS):
            slopes = jacobian[:, :, position]
            steps = group_medians(owners, (misclosures / slopes).ravel(), len(values), self.periods[position])
            is_open[np.isfinite(steps)] = False
            steps = np.nan_to_num(steps)
            change = np.abs(slopes * steps[numbers[:, position], None])
            is_additive = not (np.abs(np.abs(slopes) - 1) > 0).any()
            if is_additive or not (change > _SETTLED * self.sigma[members]).any():
                values += steps
                return
            before = group_medians(owners, np.abs(misclosures).ravel(), len(values))
            for shrinking in (*[0.25] * 6, 0.0, 0.0):
                misclosures, jacobian = self._misclosures(members, (values + steps)[numbers])
                after = group_medians(owners, np.abs(misclosures).ravel(), len(values))
                overshot = (steps != 0) & ~(after <= before + self.sigma.min())
                if not overshot.any():
                    break
                steps[overshot] *= shrinking
            if not steps.any():
                return
            values += steps

    def _jointly(self, members: np.ndarray, values: np.ndarray, is_open: np.ndarray) -> None:
        """Fit each group of observations with the same parameters. Of groups that share one, the largest settles it."""
        numbers, groups = np.unique(self.batch.parameters[members], axis=0, return_inverse=True)
        groups, free = groups.ravel(), is_open[numbers]
        turns = free * np.array([period or 0.0 for period in self.periods])
        best, lowest = values[numbers], np.full(len(numbers), np.inf)
        misclosures = functools.partial(self._misclosures, members)
        for share in (0.0, 0.25, 0.5, 0.75) if turns.any() else (0.0,):
            found, cost = self._descend(misclosures, self.sigma[members], groups, values[numbers] + share * turns, free)
            # Of equal fits, such as half a turn with a negative scale, the one nearest the defaults is meant.
            cost += np.log1p(np.abs(found - values[numbers]) * (turns == 0)).sum(axis=1)
            better = cost < lowest - 1e-3
            best[better], lowest[better] = found[better], cost[better]
        for position, period in enumerate(self.periods):
            best[:, position] = np.where(free[:, position], wrapped(best[:, position], period), best[:, position])
        for group in np.argsort(-np.bincount(groups), kind="stable"):
            own = numbers[group, free[group]]
            if is_open[own].all():
                values[own], is_open[own] = best[group, free[group]], False

    def _descend(
        self, equations: Callable, sigma: np.ndarray, groups: np.ndarray, start: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Newton towards the least sum of misclosures' lengths: the groups' parameters, and their mean cost."""
        live = np.flatnonzero(free.any(axis=0))
        count, width = len(start), len(live)
        best, lowest, trial = start.copy(), np.full(count, np.inf), start
        previous = np.full(len(groups), np.inf)
        for _ in range(_STEPS):
            misclosures, jacobian = equations(trial[groups])
            jacobian = np.nan_to_num(jacobian[..., live] * (np.isfinite(misclosures) / sigma)[..., None])
            jacobian *= free[:, live][groups, None]
            misclosures = np.nan_to_num(misclosures / sigma)
            sizes = np.sqrt(1 + (misclosures**2).sum(axis=1))
            cost = np.bincount(groups, sizes, count) / np.bincount(groups, jacobian.any(axis=(1, 2)), count)
            better = cost < lowest
            best[better], lowest[better] = trial[better], cost[better]
            if (np.abs(sizes - previous) < 0.01 * sizes + 0.1).all():
                break
            previous = sizes
            normal, right = np.zeros((count, width, width)), np.zeros((count, width))
            np.add.at(normal, groups, jacobian.mT @ jacobian / sizes[:, None, None])
            np.add.at(right, groups, np.einsum("mcd,mc->md", jacobian, misclosures) / sizes[:, None])
            normal += np.eye(width) * (1e-10 * normal + 1e-30)
            steps = np.zeros_like(trial)
            steps[:, live] = np.nan_to_num(np.linalg.solve(normal, right[..., None])[..., 0])
            for span in self.rotations:  # the linearisation holds for about a radian
                steps /= np.maximum(np.linalg.norm(steps[:, span], axis=1, keepdims=True), 1.0)
            trial = np.where(better[:, None], trial + steps, (trial + best) / 2)
        return best, np.log(lowest)
