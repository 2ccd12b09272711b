"""The test of congruence, and the search for the largest set of points that passes it."""

from dataclasses import dataclass

import numpy as np

from geojax.deformation.differences import Differences
from geojax.progress import announce
from geojax.quality.precision import fisher_limit

_SINGLES_SHARE = 0.2  # of the significance: what the tests of all single points together add to the false alarms
_WHOLE_LEVERAGE = 1 - 1e-9
_SEEDS = 300
_SPOILT = 9.0  # so many times the variance, at most points, is too much to pay for a stable point in the datum


def one_among(count: int, confidence: float) -> float:
    """The confidence for the test of one point, when so many are tested."""
    return 1 - _SINGLES_SHARE * (1 - confidence) / max(count, 1)


@dataclass(frozen=True)
class Congruence:
    """Whether a set of points has kept its shape: dᵀWd / rank against F(rank, dof)."""

    statistic: float | None
    limit: float | None
    passed: bool | None
    rank: int


@dataclass(frozen=True)
class Judge:
    """The tests on some differences. `dof` is that of their variance factor, or None if it is known."""

    differences: Differences
    dof: int | None
    confidence: float

    def _congruence(self, squares: float, rank: int) -> Congruence:
        if rank <= 0:
            return Congruence(None, None, None, 0)
        statistic, limit = max(squares, 0.0) / rank, float(fisher_limit(rank, self.dof, self.confidence))
        return Congruence(statistic, limit, statistic <= limit, rank)

    def congruence(self, members: np.ndarray) -> Congruence:
        """The test of these points."""
        rank, vector = self.differences.rank(members), self.differences.vector[self.differences.rows(members)]
        return self._congruence(float(vector @ self.differences.weights(members) @ vector) if rank > 0 else 0.0, rank)

    def _inverses(self, members: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the points' covariances in the datum of the members, with their ranks."""
        taken = (self.differences.leverages(members) > _WHOLE_LEVERAGE).sum(axis=1)
        ranks = self.differences.compared.sum(axis=1) - taken
        variances, axes = np.linalg.eigh(covariances)
        is_real = (np.arange(3) >= 3 - ranks[:, None]) & (variances > 10 * self.differences.filling)
        inverse = np.divide(1.0, variances, out=np.zeros_like(variances), where=is_real)
        return axes * inverse[:, None, :] @ axes.mT, is_real.sum(axis=1)

    def singles(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's dᵀC⁻¹d / rank in the datum of the members, and its limit; NaN if it cannot be tested."""
        displacements, covariances = self.differences.in_datum(members)
        inverses, ranks = self._inverses(members, covariances)
        dimensions = np.where(ranks > 0, ranks, np.nan)
        return _squares(displacements, inverses) / dimensions, fisher_limit(dimensions, self.dof, self.confidence)

    def stable_points(self, candidates: np.ndarray) -> np.ndarray | None:
        """The largest congruent set that was found among the candidates, or None."""
        if self.differences.rank(candidates) <= 0:
            return candidates
        best = self._settled(candidates, candidates)
        if self.differences.motions.size and (best is None or (candidates & ~best).sum() > 1):
            # Many points that move alike drag the datum along, and then the wrong ones look worst.
            seed = self._consensus(candidates)
            other = None if best is not None and not (seed & ~best).any() else self._settled(seed, candidates)
            best = max((found for found in (best, other) if found is not None), key=self._merit, default=None)
        return best

    def datum_points(self, stable: np.ndarray) -> np.ndarray:
        """The stable points, without those so weakly determined that their noise would swamp the displacements."""
        differences, every = self.differences, np.any(self.differences.compared, axis=1)
        if not differences.motions.size:
            return stable

        def variances(members: np.ndarray) -> np.ndarray:
            return np.maximum(np.einsum("pii->p", differences.in_datum(members)[1]), 1e-30)

        weakest_first = [point for point in np.argsort(-variances(every), kind="stable") if stable[point]]
        before, options = variances(stable), []
        for count in np.unique(np.geomspace(1, len(weakest_first), 30).round().astype(int)):
            members = stable.copy()
            members[weakest_first[:count]] = False
            if self.differences.rank(members) < 0 or not differences.closes_datum(members):
                break
            # A point that the datum cannot do without has no variance left, which is no gain.
            is_judged = every & (differences.leverages(members)[:, -1] < _WHOLE_LEVERAGE)
            options.append((np.median((before / variances(members))[is_judged]) if is_judged.any() else 0.0, members))
        best = max((gain for gain, _ in options), default=0.0)
        return next(members for gain, members in options if gain > best / 2) if best > _SPOILT else stable

    def _merit(self, members: np.ndarray) -> tuple[int, float]:
        return int(members.sum()), -(self.congruence(members).statistic or 0.0)

    def _single_limits(self, count: int) -> np.ndarray:
        """For each point's dᵀC⁻¹d, when it is one of so many that are tested."""
        dimensions = np.maximum(self.differences.compared.sum(axis=1), 1)
        return dimensions * fisher_limit(dimensions, self.dof, one_among(count, self.confidence))

    def _settled(self, members: np.ndarray, candidates: np.ndarray) -> np.ndarray | None:
        """Thin the members out, then take back the candidates that fit, for as long as the set grows."""
        best = None
        limits = self._single_limits(int(candidates.sum()))
        while (found := self._thinned(members, limits)) is not None and (best is None or found.sum() > best.sum()):
            best = found
            statistic = self.singles(best)[0] * self.differences.compared.sum(axis=1)
            widened = best | (candidates & (statistic <= limits))
            if (widened == best).all() or (widened == members).all():
                break
            members = widened
        return best

    def _thinned(self, members: np.ndarray, limits: np.ndarray) -> np.ndarray | None:
        """Drop the point with the largest share of dᵀWd until the rest is congruent and none stands out."""
        differences, members = self.differences, members.copy()
        if self.differences.rank(members) <= 0 or not differences.closes_datum(members):
            return None
        rows = differences.rows(members)
        inside = Differences(
            differences.compared & members[:, None], differences.vector[rows], np.zeros(0), differences.motions[rows]
        )
        weights = differences.weights(members)
        pull, blocks, index = weights @ inside.vector, inside.blocks(weights), inside.index
        taken, count = np.empty((len(rows), len(rows))), 0  # W less takenᵀ taken is the W of those that remain
        while self.differences.rank(members) > 0:
            announce(f"searching the stable points among {members.sum():,}")
            can_go = members & (differences.leverages(members)[:, -1] < _WHOLE_LEVERAGE)
            own = inside.by_point(pull)[can_go]
            padded = blocks[can_go] + np.eye(3) * ~inside.compared[can_go, :, None]
            shares = np.zeros(len(members))
            shares[can_go] = (own * np.linalg.solve(padded, own[:, :, None])[:, :, 0]).sum(axis=1)
            remaining = inside.rows(members)
            squares = float(pull[remaining] @ inside.vector[remaining])
            if self._congruence(squares, self.differences.rank(members)).passed and (shares <= limits).all():
                return members
            if not can_go.any():
                return None
            worst = int(np.where(can_go, shares / limits, -np.inf).argmax())
            gone = index[worst, inside.compared[worst]]
            columns = weights[gone] - taken[:count, gone].T @ taken[:count]
            root = np.linalg.cholesky(columns[:, gone])
            taken[count : count + len(gone)] = step = np.linalg.solve(root, columns)
            pull -= np.linalg.solve(root, pull[gone]) @ step
            blocks -= inside.by_point(step.T) @ inside.by_point(step.T).mT
            members[worst], count = False, count + len(gone)
        return None if differences.motions.size else members  # fixed points need no others to vouch for them

    def _consensus(self, candidates: np.ndarray) -> np.ndarray:
        """The points that agree with the best of many fits to a few of them."""
        differences, limits = self.differences, self._single_limits(int(candidates.sum()))
        inverses = self._inverses(candidates, differences.in_datum(candidates)[1])[0]
        vector, motions = differences.by_point(differences.vector), differences.by_point(differences.motions)
        count, numbers = motions.shape[2], np.flatnonzero(candidates)
        fewest = -(-count // differences.compared[candidates].sum(axis=1).max())
        random, best, least = np.random.default_rng(0), candidates, np.inf
        for trial in range(_SEEDS):
            chosen = random.choice(numbers, min(len(numbers), fewest + trial % 2), replace=False)
            for _ in range(3):
                mix = np.linalg.lstsq(motions[chosen].reshape(-1, count), vector[chosen].ravel())[0]
                misfit = _squares(vector - motions @ mix, inverses) / limits
                chosen = np.flatnonzero(candidates & (misfit < 1))
            if (cost := np.minimum(misfit[candidates], 1.0).sum()) < least:
                best, least = candidates & (misfit < 1), cost
        return best


def _squares(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.einsum("pi,pij,pj->p", vectors, matrices, vectors)
