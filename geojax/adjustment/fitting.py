"""From a network to its solution: leaves out what is undetermined, and tries other starts where the first misleads."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from geojax.adjustment import failures
from geojax.adjustment.preparation import (
    Prepared,
    check_complete,
    prepare,
    with_planned_values,
    with_total_sigmas,
    without_sites,
)
from geojax.adjustment.second_solutions import SMALL, can_check_a_guess, examine, may_blame_wrongly, suspect_rows
from geojax.errors import GeojaxError, listing
from geojax.estimators.base import Estimator
from geojax.estimators.losses import Biber, LeastSquares
from geojax.network.conditions import condition_batches, is_hidden
from geojax.network.earth import check_places, has_moved
from geojax.network.snapshot import Snapshot
from geojax.quality.snooping_rounds import Removal
from geojax.quality.variances import Estimate
from geojax.solver.cofactors import cofactors_at
from geojax.solver.constraints import with_stand_ins
from geojax.solver.datum import ILL_PLACED, Undetermined
from geojax.solver.gauss_helmert import near_minimum
from geojax.solver.gauss_newton import NotConverged, Solution, solve
from geojax.solver.loss import Loss
from geojax.solver.problem import Linearisation, Problem
from geojax.solver.robust import solve_robustly
from geojax.starting_values.mirrors import TWO_SOLUTIONS

MAX_ITERATIONS = 100

_UNOBSERVED = "no used observation reaches it. Add observations, or check the spelling of the id"
_ORPHANED = "the only observations lead to points that are left out themselves"
_SHAPELESS = (
    "its conditions hold as well when it moves, as points on a straight line fit any very large circle. Measure more "
    "of the figure, hold some of its unknowns, or choose a simpler one"
)
_HALF_LOST = "its observations in space need its {} too, which is left out"
# A fit may have found a false minimum if it misses by this many sigmas and has turned a sight by this many radians.
_SUSPICIOUS_RESIDUAL, _SUSPICIOUS_DRIFT = 100.0, 0.02
_SUSPICIOUS_VARIANCE = 2.0  # sigma0², from which conditions are worth a second start
_MOST_REFITS = 12  # of one verification; the first half may move points, and all may leave some out
_BUDGET = 2.0  # seconds of counted work for one verification, of which each round may take half of what is left
_FURTHEST = 0.2  # of the largest move; a point that moves less is not worth naming
_BLIND = 100  # points, which a blind search places in a few seconds
_LOCAL_LOSS = 2  # sites; if a gross error costs least squares more, what is left is not worth having
_SETTLED = 1e-7  # metres at an observation's points: some thirty times the rounding of a geocentric coordinate
_NEGLIGIBLE = 1e-6  # sigmas, for a row that has no point
_STRAIN_LEVEL = 0.001  # α, as of the w test: a strain that passes makes no observation a suspect on its own
_MOST_RENEWALS = 10  # each leaves about the points' move over the Earth's radius, or the geoid's slope, of the error


@dataclass(frozen=True)
class Fit:
    """A solution, and what was done to reach it."""

    solution: Solution
    loss: Loss | None  # None for least squares
    left_out: dict[int, str]  # the reason for each site
    is_doubtful: bool = False
    remarks: tuple[str, ...] = ()
    removed: tuple[Removal, ...] = ()  # the gross errors that were taken out, in order
    first_step: Estimator | None = None  # the robust estimator that found them, if one did
    variances: Estimate | None = None  # where the sigmas come from, if they are not the given ones
    is_planned: bool = False

    @property
    def snapshot(self) -> Snapshot:
        """The network as it was adjusted: constants and sigmas complete, and `use` only where it took part."""
        return self.solution.problem.snapshot


@dataclass(frozen=True)
class _Job:
    estimator: Estimator
    planned: bool
    max_iterations: int
    exact_cofactors: bool

    @property
    def is_robust(self) -> bool:
        return type(self.estimator) is not LeastSquares and not self.planned


def fit_network(
    snapshot: Snapshot,
    estimator: Estimator | None = None,
    *,
    planned: bool = False,
    max_iterations: int = MAX_ITERATIONS,
    exact_cofactors: bool = True,
    verify: bool = False,
    start_anew: bool = True,
) -> Fit:
    """Adjust whatever can be determined.

    Args:
        estimator: least squares by default.
        planned: replace all values by the error-free ones of the starting coordinates.
        exact_cofactors: False may save a factorisation where no statistics are wanted.
        verify: test the fit for other solutions, as one that the user gets must be.
        start_anew: where the given starting values lead to a doubtful fit, compute others.
    """
    check_complete(snapshot, needs_values=not planned)
    job = _Job(estimator or LeastSquares(), planned, max_iterations, exact_cofactors)
    given = prepare(snapshot)
    first = _attempt(given, job, from_least_squares=True)
    best, source, anew = first, given, None
    if not planned and (isinstance(first, GeojaxError) or first.is_doubtful or _misses_conditions(first)):
        if job.is_robust:
            best = _better(best, _attempt(given, job, from_least_squares=False))
        anew = prepare(snapshot, distrust=True) if start_anew and _may_start_anew(snapshot, first) else given
        if not np.allclose(anew.state, given.state, rtol=0, atol=1e-3, equal_nan=True):
            other = _attempt(anew, job, from_least_squares=not job.is_robust)
            if _better(best, other) is other and isinstance(other, Fit):
                best, source = _overruling(other), anew
    if verify:
        best = _best_of_starts(snapshot, best, source, anew, job)
    if isinstance(best, GeojaxError):
        raise best
    if snapshot.is_curved:
        check_places(best.snapshot, snapshot.layout.coordinates(best.solution.at.state), are_final=True)
    if not (planned or job.is_robust) and ILL_PLACED in best.left_out.values():
        # A few points are a fair price only if the gross error has gone with them.
        price = _LOCAL_LOSS if np.abs(best.solution.at.residual).max() <= _SUSPICIOUS_RESIDUAL else 0
        biber = dataclasses.replace(job, estimator=Biber())
        robust = _attempt(given, biber, from_least_squares=False) if len(best.left_out) > price else None
        if isinstance(robust, Fit) and len(robust.left_out) < len(best.left_out) - price:
            raise failures.thrown_off(robust.solution, len(best.left_out) - len(robust.left_out))
    return best


def _may_start_anew(snapshot: Snapshot, fit: Fit | GeojaxError) -> bool:
    """Without clues the search is blind, and takes too long for many points unless there is no fit at all."""
    is_quick = snapshot.layout.point_count <= _BLIND or any(batch.kind.start for batch in snapshot.batches)
    return _has_starts(snapshot) and (is_quick or isinstance(fit, GeojaxError))


def _has_starts(snapshot: Snapshot) -> bool:
    layout, points, parameters = snapshot.layout, snapshot.points, snapshot.parameters
    is_start = np.isfinite(layout.state(points.coordinates, parameters.values))
    is_start &= ~(layout.state(points.fixed, parameters.fixed) | is_hidden(snapshot))
    of_conditions = (layout.parameters(is_start)[batch.parameters].any() for batch in condition_batches(snapshot))
    return bool(layout.coordinates(is_start).any() or any(of_conditions))


def _misses_conditions(fit: Fit) -> bool:
    """A figure in a false minimum may pass within a few sigmas of every point, so no single residual tells."""
    return bool(condition_batches(fit.snapshot)) and _misfit(fit) > _SUSPICIOUS_VARIANCE * fit.solution.dof


def _best_of_starts(
    snapshot: Snapshot, fit: Fit | GeojaxError, source: Prepared, anew: Prepared | None, job: _Job
) -> Fit | GeojaxError:
    """The fit, verified. Where a small network may have been misled, or a point has no start, others get their turn.

    The search first guesses its way past mirror solutions, and then does without the given starts as well. What it
    reaches is taken only if it has no suspect at all.
    """
    best = _verified(fit, source, job)
    guess = can_check_a_guess(source)
    for distrust in (False, True) if snapshot.layout.size <= 2 * SMALL else ():
        if not (_has_starts(snapshot) if distrust else guess and source.start.has_mirrors):
            continue
        if isinstance(best, Fit) and not source.missing and not may_blame_wrongly(best.solution, source):
            break
        # With nothing to guess, the search would repeat the one that gave `anew`.
        known = anew if distrust and anew is not None and not anew.start.has_mirrors else None
        prepared = known or prepare(snapshot, distrust=distrust, guess=guess)
        if np.allclose(prepared.state, source.state, rtol=0, atol=1e-3, equal_nan=True):
            continue
        other = _verified(_attempt(prepared, job, from_least_squares=not job.is_robust), prepared, job)
        if isinstance(other, Fit) and not len(_suspects(other)) and _gains(other, best):
            best, source = _overruling(other) if distrust else other, prepared
        elif isinstance(other, Fit) and isinstance(best, Fit):
            # Past its guess, the search has seen both positions of the points that only follow a mirrored one.
            seen = {site: why for site, why in other.left_out.items() if why.startswith(TWO_SOLUTIONS)}
            reasons = {
                site: why if why.startswith(TWO_SOLUTIONS) else seen.get(site, why)
                for site, why in best.left_out.items()
            }
            best = dataclasses.replace(best, left_out=reasons)
    return best


def _suspects(fit: Fit) -> np.ndarray:
    return fit.solution.problem.rows[suspect_rows(fit.solution, True)]


def _gains(clean: Fit, best: Fit | GeojaxError) -> bool:
    """Whether a fit with no suspect uses the rows that the best so far suspects, or else determines more."""
    if isinstance(best, GeojaxError):
        return True
    if len(suspects := _suspects(best)):
        return bool(clean.snapshot.rows.use[suspects].all())
    return len(clean.left_out) < len(best.left_out)


def _verified(fit: Fit | GeojaxError, prepared: Prepared, job: _Job) -> Fit | GeojaxError:
    """Go over to solutions that fit clearly better, and leave out the points whose side nothing decides."""
    if isinstance(fit, GeojaxError):
        return fit
    has_overruled, seconds = bool(fit.remarks), _BUDGET
    for number in range(_MOST_REFITS):
        found = examine(fit.solution, prepared, job.exact_cofactors or job.is_robust, seconds / 2)
        seconds -= found.seconds
        state = found.preferred if found.better is None else found.better
        if state is not None and number < _MOST_REFITS // 2 and (seconds > 0 or number == 0):
            other = _attempt(dataclasses.replace(prepared, state=state), job, from_least_squares=not job.is_robust)
            if isinstance(other, Fit) and (state is found.preferred or _improves(other, fit)):
                has_overruled |= state is found.better and _moves_given_starts(fit, other)
                fit = other
                continue
        if not found.left_out:
            break
        prepared = dataclasses.replace(prepared, state=fit.solution.at.state, missing=prepared.missing | found.left_out)
        if isinstance(rest := _attempt(prepared, job, from_least_squares=not job.is_robust), GeojaxError):
            return rest
        fit = rest
    fit = dataclasses.replace(fit, remarks=tuple(found.remarks))
    return _overruling(fit) if has_overruled else fit


def _improves(other: Fit, fit: Fit) -> bool:
    """Whether the estimator agrees with a window's verdict. However large the network, the gain may be in one row."""
    return len(other.left_out) <= len(fit.left_out) and _misfit(other) < _misfit(fit) - 1


