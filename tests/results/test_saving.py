import copy
import csv
import functools
import json
import random
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from matplotlib.figure import Figure

import geojax as gj
from geojax.cli.main import main
from geojax.rendering.page import as_page
from geojax.results import schema
from tests.formats.gama.surveys import survey
from tests.surveys import point_900

EXAMPLE = [str(path) for path in sorted((Path(__file__).parents[2] / "examples").glob("point900-*.csv"))]
HOSTILE = ["=1+1", "@SUM(A1)", "-2", "+x", "Zürich\x1b[31m"]
DAMAGE = [None, "", "x", -1, 0, 99, 2**63, 1e308, -1e308, 0.0, True, False, [], {}, [[1]], {"a": None}, "drop"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def levelling():
    net = gj.Network()
    net.add_point(HOSTILE[0], height=10.0, fixed=True)
    net.add(gj.height_difference, HOSTILE, HOSTILE[1:] + HOSTILE[:1], value=[1, 1, 1, 1, -4.002], sigma=0.001)
    return net


def every_element():
    Path("site.gkf").write_text(survey("sw", clockwise=False, noise=3))
    return gj.read("site.gkf")


def open_ended():
    net = point_900()
    net.add(gj.distance, "900", "polar", value=10.0, sigma=0.001)
    net.add(gj.direction, "900", "polar", value=1.0, sigma=1e-5)
    net.add(gj.distance, "900", "loose", value=10.0, sigma=0.001)
    return net


def constrained():
    net = point_900()
    net.constrain(gj.distance, "900", "202", value=672.78)
    return net


@gj.condition
def closes(angles: gj.Measured[3]):
    return angles.sum() - np.pi


def triangles():
    net = gj.Network()
    net.add(closes, value=[[1.0, 1.0, 1.14], [0.5, 1.5, 1.143]], sigma=0.001)
    return net


def field_work():
    Path("list.csv").write_text("id,code,description\nB,PEG,by the gate\n")
    files = (Path(EXAMPLE[0]).with_name(name) for name in ("rounds.gsi", "levelling.gsi"))
    return gj.read(*files, "list.csv", average=False)


def on_earth():
    net = gj.Network(crs="EPSG:32632")
    net.add_point("A", 500_000.0, 5_200_000.0, 400.0, fixed=True)
    net.add(gj.geocentric_vector, "A", "B", value=[[10, 20, 30], [10, 20, 30.001]], sigma=0.001)
    return net


def with_a_bad_datum_point():
    net = gj.Network()
    net.add_point(list("ABCD"), [0.0, 90.0, 0.0, 1.0], [0.0, 0.0, 80.0, 0.0], [0.0, 0.0, 0.0, 70.0], datum=True)
    net.add(gj.vector, "A", list("BCD"), value=np.diag([90.0, 80.0, 70.0]), sigma=gj.MM)
    return gj.adjust(net, point_tolerance=0.01, height_tolerance=0.01, relative_tolerance=(0.02, 0.0))


RESULTS = {
    "tolerances": with_a_bad_datum_point,
    "field work": lambda: gj.adjust(field_work()),
    "on the Earth": lambda: gj.adjust(on_earth()),
    "conditions": lambda: gj.adjust(triangles()),
    "constrained": lambda: gj.adjust(constrained()),
    "robust": lambda: gj.adjust(point_900(673.78), gj.Biber()),
    "snooping": lambda: gj.adjust(point_900(673.78), gj.DataSnooping()),
    "variance components": lambda: gj.adjust(gj.demo_network(), gj.Biber(), variance_components=True),
    "two components": lambda: gj.adjust(point_900(), variance_components="helmert"),
    "levelling": lambda: gj.adjust(levelling()),
    "every element": lambda: gj.adjust(every_element(), relative=[("C", "D")], tolerable_error=5.0),
    "unchecked and undetermined": lambda: gj.adjust(open_ended(), relative=[("201", "202"), ("900", "polar")]),
    "no statistics": lambda: gj.adjust(point_900(), statistics=False),
    "design": lambda: gj.design(open_ended()),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_saved_result_opens_whole(name):
    result = RESULTS[name]()
    result.save("first.json")
    loaded = gj.load_result("first.json")
    assert loaded.to_dict() == result.to_dict() == json.loads(Path("first.json").read_text("utf-8"))
    assert (str(loaded), repr(loaded), loaded._repr_html_()) == (str(result), repr(result), result._repr_html_())
    assert as_page(loaded._document(True)) == as_page(result._document(True))
    for table in ("points", "parameters", "observations"):
        pandas.testing.assert_frame_equal(getattr(loaded, table), getattr(result, table), check_dtype=False)
    loaded.save("second.json")
    assert Path("second.json").read_bytes() == Path("first.json").read_bytes()


@functools.cache
def stored_as(name):
    return RESULTS[name]().to_dict()


@pytest.fixture
def stored():
    return stored_as("robust")


def opened(content, encoding="utf-8"):
    Path("result.json").write_text(content if isinstance(content, str) else json.dumps(content), encoding)
    return gj.load_result("result.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unknown_keys_are_kept_and_optional_ones_may_be_missing(stored, encoding):
    content = copy.deepcopy(stored) | {"client": {"job": [7]}}
    content["points"][0] |= {"mark": "bolt", "photo": {"year": 2001}}
    del content["title"], content["ambiguous"]
    again = opened(content, encoding).to_dict()
    assert (again["client"], again["points"][0], again["title"]) == ({"job": [7]}, content["points"][0], "")
    assert again["points"][1]["photo"] is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content: json.dumps(content)[:-40], "cut off"),
        (lambda content: "id,east\nA,1\n", "line 1: this is not JSON"),
        (lambda content: "[" * 100_000, "not JSON"),
        (lambda content: [content], "names no format"),
        (lambda content: content | {"format": "geojax-study"}, "'geojax-study'"),
        (lambda content: content | {"version": 2}, "upgrade"),
        (lambda content: content | {"observations": content["observations"][1:]}, "counts 6 used .* lists 5"),
        (lambda content: content | {"points": [content["points"][0] | {"east": "1"}]}, "points.east in row 0"),
        (lambda content: {key: content[key] for key in content if key != "counts"}, "'counts' is missing"),
        (lambda content: mutated(content, ("observations", 2, "w"), "drop"), "'observations.w' is missing in row 2"),
        (lambda content: content | {"inseparable": [[0, 6]]}, "inseparable in row 0 is 6, .* from 0 to 5"),
        (lambda content: mutated(content, ("tests", "w", "limit"), None), "tests.w has an outcome, but"),
        (lambda content: mutated(content, ("points", 0, "ellipse.major"), 1.0), "has the key 'ellipse.major'"),
    ],
)
def test_other_files_are_refused(stored, change, cause):
    with pytest.raises(gj.InputError, match=f"result.json.*{cause}"):
        opened(change(stored))


