import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import geojax as gj
from geojax.cli.main import main
from geojax.formats.tables.writer import first_difference
from geojax.network.snapshot import snapshot_of
from tests.formats.dynadjust import survey
from tests.formats.dynadjust.survey import COVARIANCE, GEO, TRUTH, A, B, C, D, Dna, horizon, packed, station, xyz
from tests.formats.networks import covariance_of, damaged, read_texts, types_of
from tests.geodesy.test_projection import write_gtx

DNA = Dna()
FILES = {"job.stn": DNA.stn(), "job.msr": DNA.msr(), "job.geo": GEO}
XML = {"job.xml": survey.dynaml(), "job.geo": GEO}
GEOCENTRIC = ["ecef_x", "ecef_y", "ecef_z"]


@pytest.fixture
def read(tmp_path):
    """The snapshot of the survey's files, some of them replaced. A list is the lines of a measurement file."""

    def snapshot(options=None, **changes):
        texts = {
            f"job.{end}": DNA.file("MSR", text) if isinstance(text, list) else text for end, text in changes.items()
        }
        return read_texts(tmp_path, {name: text for name, text in (FILES | texts).items() if text}, **options or {})

    return snapshot


@pytest.mark.long
def test_all_twenty_types_fit_the_truth_from_bad_starts(tmp_path, read):
    def shifted(name, letters, kind, values, zone):
        return name, letters, kind, [*values[:2], f"{float(values[2]) + 3 * (letters == 'FFF'):.4f}"], zone

    read(stn=DNA.stn([shifted(*each) for each in survey.STATIONS]))
    result = gj.adjust(gj.read(*(tmp_path / name for name in FILES)))
    assert result.to_dict()["counts"] == {"observations": 37, "unknowns": 11, "defect": 0, "dof": 26}
    assert result.points.loc[list(TRUTH), GEOCENTRIC].to_numpy() == pytest.approx(
        np.array([*map(xyz, TRUTH)]), abs=1e-4
    )
    assert result.sigma0 < 0.01 and result.to_dict()["crs"] == "EPSG:7843"


@pytest.mark.parametrize(
    "files", [XML, *({"a": Dna(old).stn(), "b": Dna(old).msr(), "c": GEO} for old in ("3.00", "1.00"))]
)
def test_every_version_and_dynaml_say_the_same(tmp_path, read, files):
    one, other = read(), read_texts(tmp_path, files)
    assert types_of(one) == types_of(other) and one.points.ids == other.points.ids and not other.warnings
    for first, second in zip(one.batches, other.batches, strict=True):
        np.testing.assert_array_equal(first.points, second.points)
        np.testing.assert_array_equal(first.parameters, second.parameters)
        np.testing.assert_equal(first.constants, second.constants)
    np.testing.assert_array_equal(one.points.coordinates, other.points.coordinates)
    np.testing.assert_allclose(one.rows.value, other.rows.value, rtol=0, atol=3e-9)
    np.testing.assert_allclose(covariance_of(one), covariance_of(other), rtol=1e-4)
    np.testing.assert_allclose(covariance_of(other)[-6:, -6:], COVARIANCE, rtol=1e-4)


def test_any_order_any_name_and_any_line_end(tmp_path, read):
    def described(net):
        order = np.argsort(net.points.ids)
        return net.points.coordinates[order], net.points.geoid[order], net.rows.value, net.conventions.crs

    whole = described(read())
    for texts in itertools.permutations(FILES.values()):
        files = {
            name: text.replace("\n", "\r\n").replace(B, "HILL\xa02").rstrip()
            for name, text in zip("xyz", texts, strict=True)
        }
        files = {name: text.replace("# DNA geoid file.", "My own title") for name, text in files.items()}
        np.testing.assert_equal(described(read_texts(tmp_path, files)), whole)