def _moves_given_starts(before: Fit, after: Fit) -> bool:
    """Whether a point with a given start is among those that moved most."""
    layout, given = before.snapshot.layout, before.snapshot.points.coordinates
    moved = np.abs(layout.coordinates(np.nan_to_num(after.solution.at.state - before.solution.at.state)))
    return bool(np.isfinite(given[moved > _FURTHEST * moved.max()]).any())


def refit(fit: Fit, problem: Problem, estimator: Estimator | None, max_iterations: int = MAX_ITERATIONS) -> Fit:
    """Go on from a fit with a problem that differs in its sigmas, values or use, but determines the same points."""
    job = _Job(estimator or LeastSquares(), False, max_iterations, True)
    try:
        solution, loss = _solved(problem, problem.linearise(fit.solution.at.state), job, fit.loss is None)
    except NotConverged as failure:
        raise failures.not_converged(failure) from None
    except Undetermined as failure:
        causes = failures.left_out_messages(problem.snapshot, failure.reasons, limit=30)
        raise failures.no_solution(problem.snapshot, "with other weights, the network falls apart.", causes) from None
    solution = dataclasses.replace(solution, history=fit.solution.history + solution.history)
    return dataclasses.replace(fit, solution=solution, loss=loss)


def _attempt(prepared: Prepared, job: _Job, from_least_squares: bool) -> Fit | GeojaxError:
    state, left_out = prepared.state, dict(prepared.missing)
    whole = with_planned_values(prepared.snapshot, state) if job.planned else prepared.snapshot
    while True:
        snapshot = without_sites(whole, left_out)
        problem = Problem(with_total_sigmas(snapshot, state))
        if not len(problem.rows) or (left_out and not problem.is_coordinate.any()):
            return failures.nothing_left(whole, _with_unreached(whole, problem, left_out))
        is_least_squares = (from_least_squares or not job.is_robust) and not job.planned
        at = problem.linearise(near_minimum(problem, state) if is_least_squares else state)
        if not at.is_finite:
            return failures.not_finite(problem, at)
        problem, at = with_stand_ins(problem, at)
        try:
            solution, loss = _solved(problem, at, job, from_least_squares)
            break
        except Undetermined as failure:
            left_out |= failure.reasons | dict.fromkeys(_of_conditions(problem) & {*failure.reasons}, _SHAPELESS)
        except NotConverged as failure:
            return failures.not_converged(failure)
    if not job.planned and (error := failures.degenerate(solution)):
        return error
    misses = np.abs(solution.at.residual).max() > _SUSPICIOUS_RESIDUAL
    is_far_off = misses and solution.at.drift_from(at) > _SUSPICIOUS_DRIFT
    is_doubtful = is_far_off or ILL_PLACED in left_out.values()
    fit = Fit(solution, loss, _with_unreached(whole, problem, left_out), is_doubtful, is_planned=job.planned)
    if snapshot.rows.centring.any() and not job.planned:
        # Centring errors depend on the sights, which must not be those of the starting values.
        sigma = with_total_sigmas(snapshot, solution.at.state).rows.sigma
        fit = refit(fit, problem.with_rows(sigma=sigma), job.estimator, job.max_iterations)
    return fit


