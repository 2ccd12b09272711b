from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from geojax.rendering import layout
from geojax.rendering.document import Histogram, Lines, Plan
from geojax.rendering.scene import bins_of, compose
from tests.rendering.documents import railway

EASTWARD = Plan(["A", "B"], np.array([0.0, 300.0]), np.zeros(2))


def drawn(plan, key):
    """A layer's vertices on the map, and its exaggeration."""
    scene = compose(plan)
    view = layout.fit(scene, 960, 600)
    layer = next(layer for layer in scene.layers if layer.key == key)
    return layout.outlines(layer, view)[0], view.scales[layer.scale] / view.scales["map"]


def test_bearings_turn_clockwise_from_north():
    figures = np.array([[0.004, 0.001, np.radians(30)], [np.nan] * 3])
    major, minor = 0.004 * (0.5 + 0.75**0.5 * 1j), 0.001 * (-(0.75**0.5) + 0.5j)
    vertices, factor = drawn(replace(EASTWARD, ellipses=figures), "ellipses")
    assert vertices[:, [0, 3, 6]] / factor == pytest.approx(np.array([[major, minor, -major]]))
    vertices, factor = drawn(replace(EASTWARD, rectangles=figures), "rectangles")
    assert vertices[0, :2] / factor == pytest.approx([major + minor, minor - major])


@pytest.mark.parametrize(("key", "direction"), [("along", 1), ("across", -1j)])
def test_a_positive_residual_points_forward_or_to_the_right(key, direction):
    lines = Lines(np.array([0]), np.array([1]), [""], **{key: np.array([0.002])})
    vertices, factor = drawn(replace(EASTWARD, lines=lines), key)
    assert vertices[0, :2] == pytest.approx([100, 100 + 0.002 * factor * direction])


def test_neither_a_blunder_nor_rounding_noise_sets_the_exaggeration():
    def factor(*residuals):
        ends = np.zeros(len(residuals), int)
        lines = Lines(ends, ends + 1, [""] * len(ends), along=np.array(residuals))
        return drawn(replace(EASTWARD, lines=lines), "along")[1]

    assert factor(0.002, -0.002) == factor(0.002, -0.002, 1.0) == factor(0.002, -0.002, *[1e-12] * 9)


def test_the_weakest_of_the_lines_between_two_points_shows():
    lines = Lines(np.array([0, 1]), np.array([1, 0]), ["", ""], shade=np.array([1.0, 0.0]))
    layers = compose(replace(EASTWARD, lines=lines)).layers
    assert [layer.colour for layer in layers if layer.key == "shade"] == ["#440154"]


def test_a_crowd_keeps_its_largest_figure_and_its_labels_apart():
    plan = railway().sections[1].items[0]
    plan.ellipses[400] = 0.008, 0.001, 0
    vertices, factor = drawn(plan, "ellipses")
    assert 30 < len(vertices) < 200
    assert np.abs(vertices[:, 0] - vertices[:, 6]).max() / factor == pytest.approx(0.016)

    scene = compose(plan)
    view = layout.fit(scene, 960, 600)
    pixels, boxes = layout.to_pixels(scene.places, view), []
    for point, right, down in layout.labels(scene, view):
        half = layout.LETTER * len(scene.ids[point]) / 2
        boxes.append((pixels[point] + complex(right + np.sign(right) * half, down), half))
    assert len(boxes) > 15
    for (a, half_a), (b, half_b) in combinations(boxes, 2):
        assert abs((a - b).real) >= half_a + half_b or abs((a - b).imag) >= layout.LINE


def test_what_cannot_be_drawn_is_said():
    plan = Plan(["A", "B"], np.array([0, np.nan]), np.zeros(2), rectangles=np.array([[np.inf, 1, 0], [1, 1, 0]]))
    assert compose(plan).remarks == ["Points without coordinates, not drawn: 1.", "Unbounded rectangles, not drawn: 1."]


def test_a_histogram_counts_every_value_and_matches_the_density():
    values = np.append(np.random.default_rng(0).normal(size=100_000), [500, -np.inf, np.nan])
    bins = bins_of(Histogram("w", values, 3.5))
    assert bins.counts.sum() == 100_002
    assert bins.beyond.sum() == np.sum(np.abs(values) > 3.5)
    assert bins.expected.max() == pytest.approx(bins.counts.max(), rel=0.03)
    assert "outermost bars: 2" in bins.caption
