"""The rows of one pointing share their face and their heights. Readings are simulated by plain trigonometry."""

from pathlib import Path

import numpy as np
import pytest

import geojax as gj

FILES = Path(__file__).parent / "pointings"
TRUTH = {"S": (0, 0, 100), "A": (0, 100, 100), "P": (30, 40, 105), "Q": (-60, 20, 92), "R": (10, -70, 110)}
POINTS = "id,east,north,height,fixed\nS,0,0,100,yes\nA,0,100,100,yes\n\n"
KINDS = ("direction", "zenith_angle", "slope_distance")
COLUMNS = ("type", "from", "to", "value", "sigma", "set", "face", "instrument_height", "target_height")


def pointing(target, face=1, heights=(0.0, 0.0), on=(1, 1), set_name="", kinds=KINDS, face_on=None):
    """Its rows. The two heights are written on the rows numbered `on`, and the face on row `face_on`."""
    east, north, rise = np.subtract(TRUTH[target], TRUTH["S"]) + np.array([0, 0, heights[1] - heights[0]])
    zenith = np.arctan2(np.hypot(east, north), rise) / gj.GON
    direction = (np.arctan2(east, north) / gj.GON + 17 * len(set_name) + 200 * (face - 1)) % 400
    values = [f"{direction} gon", f"{zenith if face == 1 else 400 - zenith} gon", np.linalg.norm([east, north, rise])]
    rows = [
        {"type": kind, "from": "S", "to": target, "value": value, "sigma": sigma}
        for kind, value, sigma in zip(KINDS, values, ("3 cc", "3 cc", "1 mm"), strict=True)
    ]
    rows[0]["set"] = set_name
    for name, height, row in zip(COLUMNS[-2:], heights, on, strict=True):
        if height and row is not None:
            rows[row][name] = height
    if face_on is not None:
        rows[face_on]["face"] = face
    return [row for row in rows if row["type"] in kinds]


def read(folder, *files):
    for number, rows in enumerate(files):
        lines = [",".join(COLUMNS), *(",".join(str(row.get(name, "")) for name in COLUMNS) for row in rows)]
        (folder / f"{number}.csv").write_text(POINTS * (number == 0) + "\n".join(lines))
    return gj.read(*(folder / f"{number}.csv" for number in range(len(files))))


def assert_true(result):
    for name, point in result.points.iterrows():
        np.testing.assert_allclose(point[["east", "north", "height"]].astype(float), TRUTH[name], atol=1e-6)
    assert len(result.points) > 2 and not result.observations["flagged"].any()


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("name", "point", "expected", "words"),
    [
        ("face-two-only", "P", (30, 40, 105), "taken as 2 for direction S to P"),
        ("face-two-side-shot", "X", (1050, 1000, 50), "direction A to X"),
        ("heights-on-one-row", "X", (1020, 1000, 58), "of the same pointing"),
    ],
)
def test_a_side_shot_takes_what_only_its_zenith_angle_says(name, point, expected, words):
    result = gj.adjust(gj.read(FILES / f"{name}.csv"))
    np.testing.assert_allclose(result.points.loc[point, ["east", "north", "height"]].tolist(), expected, atol=2e-4)
    assert said(result, words)


def two_set_ups(on, face_on):
    """Q is read in face II first, P in face II only and with two target heights, and the first set-up has none."""
    first = [("A", 1), ("Q", 2), ("Q", 1), ("A", 2)]
    second = [("A", 2, 1.3), ("P", 2, 2.0), ("R", 1, 0.1), ("Q", 1, 1.8), ("P", 2, 1.2), ("R", 2, 0.1)]
    rows = [row for target, face in first for row in pointing(target, face, face_on=face_on)]
    return rows + [
        row
        for target, face, height in second
        for row in pointing(target, face, (1.55, height), on, "b", KINDS, face_on)
    ]


