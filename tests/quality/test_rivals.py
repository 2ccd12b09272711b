"""A gross error in a nearly straight traverse, whose distances are hard to tell apart."""

import re

import numpy as np
import pytest

import geojax as gj
from tests.surveys import traverse

FAULTY = 6


def faulty_traverse(seed):
    return traverse(np.random.default_rng(seed).normal(size=9) + 25 * (np.arange(9) == FAULTY), seed)


def named(result):
    """The rows in the warning about rivals: the blamed one first."""
    text = " ".join(warning for warning in result.warnings if "nearly as well" in warning)
    return [int(row) for row in re.findall(r"\(row (\d+)\)", text)]


@pytest.mark.parametrize("options", [{"estimator": gj.Huber()}, {"estimator": gj.DataSnooping()}, {"two_step": True}])
def test_the_error_is_never_masked_and_its_row_is_always_named(options):
    wrongly_blamed = 0
    for seed in range(12):
        net = faulty_traverse(seed)
        result = gj.adjust(net, **options)
        flagged = np.flatnonzero(result.observations["flagged"]).tolist()
        assert flagged and result.sigma0 < gj.adjust(net).sigma0 / 2
        assert FAULTY in flagged + named(result)
        wrongly_blamed += FAULTY not in flagged
    # The network must be hard enough to need the warning. With these seeds, two steps blame the right row.
    assert wrongly_blamed or "two_step" in options


@pytest.mark.parametrize("seed", range(6))
def test_rivals_are_the_rows_whose_removal_fits_nearly_as_well(seed):
    net = faulty_traverse(seed)
    squares = np.array([2 * gj.adjust(net.without([row])).sigma0 ** 2 for row in range(9)])
    gaps = (squares - squares.min()) / max(1.0, squares.min() / 2)
    expected = np.argsort(gaps)[: (gaps < 2 * np.log(20)).sum()].tolist()
    assert named(gj.adjust(net, gj.DataSnooping())) == (expected if len(expected) > 1 else [])


def test_a_well_checked_network_has_no_rivals():
    assert gj.adjust(gj.demo_network(), gj.Biber()).warnings == []
