"""What a plan has to achieve, as differentiable functions of its `Estimates`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import GeojaxError, InputError
from geojax.geodesy.frame import EAST, NORTH, UP
from geojax.network.points import as_id
from geojax.planning.candidates import Candidates, Choice, Stations, positive
from geojax.sensitivity.directory import Directory
from geojax.sensitivity.estimates import Estimates, root, undetected_effects
from geojax.solver.problem import Problem

_SHORTEST_SIGHT = 0.25  # of its length among the candidates; an angle is best on a sight of no length at all
MOST_POWER_ROWS = 300  # the time of a simulated power grows with their square: beyond, a search takes many hours


@dataclass(frozen=True)
class Wish:
    """Limits on k figures of one kind."""

    kind: str
    subjects: list[str]
    limits: np.ndarray
    figures: Callable[[Estimates, Choice], jax.Array]
    is_least: bool = False
    rows: np.ndarray | None = (
        None  # in input order, if each figure is an observation's and counts only if that is measured
    )

    def excess(self, figures: jax.Array) -> jax.Array:
        """Positive where the wish is not met, by about the share that is lacking."""
        if self.is_least:
            return 1 - figures / self.limits
        # A power of 0.98 misses twice as many errors as one of 0.99.
        ratio = (1 - figures) / (1 - self.limits) if self.kind == "power" else figures / self.limits
        return jnp.where(ratio > 0.1, jnp.log(jnp.clip(ratio, 0.1, 1e6)), ratio + np.log(0.1) - 0.1)


def point_wish(kind: str, given: Any, problem: Problem, directory: Directory) -> Wish:
    """The "sigma" or the "shift" of points and pairs of points, in the plane and in height."""
    name, columns, layout = f"max_{kind}", problem.column_of, problem.layout
    limits = dict(given) if isinstance(given, Mapping) else {None: given}
    limits = {key if key is None or isinstance(key, tuple) else as_id(key): limit for key, limit in limits.items()}
    if None in limits:
        estimated = np.unique(layout.point_of(problem.unknowns[problem.is_coordinate])).tolist()
        limits = dict.fromkeys((directory.ids[point] for point in estimated), limits.pop(None)) | limits
    subjects: list[str] = []
    bounds, selections = [], []
    for key, limit in limits.items():
        ids = [as_id(end) for end in key] if isinstance(key, tuple) else [str(key)]
        if len(ids) not in (1, 2):
            raise InputError(f"{name} takes ids and pairs of ids, not {key!r}")
        slots, before = [np.atleast_1d(directory.point(end)) for end in ids], len(subjects)
        for axes, part in (((EAST, NORTH), ""), ((UP,), ", height")):
            if all(axes[0] in layout.axis_of(own) for own in slots):
                selection = np.zeros((2, problem.size + 1))
                for own, sign in zip(slots[::-1], (1, -1), strict=False):
                    selection[range(len(axes)), columns[own[np.isin(layout.axis_of(own), axes)]]] += sign
                if selection[:, :-1].any():
                    subjects.append(" to ".join(ids) + part)
                    bounds.append(positive(name, limit))
                    selections.append(selection[:, :-1])
        if len(subjects) == before:
            raise InputError(f"{name}: nothing is estimated of {' to '.join(ids)}, so there is nothing to wish for")
    if not subjects:
        raise InputError(f"{name} names no point that is estimated")
    differences = np.array(selections)

    def figures(estimates: Estimates, _: Choice) -> jax.Array:
        spread = jnp.matmul(differences, estimates.covariance)
        (east, mixed), (_, north) = jnp.einsum("kac,kbc->abk", spread, differences)
        if kind == "sigma":
            return root((east + north) / 2 + root(((east - north) / 2) ** 2 + mixed**2))
        influence = estimates._influence(spread.reshape(-1, problem.size)).reshape(len(spread), 2, -1)
        lengths = root((influence**2).sum(axis=1))
        return undetected_effects(jnp, lengths, estimates._detectable, root(east + north)).max(axis=1)

    return Wish(kind, subjects, np.array(bounds), figures)


def redundancy_wish(limit: Any, problem: Problem, candidates: Candidates, noncentrality: float) -> Wish:
    """Of each row that is measured. Under correlation, the checked share has to reach the limit too."""
    if not positive("min_redundancy", limit) < 1:
        raise InputError(f"min_redundancy must lie between 0 and 1, not {limit}")

    def figures(estimates: Estimates, choice: Choice) -> jax.Array:
        redundancy = jnp.nan_to_num(estimates.redundancy[problem.rows])
        if problem.weighting.blocks:
            bias = estimates._detectable
            share = 1 / jnp.where(jnp.isfinite(bias), bias, 1.0) ** 2 / problem.weighting.diagonal
            redundancy = jnp.minimum(redundancy, jnp.isfinite(bias) * share * noncentrality**2)
        # The wish fades out with the observation, so that it never keeps one in the plan.
        return (redundancy + jax.nn.relu(1 - choice.repeats[candidates.of_row] / 0.05))[observed]

    observed = np.flatnonzero(~problem.snapshot.rows.exact[problem.rows])
    rows = problem.rows[observed]
    subjects = [problem.snapshot.name_of(row) for row in rows.tolist()]
    return Wish("redundancy", subjects, np.full(len(rows), float(limit)), figures, is_least=True, rows=rows)


def power_wishes(given: Any, problem: Problem) -> list[Wish]:
    """Of each row that is measured, from the user's mapping of sizes of error to the least simulated power."""
    if not isinstance(given, Mapping):
        raise InputError(f"min_power maps a size of error in sigmas to a power, as in {{6: 0.8}}, not {given!r}")
    if given and len(problem.rows) > MOST_POWER_ROWS:
        raise InputError(
            f"min_power takes up to {MOST_POWER_ROWS} observations, but this network has {len(problem.rows):,}: wish "
            "for min_redundancy instead, and simulate the plan"
        )
    rows = problem.rows[~problem.snapshot.rows.exact[problem.rows]]

    def wish(size: float, power: float) -> Wish:
        if not power < 1:
            raise InputError(f"min_power must lie between 0 and 1, not {power}")

        def figures(estimates: Estimates, _: Choice) -> jax.Array:
            return jnp.where(jnp.isnan(estimates.weight), 1.0, estimates.power(size))[rows]

        subjects = [f"{size:g} sigma in {problem.snapshot.name_of(row)}" for row in rows.tolist()]
        return Wish("power", subjects, np.full(len(rows), power), figures, rows=rows)

    return [wish(positive("a size in min_power", size), positive("min_power", power)) for size, power in given.items()]


