"""Vectors, rotations, lists of points, and what a point has wherever it stands."""

import pickle
import tracemalloc
from collections.abc import Sequence
from typing import Annotated, Optional

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.typing import ArrayLike
from scipy.spatial.transform import Rotation

import geojax as gj

X = np.linspace(-1, 2, 12)
RAYS = np.random.default_rng(0).normal(size=(6, 3))


@gj.observation(gj.LENGTH)
def polynomial(coefficients: gj.Vector[3], x):
    return jnp.polyval(coefficients, x)


@gj.observation(gj.LENGTH)
def hats(knots: gj.Vector[300], x):
    return jnp.interp(x, jnp.arange(300.0), knots)


@gj.observation(gj.LENGTH)
def segment(ends: gj.Vector[2], x):
    return ends[0] * (1 - x) + ends[1] * x


@gj.observation(gj.RATIO, components=("a", "b", "c"))
def turned(attitude: gj.Rotation, ray):
    return attitude @ ray


@gj.observation(gj.RATIO, components=("a", "b", "c"))
def seen_by_both(first: gj.Rotation, second: gj.Rotation, ray):
    return second.T @ first @ ray


@gj.observation(gj.LENGTH)
def above_mean(others: list[gj.Height], point: gj.Height):
    return point - others.mean()


@gj.observation(gj.LENGTH, owner={"first": "start.rate", "second": "end.rate"})
def sinking(start: gj.Height, end: gj.Height, first: gj.Parameter, second: gj.Parameter, years):
    return end - start + (second - first) * years


def least_squares(design, value, sigma):
    covariance = np.linalg.inv(design.T @ design) * sigma**2
    return covariance @ design.T @ value / sigma**2, covariance


def curve():
    net, value = gj.Network(), np.polyval([1.0, -2.0, 0.5], X) + np.random.default_rng(1).normal(0, 0.01, len(X))
    net.add(polynomial, coefficients="c", x=X, value=value, sigma=0.01)
    return net, value


def attitude(truth, start=None, noise=1e-3):
    net, value = gj.Network(), truth.apply(RAYS) + np.random.default_rng(2).normal(0, noise, RAYS.shape)
    net.add(turned, attitude="R", ray=RAYS, value=value, sigma=1e-3)
    if start is not None:
        net.add_parameter("R", start)
    return net, Rotation.align_vectors(value, RAYS)[0]


def test_a_vector_has_a_row_for_each_entry_and_agrees_with_dense_algebra(tmp_path):
    net, value = curve()
    result = gj.adjust(net, precision_scale="apriori")
    expected, covariance = least_squares(np.vander(X, 3), value, 0.01)
    assert list(result.parameters.index) == ["c[0]", "c[1]", "c[2]"]
    assert result.parameters["value"].to_numpy() == pytest.approx(expected)
    assert result.parameters["sigma"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)))
    derived, row = gj.derive(result, polynomial, coefficients="c", x=3.0), np.array([9.0, 3.0, 1.0])
    assert (derived.value, derived.sigma) == pytest.approx((row @ expected, np.sqrt(row @ covariance @ row)))
    assert gj.design(net).parameters["sigma"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)))
    result.save(tmp_path / "saved.json")
    assert gj.load_result(tmp_path / "saved.json").parameters["value"].to_numpy() == pytest.approx(expected)
    with pytest.raises(gj.InputError, match=r"annotate that as Vector\[3\]"):
        gj.derive(result, segment, ends="c", x=0.5)


def test_a_vector_is_held_by_an_array_or_by_name_and_an_entry_by_its_own():
    net, value = curve()
    net.add_parameter("c[0]", 1.0, fixed=True)
    net.add_parameter("d", [1.0, 2.0, 3.0], fixed=True)
    net.add(polynomial, coefficients=[[1, 2, 4], "d"], x=1.0, value=[7.5, 6.25], sigma=1.0)
    net.add(polynomial, coefficients=np.array([0.0, 0.0, 2.0]), x=1.0, value=1.0, sigma=1.0)
    result = gj.adjust(net)
    assert result.observations["residual"].to_numpy()[-3:] == pytest.approx([-0.5, -0.25, 1.0])
    assert result.parameters["value"].to_numpy()[1:3] == pytest.approx(np.polyfit(X, value - X**2, 1))


