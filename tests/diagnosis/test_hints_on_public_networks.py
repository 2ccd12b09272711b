"""Hints on other people's networks: none as they are, and the right one once a slip is put in."""

import pytest

import geojax as gj
from geojax.network.snapshot import snapshot_of
from tests import slips

SAMPLE = [
    "krumm-JaegerEtAl_DistanceDirection_fix",
    "krumm-Niemeier_DistanceDirection_fix",
    "krumm-Benning83_DistanceDirection_fix",
]


@pytest.mark.long
def test_no_reference_network_gets_a_hint(shared_data):
    hints = {path.stem: slips.hints_of(snapshot_of(gj.read(path))) for path in shared_data.glob("gama/exact/*.gkf")}
    assert len(hints) == 129 and not {name: found for name, found in hints.items() if found}


@pytest.mark.parametrize("slip", slips.SLIPS)
@pytest.mark.parametrize("name", SAMPLE)
def test_a_slip_is_found(name, slip, shared_data):
    spoilt, words = slip(snapshot_of(gj.read(shared_data / "gama" / "exact" / f"{name}.gkf")))
    (hint,) = slips.hints_of(spoilt)
    assert words in hint