@pytest.mark.parametrize(
    ("frame", "name"),
    [("GDA94", "GDA94 / MGA zone 55"), ("ITRF1997", "ITRF97 / UTM zone 55S"), ("agd66", "AMG zone 55")],
)
def test_one_utm_zone_is_the_networks_grid(read, frame, name):
    stations = [station(name, "FFF", "UTM") for name in TRUTH]
    net = read(stn=Dna(frame=frame).stn(stations), msr="")
    assert name in net.projection.name
    assert net.points.coordinates.tolist() == [list(map(float, each[3])) for each in stations]


@pytest.mark.parametrize("options", [{}, {"crs": "EPSG:7854"}, {"crs": 3112}])
def test_two_zones_and_another_grid_keep_the_places(read, options):
    net = read(options, stn=DNA.stn([station(A, "CCC", "UTM", 54), *survey.STATIONS[1:]]))
    places = np.column_stack([*np.degrees(net.projection.to_geographic(net.points.coordinates[:, :2]))])
    assert places == pytest.approx(np.array([own[:2] for own in TRUTH.values()]), abs=1e-9)
    assert net.points.coordinates[:, 2] == pytest.approx([own[2] for own in TRUTH.values()], abs=1e-4)
    assert any("in GDA2020, and the network in GDA94" in text for text in net.warnings) == (options.get("crs") == 3112)


@pytest.mark.parametrize(
    ("kind", "letters", "fixed", "held"),
    [
        ("LLH", "CF", [0, 0, 0], ["latitude"]),
        ("LLH", "FCC", [0, 0, 1], ["longitude"]),
        ("LLh", "CFF", [0, 0, 0], ["latitude"]),
        ("UTM", "CFF", [0, 0, 0], ["longitude"]),
        ("UTM", " C", [0, 0, 0], ["latitude"]),
        ("UTM", "ccf", [1, 1, 0], []),
        ("XYZ", "CCC", [1, 1, 1], []),
        ("XYZ", "CFC", [0, 0, 0], ["geocentric_position"] * 2),
    ],
)
def test_what_the_letters_hold(read, kind, letters, fixed, held):
    net = read(stn=DNA.stn([*survey.STATIONS[:3], station(D, letters, kind)]))
    assert net.points.fixed[3].tolist() == fixed and np.array(types_of(net))[net.rows.exact].tolist() == held
    values = {"latitude": np.radians(TRUTH[D][:1]), "longitude": np.radians(TRUTH[D][1:2])}
    if held:
        assert net.rows.value[net.rows.exact] == pytest.approx(values.get(held[0], xyz(D)[::2]), rel=5e-11)
    assert net.rows.use.sum() == 37 + len(held)


def test_a_single_axis_is_not_held_where_only_heights_are_measured(read):
    net = read(stn=DNA.stn([survey.STATIONS[0], station(D, "CFF", "LLH")]), msr=[DNA.single("L", (A, D), -90, 0.01)])
    assert net.row_count == 1 and "nothing measures the position of 04" in net.warnings[0]


def test_factors_scale_the_variances_along_north_east_and_up(read):
    net = read(msr=DNA.cluster("X", [(A, B), (C, D)], COVARIANCE, ("5", "2", "0", "9")))
    local = np.zeros((6, 6))
    local[:3, :3], local[3:, 3:] = horizon(*TRUTH[A][:2]), horizon(*TRUTH[C][:2])
    roots = np.sqrt([2, 1, 9] * 2)
    expected = 5 * np.outer(roots, roots) * (local @ COVARIANCE @ local.T)
    assert local @ covariance_of(net) @ local.T == pytest.approx(expected, rel=1e-6)
    assert "v is applied once" in net.warnings[0]


