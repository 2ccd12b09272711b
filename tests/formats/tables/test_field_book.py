"""Field books and point lists under the headings that people use. All values are simulated."""

import openpyxl
import pytest

import geojax as gj
from geojax.cli.main import main
from tests.formats.field.survey import between

SHOT = "station,target,HI,HT,Hz,V,SD\nA,P,1.5,1.2,90-00-00,60-00-00,20\n"


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def written(text, name="job.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return name

    return written


@pytest.mark.parametrize(
    "text",
    [
        SHOT,
        "Stn\tPoint\tih\tRod\tHA\tVA\tDist.\nA\t\t1.5\t1.2\n\tP\t\t\t270-00-00\t300-00-00\t20\n",
        "from,to,hi,th,direction (gon),elevation angle [deg],HD\nA,P,1.5,1.2,100,30,17.320508\n",
    ],
)
def test_a_shot_gives_its_point_under_any_headings(file, text):
    assert between(gj.adjust(gj.read(file(text), refraction=1)), "A", "P") == pytest.approx((17.320508, 10.3), abs=1e-6)


def test_a_traverse_sheet_turns_its_angles_from_the_backsight(file):
    text = "Point,Northing,Easting\nA,0,0\nB,100,0\n"
    book = file("Station,BS,FS,Angle,Distance\nA,B,P,90-00-00,50\nP,A,Q,270-00-00,20\n", "book.csv")
    points = gj.adjust(gj.read(book, control=file(text))).points
    assert (points.east["Q"], points.north["Q"]) == pytest.approx((50, -20))


def test_elevation_angles_are_not_taken_for_zeniths_and_the_cure_works(file):
    text = "station,target,Hz,VA,SD\nA,P,0-00-00,-5-00-00,20\n"
    with pytest.raises(gj.InputError, match="line 1: .*call the column elevation_angle"):
        gj.read(file(text))
    result = gj.adjust(gj.read(file(text.replace("VA", "elevation_angle")), refraction=1))
    assert between(result, "A", "P") == pytest.approx((19.923894, -1.743115), abs=1e-6)


def test_a_workbook_may_have_control_and_a_levelling_by_set_ups(file):
    book = openpyxl.Workbook()
    for row in (["Name", "Elevation", "fixed"], ["A", 100.0, "yes"]):
        book.active.append(row)
    sheet = book.create_sheet("levelling")
    for row in (["From", "To", "Back", "Fore", "Length"], ["A", "B", 1.5, 0.5, 90], ["B", "A", 0.7, 1.704, 270]):
        sheet.append(row)
    book.save("job.xlsx")
    assert gj.adjust(gj.read("job.xlsx")).points.height["B"] == pytest.approx(101.001)


@pytest.mark.parametrize(
    ("text", "order"),
    [
        ("A,200.5,100,10,nail, rusty\nB,300,100,,\n", "PNEZD"),
        ("A  100 200.5 10 iron rod\nB  100 300 0\n", "penzd"),
        ("A;200,5;100;10\n", "point,northing,easting,elevation"),
    ],
)
def test_a_list_with_no_header_asks_for_its_order_and_takes_it(file, text, order):
    paths = file(SHOT + "A,Q,,,0-00-00,90-00-00,9"), file(text, "list.txt")
    with pytest.raises(gj.InputError, match="list.txt, line 1: .*--columns"):
        gj.read(*paths)
    point = gj.adjust(gj.read(paths[0], control=paths[1], columns=order)).points.loc["A"]
    assert (point.east, point.north, point.height, point.fixed) == (100, 200.5, 10, True)


def test_transform_takes_such_lists_too(file, capsys):
    target = file("Point,E,N\nA,10,0\nB,110,0\n", "target.csv")
    assert main(["transform", file("A 0 0\nB 100 0\nC 7 7\n"), target, "--columns", "PEN", "--sigma", "1mm"]) == 0
    assert "17.0000" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SHOT.replace("SD", "SD,ppm"), "line 1: the column 'ppm'"),
        (SHOT.replace("A,P", ",P"), "line 2: the first row needs its station"),
        (SHOT.replace("90-00-00", "90"), "line 2: hz"),
        ("Point,BS,FS\nA,,1.2\n", "line 2: the first point has only a back reading"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(file, text, cause):
    with pytest.raises(gj.InputError, match=cause):
        gj.read(file(text))


def test_real_free_stations_on_a_list_of_control_agree_with_gnu_gama(shared_data, file):
    folder = shared_data / "field/nikon"
    lines = (folder / "free-stations-control.txt").read_text().splitlines()
    control = file("\n".join(line for line in lines if "Z4" <= line[:2] <= "Z9"))
    points = gj.adjust(gj.read(folder / "free-stations.raw", control=control, columns="PNE"), gj.Biber()).points
    for id, place in {"ST2": (637.4634, 485.0934), "ST3": (603.7177, 494.4548), "ST1/2": (553.0336, 500.5303)}.items():
        assert (points.north[id], points.east[id]) == pytest.approx(place, abs=0.005)