@pytest.mark.parametrize(("on", "face_on"), [((1, 1), None), ((2, 1), 0), ((0, 0), 1), ((0, 2), None)])
@pytest.mark.parametrize("order", ["pointing", "type", "target", "file for each type", "file for each set-up"])
def test_any_order_and_either_format_gives_the_truth(tmp_path, order, on, face_on):
    rows = two_set_ups(on, face_on)
    files = {
        "pointing": [rows],
        "type": [sorted(rows, key=lambda row: row["type"])],
        "target": [sorted(rows, key=lambda row: (row["to"], row["type"]))],
        "file for each type": [rows[number::3] for number in (2, 0, 1)],
        "file for each set-up": [rows[:12], rows[12:]],
    }[order]
    network = read(tmp_path, *files)
    assert_true(gj.adjust(network))
    for name in ("converted.csv", "converted.gkf"):
        gj.write(network, tmp_path / name)
        assert_true(gj.adjust(gj.read(tmp_path / name)))


def test_pointings_with_some_readings_missing_go_by_their_neighbours(tmp_path):
    rows = [*pointing("A"), *pointing("P", 2, (1.5, 2.0)), *pointing("Q", 2, (1.5, 0.3))]
    rows += pointing("P", 1, (1.5, 1.0), kinds=KINDS[1:2]) + pointing("Q", 1, kinds=KINDS[:1])
    assert_true(gj.adjust(read(tmp_path, rows)))


def test_heights_that_are_written_once_serve_the_other_face(tmp_path):
    rows = [*pointing("A"), *pointing("P", 1, (1.5, 2.0)), *pointing("P", 2, (1.5, 2.0), on=(None, None))]
    assert_true(gj.adjust(read(tmp_path, rows)))


def test_rows_that_are_added_in_python_share_too():
    network = gj.Network()
    network.add_point(["S", "A"], [0, 0], [0, 100], [100, 100], fixed=True)
    network.add(gj.slope_distance, "S", "P", value=np.hypot(50, 5.5), sigma=0.001, instrument_height=1.5)
    network.add(gj.direction, "S", ["A", "P"], value=[0, np.arctan2(3, 4) + np.pi], sigma=1e-5)
    network.add(gj.zenith_angle, "S", "P", value=2 * np.pi - np.arctan2(50, 5.5), sigma=1e-5, target_height=2.0)
    assert_true(gj.adjust(network))


def test_directions_that_are_reduced_to_face_one_stay_so(tmp_path):
    def reduced(target):
        return pointing(target)[:1] + pointing(target, 2)[1:]

    assert_true(gj.adjust(read(tmp_path, [*pointing("A"), *reduced("A"), *reduced("P")])))
    known = read(tmp_path, [*pointing("A"), *reduced("Q"), *pointing("P")])
    known.add_point("Q", *TRUTH["Q"], fixed=True)
    assert_true(result := gj.adjust(known))
    assert said(result, "not that of the same pointing's zenith angle")


@pytest.mark.parametrize(
    ("row", "words"), [(0, "line 9: direction S to P has face 1.*line 10"), (1, "line 10.*beyond")]
)
def test_a_contradicted_face_is_refused(tmp_path, row, words):
    rows = pointing("P", 2)
    rows[row]["face"] = 1
    with pytest.raises(gj.InputError, match=f"0.csv, {words}"):
        gj.adjust(read(tmp_path, pointing("A") + rows))


def test_a_pairing_that_cannot_be_told_is_not_guessed_silently(tmp_path):
    zeniths = [pointing("P", face, (1.5, face))[1] for face in (1, 2)]
    direction, _, slope = pointing("P", 1, (1.5, 1.0))
    with pytest.raises(gj.InputError, match="slope_distance S to P: target_height is not given, and differs"):
        gj.adjust(read(tmp_path, [pointing("A")[0], direction, *zeniths, slope]))
    result = gj.adjust(read(tmp_path, [pointing("A")[0], direction, *zeniths, slope | {"target_height": 1.0}]))
    assert_true(result)
    assert said(result, "does not tell which")