def test_a_long_vector_and_windows_of_its_entries_agree_with_dense_algebra():
    x = np.linspace(0, 298.999, 1500)
    value = np.sin(x / 20) + np.random.default_rng(3).normal(0, 0.01, len(x))
    design = np.maximum(1 - np.abs(x[:, None] - np.arange(300)), 0)
    expected, covariance = least_squares(design, value, 0.01)
    whole, windows = gj.Network(), gj.Network()
    whole.add(hats, knots="k", x=x, value=value, sigma=0.01)
    names = [[f"k[{first}]", f"k[{first + 1}]"] for first in x.astype(int)]
    windows.add(segment, ends=names, x=x % 1, value=value, sigma=0.01)
    for net in (whole, windows):
        result = gj.adjust(net, precision_scale="apriori")
        assert result.parameters["value"].to_numpy() == pytest.approx(expected, abs=1e-9)
        assert result.parameters["sigma"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)))
        leverage = ((design @ covariance) * design).sum(axis=1) / 0.01**2
        assert result.observations["redundancy"].to_numpy() == pytest.approx(1 - leverage)
    tracemalloc.start()
    gj.adjust(whole)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(x) * 300**2  # bytes: a sixth of what each row's own products would take


ATTITUDES = {
    "identity": Rotation.identity(),
    "half turn": Rotation.from_rotvec([0, np.pi, 0]),
    "skew half turn": Rotation.from_rotvec(np.pi * np.array([2, -1, 2]) / 3),
    "gimbal lock": Rotation.from_euler("xyz", [0.4, np.pi / 2, -1.0]),
    "any": Rotation.from_rotvec([1.0, -2.0, 0.7]),
}


@pytest.mark.parametrize("truth", ATTITUDES.values(), ids=ATTITUDES)
def test_no_attitude_is_singular(truth):
    def twisted(matrix: gj.Rotation, fitted):
        small = matrix @ fitted.T
        return jnp.array([small[2, 1], small[0, 2], small[1, 0]])

    beyond = truth * Rotation.from_rotvec(0.3 * truth.as_rotvec() + 0.1)
    for start, noise in ((None, 1e-3), (beyond, 1e-3), (beyond.as_matrix(), 0.0), ([0, 0, 2 * np.pi], 1e-3)):
        if isinstance(start, list) and truth.magnitude() > 2.5:
            continue
        net, expected = attitude(truth, start, noise)
        result = gj.adjust(net, precision_scale="apriori")
        vector = result.parameters["value"].to_numpy(copy=True)
        assert (Rotation.from_rotvec(vector) * expected.inv()).magnitude() < 1e-8
        assert np.linalg.norm(vector) < np.pi + 0.01
    # Wahba's problem has a closed form for the covariance of a small rotation.
    rays = expected.apply(RAYS)
    covariance = np.linalg.inv(np.square(rays).sum() * np.eye(3) - rays.T @ rays) * 1e-6
    assert gj.derive(result, twisted, matrix="R", fitted=expected.as_matrix()).covariance == pytest.approx(covariance)


def test_rotations_with_no_start_spread_from_a_held_one():
    truth, net = Rotation.random(5, 4), gj.Network()
    for first, second in ((3, 4), (1, 2), (0, 1), (2, 3), (4, 0)):
        value = (truth[second].inv() * truth[first]).apply(RAYS)
        names = {
            "first": f"R{first}" if first else truth[0],
            "second": f"R{second}" if second else truth[0].as_matrix(),
        }
        net.add(seen_by_both, **names, ray=RAYS, value=value, sigma=1e-3)
    found = gj.adjust(net).parameters["value"].sort_index().to_numpy().reshape(4, 3)
    assert found == pytest.approx(truth[1:].as_rotvec())


