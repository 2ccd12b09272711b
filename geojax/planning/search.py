"""The search for a plan: first with fractional repeats, by Adam on an augmented Lagrangian, and then whole ones.

Every step between whole-number plans is judged by the plan's own exact figures.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from geojax.errors import InputError, NoSolutionError
from geojax.planning.candidates import Choice
from geojax.planning.task import Task, Trial
from geojax.progress import announce
from geojax.solver.kernels import compiled

_EXPONENTS = (0.4, 1.0)
_PAIRS_TRIED = 60

_FEWEST = 1e-2  # repeats; from here a candidate can still come back
_FIRST_STIFFNESS, _LAST_STIFFNESS = 5.0, 500.0
_MULTIPLIER_RATE = 0.03  # of the stiffness


def best_uniform(task: Task) -> Trial:
    """The best of the plans that measure everything equally often."""
    most = task.candidates.most.max()
    counts = np.unique(np.concatenate([np.arange(1, min(most, 200) + 1), np.geomspace(1, max(most, 1), 200).round()]))
    best = _best([task.trial(task.candidates.uniform(count)) for count in counts])
    if np.isinf(best.violation):
        if np.isnan(best.goal + best.excess.sum()) and task.forecast(best.choice).converged:
            raise InputError("the objective or a wish is NaN with every candidate measured: it must be a number")
        raise NoSolutionError("max_repeats leaves out observations without which a point is undetermined: raise it")
    return best


def best_plan(task: Task, uniform: Trial, effort: int) -> Trial:
    """At least as good as the uniform plan. After `effort` trials, it only takes the steps that are needed."""
    candidates, start = task.candidates, uniform.choice
    halved = task.trial(start.repeats / 2).goal - uniform.goal
    scale = abs(halved) if 1e-9 * abs(uniform.goal) < abs(halved) < np.inf else abs(uniform.goal) or 1.0
    relax = Relaxation(task, scale, steps=int(np.clip(effort / 4, 300, 1500)))
    best = uniform
    for exponent in _EXPONENTS:
        announce("optimising the plan")
        trial = _improved(task, _rounded(task, relax(start, candidates.least, candidates.most, exponent)), effort)
        if task.trials < effort and trial.violation < np.inf:
            # Now that it is known what is measured at all, the repeats and the stations can suit that.
            measured = trial.choice.repeats > 0
            again = relax(trial.choice, np.maximum(candidates.least, measured), candidates.most * measured)
            trial = _best([trial, _improved(task, _rounded(task, again), effort)])
        best = _best([best, trial])
        if task.trials >= effort:
            break
    if best is uniform:
        best = _improved(task, best, effort)
    if task.stations.ids:
        repeats = best.choice.repeats
        moved = task.trial(repeats, relax(best.choice, repeats, repeats).offsets)
        best = _without_idle_moves(task, _best([best, _improved(task, moved, effort)]))
    return best


def _best(trials: list[Trial]) -> Trial:
    best = trials[0]
    for trial in trials[1:]:
        best = trial if trial.beats(best) else best
    return best


def _rounded(task: Task, relaxed: Choice) -> Trial:
    """Round, and leave out the small fractions, but for those that are needed to determine or check something."""
    fractions, least, most = relaxed.repeats, task.candidates.least, task.candidates.most
    whole, small = np.clip(np.maximum(np.ceil(fractions - 0.3), 1), least, most), (fractions < 0.2) & (least == 0)
    trial = task.trial(whole, relaxed.offsets)
    families = [family for family in task.candidates.families if small[family].all()]
    singles = np.eye(len(whole), dtype=bool)[small][np.argsort(fractions[small], kind="stable")]
    for dropped in (small, *families, *singles):
        if trial.choice.repeats[dropped].any():
            without = task.trial(np.where(dropped, 0, trial.choice.repeats), relaxed.offsets)
            # A little may be lost, which other candidates can make up for.
            if without.violation < np.inf and (np.maximum(trial.excess, 0) + 0.1 >= without.excess).all():
                trial = without
    return trial


def _improved(task: Task, trial: Trial, effort: int) -> Trial:
    """Take single steps while one helps, the most rewarding first, and then pairs of them."""
    candidates = task.candidates
    while trial.violation < np.inf:
        before, repeats = trial, trial.choice.repeats
        unit = np.eye(len(repeats))
        drops = [-repeats * family for family in candidates.families if (repeats * family > 0).sum() > 1]
        steps = np.array([step for step in (*-unit, *drops, *unit) if _is_allowed(task, repeats + step)])
        if task.trials >= effort and trial.violation == 0 and task.objective is None:
            steps = steps[[(step <= 0).all() for step in steps]]
        outcomes = [task.trial(repeats + step, trial.choice.offsets) for step in steps]
        rewards = np.array([_reward(trial, outcome) for outcome in outcomes])
        # Rewards grow stale with each step, so only the best are followed up, unless trials have become scarce.
        useful = np.flatnonzero(rewards > 0)
        is_scarce = task.trials >= effort
        for number in useful[np.argsort(-rewards[useful], kind="stable")][: 1 + len(useful) // (1 if is_scarce else 8)]:
            trial = _taken(task, trial, steps[number])
            if trial.violation == 0 < before.violation:
                break
        if trial is before and not is_scarce and len(steps):
            trial = _after_pairs(task, trial, steps, outcomes)
        if trial is before or (is_scarce and before.violation == 0):
            break
    return trial


def _is_allowed(task: Task, repeats: np.ndarray) -> bool:
    return bool(((task.candidates.least <= repeats) & (repeats <= task.candidates.most)).all())


def _taken(task: Task, trial: Trial, step: np.ndarray) -> Trial:
    repeats = trial.choice.repeats + step
    return _best([trial, task.trial(repeats, trial.choice.offsets)]) if _is_allowed(task, repeats) else trial


def _reward(trial: Trial, outcome: Trial) -> float:
    """What a step gains for what it gives up; 0 if it does not help."""
    if not outcome.beats(trial):
        return 0.0
    if outcome.violation < trial.violation:
        return (trial.violation - outcome.violation) / max(outcome.goal - trial.goal, 1e-9 * abs(trial.goal), 1e-300)
    tightening = (logsumexp(50 * outcome.excess) - logsumexp(50 * trial.excess)) if len(trial.excess) else 0.0
    return (trial.goal - outcome.goal) / max(tightening, 1e-9) / (abs(trial.goal) or 1.0)


def _after_pairs(task: Task, trial: Trial, steps: np.ndarray, outcomes: list[Trial]) -> Trial:
    """Try the pairs of steps that would help most if their effects added up."""
    valid = [number for number, outcome in enumerate(outcomes) if outcome.violation < np.inf]
    if len(valid) < 2:
        return trial
    goals = np.array([outcomes[number].goal - trial.goal for number in valid])
    changes = np.array([outcomes[number].excess - trial.excess for number in valid])
    # Only the wishes that two steps could bring near their limits matter.
    near = trial.excess + 2 * np.maximum(changes.max(axis=0), 0) > 0
    changes, priority, pairs = changes[:, near], task.priority[near], []
    for first in range(len(valid)):
        seconds = np.arange(first + 1, len(valid))
        seconds = seconds if trial.violation else seconds[goals[first] + goals[seconds] < 0]
        violation = np.maximum(trial.excess[near] + changes[first] + changes[seconds], 0.0) @ priority
        pairs.append(np.column_stack([violation, goals[first] + goals[seconds], 0 * seconds + first, seconds]))
    table = np.concatenate(pairs)
    for _, _, first, second in table[np.lexsort((table[:, 1], table[:, 0]))][:_PAIRS_TRIED]:
        trial = _taken(task, trial, steps[valid[int(first)]] + steps[valid[int(second)]])
    return trial


def _without_idle_moves(task: Task, trial: Trial) -> Trial:
    """Put each station back whose move gains nothing."""
    for station in range(len(task.stations.ids)):
        offsets = trial.choice.offsets.copy()
        offsets[station] = 0.0
        back = task.trial(trial.choice.repeats, offsets)
        trial = back if back.violation <= trial.violation and not trial.beats(back) else trial
    return trial


class Relaxation:
    """One compiled descent, for any bounds. `scale` is a change of the objective that matters."""

    def __init__(self, task: Task, scale: float, steps: int) -> None:
        self._task, self._scale, self._steps = task, scale, steps
        self._descend = compiled(self._descent)

    def __call__(self, start: Choice, least: np.ndarray, most: np.ndarray, exponent: float = 1.0) -> Choice:
        """Descend from a start.

        A fraction of one repeat is cheap, so the best fractional plan has many that no whole plan can follow. With an
        `exponent` below 1, a fraction n comes to cost n to that power, which drives it to 0 or to 1.
        """
        bounds = np.log(np.maximum(least, np.minimum(_FEWEST, most + 1e-9))), np.log(most + 1e-9)
        reach = self._task.stations.reach[:, None]
        first = np.clip(np.log(np.maximum(start.repeats, _FEWEST)), *bounds), start.offsets / reach
        logarithms, shares = map(np.asarray, self._descend(first, bounds, exponent))
        # Stations are set out to the millimetre, and towards where they were.
        return Choice(np.clip(np.exp(logarithms), least, most), np.trunc(shares * reach * 1000) / 1000 + 0.0)

    def _descent(self, start: tuple, bounds: tuple, last_exponent: jax.Array) -> tuple:
        import optax

        task = self._task
        # Gradients by the logarithm of a small count are tiny, yet tell where it should go.
        adam = optax.adam(optax.cosine_decay_schedule(0.2, self._steps, alpha=0.01), b1=0.8, b2=0.98, eps=1e-14)

        def lagrangian(variables: tuple, multipliers: jax.Array, stiffness: jax.Array, exponent: jax.Array) -> tuple:
            logarithms, shares = variables
            charged = jnp.exp(jnp.where(logarithms < 0, exponent, 1.0) * logarithms)
            goal, excess, _ = task.judge(Choice(jnp.exp(logarithms), shares * task.stations.reach[:, None]), charged)
            goal = jnp.log(goal + 1e-300) if task.objective is None else goal / self._scale
            return goal + (jax.nn.relu(multipliers + stiffness * excess) ** 2).sum() / (2 * stiffness), excess

        def step(carry: tuple, progress: jax.Array) -> tuple[tuple, None]:
            variables, multipliers, memory = carry
            exponent = 1 + (last_exponent - 1) * jnp.clip((progress - 0.4) / 0.3, 0, 1)
            stiffness = _FIRST_STIFFNESS * (_LAST_STIFFNESS / _FIRST_STIFFNESS) ** progress
            gradient, excess = jax.grad(lagrangian, has_aux=True)(variables, multipliers, stiffness, exponent)
            gradient = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0.0), gradient)
            updates, memory = adam.update(gradient, memory)
            logarithms, shares = optax.apply_updates(variables, (updates[0], updates[1] / 4))
            shares /= jnp.maximum(1.0, jnp.linalg.norm(shares, axis=1, keepdims=True))
            multipliers = jax.nn.relu(multipliers + _MULTIPLIER_RATE * stiffness * jnp.nan_to_num(excess).clip(-1, 1))
            return ((jnp.clip(logarithms, *bounds), shares), multipliers, memory), None

        first = (start, jnp.zeros(len(task.priority)), adam.init(start))
        return jax.lax.scan(step, first, jnp.linspace(0, 1, self._steps))[0][0]
