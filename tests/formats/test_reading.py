import gc
import itertools
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import geojax as gj
from geojax.formats.protocol import Format
from geojax.formats.registry import FORMATS
from geojax.network.snapshot import snapshot_of
from tests.formats.gama.surveys import document, survey
from tests.formats.networks import read_texts

POINTS = document('<point id="A" x="0" y="0" fix="xy"/><point id="B" x="100" y="20" adj="xy"/>')
SET = '<obs from="A"><direction to="B" val="{}" stdev="5"/></obs>'
TABLE = "type,from,to,value,sigma\ndirection,A,B,{} gon,5 cc\n"


@pytest.mark.parametrize("points", [POINTS, "id,east,north,fixed\nA,0,0,yes\nB,20,100,\n"])
def test_files_merge_in_any_order_and_keep_their_sets_apart(tmp_path, points):
    files = {"p": points, "one": document(SET.format(1)), "two": document(SET.format(2)), "three": TABLE.format(3)}
    for order in itertools.permutations(files):
        net = read_texts(tmp_path, {name: files[name] for name in order})
        assert net.rows.use.all()
        assert len(set(net.batches[0].parameters.ravel())) == 3
        assert net.conventions.files == [str(tmp_path / name) for name in order]
        assert net.points.coordinates[net.points.ids.index("B"), :2].tolist() == [20, 100]


def test_an_orientation_that_the_user_names_is_shared_between_files(tmp_path):
    table = "type,from,to,value,sigma,orientation\ndirection,A,B,{} gon,5 cc,pillar\n"
    assert read_texts(tmp_path, {"one": table.format(1), "two": table.format(2)}).parameters.names == ["pillar"]


def test_conflicts_are_reported(tmp_path):
    other = document('<point id="A" adj="xy"/>', 'axes-xy="en"', 'sigma-act="apriori"')
    net = read_texts(tmp_path, {"one": POINTS, "two": other, "three": document("", "", 'sigma-act="aposteriori"')})
    assert (net.conventions.axes, net.conventions.precision_scale) == (None, None)
    assert all(word in " ".join(net.warnings) for word in ("their axes", "precision scale", "stays fixed"))
    with pytest.raises(gj.InputError, match="two, line 4: point B is given twice.*one, line 4"):
        read_texts(tmp_path, {"one": POINTS, "two": POINTS.replace("100", "101")})


def test_the_sense_of_angles_is_that_of_the_files_with_angles(tmp_path):
    files = {"p": POINTS, "one": document(SET.format(1), 'angles="right-handed"')}
    assert not read_texts(tmp_path, files).conventions.clockwise
    mixed = read_texts(tmp_path, files | {"two": TABLE.format(2)})
    assert (mixed.conventions.clockwise, mixed.rows.sign.tolist()) == (True, [-1, 1])
    assert "sense of their angles" in mixed.warnings[-1]


def test_no_file_is_read_twice(tmp_path):
    once = read_texts(tmp_path, {"one": survey(), "copy": survey()})
    twice = snapshot_of(gj.read(tmp_path / "one", tmp_path / "one"))
    assert once.row_count == twice.row_count == 18
    assert "same content" in once.warnings[0] and "given twice" in twice.warnings[0]


@pytest.mark.parametrize(
    ("text", "what"),
    [
        ('{"format":"geojax-result","version":1}', "a result of geojax"),
        ('{"type": "FeatureCollection"}', "GeoJSON"),
        ('<?xml version="1.0"?>\n<!-- <gama-local> -->\n<gama-local-adjustment/>', "result of GNU Gama"),
        ("<LandXML/>", "LandXML"),
        ("<kml/>", "root <kml>"),
        (b"\x1f\x8b\x08\x00", "compressed"),
    ],
)
def test_a_foreign_file_is_called_what_it_is(tmp_path, text, what):
    with pytest.raises(gj.InputError, match=f"file is .*{what}"):
        read_texts(tmp_path, {"file": text})
    assert gc.isenabled()


@pytest.mark.parametrize(("paths", "cause"), [((), "at least one"), (("absent",), "no such file"), ((["a"],), "list")])
def test_bad_paths(paths, cause):
    with pytest.raises(gj.InputError, match=cause):
        gj.read(*paths)


def test_a_text_file_loads_no_other_format_and_nothing_slow(tmp_path):
    (tmp_path / "site.gkf").write_text(survey())
    code = "import sys, geojax\nfor file in sys.argv[1:]: geojax.read(file); print(*sys.modules)"
    files = tmp_path / "site.gkf", Path(__file__).with_name("tables") / "version1.csv"
    gama, tables = subprocess.check_output([sys.executable, "-c", code, *files], text=True).splitlines()
    assert not [name for name in gama.split() if name.startswith(("geojax.formats.tables.", "geojax.formats.ltop."))]
    assert not {"pandas", "openpyxl", "scipy.stats", "geojax.formats.ltop.lines"} & set(tables.split())


def test_a_new_format_is_one_class_and_one_entry(tmp_path):
    class Heights(Format):
        name, suffixes = "height lists", (".hts",)

        def recognises(self, head, file):
            return head.startswith("!#=DNA heights")  # the list goes before the table of foreign files

        def companions(self, source, given, load, warnings):
            return [load(str(tmp_path / name)) for name in source.data.decode().splitlines()[0].split()[2:]]

        def feeds(self, files, context):
            def feed(data, collector):
                for number, line in enumerate(data.decode().splitlines()[1:], 2):
                    collector.point(number, line.split()[0], (None, None, float(line.split()[1])))

            return [partial(feed, *file) for file in files]

        def written(self, snapshot, suffix, warnings):
            return " ".join(snapshot.points.ids)

    (tmp_path / "more").write_text("!#=DNA heights\nD 7")
    (tmp_path / "first").write_text("!#=DNA heights more\nC 5")
    (tmp_path / "site").write_text(POINTS)
    FORMATS.insert(0, Heights())
    try:
        network = gj.read(tmp_path / "first", tmp_path / "site")
        gj.write(network, tmp_path / "out.hts")
        with pytest.raises(gj.InputError, match="end in .hts for height lists, or in .gkf or .xml for Gama XML, or"):
            gj.write(network, tmp_path / "out.txt")
        with pytest.raises(gj.InputError, match="reads height lists, Gama XML, .*LTOP files.* and CSV or xlsx tables"):
            read_texts(tmp_path, {"map": "<kml/>"})
    finally:
        del FORMATS[0]
    assert (tmp_path / "out.hts").read_text() == "C D A B"
