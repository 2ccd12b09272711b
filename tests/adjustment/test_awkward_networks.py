import numpy as np
import pytest

import geojax as gj
from benchmarks import awkward


@pytest.mark.parametrize("shape", [0, 1, 2, 3, pytest.param(4, marks=pytest.mark.long)])
def test_none_is_wrong_or_refused(shape):
    verdicts = {seed: awkward.verdict(seed) for seed in range(shape, 50, len(awkward.SHAPES))}
    assert not {seed for seed, verdict in verdicts.items() if verdict in (awkward.WRONG, awkward.REFUSED)}
    assert awkward.RIGHT in verdicts.values()


def test_the_judge_sees_a_wrong_answer_and_a_refusal(monkeypatch):
    seed, network = 1, awkward.Survey.network
    assert awkward.verdict(seed) == awkward.RIGHT

    def shifted(survey):
        truth, survey.truth = survey.truth, survey.truth + np.array([5.0, 0, 0])
        net, survey.truth = network(survey), truth
        return net

    def refuse(*_, **__):
        raise gj.NoSolutionError("two mirror solutions")

    monkeypatch.setattr(awkward.Survey, "network", shifted)
    assert awkward.verdict(seed) == awkward.WRONG
    monkeypatch.setattr(gj, "adjust", refuse)
    assert awkward.verdict(seed) == awkward.REFUSED


def test_a_traverse_with_no_check_is_followed_along_each_of_its_rows():
    """Its second solution lies on the path of a row that is not among the dozen loosest."""
    assert awkward.verdict(4705) == awkward.UNSOLVABLE
