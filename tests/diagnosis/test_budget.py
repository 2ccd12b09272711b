"""The work of the hints is bounded. It is counted in attempts of the search for starting values."""

from pathlib import Path

import pytest

import geojax as gj
from geojax.diagnosis import advice
from geojax.network.snapshot import snapshot_of
from geojax.starting_values import plane

SWAPPED = Path(__file__).with_name("swapped-targets.csv")


@pytest.fixture
def attempts(monkeypatch):
    counted, attempt = [], plane._attempt
    monkeypatch.setattr(plane, "_attempt", lambda *arguments: counted.append(1) or attempt(*arguments))
    return counted


def test_two_swapped_targets_are_named_after_one_search(attempts):
    warnings = " ".join(gj.adjust(gj.read(SWAPPED)).warnings)
    assert "'P6' is probably a typing slip for 'P11'" in warnings and len(attempts) <= 20


def test_no_further_supposition_is_tried_once_the_budget_is_spent(attempts, monkeypatch):
    monkeypatch.setattr(advice, "_SEARCHES", 1)
    with pytest.raises(gj.NoSolutionError), advice.hinting(snapshot_of(gj.read(SWAPPED))):
        raise gj.NoSolutionError("no convergence")
    assert 0 < len(attempts) <= 3 + advice._FURTHER_ATTEMPTS
