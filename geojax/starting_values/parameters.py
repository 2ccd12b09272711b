"""Starting values of parameters, from the observation functions alone."""

import numpy as np

from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.solver.linearisation import linearise, wrapped
from geojax.starting_values.medians import group_medians

_STEPS = 25
_SETTLED = 0.01  # of a sigma


def starting_parameters(snapshot: Snapshot, coordinates: np.ndarray) -> np.ndarray:
    """Every parameter's value: the given one, or else a robust fit to the observations at (points, 3) coordinates.

    Used observations come before unused ones. A parameter that none determines keeps its argument's default, or 0.
    """
    return fitted_parameters(snapshot, coordinates)[0]


def fitted_parameters(snapshot: Snapshot, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of `starting_parameters`, and the mask of those that are mere defaults."""
    values = _defaults(snapshot)
    is_open = np.isnan(snapshot.parameters.values)
    with np.errstate(all="ignore"):
        for serves in (snapshot.rows.use, ~snapshot.rows.use):
            for batch in snapshot.batches:
                if is_open[batch.parameters].any() and serves[batch.rows].any():
                    _Fit(snapshot, batch, coordinates, serves).settle(values, is_open)
    return values, is_open


def _defaults(snapshot: Snapshot) -> np.ndarray:
    """Every parameter's given value, or else its argument's default, or else 0."""
    defaults = np.zeros(len(snapshot.parameters.values))
    for batch in snapshot.batches:
        for numbers, argument in zip(batch.parameters.T, batch.kind.parameters, strict=True):
            if argument.default:
                defaults[numbers] = argument.default
    return np.where(np.isnan(snapshot.parameters.values), defaults, snapshot.parameters.values)


class _Fit:
    """One batch with its coordinates held. It is always evaluated whole, so that it runs the solver's compiled code."""

    def __init__(self, snapshot: Snapshot, batch: Batch, coordinates: np.ndarray, serves: np.ndarray) -> None:
        self.batch, layout = batch, snapshot.layout
        self.unknowns = layout.state(coordinates, snapshot.parameters.values)[layout.received_by(batch)]
        self.first = self.unknowns.shape[1] - batch.parameters.shape[1]
        self.observed = np.where(serves[batch.rows], snapshot.rows.value[batch.rows], np.nan)
        self.observed[np.isnan(self.unknowns[:, : self.first].sum(axis=1))] = np.nan
        sigma = snapshot.rows.sigma[batch.rows]
        self.sigma = np.where(sigma > 0, sigma, 1e-4)
        self.periods = [argument.quantity.period for argument in batch.kind.parameters]

    def settle(self, values: np.ndarray, is_open: np.ndarray) -> None:
        """Write the parameters that this batch determines into `values`, and strike them from `is_open`."""
        has_value = np.isfinite(self.observed).any(axis=1)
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
        for share in (0.0, 0.25, 0.5, 0.75) if turns.any() else (0.0,):
            found, cost = self._descend(members, groups, values[numbers] + share * turns, free)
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
        self, members: np.ndarray, groups: np.ndarray, start: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Newton towards the least sum of misclosures' lengths: the groups' parameters, and their mean cost."""
        count, width = start.shape
        sigma = self.sigma[members]
        best, lowest, trial = start.copy(), np.full(count, np.inf), start
        previous = np.full(len(members), np.inf)
        for _ in range(_STEPS):
            misclosures, jacobian = self._misclosures(members, trial[groups])
            jacobian = np.nan_to_num(jacobian * (np.isfinite(misclosures) / sigma)[..., None]) * free[groups, None]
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
            steps = np.nan_to_num(np.linalg.solve(normal, right[..., None])[..., 0])
            trial = np.where(better[:, None], trial + steps, (trial + best) / 2)
        return best, np.log(lowest)
