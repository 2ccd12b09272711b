import csv
import re

import ezdxf
import numpy as np
import pytest

import geojax as gj
from geojax.cli.main import main
from tests.surveys import point_900

FEET_JOB = """setting,value
length_unit,usft

id,east,north,height,fixed
A,1000000.0,2000000.0,100.0,yes
B,1000300.0,2000000.0,,yes
Süd %%c^2,1000150.1,2000200.1,,

type,from,to,value,sigma
distance,A,Süd %%c^2,250.0,0.01
distance,B,Süd %%c^2,250.0,0.01
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def audited(path):
    drawing = ezdxf.readfile(path)
    auditor = drawing.audit()
    assert not auditor.errors and not auditor.fixes
    return drawing


def on_layer(drawing, kind, layer):
    return list(drawing.modelspace().query(f'{kind}[layer=="{layer}"]'))


def test_the_drawing_has_the_points_sights_suspects_and_ellipses_at_true_coordinates():
    result = gj.adjust(point_900(second_distance=672.98), gj.DataSnooping())
    result.save("plan.dxf")
    drawing, new = audited("plan.dxf"), result.points.loc["900"]
    assert drawing.units == ezdxf.units.M and len(drawing.modelspace().query("POINT")) == 4
    assert tuple(on_layer(drawing, "POINT", "CONTROL")[0].dxf.location) == (521810.40, 181081.55, 0)
    assert [tuple(point.dxf.location) for point in on_layer(drawing, "POINT", "POINTS")] == [(new.east, new.north, 0)]
    assert [text.dxf.text for text in on_layer(drawing, "TEXT", "IDS")] == list(result.points.index)
    assert len(on_layer(drawing, "LINE", "SIGHTS")) == 3
    [suspect] = on_layer(drawing, "LINE", "SUSPECTS")
    assert tuple(suspect.dxf.start) == (521860.88, 182309.70, 0)

    [ellipse], [note] = on_layer(drawing, "ELLIPSE", "ELLIPSES"), on_layer(drawing, "TEXT", "ELLIPSES")
    factor = float(re.search(r"([\d,]+) : 1", note.dxf.text)[1].replace(",", ""))
    axes = np.array([ellipse.dxf.major_axis, ellipse.minor_axis])[:, :2] / factor
    np.testing.assert_allclose(axes.T @ axes, result.covariance("900"), rtol=1e-9)


def test_a_job_in_feet_is_drawn_and_listed_in_feet(tmp_path):
    (tmp_path / "job.csv").write_text(FEET_JOB, "utf-8")
    assert main(["fit", "job.csv", "--dxf", "plan.dxf", "--point-list", "list.csv"]) == 0
    drawing = audited("plan.dxf")
    assert drawing.units == 21
    np.testing.assert_allclose(on_layer(drawing, "POINT", "CONTROL")[0].dxf.location, [1e6, 2e6, 100], atol=1e-8)
    _, new = on_layer(drawing, "POINT", "NO_HEIGHT")
    np.testing.assert_allclose(new.dxf.location, [1000150, 2000200, 0], atol=1e-6)
    assert on_layer(drawing, "TEXT", "IDS")[2].dxf.text == "Süd %%%%%%c^ 2"
    with open("list.csv", encoding="utf-8-sig", newline="") as stream:
        assert list(csv.reader(stream)) == [
            ["id", "east [usft]", "north [usft]", "height [usft]"],
            ["A", "1000000.0000", "2000000.0000", "100.0000"],
            ["B", "1000300.0000", "2000000.0000", ""],
            ["Süd %%c^2", "1000150.0000", "2000200.0000", ""],
        ]
    again = gj.read("list.csv")
    again.add_point("A", fixed=True)
    again.add(gj.plane_vector, "A", "B", value=[300 * gj.USFT, 0], sigma=gj.MM)
    assert gj.adjust(again).points.east["B"] == pytest.approx(1000300 * gj.USFT, abs=1e-6)


def test_a_levelling_has_no_drawing_but_the_list_that_the_message_suggests(tmp_path):
    net = gj.Network()
    net.add_point("A", height=10.0, fixed=True)
    net.add(gj.height_difference, "A", "B", value=1.23456, sigma=gj.MM)
    result = gj.adjust(net)
    with pytest.raises(gj.InputError, match="point list instead"):
        result.save("plan.dxf")
    result.save("list.csv", table="point_list")
    assert (tmp_path / "list.csv").read_text() == "id,height\nA,10.0000\nB,11.2346\n"
