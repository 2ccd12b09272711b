import random
import re

import numpy as np
import pytest

import geojax as gj
from geojax.formats.sinex import read_sinex, shared_ids

# Simulated, near 0° N 90° E: east is -X, north is Z and up is Y.
PLACES = np.array([0.0, 6_378_137.0, 0.0]) + [[0, 0, 0], [300, 5, 40], [-200, 9, 250], [50, -3, -310]]
MIXING = np.eye(13) + 0.2 * np.random.default_rng(0).normal(size=(13, 13))
COVARIANCE = 1e-6 * MIXING @ MIXING.T  # the last parameter is no coordinate


def sinex(places=PLACES, triangle="L", form="COVA", held=0):
    covariance = COVARIANCE * np.outer(*[np.arange(13) >= held] * 2)
    sigmas = np.sqrt(covariance.diagonal())
    units = np.where(sigmas, sigmas, 1)
    lines = ["%=SNX 2.02 SIM 26:001:00000 SIM 26:001:00000 26:001:86370 P 00013 2 S", "+SOLUTION/STATISTICS"]
    lines += [" NUMBER OF DEGREES OF FREEDOM                     5000", "-SOLUTION/STATISTICS", "+SOLUTION/ESTIMATE"]
    names = [f"STA{axis}   SIM{point}  A" for point in range(4) for axis in "XYZ"] + ["XPO    ---- --"]
    for index, (name, value, sigma) in enumerate(zip(names, [*places.ravel(), 0.1], sigmas, strict=True), 1):
        lines.append(f"{index:6} {name}    1 26:001:43200 m    2 {value:21.14E} {sigma:11.5E}")
    matrix = {
        "COVA": covariance,
        "INFO": np.pad(np.linalg.inv(covariance[held:, held:]), (held, 0)),
        "CORR": covariance / units / units[:, None] + np.diag(sigmas - (sigmas > 0)),
    }[form]
    lines += ["-SOLUTION/ESTIMATE", "* a comment", f"+SOLUTION/MATRIX_ESTIMATE {triangle} {form}"]
    for row in range(13):
        start, stop = (0, row + 1) if triangle == "L" else (row, 13)
        for first in range(start, stop, 3):
            numbers = "".join(f" {value:21.14E}" for value in matrix[row, first : min(first + 3, stop)])
            lines.append(f"{row + 1:6}{first + 1:6}{numbers}")
    return "\n".join([*lines, f"-SOLUTION/MATRIX_ESTIMATE {triangle} {form}", "%ENDSNX", ""])


@pytest.mark.parametrize("triangle", "LU")
@pytest.mark.parametrize("form", ["COVA", "CORR", "INFO"])
def test_every_form_of_the_matrix(triangle, form):
    solution = read_sinex(sinex(PLACES, triangle, form).encode(), "a.snx")
    assert shared_ids(solution.stations) == ([["SIM0", "SIM1", "SIM2", "SIM3"]], []) and solution.dof == 5000
    np.testing.assert_array_equal(solution.coordinates, PLACES)
    np.testing.assert_allclose(solution.covariance()[0], COVARIANCE[:12, :12], rtol=1e-9, atol=1e-18)
    assert len(solution.warnings) == 1 and "XPO" in solution.warnings[0]


@pytest.mark.parametrize("form", ["COVA", "CORR", "INFO"])
def test_the_zero_lines_of_a_fixed_station_may_be_left_out(form):
    whole = sinex(form=form, held=3)
    short = re.sub(r"(?m)^ +\d+ +\d+( +-?0\.0+E\+00)+\n", "", whole)
    assert len(short) < len(whole)
    for text in (whole, short):
        covariance, warnings = read_sinex(text.encode(), "a.snx").covariance()
        np.testing.assert_allclose(covariance, np.pad(COVARIANCE[3:12, 3:12], (3, 0)), rtol=1e-9, atol=1e-18)
        assert not warnings