def places(entry, path=()):
    """The path to every key, and to the first entry of every list."""
    inner = entry.items() if isinstance(entry, dict) else enumerate(entry[:1]) if isinstance(entry, list) else ()
    for key, value in inner:
        yield (*path, key)
        yield from places(value, (*path, key))


def mutated(stored, path, value):
    content = parent = copy.deepcopy(stored)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    if value == "drop":
        del parent[path[-1]]
    return content


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("name", [name for name in RESULTS if name != "variance components"])
def test_a_mutated_result_works_or_is_refused(name):
    stored, rng, outcomes = stored_as(name), random.Random(name), set()
    for path in rng.choices(list(places(stored)), k=40):
        try:
            result = opened(mutated(stored, path, rng.choice(DAMAGE)))
        except gj.InputError as error:
            assert "result.json" in str(error)
            outcomes.add("refused")
            continue
        for suffix in ("txt", "json", "html", "csv", "geojson"):
            result.save(f"out.{suffix}")
        assert len(result.observations) == len(result.to_dict()["observations"]) and repr(result)
        outcomes.add("works")
    assert outcomes == {"refused", "works"}


def test_an_absurd_sexagesimal_angle_is_shown_as_it_is(stored):
    content = mutated(stored, ("observations", 0, "value"), 1e303)
    content["observations"][0]["file_unit"] = "dms"
    assert f"{1e303 / gj.DEG:.0f}" in str(opened(content))


def keys_of(entry, path=""):
    """The dotted keys in a result or in its schema."""
    if isinstance(entry, schema.Optional):
        return keys_of(entry.kind, path)
    if isinstance(entry, list | tuple):
        return {path}.union(*(keys_of(inner, path) for inner in entry))
    is_open = path in (".estimator", ".first_step", ".sight_effects", ".columns", ".field_work.same")
    if isinstance(entry, dict) and not is_open:
        return {path}.union(*(keys_of(inner, f"{path}.{key}") for key, inner in entry.items()))
    return {path}


