"""The gallery's cylinder recovers a simulated truth, with no starting values."""

import numpy as np

import geojax as gj


def test_half_a_leaning_chimney_with_stray_points(model):
    rng, net = np.random.default_rng(0), gj.Network()
    angles, heights = rng.uniform(0, np.pi, 400), rng.uniform(0, 10, 400)
    frame = np.linalg.qr(np.c_[[0.02, -0.01, 1.0], np.eye(3)[:, :2]])[0]
    frame *= np.sign(frame[2, 0])
    radii = np.where(np.arange(400) < 10, 1.8, 1.5)
    xyz = np.c_[heights, radii * np.cos(angles), radii * np.sin(angles)] @ frame.T + [500, 200, 0]
    net.add(model("cylinder").on_cylinder, "axis", tilt="tilt", radius="r", value=rng.normal(xyz, 0.002), sigma=0.002)
    result = gj.adjust(net, two_step=True)
    axis, parameters = result.points.loc["axis"], result.parameters
    errors = np.r_[axis["east"], axis["north"], parameters["value"]] - [500, 200, 0.02, -0.01, 1.5]
    assert (np.abs(errors) < 4 * np.r_[axis["sigma_east"], axis["sigma_north"], parameters["sigma"]]).all()
    used = result.observations["used"].to_numpy()
    assert not used[:30].any() and used[30:].mean() > 0.99
    assert 0.9 < result.sigma0 < 1.1 and not result.warnings