def test_stated_heights_that_differ_are_kept_also_through_gama(tmp_path):
    rows = pointing("A") + pointing("P", heights=(0, 0.1))[:2] + [pointing("P")[2] | {"target_height": 0}]
    gj.write(read(tmp_path, rows), tmp_path / "converted.gkf")
    for network in (read(tmp_path, rows), gj.read(tmp_path / "converted.gkf")):
        assert_true(result := gj.adjust(network))
        assert said(result, "target_height differs")


@pytest.mark.parametrize("estimator", [None, gj.DataSnooping(), gj.Biber()])
def test_a_blank_height_that_meant_zero_fails_with_a_hint_whose_cure_works(tmp_path, estimator):
    def adjusted(**cure):
        direction, zenith, _ = pointing("P")
        slope = pointing("P", heights=(0, 0.3), on=(2, 2))[2]
        network = read(tmp_path, [*pointing("A"), direction, zenith | cure, slope])
        network.add(gj.height_difference, ["S", "A"], "P", value=[5, 5], sigma=0.001)
        return gj.adjust(network, estimator)

    result = adjusted()
    assert result.observations["flagged"].any()
    assert said(result, "blank heights of zenith_angle S to P") and said(result, "write 0")
    assert_true(adjusted(target_height=0))


@pytest.mark.parametrize("way", [{}, {"estimator": gj.DataSnooping()}, {"two_step": True}])
@pytest.mark.parametrize(("prism", "zeros_fit"), [(1.55, True), (1.3, False)])
def test_a_mistyped_height_is_flagged_and_spares_the_side_shot(tmp_path, way, prism, zeros_fit):
    rows = pointing("A", heights=(1.55, prism), on=(0, 0)) + pointing("P", heights=(1.55, 2.5), on=(0, 0))
    rows[0]["target_height"] = 2.0
    result = gj.adjust(read(tmp_path, rows), **way)
    np.testing.assert_allclose(result.points.loc["P", ["east", "north", "height"]].tolist(), TRUTH["P"], atol=1e-6)
    assert result.observations["flagged"][1] and not result.observations["flagged"][3:].any()
    hints = [warning for warning in result.warnings if "blank heights" in warning]
    assert len(hints) == zeros_fit and not any("S to P" in hint for hint in hints)


def test_a_gross_error_that_zeros_do_not_mend_gets_no_hint_about_heights(tmp_path):
    rows = pointing("A", heights=(1.5, 1.5), on=(0, 0)) + pointing("P", heights=(1.5, 1.5), on=(0, 0))
    network = read(tmp_path, rows)
    network.add(gj.height_difference, "S", "P", value=5.003, sigma=0.0001)
    result = gj.adjust(network, gj.DataSnooping())
    assert result.observations["flagged"].any() and not said(result, "blank heights")


def test_a_blank_instrument_height_beside_given_ones_is_named(tmp_path):
    result = gj.adjust(read(tmp_path, pointing("A", heights=(1.5, 1.5)) + pointing("P")))
    assert said(result, "instrument_height is not given, and so is 0, for zenith_angle S to P")


def test_a_gama_vector_between_antennas_is_reduced_to_the_marks(tmp_path):
    (tmp_path / "net.gkf").write_text(
        '<gama-local><network axes-xy="en"><points-observations><point id="A" x="0" y="0" z="50" fix="xyz"/>'
        '<point id="B" adj="xyz"/><vectors><vec from="A" to="B" dx="20" dy="0" dz="8.45" from_dh="1.55" to_dh="2"/>'
        '<cov-mat dim="3" band="0">9 9 9</cov-mat></vectors></points-observations></network></gama-local>'
    )
    result = gj.adjust(gj.read(tmp_path / "net.gkf"))
    assert result.points.loc["B", "height"] == pytest.approx(58.0, abs=1e-9) and said(result, "antenna heights")