@pytest.mark.parametrize("source", ["geo", "table", "grid", "LLh"])
def test_geographic_positions_become_geocentric(tmp_path, read, source):
    latitude, longitude, height, geoid = TRUTH[B][:4]
    values = [[packed(latitude), packed(longitude), f"{height + geoid * (source == 'LLh'):.4f}"]]
    covariance = np.diag([1e-18, 4e-18, 9e-4])
    files = {"msr": DNA.cluster("Y", [(B,)], covariance, kind="LLh" if source == "LLh" else "LLH", values=values)}
    files |= {} if source == "geo" else {"geo": f"id,geoid_height\n{B},{geoid}" if source == "table" else ""}
    grid = write_gtx(tmp_path / "n.gtx", -37, 143, 1, np.full((3, 3), geoid))
    net = read({"geoid": grid} if source == "grid" else {}, **files)
    assert net.rows.value == pytest.approx(xyz(B), abs=1e-5)
    step = 1e-3  # degrees
    north, east = (
        survey.GEOD.inv(longitude, latitude, longitude + a, latitude + b)[2] for a, b in step * np.eye(2)[::-1]
    )
    frame = horizon(latitude, longitude)
    expected = np.diag([north / np.radians(step) * 1e-9, east / np.radians(step) * 2e-9, 0.03]) ** 2
    assert frame @ covariance_of(net) @ frame.T == pytest.approx(expected, rel=3e-4, abs=1e-15)


def test_ignored_records_are_listed_but_unused(read):
    lines = [DNA.single("S*", (A, "GONE"), 5, 0.1), DNA.single("L*", (A, B), 5, 0)]
    for flags in ("D*", "D", "D"), ("D", "D*", "D"):
        ends = (A, B, 2), ("", "", C), ("", "", D)
        lines += [DNA.single(flag, names, 10, 1) for flag, names in zip(flags, ends, strict=True)]
    net = read(
        msr=[*lines, *DNA.cluster("X*", [(A, B), (C, D)], COVARIANCE), *DNA.cluster("G*", [(A, B)], np.zeros((3, 3)))]
    )
    assert net.rows.use.tolist() == [0, 0, 0, 0, 1, 0, 1, *[0] * 6]
    assert [text.split(": ")[0][-7:] for text in net.warnings if "left out" in text] == [" line 4", "line 22"]


@pytest.mark.parametrize(
    ("text", "heights"),
    [
        ("   1.545  0.125", [1.545, 0.125]),
        ("   1.545", [1.545, 0]),
        ("         2.000", [0, 2]),
        ("100.125-10.500", [100.125, -10.5]),
    ],
)
def test_heights_that_slide_or_touch(read, text, heights):
    assert [own[0] for own in read(msr=[DNA.single("S", (A, B), 5, 0.1) + text]).batches[0].constants[:2]] == heights


@pytest.mark.parametrize("blanks", [15, 14])
def test_columns_count_characters_or_bytes(read, blanks):
    files = {end: FILES[f"job.{end}"].replace(f"{B:20}", "Mühle" + " " * blanks) for end in ("stn", "msr", "geo")}
    net, plain = read(**files), read()
    assert net.points.ids[1] == "Mühle"
    np.testing.assert_equal((net.rows.value, net.points.geoid), (plain.rows.value, plain.points.geoid))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("stn", "3.01", "4.00", "line 1: .*versions"),
        ("stn", "STN", "REN", "line 1: .*STN, MSR or GEO"),
        ("stn", "GDA2020", "GDA2021", "line 1: the reference frame 'GDA2021'"),
        ("stn", "01.01.2020", "31.02.2020", "line 1: .*dd.mm.yyyy"),
        ("stn", FILES["job.stn"].partition("\n")[0], "", "line 1: the columns are those of DNA 3"),
        ("stn", "CCC", "CXC", "line 3: columns 21-23"),
        ("stn", "LLH", "llh", "line 3: .*LLH, LLh"),
        ("stn", "-36.30", "-36.60", "line 3: .*below 60"),
        ("stn", " 55 ", "    ", "line 4: .*UTM zone"),
        ("stn", " 55 ", "N55 ", "line 4: .*southern"),
        ("stn", "-41", " -1", "line 5: .*not on the Earth"),
        ("stn", "A       ", "A\t", "line 3: .*tab"),
        ("msr", "A A", "W A", "line 3: .*one of the types"),
        ("msr", "A A", "K A", "line 3: .*no further station"),
        ("msr", "L A ", "L AA", "line 11: no station is called 'AA'"),
        ("msr", "-150.0000 ", " -150.0000", "line 11: columns 77-90 must be blank"),
        ("msr", "-150.0000", "-150,0000", "line 11: columns 63-76"),
        ("msr", "0.0030", "0.0000", "line 11: .*positive sigma"),
        ("msr", f"{B:20}2", f"{B:20}3", "line 23: .*further directions"),
        ("msr", f"{'XYZ':20}2", f"{'XYZ':20}3", r"line \d+: .*record of line 40"),
        ("msr", f"{'XYZ':20}2   ", f"{'XYZ':20}9999", "line 40: .*1,666"),
        ("msr", "e-05\n", "e-15\n", "line 25: .*not positive definite"),
        ("msr", "* Simulated", "!#=DNA 3.01 MSR", "line 2: a second header"),
        ("geo", "8.200", "8,200", "line 3: columns 41-50"),
        ("geo", "# DNA geoid file.\n", "", "line 1: .*title"),
        ("xml", "<Total>2", "<Total>3", "line 23: .*3 of <Directions>"),
        ("xml", "<StdDev>1.5</StdDev>", "", "line 7: <StdDev>"),
        ("xml", "<StdDev>1.5</StdDev>", "<Sigma>1.5</Sigma>", "line 7: DynaML has no <Sigma>"),
        ("xml", "<Ignore></Ignore>", "<Value>1</Value>", "line 7: <Value> is given twice"),
        ("xml", "</DnaXmlFormat>", "", "line 28: the XML is broken"),
        ("xml", "<DnaXml", '<!DOCTYPE d [<!ENTITY e "A">]><DnaXml', "line 2: .*entities"),
    ],
    ids=lambda text: text[:12],
)
def test_a_damaged_record_is_an_error_with_its_line(tmp_path, file, old, new, message):
    files, name = XML if file == "xml" else FILES, f"job.{file}"
    assert old in files[name]
    with pytest.raises(gj.InputError, match=f"{name}, ({message})"):
        read_texts(tmp_path, files | {name: files[name].replace(old, new, 1)})