def _of_conditions(problem: Problem) -> set[int]:
    """The sites that conditions reach, and no other observation."""
    sites: tuple[set[int], set[int]] = set(), set()
    for part in problem.parts if condition_batches(problem.snapshot) else ():
        slots = part.slots[problem.layout.is_coordinate(part.slots)]
        sites[not part.batch.kind.condition_count].update(np.unique(problem.layout.site_of(slots)).tolist())
    return sites[0] - sites[1]


def _solved(problem: Problem, at: Linearisation, job: _Job, from_least_squares: bool) -> tuple[Solution, Loss | None]:
    limit = job.max_iterations
    if from_least_squares or not job.is_robust:
        start = solve(problem, at, max_iterations=limit, exact_cofactors=job.exact_cofactors and not job.is_robust)
    else:
        # A gross error can throw least squares beyond recall, which a convex robust loss withstands.
        start = solve_robustly(Solution(problem, at, cofactors_at(problem, at), ()), Biber(), max_iterations=limit)[0]
    solution, loss = solve_robustly(start, job.estimator, max_iterations=limit) if job.is_robust else (start, None)
    if problem.snapshot.is_curved:
        solution, loss = _settled_on_earth(solution, loss, job)
    if _is_strained(solution, loss):
        problem = solution.problem.with_rows()
        problem.snapshot = dataclasses.replace(problem.snapshot, estimates_second_order=True)
        return _solved(problem, problem.linearise(solution.at.state), job, from_least_squares)
    return solution, loss