def own_wishes(given: Any) -> list[Wish]:
    """From the user's mapping of names to (function, limit)."""
    entries = given.values() if isinstance(given, Mapping) else [None]
    if not all(isinstance(entry, tuple | list) and len(entry) == 2 for entry in entries):
        raise InputError("wishes maps names to pairs of a function of the estimates and its limit")
    return [
        Wish("own", [str(name)], np.array([positive(f"the limit of {name}", limit)]), _largest(str(name), function))
        for name, (function, limit) in given.items()
    ]


def budget_wish(budget: Any, candidates: Candidates) -> Wish:
    """Of the plan's cost."""
    limit = np.array([positive("the budget", budget)])
    return Wish("budget", ["cost"], limit, lambda _, choice: (candidates.cost @ choice.repeats)[None])


def sight_wishes(problem: Problem, state: np.ndarray, stations: Stations) -> list[Wish]:
    """That moving a station does not shrink any sight to next to nothing."""
    pairs = set()
    for part in problem.parts:
        ends = part.batch.points[:, [EAST in point.axes for point in part.batch.kind.points]].tolist()
        pairs |= {(min(first, other), max(first, other)) for first, *others in filter(None, ends) for other in others}
    movable = set(stations.points.tolist())
    chosen = np.array([pair for pair in sorted(pairs) if movable & set(pair)], int).reshape(-1, 2)
    slots = problem.layout.slots_of(chosen)[..., :UP]
    lengths = np.linalg.norm(state[slots[:, 1]] - state[slots[:, 0]], axis=1)
    chosen, slots, lengths = chosen[lengths > 0], slots[lengths > 0], lengths[lengths > 0]

    def figures(estimates: Estimates, _: Choice) -> jax.Array:
        return root(((estimates._at(slots[:, 1]) - estimates._at(slots[:, 0])) ** 2).sum(axis=1))

    subjects = [" to ".join(problem.snapshot.points.ids[end] for end in pair) for pair in chosen.tolist()]
    return [Wish("sight", subjects, _SHORTEST_SIGHT * lengths, figures, is_least=True)] if subjects else []


def called(name: str, function: Any, estimates: Estimates) -> jax.Array:
    """A user's function of the estimates, with a clear message if JAX cannot trace it."""
    try:
        return jnp.asarray(function(estimates), float)
    except GeojaxError:
        raise
    except Exception as error:
        first_line = (str(error).strip().splitlines() or [""])[0]
        raise InputError(
            f"{name} cannot be traced by JAX ({type(error).__name__}: {first_line}). It takes the estimates and "
            "returns a number; write it with jax.numpy instead of math or NumPy, and with jnp.where instead of if"
        ) from error


def _largest(name: str, function: Any) -> Callable[[Estimates, Choice], jax.Array]:
    def figure(estimates: Estimates, _: Choice) -> jax.Array:
        figures = called(f"the wish {name}", function, estimates)
        if not figures.size:
            raise InputError(f"the wish {name} returns an empty array: it must give at least one number")
        return jnp.nanmax(figures)[None]

    return figure
