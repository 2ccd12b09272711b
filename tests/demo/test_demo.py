import numpy as np
import pytest

import geojax as gj
from geojax.demo.network import GROSS_ERRORS
from tests.surveys import coordinates


def test_the_network_has_the_shape_of_wickis():
    content = gj.adjust(gj.demo_network(gross_errors=False)).to_dict()
    assert content["counts"] == {"observations": 47, "unknowns": 21, "defect": 0, "dof": 26}
    assert [(group["name"], group["count"]) for group in content["groups"]] == [
        ("direction", 19),
        ("distance", 4),
        ("session I", 12),
        ("session II", 12),
    ]
    parameters = {parameter["name"]: parameter for parameter in content["parameters"]}
    truths = {"rotation of session I": 12 * gj.CC, "scale of session I": -5e-6, "scale of the distances": 8e-6}
    for name, truth in truths.items():
        assert abs(parameters[name]["value"] - truth) < 3 * parameters[name]["sigma"]


@pytest.mark.long
def test_biber_finds_the_six_errors_for_90_of_100_seeds():
    successes = 0
    for seed in range(100):
        clean = gj.adjust(gj.demo_network(seed, gross_errors=False), statistics=False)
        robust = gj.adjust(gj.demo_network(seed), gj.Biber(), nmax=False, conditions=False)
        is_close = np.abs(coordinates(robust) - coordinates(clean)).max() <= 0.030
        successes += is_close and robust.observations["flagged"][list(GROSS_ERRORS)].all()
    assert successes >= 90