def _is_strained(solution: Solution, loss: Loss | None) -> bool:
    """Whether the observations contradict a datum that holds freedoms of second order: Lagrange's multiplier test."""
    problem, at = solution.problem, solution.at
    for modes in (own for own in solution.cofactors.normal.modes if own.second_order.size):
        residual = at.residual if loss is None else loss.reported_weight(at.residual) * at.residual
        gradient = (at.design.T @ problem.weighting.times(residual))[modes.columns]
        gain = np.square(modes.second_order.T @ gradient).sum()  # what vᵀPv would fall by
        variance = max(1.0, (problem.weighting.squares(residual) - gain) / max(1, solution.dof))
        if gain > variance * chdtri(modes.second_order.shape[1], _STRAIN_LEVEL):
            return True
    return False


def _settled_on_earth(solution: Solution, loss: Loss | None, job: _Job) -> tuple[Solution, Loss | None]:
    """Renew the patches where the points have come to lie, and go on, until that changes no observation."""
    limit = job.max_iterations
    for _ in range(_MOST_RENEWALS):
        if not has_moved(solution.problem.snapshot, solution.problem.layout.coordinates(solution.at.state)):
            return solution, loss
        problem, before = solution.problem.placed_at(solution.at.state), solution
        at = problem.linearise(solution.at.state)
        if (np.abs(at.residual - solution.at.residual) <= _SETTLED * at.reach + _NEGLIGIBLE).all():
            return solution, loss
        if loss is None:
            exact = job.exact_cofactors
            solution = solve(problem, at, max_iterations=limit, cofactors=before.cofactors, exact_cofactors=exact)
        else:
            start = Solution(problem, at, cofactors_at(problem, at), ())
            solution, loss = solve_robustly(start, job.estimator, max_iterations=limit)
        solution = dataclasses.replace(solution, history=before.history + solution.history)
    raise NotConverged(solution.problem, at.residual, solution.at, solution.iterations)


