"""Conditional sampling: the rates of a study from the exact shares of lines, and a split of the rest.

`lines` gives the shares in which nothing, or the faulty row alone, is suspected. In the rest of a line, another row is
suspected, and what follows has no closed form. Plain trials that end there say how that rest divides among the
verdicts. They have noise of their own, so the two sampling errors are independent.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from geojax.errors import InputError, listing
from geojax.simulation import kernel
from geojax.simulation.content import standard_error
from geojax.simulation.false_alarms import rare_false_alarm
from geojax.simulation.kernel import Staged, Tally
from geojax.simulation.lines import MOST_TRIALS, Lines, Shares, lines_of, rule_of
from geojax.simulation.noise import Draws, colour_of, folded_in
from geojax.simulation.procedures import described
from geojax.simulation.running import Job, summed
from geojax.simulation.setting import Setting
from geojax.simulation.windowed import WindowedExperiment

# Which of the shares `missed`, `correct` and `apart` count for each rate.
_HELD = {
    "correct": (0, 1, 0),
    "missed": (1, 0, 0),
    "wrong": (0, 0, 0),
    "several": (0, 0, 1),
    "found": (0, 1, 1),
    "isolated": (0, 1, 1),
    "confused": (0, 0, 0),
}
_OWN_NOISE = 1000  # is folded into the key; no purpose of `Noise.keys` has this number


def check_conditional(
    procedures: list, trials: int, errors: int, nonlinear: bool, noise: Any, sizes: np.ndarray, faults: Any
) -> None:
    """Refuse a study whose verdicts have no closed form along a line."""
    others = [described(each)["name"] for each in procedures if rule_of(each, 0.0) is None]
    obstacles = {
        f"serves snooping with a known variance factor, biber and ls, not this {listing(others)}": bool(others),
        "integrates over one gross error, not over several": errors > 1,
        "integrates over the w of one observation, so it takes no faults": faults is not None,
        "gives the rates at given sizes, not over a range": sizes.ndim > 1,
        "integrates along a straight line, so it cannot be nonlinear": nonlinear,
        "integrates over normal noise, so it takes no other": noise is not None,
        f"takes up to {MOST_TRIALS:,} trials": trials > MOST_TRIALS,
    }
    for obstacle, is_there in obstacles.items():
        if is_there:
            raise InputError(f"conditional sampling {obstacle}: use the method 'plain'")


class _Both(Job):
    """The plain trials and the lines of one procedure, so that an interruption leaves as many of each."""

    trials: Staged
    lines: Lines

    @property
    def work(self) -> int:
        return self.trials.work + self.lines.work

    @property
    def differentiates(self) -> bool:
        return self.trials.differentiates

    def __call__(self, start: jax.Array, stop: jax.Array) -> tuple[Any, jax.Array]:
        return self.trials(start, stop), self.lines(start, stop)

    def fed(self, block: Any) -> "_Both":
        return self if block is None else _Both(self.trials.fed(block[0]), self.lines.fed(block[1]))  # type: ignore[arg-type]

    def briefer(self) -> "_Both":
        return _Both(self.trials.briefer(), self.lines)

    def widened(self, sums: Any) -> "_Both | None":
        wider = self.trials.widened(sums[0])
        return None if wider is None else _Both(wider, self.lines)


def conditional_sums(
    setting: Setting, procedures: list, jobs: list[Staged], sizes: np.ndarray, trials: int, chunk: int | None
) -> tuple[list[Tally], list[Shares], int]:
    """Each procedure's plain tally and the shares of its used rows; and the number of trials, lower after Ctrl-C."""
    key = folded_in(np.asarray(setting.independent.key), _OWN_NOISE)[:, 0]
    independent = dataclasses.replace(setting.independent, key=key)
    rows, is_windowed = setting.model_rows[setting.model_rows >= 0], isinstance(jobs[0], WindowedExperiment)
    noise = None if is_windowed else dataclasses.replace(setting.noise, key=key)
    both = [
        _Both(job, lines_of(setting, *_rule(setting, procedure), rows, sizes, noise))
        for procedure, job in zip(procedures, jobs, strict=True)
    ]
    cells = len(jobs) * (len(rows) * len(sizes) + 1)
    if is_windowed:
        draws = Draws(setting.correlations, independent, colour_of(setting.fit.solution.problem.weighting))

        def feed(start: int, stop: int) -> Iterator[tuple[int, int, Any]]:
            for (first, last, one), (*_, other) in zip(
                setting.draws.blocks(start, stop), draws.blocks(start, stop), strict=True
            ):
                yield first, last, (one, other)

        sums, done = summed(both, trials, chunk or draws.samples, cells, feed)
    else:
        sums, done = summed(both, trials, chunk, cells)
    tallies = [job.trials.tally(own[0]) for job, own in zip(both, sums, strict=True)]
    return tallies, [job.lines.shares(own[1], max(done, 1)) for job, own in zip(both, sums, strict=True)], done