@pytest.mark.long
def test_the_traced_adjustment_crosses_a_half_turn_and_has_its_derivative():
    function = gj.as_function(attitude(Rotation.from_rotvec([0, 0, 3.0]))[0])
    value = attitude(Rotation.from_rotvec([0.2, 0, 3.4]))[0]._records.additions[0][1].value.ravel()
    change = np.random.default_rng(5).normal(size=len(value))

    def exact(at):
        return Rotation.align_vectors(at.reshape(-1, 3), RAYS)[0].as_matrix()

    matrix, slope = jax.jvp(lambda at: function(at).parameter("R"), (value,), (change,))
    assert matrix == pytest.approx(exact(value), abs=1e-8)
    assert slope == pytest.approx((exact(value + 1e-6 * change) - exact(value - 1e-6 * change)) / 2e-6, abs=1e-6)


def test_a_robust_fit_of_a_rotation_finds_the_gross_error():
    truth, net = ATTITUDES["skew half turn"], gj.Network()
    value = truth.apply(RAYS)
    value[2, 1] += 0.5
    net.add(turned, attitude="R", ray=RAYS, value=value, sigma=1e-3)
    assert np.flatnonzero(gj.adjust(net, gj.Biber()).observations["flagged"]).tolist() == [7]


def test_a_prior_holds_a_rotation_across_a_half_turn():
    before, after = (attitude(Rotation.from_rotvec([0, 0, np.pi + turn]), noise=0.0)[0] for turn in (-0.002, 0.006))
    after.add_prior(gj.adjust(before))
    found = Rotation.from_rotvec(gj.adjust(after).parameters["value"].tolist())
    assert (found * Rotation.from_rotvec([0, 0, np.pi + 0.002]).inv()).magnitude() < 2e-5


def test_variance_components_of_a_rotation_are_those_of_its_residuals():
    net, expected = attitude(ATTITUDES["half turn"], noise=3e-3)
    plain, rescaled = gj.adjust(net), gj.adjust(net, variance_components=True, precision_scale="apriori")
    assert rescaled.parameters["sigma"].to_numpy() == pytest.approx(plain.parameters["sigma"].to_numpy(), rel=1e-4)
    assert (Rotation.from_rotvec(rescaled.parameters["value"].tolist()) * expected.inv()).magnitude() < 1e-8


@pytest.mark.long
def test_a_nonlinear_simulation_at_a_half_turn_agrees_with_the_linear_one():
    net = attitude(ATTITUDES["half turn"])[0]
    linear, full = (gj.simulate(net, gj.DataSnooping(), sizes=[5], trials=40, nonlinear=way) for way in (False, True))
    assert np.mean(full.correct) == pytest.approx(np.mean(linear.correct), abs=0.01) and np.mean(full.correct) > 0.7


def levelled():
    net, lists = gj.Network(), [["A"], ["A", "B"], ["A", "B", "C"], ["C", "D"], ["A", "C", "C"], ["B", "D", "A"]]
    net.add_point(list("ABCD"), height=[0.0, 1.0, 2.0, 3.0], fixed=[True, False, False, False])
    points, value = list("BCDBDB"), np.array([1.0, 1.51, 2.0, -1.52, 1.66, -0.33])
    net.add(above_mean, lists, points, value=value, sigma=0.01, group=list("xxxyyy"))
    design = [
        [(own == point) - ids.count(own) / len(ids) for own in "BCD"] for ids, point in zip(lists, points, strict=True)
    ]
    return net, np.array(design), value