WORDS = [" ", "    ", "0", "-", ".", "9", "nan", "1e999", "*", "C", "D", "X", "\n", "é", "<", "&e;", "</X>"]


@pytest.mark.filterwarnings("error")
@settings(max_examples=100)
@given(st.one_of(*(st.tuples(st.just(name), damaged(text, WORDS)) for name, text in (FILES | XML).items())))
def test_a_damaged_file_gives_a_network_or_our_error(tmp_path_factory, change):
    try:
        net = read_texts(tmp_path_factory.getbasetemp(), (XML if change[0] == "job.xml" else FILES) | dict([change]))
    except gj.InputError as error:
        assert "job." in str(error)
    else:
        assert np.isfinite(net.rows.value).all() and (net.rows.sigma > 0).all()


@pytest.mark.parametrize(("suffix", "kind"), [("csv", "XYZ"), ("xlsx", "LLh"), ("tsv", "UTM")])
def test_convert_loses_nothing(tmp_path, read, suffix, kind):
    stations = [station(name, letters, kind) for name, letters in zip(TRUTH, ("CCC", "CFF", "FFC", "FFF"), strict=True)]
    dna = Dna(frame="ITRF2014")
    net = read(stn=dna.stn(stations), msr=dna.msr())
    assert main(["convert", *(str(tmp_path / name) for name in FILES), "-o", str(tmp_path / f"out.{suffix}")]) == 0
    twin = snapshot_of(gj.read(tmp_path / f"out.{suffix}"))
    assert first_difference(net, twin) is None and not twin.warnings
    np.testing.assert_allclose(twin.points.coordinates, net.points.coordinates, rtol=0, atol=1e-7)
    np.testing.assert_allclose(twin.points.geoid, net.points.geoid, rtol=1e-15)
    assert twin.projection.name.startswith("ITRF2014") and twin.rows.exact.any()


def test_gama_xml_cannot_hold_a_crs(tmp_path, read):
    read(msr=[DNA.single("L", (A, D), -90, 0.01)])
    with pytest.raises(gj.InputError, match="the CRS GDA2020"):
        gj.write(gj.read(*(tmp_path / name for name in FILES)), tmp_path / "out.gkf")