@pytest.mark.parametrize(
    ("old", "new", "compared", "warning"),
    [
        ("SIM3  A    1", "SIM3  B    1", ["SIM0", "SIM1", "SIM2"], "point codes differ at SIM3"),
        ("SIM3  A    1", "SIM2  B    1", ["SIM0", "SIM1", "SIM2 A"], "Only the second epoch determines SIM2 B"),
        ("SIM3  A    1", "SIM2  A    2", ["SIM0", "SIM1", "SIM2 1"], "several solutions for SIM2"),
        ("SIM3  A    1", "SIM3  A    2", ["SIM0", "SIM1", "SIM2", "SIM3"], "solution numbers of SIM3 differ"),
        ("  A    1", " -- ----", ["SIM0", "SIM1", "SIM2", "SIM3"], ""),
        ("  A    1", "    0001", ["SIM0", "SIM1", "SIM2", "SIM3"], ""),
    ],
)
def test_only_the_same_monument_is_compared(tmp_path, old, new, compared, warning):
    (tmp_path / "a.snx").write_text(sinex())
    (tmp_path / "b.snx").write_text(sinex(PLACES + np.outer([0, 0, 0, 1], [2, 1, 2])).replace(old, new))
    comparison = gj.compare(tmp_path / "a.snx", tmp_path / "b.snx")
    assert comparison.points.index.tolist() == compared and comparison.moved == compared[3:]
    remarks = " ".join(text for text in comparison.warnings if "XPO" not in text)
    assert warning in remarks and bool(warning) == bool(remarks)


def test_displacements_are_given_in_the_horizon(tmp_path):
    later = PLACES + [[0, 0, 0], [0, 0, 0], [-0.03, 0.01, 0.02], [0, 0, 0]]
    (tmp_path / "a.snx").write_text(sinex())
    (tmp_path / "b.snx").write_bytes(sinex(later).replace("\n", "\r\n").replace("E+0", "D+0").encode("utf-16"))
    comparison = gj.compare(tmp_path / "a.snx", tmp_path / "b.snx")
    moved = comparison.to_dict()["points"][2]["displacement"]
    assert comparison.moved == ["SIM2"] and moved["x"] == pytest.approx(-0.03, abs=1e-7)
    assert [moved["east"], moved["north"], moved["height"]] == pytest.approx([0.03, 0.02, 0.01], abs=1e-5)
    with pytest.raises(gj.InputError, match="both in one form"):
        gj.compare(tmp_path / "a.snx", (comparison.points.id, PLACES, COVARIANCE[:12, :12]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("%ENDSNX", "", "cut off"),
        ("%ENDSNX", "%ENDSNX\n%=SNX", "file of its own"),
        ("-SOLUTION/ESTIMATE", "", "line 5: .* never closed"),
        ("STAY   SIM1", "STAX   SIM1", "line 10: SIM1 has a second STAX"),
        ("STAY   SIM1", "VELY   SIM1", "SIM1 has no STAY"),
        ("m    2", "mm   2", "line 6: the unit"),
        ("6.37813700000000E+06", "6,37813700000000E+06", "line 7: .* not a number"),
        ("6.37813700000000E+06", "6.37813700000000E+03", "does not lie on the earth"),
        ("L COVA", "L SRIF", "COVA, CORR or INFO"),
        ("\n     1     1", "\n*    1     1", "no diagonal entry for parameter 1"),
        ("\n     2     1", "\n    22     1", "has no parameters"),
    ],
)
def test_damage_is_named(old, new, cause):
    with pytest.raises(gj.InputError, match=cause):
        read_sinex(sinex().replace(old, new).encode(), "a.snx").covariance()


@pytest.mark.filterwarnings("error")
def test_a_mutated_file_gives_a_comparison_or_our_own_error(tmp_path):
    rng, outcomes = random.Random(0), set()
    (tmp_path / "a.snx").write_text(sinex())
    words = ["", "nan", "1E999", "-1E+25", "0", "1E-300", "99999999999", "+", "-", "*", "\x00", "é", "STAX", "U", "1 2"]
    for _ in range(250):
        lines = sinex(PLACES, rng.choice("LU"), rng.choice(["COVA", "CORR", "INFO"])).split("\n")
        for _ in range(rng.randint(1, 2)):
            number = rng.randrange(len(lines))
            fields = lines[number].split() or [""]
            fields[rng.randrange(len(fields))] = rng.choice(words)
            changes = [[" " + " ".join(fields)], [], [lines[number]] * 2, [lines[number][: rng.randrange(60)]]]
            lines[number : number + 1] = rng.choices(changes, [4, 1, 1, 1])[0]
        (tmp_path / "b.snx").write_text("\n".join(lines), encoding="utf-8")
        try:
            outcomes.add(str(gj.compare(tmp_path / "a.snx", tmp_path / "b.snx"))[:10])
        except gj.GeojaxError:
            outcomes.add("refused")
    assert outcomes == {"Comparison", "refused"}