def test_lists_of_points_may_differ_in_length_and_repeat_a_point():
    net, design, value = levelled()
    expected, covariance = least_squares(design, value, 0.01)
    result = gj.adjust(pickle.loads(pickle.dumps(net.copy())), precision_scale="apriori")
    assert result.points["height"].to_numpy()[1:] == pytest.approx(expected)
    assert result.points["sigma_height"].to_numpy()[1:] == pytest.approx(np.sqrt(np.diag(covariance)))
    assert result.observations["residual"].to_numpy() == pytest.approx(design @ expected - value)
    assert list(result.observations["group"]) == list("xxxyyy")
    assert gj.derive(result, above_mean, ["A", "B"], "C").value == pytest.approx(design[1] @ expected)
    assert gj.derive(result, above_mean, [["A", "B"], ["C", "D"]], ["C", "B"]).value == pytest.approx(
        design[[1, 3]] @ expected
    )
    with pytest.raises(gj.InputError, match="others takes a list of ids"):
        net.add(above_mean, "A", "B", value=1.0, sigma=0.01)


def subsidence():
    net, ends = gj.Network(), [(0, 1), (1, 2), (2, 0)] * 3
    years, value = np.repeat([0.0, 1.0, 3.0], 3), np.random.default_rng(6).normal(0, 0.01, 9)
    net.add_point(list("ABC"), height=0.0, fixed=[True, False, False])
    net.add(
        sinking,
        *([list("ABC")[end] for end in side] for side in zip(*ends, strict=True)),
        years=years,
        value=value,
        sigma=0.01,
    )
    differences = np.array([np.eye(3)[end] - np.eye(3)[start] for start, end in ends])
    return net, np.hstack([differences[:, 1:], differences * years[:, None]]), value


def test_a_point_has_one_rate_at_either_end():
    net, design, value = subsidence()
    net.add_parameter("rate at A", 0.0, fixed=True)
    rates = gj.adjust(net).parameters["value"]
    assert list(rates.index) == ["rate at A", "rate at B", "rate at C"]
    assert rates.to_numpy()[1:] == pytest.approx(least_squares(np.delete(design, 2, axis=1), value, 0.01)[0][2:])