def test_the_schema_states_all_that_is_written_and_no_more():
    written = [stored_as(name) for name in RESULTS]
    for content in written:
        schema.check(content)
        for table, kinds in content["columns"].items():
            assert kinds.items() <= dict(schema.columns_of(schema.RESULT[table][0])).items()
    assert keys_of(written) == keys_of(schema.RESULT)


def test_a_key_or_column_of_a_later_version_may_be_missing(stored, monkeypatch):
    monkeypatch.setitem(schema.RESULT, "later", schema.Optional([{"length": float}], []))
    monkeypatch.setitem(schema.POINT, "drift", schema.Optional(({"east": schema.NUMBER}, None)))
    assert opened(stored).to_dict() == stored | {"later": []}
    with pytest.raises(gj.InputError, match="later.length in row 0 is 'far'"):
        opened(stored | {"later": [{"length": "far"}]})


def rows_of(name):
    with open(name, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_command_writes_every_export(capsys):
    flags = "--csv p.csv --csv-observations o.csv --geojson g.geojson --plot plan.png --json r.json"
    assert main(["fit", *EXAMPLE, *flags.split()]) == 0
    assert "not longitude and latitude" in capsys.readouterr().err
    result = gj.load_result("r.json")
    assert [float(row["north"]) for row in rows_of("p.csv")] == result.points["north"].tolist()
    assert [float(row["residual"]) for row in rows_of("o.csv")] == result.observations["residual"].tolist()
    assert [row["unit"] for row in rows_of("o.csv")] == ["rad"] * 3 + ["m"] * 3
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")
    collection = json.loads(Path("g.geojson").read_text())
    assert collection["crs"]["properties"]["name"].startswith("LOCAL_CS")
    assert [feature["geometry"]["type"] for feature in collection["features"]] == ["Point"] * 4 + ["LineString"] * 6
    ends = collection["features"][4]["geometry"]["coordinates"]
    np.testing.assert_allclose(ends, [[522300.0025, 181799.9976], [521810.40, 181081.55]], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "flags",
    ["--plot a.bmp", "--crs EPSG:2056", "--geojson g --crs EPSG:4326", "--csv - --json -", "--csv a --geojson a"],
)
def test_bad_flags_write_nothing(flags, capsys):
    assert main(["fit", *EXAMPLE, "--html", "page.html", *flags.split()]) == 2
    assert not list(Path().iterdir())
    assert capsys.readouterr().out == ""


def test_geojson_names_a_given_system_and_keeps_points_with_no_place():
    gj.adjust(levelling()).save("a.geojson", crs="epsg:2056")
    collection = json.loads(Path("a.geojson").read_text("utf-8"))
    assert collection["crs"]["properties"]["name"] == "urn:ogc:def:crs:EPSG::2056"
    assert [(point["properties"]["id"], point["geometry"]) for point in collection["features"][:5]] == [
        (name, None) for name in HOSTILE
    ]


def test_no_exported_cell_is_a_formula():
    result = gj.adjust(levelling())
    result.save("points.csv")
    result.save("all.xlsx")
    assert [row["id"] for row in rows_of("points.csv")] == [f"'{name}" for name in HOSTILE[:4]] + ["Zürich\ufffd[31m"]
    book = openpyxl.load_workbook("all.xlsx")
    assert book.sheetnames == ["points", "parameters", "observations"]
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}


def test_save_refuses_an_input_and_what_it_does_not_know():
    gj.write(point_900(), "site.csv")
    result = gj.adjust(gj.read("site.csv"))
    for name, options in [("site.csv", {}), ("a.doc", {}), ("a.csv", {"table": "x"}), ("a.txt", {"crs": "2056"})]:
        with pytest.raises(gj.InputError):
            result.save(name, **options)
    assert [path.name for path in Path().iterdir()] == ["site.csv"]


def test_plot_draws_the_plan_into_given_axes():
    ax = Figure().add_subplot()
    assert gj.adjust(point_900()).plot(ax) is ax
    assert {"900", "201"} <= {text.get_text() for text in ax.texts}
    assert ax.get_xlim()[0] < 521810 < 523011 < ax.get_xlim()[1]