def sharpened(setting: Setting, procedure: Any, content: dict[str, Any], tally: Tally, shares: Shares) -> dict:
    """The content of the plain trials' study, with the conditional rates and their errors in place of its own."""
    answers, errors, trials = dict(content["answers"]), dict(content["sampling_errors"]), content["trials"]
    critical, w_per_sigma = _rule(setting, procedure)[1], setting.outline.w_per_sigma
    # Where Bonferroni's bound exceeds 1, false alarms are not rare, and counting them is as good.
    if 2 * ndtr(-critical) * np.count_nonzero(w_per_sigma) < 1:
        answers["false_alarm"], errors["false_alarm"] = rare_false_alarm(setting, critical, trials)

    rows, settled = setting.model_rows[:, 0], trials - content["unconverged"]
    counts = {name: np.nan_to_num(answers[name] * settled).round() for name in _HELD}
    in_shares = np.stack([counts["missed"], counts["correct"], np.zeros_like(settled)], axis=-1)
    in_shares[rows >= 0, :, 2] = tally.outcomes[:-1, kernel.APART].reshape(-1, settled.shape[1])
    in_rest = settled - in_shares.sum(axis=-1)

    means, covariance, most = (part[np.cumsum(rows >= 0) - 1] for part in shares)
    # An error that cannot be seen leaves the network as it is with none.
    is_unseen = (rows < 0) | (w_per_sigma[rows] == 0)
    means[is_unseen], most[is_unseen] = (1 - answers["false_alarm"], 0, 0), (1, 0, 0)
    covariance[is_unseen] = np.diag([trials * errors["false_alarm"] ** 2, 0, 0])
    rest = np.maximum(1 - means.sum(axis=-1), 0)
    rest[is_unseen] = answers["false_alarm"]
    # If no trial has ended in the rest, it is taken for a false alarm beside the faulty row's own test.
    guesses = {"wrong": most[..., 0], "several": most[..., 1], "found": most[..., 1]}
    # As in `standard_error`, what no sample has shown may still be there, to the extent of half a sample.
    least_variance = 0.5 / (trials + 1) / trials
    for name, held in _HELD.items():
        part = np.where(in_rest > 0, (counts[name] - in_shares @ held) / np.maximum(in_rest, 1), guesses.get(name, 0.0))
        answers[name] = np.minimum(means @ held + part * rest, 1)
        if name in ("missed", "correct"):  # they are shares, so their errors shrink with them
            scale, variance = most @ held, np.diagonal(covariance, 0, -2, -1) @ held / trials
        else:
            slopes = (np.array(held) - part[..., None]) * most
            scale, variance = 1.0, np.einsum("...a,...ab,...b", slopes, covariance, slopes) / trials
            variance += (rest * standard_error(part, in_rest)) ** 2
        errors[name] = scale * np.sqrt(np.maximum(variance, least_variance))
    return content | {"answers": answers, "sampling_errors": errors}


def _rule(setting: Setting, procedure: Any) -> tuple[Any, float]:
    rule = rule_of(procedure, setting.levels.critical)
    assert rule is not None
    return rule