def test_many_starts_in_one_call():
    net, turns = gj.Network(), Rotation.random(3, 7)
    net.add_parameter(["a", "b"], np.arange(6.0).reshape(2, 3), fixed=[True, True])
    net.add_parameter(np.array(["P", "Q", "R"]), turns, fixed=True)
    net.add_parameter(["c[0]", "c[1]"], 0.0, fixed=True)
    net.add(polynomial, coefficients=["a", "b", "c"], x=2.0, value=[4.0, 25.0, 7.0], sigma=1.0)
    net.add(turned, attitude=["P", "Q", "R"], ray=RAYS[:3], value=turns.apply(RAYS[:3]), sigma=1.0)
    result = gj.adjust(net)
    assert result.observations["residual"].to_numpy() == pytest.approx(0, abs=1e-12)
    assert result.parameters["value"]["c[2]"] == pytest.approx(7.0)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda net: net.add_parameter("c", 1.0), "has 3 entries, but is used as a scalar"),
        (lambda net: net.add_parameter("c", [1.0, 2.0]), "used as a vector of 2, but was given or used with 3"),
        (lambda net: net.add_parameter(["p", "q"], [1.0, 2.0, 3.0]), "2 names take one value each"),
        (lambda net: net.add_parameter(["p", "p"], 1.0), "named twice"),
        (lambda net: net.add_parameter("p", [1.0, np.nan]), "finite"),
        (lambda net: net.add_parameter("R", np.diag([1.0, 1.0, -1.0])), "no rotation matrix"),
        (lambda net: net.add(turned, attitude=2 * np.eye(3), ray=RAYS[0]), "no rotation matrix"),
        (lambda net: net.add(turned, attitude="c", ray=RAYS[0]), "both as length and as rotation"),
        (lambda net: net.add(polynomial, coefficients=[1.0, 2.0], x=1.0), r"shape \(2,\), not \(3,\)"),
        (lambda net: net.add(segment, ends=[["a", "b", "d"]], x=1.0), "not those of the entries"),
    ],
)
def test_a_value_of_the_wrong_shape_is_refused_and_leaves_no_trace(misuse, message):
    net = curve()[0]
    with pytest.raises(gj.InputError, match=message):
        misuse(net)
    assert [record.name for record in net._records.parameters] == ["c[0]", "c[1]", "c[2]"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_tables_keep_every_shape(tmp_path, suffix):
    net = subsidence()[0]
    net.add_parameter("rate at A", 0.0, fixed=True)
    net.add(above_mean, [["A", "B"], ["B"]], "C", value=[0.01, 0.0], sigma=0.01)
    net.add(polynomial, x=X, value=X**2, sigma=0.01)
    net.add(polynomial, coefficients=[1.0, 2.0, 3.0], x=1.0, value=6.01, sigma=0.01)
    net.add(turned, attitude=["R"] * 5 + [Rotation.from_rotvec([0.0, 0.1, 0.0])], ray=RAYS, value=RAYS, sigma=0.1)
    net.add_parameter("R", [0.1, 0.0, 0.0])
    gj.write(net, path := tmp_path / f"shapes.{suffix}")
    first, second = (gj.adjust(each) for each in (net, gj.read(path)))
    assert second.parameters["value"].to_dict() == pytest.approx(first.parameters["value"].to_dict())
    assert second.observations["residual"].to_numpy() == pytest.approx(first.observations["residual"].to_numpy())


def test_a_table_gives_a_whole_vector_or_rotation_its_value(tmp_path):
    def read(parameters):
        rows = "".join(f"polynomial,{x**2},0.01,{x},c\n" for x in X.tolist())
        path = tmp_path / "shapes.csv"
        path.write_text(f"name,value,fixed\n{parameters}\n\ntype,value,sigma,x,coefficients\n{rows}")
        return gj.read(path)

    assert gj.adjust(read("c,[1000 0 5] mm,yes")).observations["residual"].to_numpy() == pytest.approx(0.005)
    with pytest.raises(gj.InputError, match=r"line 5: the parameter c is a vector of 3 here.*in brackets"):
        read("c,1,")
    with pytest.raises(gj.InputError, match=r"line 3: the parameter 'c' has 3 entries"):
        read("c,[1 0 0],\nc,1,")
    with pytest.raises(gj.InputError, match=r"line 2: .*no rotation matrix"):
        read("R,[[1 0 0] [0 1 0] [0 0 -1]],")


def annotated(annotation):
    def function(point: gj.Height, other):
        return point

    function.__annotations__["other"] = annotation
    return gj.observation(gj.LENGTH)(function)


@pytest.mark.parametrize(
    "annotation",
    [
        gj.Vector,
        Optional[gj.Plane],  # noqa: UP045
        Optional["gj.Plane"],
        "gj.Plane | gj.Space",
        tuple[gj.Plane, ...],
        tuple[gj.Plane, gj.Height],
        list[gj.Parameter],
        list[list[gj.Plane]],
        dict[str, gj.Rotation],
        [gj.Plane],
        Annotated[float, gj.Parameter],
        Annotated[gj.Vector, gj.LENGTH],
    ],
    ids=str,
)
def test_an_annotation_that_is_not_understood_is_refused(annotation):
    with pytest.raises(gj.InputError, match="annotation of other is not understood"):
        annotated(annotation)


def test_the_annotations_that_are_understood():
    for plain in (float, int, bool, np.ndarray, ArrayLike, float | None, tuple[float, ...], Annotated[float, "a note"]):
        assert [constant.name for constant in annotated(plain).constants] == ["other"]
    for several in (list["gj.Space"], Sequence[gj.Space]):
        assert annotated(several).point_arguments[1].is_list
    assert [entry.quantity for entry in annotated(Annotated[gj.Vector[2], gj.ANGLE]).parameters] == [gj.ANGLE] * 2
    with pytest.raises(gj.InputError, match="whole number"):
        gj.Vector[2, 3]
