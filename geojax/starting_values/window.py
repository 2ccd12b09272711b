"""A *window*: a few points of an adjusted network with their observations, refitted from many starts at once."""

from dataclasses import dataclass

import numpy as np

from geojax.solver.linearisation import linearise, wrapped
from geojax.solver.problem import Problem

_STEPS = 30
_STRIDES, _TURN = 24, 0.5  # of a continuation, and the radians that each may turn: enough for half a round both ways
_MOST_CROSSINGS = 4  # of one path
_SETTLED = 1e-3  # of vᵀPv, that a further step would gain
_PER_CALL, _PER_ENTRY = 3e-4, 1.5e-8  # seconds, of a compiled function and of an entry of the design matrix
_LARGEST_SET = 100  # rows; a parameter with more is held, so that the work stays local


@dataclass(frozen=True)
class Minima:
    """The ends of k runs."""

    values: np.ndarray  # (k, the window's slots)
    residuals: np.ndarray  # (k, the window's rows) in sigmas
    has_converged: np.ndarray  # (k,)


class Window:
    """The used observations of the free slots, taken as uncorrelated. All else is held.

    Args:
        is_free: (slots,) the coordinates to refit. The parameters of their observations are added.

    Attributes:
        slots: all that those observations receive; `free` are the places of the free ones among them.
        rows: the problem's.
        seconds: an estimate of the work done so far. It is counted, not timed, so that results repeat.
    """

    def __init__(self, problem: Problem, state: np.ndarray, is_free: np.ndarray) -> None:
        layout, is_free = problem.layout, is_free.copy()
        uses = np.bincount(np.concatenate([part.slots.ravel() for part in problem.parts]), minlength=layout.size)
        reached = np.concatenate([part.slots[is_free[part.slots].any(axis=1)].ravel() for part in problem.parts])
        reached = reached[~layout.is_coordinate(reached)]
        is_free[reached] = ~problem.fixed[reached] & (uses[reached] <= _LARGEST_SET)
        chosen = [(part, np.flatnonzero(is_free[part.slots].any(axis=1))) for part in problem.parts]
        self.problem, self.batches = problem, [part.batch.take(members) for part, members in chosen if len(members)]
        received = [layout.received_by(batch) for batch in self.batches]
        self.slots = np.unique(np.concatenate([slots.ravel() for slots in received]))
        self._places = [self.slots.searchsorted(slots) for slots in received]
        self.values, self.free = state[self.slots], np.flatnonzero(is_free[self.slots])
        self.rows = problem.position[np.concatenate([batch.rows.ravel() for batch in self.batches])]
        self._used = self.rows >= 0
        self.rows = self.rows[self._used]
        self.seconds = _PER_CALL * len(problem.rows) / 1000
        self._is_length = layout.is_coordinate(self.slots[self.free])
        self._column = np.full(len(self.slots), len(self.free))
        self._column[self.free] = np.arange(len(self.free))

    def entered(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A copy of the network's state with the free ones of (slots,) values."""
        state = state.copy()
        state[self.slots[self.free]] = values[self.free]
        return state

    def equations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(k, rows) residuals and (k, rows, free) derivatives, in sigmas, at (k, slots) values."""
        count, rows = len(values), self.problem.snapshot.rows
        residuals, design = np.empty((count, len(self._used))), np.zeros((count, len(self._used), len(self.free) + 1))
        first, per_row = 0, 150 if self.problem.snapshot.is_curved else 50  # as many entries as a function costs
        self.seconds += _PER_CALL * len(self.batches) + _PER_ENTRY * (design.size + per_row * residuals.size)
        for batch, places in zip(self.batches, self._places, strict=True):
            constants = [np.tile(constant, (count, *[1] * (constant.ndim - 1))) for constant in batch.constants]
            predicted, jacobian = linearise(batch.kind, values[:, places].reshape(-1, places.shape[1]), constants)
            own, sigma = first + np.arange(batch.rows.size), rows.sigma[batch.rows.ravel()]
            misclosures = predicted.reshape(count, -1) - rows.value[batch.rows.ravel()]
            residuals[:, own] = wrapped(misclosures, batch.kind.quantity.period) / sigma
            jacobian = jacobian.reshape(count, len(own), -1) / sigma[:, None]
            for position, columns in enumerate(np.repeat(self._column[places], batch.kind.width, axis=0).T):
                design[:, own, columns] += jacobian[:, :, position]
            first += len(own)
        return residuals[:, self._used], design[:, self._used, :-1]

    def reoriented(self, values: np.ndarray) -> np.ndarray:
        """With each free parameter that is an angle turned to the mean that its rows ask for, taken on the circle."""
        residuals, design = self.equations(values)
        values, problem = values.copy(), self.problem
        for column in np.flatnonzero(~self._is_length):
            quantity = problem.snapshot.parameters.quantities[
                problem.layout.parameter_of(self.slots[self.free[column]])
            ]
            if quantity and quantity.period:
                phases = np.exp(2j * np.pi * residuals / design[:, :, column] / quantity.period)
                values[:, self.free[column]] -= np.angle(np.nansum(phases, axis=1)) * quantity.period / (2 * np.pi)
        return values

    def descend(self, values: np.ndarray, reach: float, weights: np.ndarray | None, limit: float) -> Minima:
        """Gauss-Newton from (k, slots) values, with these (rows,) weights, or else those of `robust_weights`.

        No point moves by more than `reach` metres in a step, and less once the misfit has risen. A rise is accepted,
        since the way to a far solution is seldom downhill throughout.
        """
        values, count = values.copy(), len(values)
        residuals, has_converged = np.full((count, len(self.rows)), np.nan), np.zeros(count, bool)
        active, radius, last = np.arange(count), np.full(count, reach), np.full(count, np.inf)
        for _ in range(_STEPS):
            misfit, design = self.equations(values[active])
            residuals[active] = misfit
            roots = np.sqrt(robust_weights(misfit, limit) if weights is None else weights)
            cost = (robust_loss(misfit, limit) if weights is None else weights * misfit**2).sum(axis=1)
            design *= roots[..., None]
            normal, right = design.mT @ design, np.einsum("krc,kr->kc", design, misfit * roots)
            is_finite = np.isfinite(cost + normal.sum(axis=(1, 2)))
            normal[~is_finite], right[~is_finite] = 0.0, 0.0
            step = -np.linalg.solve(regularised(normal), right[..., None])[..., 0]
            is_settled = -(step * right).sum(axis=1) < _SETTLED * (1 + cost / 100)
            has_converged[active] = is_finite & is_settled
            length = np.abs(step[:, self._is_length]).max(axis=1) + 1e-12
            radius[active] = np.where(cost > last[active], np.minimum(radius[active], length) / 2, radius[active] * 1.3)
            last[active] = cost
            step *= np.minimum(1.0, np.minimum(radius[active], reach) / length)[:, None]
            goes_on = is_finite & ~is_settled
            active = active[goes_on]
            if not len(active):
                break
            values[active[:, None], self.free] += step[goes_on]
        return Minima(values, residuals, has_converged)

    def crossings(self, dropped: np.ndarray, tangents: np.ndarray, size: float) -> np.ndarray:
        """Pseudo-arclength continuation: follow each motion that is left without a (k, rows) mask of rows.

        The (k, free) tangents say which way. Returns (any, slots) values at which the dropped rows nearly fit again.
        """
        values, strides = np.tile(self.values, (len(dropped), 1)), np.full(len(dropped), size / 50)
        path, misfits, first = [], [], dropped.argmax(axis=1)
        for _ in range(_STRIDES):
            residuals, design = (np.nan_to_num(part, posinf=0, neginf=0) for part in self.equations(values))
            path.append(values.copy())
            misfits.append(residuals[np.arange(len(first)), first])
            design *= ~dropped[..., None]
            ahead = tangents * self._is_length
            ahead /= np.linalg.norm(ahead, axis=1, keepdims=True) + 1e-300
            # A stiff equation for the way ahead takes the place of the dropped rows.
            normal = design.mT @ design
            stiffness = (normal.diagonal(axis1=1, axis2=2) @ self._is_length)[:, None, None]
            normal += stiffness * ahead[:, :, None] * ahead[:, None]
            right = np.dstack([-design.mT @ residuals[..., None], stiffness * ahead[..., None]])
            back, tangents = np.moveaxis(np.linalg.solve(regularised(normal), right), 2, 0)
            # Being 1 along the last direction, the new tangent has a length of one over the cosine of its turn.
            length, astray = (np.linalg.norm(part * self._is_length, axis=1) + 1e-300 for part in (tangents, back))
            turn = np.sqrt(np.abs(length**2 - 1)) + astray / strides
            strides = np.minimum(strides * np.clip(_TURN / turn, 0.5, 2.0), size / 2)
            values[:, self.free] += (
                back * np.minimum(1, size / astray)[:, None] + tangents * (strides / length)[:, None]
            )
        sizes, signs = np.abs(misfits), np.sign(misfits)
        is_near = (signs[1:-1] != signs[2:]) | ((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:]))
        return np.array(path)[1:-1][is_near & (is_near.cumsum(axis=0) <= _MOST_CROSSINGS)]


def regularised(normal: np.ndarray) -> np.ndarray:
    """(..., n, n) normal matrices, damped just enough to be inverted where parameters or a datum are open."""
    return normal + np.eye(normal.shape[-1]) * (1e-12 * normal + 1e-12)


def robust_loss(residuals: np.ndarray, limit: float) -> np.ndarray:
    """The square up to the limit. Beyond, it grows with the logarithm, so that a gross error bends nothing."""
    ratios = (residuals / limit) ** 2
    return limit**2 * (np.minimum(ratios, 1) + np.log(np.maximum(ratios, 1)))


def robust_weights(residuals: np.ndarray, limit: float) -> np.ndarray:
    """Those of `robust_loss`."""
    return 1 / np.maximum((residuals / limit) ** 2, 1)
