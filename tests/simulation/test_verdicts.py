"""The engines' verdicts against `adjust`, trial by trial."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import geojax as gj
from tests.simulation.studied import TWINS, UNCHECKED, UNUSED, awkward, noise_of
from tests.surveys import traverse

SIZES = [4, -9]


class Fair(gj.Estimator):
    def rho(self, u, redundancy):
        size = jnp.abs(u) / 1.4
        return 5 * (size - jnp.log1p(size))


def heavy_tailed(key, shape):
    return jax.random.normal(key, shape) ** 3


# The limits are low, so that most trials have several suspects.
@pytest.mark.parametrize(
    ("procedure", "sampler", "seeds"),
    [
        (gj.DataSnooping(2.0), None, 3),
        (gj.DataSnooping(2.8, estimated_variance=True), None, 2),
        (gj.Biber(2.0), None, 3),
        pytest.param(gj.Huber(1.5), heavy_tailed, 2, marks=pytest.mark.long),
        pytest.param(Fair(), heavy_tailed, 2, marks=pytest.mark.long),
    ],
    ids=["snooping", "estimated", "biber", "huber", "own"],
)
def test_suspects_and_damage_are_those_of_adjust(procedure, sampler, seeds):
    # Small sigmas keep the errors from bending the geometry, which the residual engine does not follow.
    precise = functools.partial(awkward, scale=0.1)
    net, counts, borderline = precise(planned=True), [], 0
    for seed in range(seeds):
        study = gj.simulate(net, procedure, sizes=SIZES, trials=1, seed=seed, noise=sampler, damage=True)
        (noise,) = noise_of(net, seed, sampler=sampler)
        clean = gj.adjust(precise(noise)).points
        for row in range(1 + seed, len(noise), 8):
            for column, size in enumerate(SIZES):
                result = gj.adjust(precise(noise + size * (np.arange(len(noise)) == row)), procedure)
                flagged = result.observations["flagged"].to_numpy()
                counts.append(flagged.sum())
                if (flagged != study.blamed[row, column]).any():
                    borderline += 1
                    continue
                outcome = "missed" if not flagged.any() else "several" if flagged.sum() > 1 else "wrong"
                assert getattr(study, "correct" if outcome == "wrong" and flagged[row] else outcome)[row, column] == 1
                assert study.found[row, column] == flagged[row]
                if not result.to_dict()["ambiguous"] or isinstance(procedure, gj.DataSnooping):
                    moved = np.hypot(*(result.points[axis] - clean[axis] for axis in ("east", "north"))).max()
                    assert study.damage[row, column] == pytest.approx(moved, rel=2e-3, abs=2e-6)
    assert borderline <= 0.03 * len(counts)
    assert len(set(counts)) > 1 and max(counts) >= 3


def test_near_twins_do_not_readmit_each_other():
    options = {"sizes": [40], "trials": 200, "observations": [5, 6, 7, 8]}
    study = gj.simulate(traverse(np.zeros(9)), gj.Huber(), **options)
    assert not study.missed.any() and not study.unconverged.any()


@pytest.mark.long
def test_the_nonlinear_engine_agrees_on_small_errors_and_counts_what_diverges():
    net, procedure = awkward(planned=True), gj.DataSnooping(2.0)
    options = {"sizes": [5, 1e6], "trials": 1, "observations": [2, 14, 24, TWINS[0], *UNCHECKED], "damage": True}
    linear, nonlinear = (gj.simulate(net, procedure, nonlinear=choice, **options) for choice in (False, True))
    assert np.array_equal(nonlinear.blamed[:, 0], linear.blamed[:, 0])
    assert nonlinear.damage[:, 0] == pytest.approx(linear.damage[:, 0], rel=2e-3, abs=2e-5)

    # Kilometres of error in a distance leave no triangle that closes.
    assert not linear.unconverged.any() and not nonlinear.unconverged[:, 0].any()
    assert nonlinear.unconverged[-2:, 1].all() and np.isnan(nonlinear.missed[-2:, 1]).all()
    assert f"{nonlinear.unconverged.sum()} trials" in nonlinear.warnings[0]
    assert nonlinear.to_dict()["observations"][-1]["missed"][1] is None


def test_twins_unchecked_and_unused_rows():
    study = gj.simulate(awkward(planned=True), gj.DataSnooping(3.3), sizes=[3, 90], trials=500, damage=True)
    assert study.correct + study.missed + study.wrong + study.several == pytest.approx(np.ones((31, 2)))
    assert not study.correct[TWINS].any() and (study.found[TWINS, 1] > 0.99).all()
    assert np.array_equal(study.blamed[:, :, TWINS[0]], study.blamed[:, :, TWINS[2]])
    blind = [UNUSED, *UNCHECKED]
    assert not study.found[blind].any() and not study.blamed[:, :, blind].any()
    assert study.missed[blind] == pytest.approx(np.full((3, 2), 1 - study.false_alarm))
    assert study.damage[UNCHECKED, 1].min() > 0.1 > 100 * study.damage[UNUSED, 1]
    assert "Nothing checks 2 observations" in " ".join(str(study).split())


def test_errors_and_noise_count_like_the_values_of_a_file_with_counter_clockwise_angles(tmp_path):
    sides = np.array([[-150, -140], [-140, 160], [130, 180], [200, -160]])

    def resection(errors):
        angles = np.arctan2(sides[:, 1], sides[:, 0]) / gj.GON % 400 + 5e-4 * errors[:4]
        points = "".join(f'<point id="{k}" x="{x}" y="{y}" fix="xy"/>' for k, (x, y) in enumerate(sides))
        rows = [f'<direction to="{k}" val="{angle}" stdev="5"/>' for k, angle in enumerate(angles)]
        lengths = np.hypot(*sides.T) + 2e-3 * errors[4:]
        rows += [f'<distance to="{k}" val="{length}" stdev="2"/>' for k, length in enumerate(lengths)]
        (tmp_path / "net.gkf").write_text(
            f'<gama-local><network axes-xy="en" angles="right-handed"><points-observations>{points}<point id="S" x="0" '
            f'y="0" adj="xy"/><obs from="S">{"".join(rows)}</obs></points-observations></network></gama-local>'
        )
        return gj.read(tmp_path / "net.gkf")

    def skewed(key, shape):
        """The same in every row, and NaN in a trial out of 2,000."""
        return jnp.full(shape, jnp.where(jax.random.uniform(key) < 5e-4, jnp.nan, 1.5))

    net, errors = resection(np.zeros(8)), 4.0 * np.isin(np.arange(8), [0, 5])
    options = {"observations": [(0, 5)], "sizes": [4], "trials": 20_000, "damage": True, "noise": skewed}
    study, result = gj.simulate(net, gj.LeastSquares(), **options), gj.adjust(resection(errors + 1.5))
    assert np.array_equal(study.blamed[0, 0], result.observations["flagged"]) and study.blamed.any()
    shift = gj.adjust(resection(errors)).points.loc["S", ["east", "north"]].to_numpy(float)
    assert study.damage[0, 0] == pytest.approx(np.hypot(*shift), rel=1e-3)
    assert 0 < study.unconverged[0, 0] < 30
    with pytest.raises(gj.InputError, match="not finite in"):
        gj.critical_value(net, trials=20_000, noise=skewed)