def known_coordinates(problem: Problem) -> np.ndarray:
    """(points, 3): whether a coordinate is fixed or estimated. A result lists the points that have any such."""
    return problem.layout.coordinates(problem.touched | problem.fixed)


def _with_unreached(whole: Snapshot, problem: Problem, left_out: dict[int, str]) -> dict[int, str]:
    """The reasons, with those of the free points that no observation reaches, or none any more."""
    layout, known = problem.layout, known_coordinates(problem)
    reasons = {}
    if left_out:
        lost = layout.slot_of(*np.nonzero(layout.coordinates(Problem(whole).touched) & ~known))
        reasons = dict.fromkeys(layout.site_of(lost).tolist(), _ORPHANED)
        for batch in whole.batches:
            in_space = [len(argument.axes) == 3 for argument in batch.kind.points]
            for point in np.unique(batch.points[whole.rows.use[batch.rows].any(axis=1)][:, in_space]).tolist():
                position, height = layout.position_of(point), layout.height_of(point)
                for site, other, name in ((position, height, "height"), (height, position, "position")):
                    if site in reasons and other in left_out:
                        reasons[site] = _HALF_LOST.format(name)
        reasons |= left_out
    marks = whole.conventions.field_work.marks if whole.conventions.field_work else ()
    for point in (own for own in np.flatnonzero(~known.any(axis=1)).tolist() if whole.points.ids[own] not in marks):
        if layout.position_of(point) not in reasons and layout.height_of(point) not in reasons:
            reasons[layout.position_of(point)] = _UNOBSERVED
    return reasons


def _better(first: Fit | GeojaxError, second: Fit | GeojaxError) -> Fit | GeojaxError:
    """The first, unless the second determines more points or fits clearly better."""
    if isinstance(second, GeojaxError):
        return first
    if isinstance(first, GeojaxError):
        return second
    if len(second.left_out) != len(first.left_out):
        return second if len(second.left_out) < len(first.left_out) else first
    return second if _misfit(second) < 0.99 * _misfit(first) - 1e-3 else first


def _misfit(fit: Fit) -> float:
    residual = fit.solution.at.residual
    if fit.loss is None:
        return float(np.square(fit.solution.problem.weighting.whiten(residual)).sum())
    # Two robust fits have different limits, so their losses do not compare. This counts what does not fit.
    return float(np.log1p(residual**2).sum())


def _overruling(fit: Fit) -> Fit:
    """The fit, with the warning that it does not come from the given starting values."""
    points = fit.snapshot.points
    moved = fit.snapshot.layout.coordinates(fit.solution.at.state) - points.coordinates
    distance = np.linalg.norm(np.nan_to_num(moved), axis=1)
    if not distance.any():
        remark = "The parameters' given starting values lead to no solution or to a worse one, so others were found."
        return dataclasses.replace(fit, remarks=(*fit.remarks, remark))
    furthest = [point for point in np.argsort(-distance)[:6].tolist() if distance[point] >= _FURTHEST * distance.max()]
    length = fit.snapshot.units.length
    named = listing(f"{points.ids[point]} ({length.text(distance[point], 1)})" for point in furthest)
    remark = (
        "The given starting values lead to no solution or to a worse one, so they were computed from the observations. "
        f"Check the coordinates that were furthest off, and that no two points coincide: {named}."
    )
    return dataclasses.replace(fit, remarks=(*fit.remarks, remark))
