import itertools
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import geojax as gj
from geojax.network.snapshot import snapshot_of
from tests.formats.networks import damaged, misclosures, read_texts, types_of

TRUTH = {"A": (2600000, 1200000, 500), "PIL.1": (2600300, 1200400, 520), "Süd": (2600000, 1199000, 480)}


def line(code, fields):
    """A line with each text ending in its column."""
    text = code
    for last, field in fields.items():
        text = text.ljust(last - len(field)) + field
    return text


def coordinates(points=TRUTH):
    rows = [line(name, {44: f"{y:.4f}", 56: f"{x:.4f}", 70: f"{h:.4f}"}) for name, (y, x, h) in points.items()]
    return "\n".join(["$$PKSimulated site", "** a comment", *rows, ""])


def measurements(*lines):
    return "\n".join(["$$ME", *lines, ""])


def options(*lines):
    return "\n".join(["IF site.koo site.mes", "00Epoch 1", "30PIL.1", "35PIL.1", "30Süd", *lines, "97ENDE", ""])


BEARING = np.arctan2(300, 400) / gj.GON
ZENITH = (np.arctan2(500, 20.2) + (1 - 0.2) * 500 / (2 * 6_371_000)) / gj.GON
MEASURED = measurements(
    line("STA", {52: "1.5000", 90: "2.0"}),
    line("RIPIL.1", {36: f"{BEARING:.8f}", 42: "33.000"}),
    line("ZDPIL.1", {36: f"{ZENITH:.8f}", 42: "5.0", 58: "1.7000"}),
    line("HWPIL.1", {36: f"{100 - ZENITH:.8f}", 42: "5.0", 52: "1.6000", 58: "1.8000"}),
    line("DSPIL.1", {36: f"{np.hypot(500, 20.2):.7f}", 42: "1.5", 58: "1.7000"}),
    line("DPSüd", {36: "1000.0000", 46: "2"}),
    line("DHSüd", {36: "-20.0000", 42: "0.7"}),
    "STA",
    line("RISüd", {36: "200.00000", 90: "1.0"}),
    line("SLday 1", {42: "++--+--"}),
    line("LXPIL.1", {36: "1200400.0000", 42: "4.0"}),
    line("LYPIL.1", {36: "2600300.0000", 42: "3.0"}),
    line("LHPIL.1", {36: "520.0000", 42: "9.0"}),
)
OPTIONS = options(
    line("06DIST.GR.", {17: "2", 42: "15", 52: "EDM", 59: "3"}),
    line("06RI", {17: "1", 29: "4"}),
    line("12REFRAKT.", {18: "02", 30: "05"}),
    line("18I.ZUVERL", {30: "33", 41: "20"}),
    line("50PIL.1", {19: "Süd"}),
)
FILES = {"site.koo": coordinates(), "site.mes": MEASURED, "site.dat": OPTIONS}


@pytest.fixture
def read(tmp_path):
    return lambda **changes: read_texts(tmp_path, FILES | {f"site.{end}": text for end, text in changes.items()})


def test_measured_values_fit_the_coordinates(read):
    net = read()
    assert types_of(net) == [
        *("direction", "zenith_angle", "zenith_angle", "slope_distance", "distance", "height_difference", "direction"),
        *("gnss_position", "gnss_position", "gnss_height"),
    ]
    np.testing.assert_allclose(misclosures(net, TRUTH), 0, atol=1e-7)
    assert net.rows.value[7:9].tolist() == [1200400, 2600300]
    assert net.points.fixed.tolist() == [[True] * 3, [False] * 3, [False, False, True]]
    assert {"direction.orientation at A, set 2", "shift_height of session day 1"} < set(net.parameters.names)
    assert "rotation of session day 1" not in net.parameters.names
    conventions = net.conventions
    assert (conventions.critical, conventions.power, conventions.pairs) == (3.3, 0.8, [("PIL.1", "Süd")])
    assert all(word in " ".join(net.warnings) for word in ("not reduced", "DP (line 7)", "flags", "lines 7, 10 come"))


def test_a_measured_network_adjusts_to_its_true_coordinates(tmp_path, read):
    mes = MEASURED.replace("\nSTA\n", "\n")  # one set, so that it has an angle
    dat = OPTIONS.replace("30Süd\n", "")
    read(koo=coordinates(TRUTH | {"PIL.1": (2600301, 1200399, 521)}), mes=mes, dat=dat)
    point = gj.adjust(gj.read(tmp_path / "site.dat")).to_dict()["points"][1]
    np.testing.assert_allclose([point[axis] for axis in ("east", "north", "height")], TRUTH["PIL.1"], rtol=0, atol=1e-6)


def test_a_lines_sigma_is_whole_and_a_groups_gets_centring(read):
    rows = read().rows
    rise = gj.MM * np.sin(ZENITH * gj.GON) / np.hypot(500, 20.2)  # the angle that lifts the target by 1 mm
    units = [gj.CC, rise, rise] + [gj.MM] * 3 + [gj.CC] + [gj.MM] * 3
    np.testing.assert_allclose(rows.sigma / units, [33, 5, 5, 1.5, 1.5, 0.7, 4, 4, 3, 9])
    np.testing.assert_allclose(rows.proportional / gj.PPM, [0, 0, 0, 0, 3, 0, 0, 0, 0, 0])
    np.testing.assert_allclose(np.hypot(rows.centring, rows.centring) / gj.MM, [0, 0, 0, 0, 2, 0, 1, 0, 0, 0])


def test_the_height_model_gives_the_figure_of_ltops_listing_for_one_kilometre(read):
    model = [line("09MF H.DIS", {17: "4"}), line("10MF HW", {17: "4"}), line("11MF IH-SH", {17: "2"})]
    dat = options(*model, line("12REFRAKT.", {19: "013", 30: "05"}), line("16PRAEANA.", {17: "3"}))
    net = read(dat=dat, mes=measurements("STA", line("ZDSüd", {36: "101.0"})))
    assert net.rows.sigma[0] == pytest.approx(39.7 * gj.MM, abs=0.1 * gj.MM)


def test_dummy_values_are_planned_with_position_and_height_apart(read):
    net = read(mes=measurements("STA", *(line(f"{code}Süd", {36: "1.0", 42: "3.0"}) for code in ("RI", "ZD", "DS"))))
    assert types_of(net) == ["direction", "height_difference", "distance"]
    assert np.isnan(net.rows.value).all() and "read as planned" in " ".join(net.warnings)


def test_any_order_and_the_option_file_alone(tmp_path, read):
    first = read()
    for names in [*itertools.permutations(FILES), ["site.dat"], ["site.dat", "site.mes"]]:
        net = snapshot_of(gj.read(*(tmp_path / name for name in names)))
        assert sorted(zip(net.points.ids, net.points.fixed.tolist(), strict=True)) == sorted(
            zip(first.points.ids, first.points.fixed.tolist(), strict=True)
        )
        np.testing.assert_array_equal(net.rows.value, first.rows.value)
        assert sorted(net.warnings) == sorted(first.warnings)


def test_inputs_are_found_only_beside_the_option_file_in_any_case(tmp_path, read):
    read()
    (tmp_path / "inner").mkdir()
    with pytest.raises(gj.InputError, match="line 1: the input file site.koo is not in this file's folder"):
        read_texts(tmp_path / "inner", {"site.dat": OPTIONS.replace("site.", "../site.")})
    assert read_texts(tmp_path, {"other.dat": OPTIONS.replace("site.", "C:\\job\\SITE.")}).row_count == 10


def test_a_type_joins_the_id_only_where_names_repeat(read):
    koo = coordinates({"A         TP": TRUTH["A"], "B         ALT": TRUTH["Süd"], "B         NEU": TRUTH["PIL.1"]})
    net = read(koo=koo, mes=measurements("STA", line("DHB         NEU", {36: "2.0", 42: "1.0"})))
    assert (net.points.ids, net.name_of(0)) == (["A", "B ALT", "B NEU"], "height_difference A to B NEU")
    assert "point PIL.1 is in no LTOP file" in " ".join(net.warnings)


def test_what_is_not_applied_is_reported_by_line(read):
    mes = measurements("STA", line("DHSüd", {37: "2.00005", 43: "0.675"}), line("DHSüd", {36: "2.0", 70: "note"}))
    net = read(dat=options("01KAT           2", "17ROBUST        35"), mes=mes)
    assert (net.rows.value[0], net.rows.sigma[0]) == (2.00005, pytest.approx(0.675 * gj.MM))
    expected = [
        "line 6: option 01KAT: '2'",
        "line 7: option 17ROBUST: a file does not choose the estimator. Ask for BIBER: --estimator biber --limit 3.5",
        "36 (line 3)",
        "given for line 4",
        "applied (line 4)",
    ]
    assert [text for text in expected if text not in " ".join(net.warnings)] == []


GENERAL = [
    line("01KOORD", {17: "0", 29: "30", 41: "30", 59: "5", 65: "10"}),
    line("01RUNDUNG", {17: "4", 29: "2"}),
    line("06RI", {17: "3", 29: "2"}),
    line("07MF RI+AZ", {17: "10", 29: "20"}),
    line("06DIST.GR.", {17: "2", 41: "1", 57: "2M-BASIS", 59: "10", 67: "2500"}),
    line("08DIST.RED", {17: "0", 29: "0", 41: "4", 52: "STD", 59: "6"}),
    line("13", {17: "2", 30: "07", 41: "1"}),
    line("10MF HW", {17: "4"}),
]


def test_a_group_holds_for_its_own_number_and_the_general_sigmas_for_the_rest(read):
    mes = measurements(
        "STA",
        *(line("RISüd", {36: "200.0", 46: group}) for group in ("", "3", "4")),
        *(line("DPSüd", {36: "1000.0", 42: "0.0", 46: group}) for group in ("", "2")),
        line("DHSüd", {36: "-20.0"}),
        *(line(f"ZD{target}", {36: "101.0"}) for target in ("Süd", "PIL.1")),
        "STSüd",
        line("ZDA", {36: "99.0"}),
        line("SL1", {42: "++--+--"}),
        *(line(f"{code}A", {36: "500.0"}) for code in ("LY", "LX", "LH")),
    )
    rows = read(dat=options(*GENERAL), mes=mes).rows
    units = [gj.CC] * 3 + [gj.MM] * 3 + [gj.CC] * 3 + [gj.MM] * 3
    np.testing.assert_allclose(rows.sigma / units, [10, 2, 10, 4, 1 + 25, 0.7, 4, 2 * 4, 4, 5, 5, 10])
    np.testing.assert_allclose(rows.proportional[3:5] / gj.PPM, [6, 10])
    np.testing.assert_allclose(np.sqrt(2) * rows.centring / gj.MM, [2] * 5 + [0] * 7)


@pytest.mark.parametrize("planned", "03")
@pytest.mark.parametrize(
    ("mode", "fixed"), [("1", [False, False, True]), ("2", [True, True, False]), ("3", [False] * 3)]
)
def test_control_points_as_observations(tmp_path, read, mode, fixed, planned):
    dat = options("35Süd", line("01KOORD", {17: mode, 29: "30", 41: "40"}), line("16PRAEANA.", {17: planned}))
    net = read(dat=dat, mes=measurements("STA", line("DHSüd", {36: "-20.0", 42: "30.0"})))
    assert net.points.fixed[0].tolist() == fixed
    points = gj.design(gj.read(tmp_path / "site.dat")).points
    assert points.loc["A", "sigma_east"] == pytest.approx(0.03) or mode == "2"
    assert points.loc["Süd", "sigma_height"] == pytest.approx(0.03 if mode == "1" else 0.05)


@pytest.mark.parametrize("planned", "03")
def test_a_vertical_angles_sigma_is_that_of_the_height_difference(tmp_path, read, planned):
    koo = coordinates({"A": TRUTH["A"], "N": (2600200, 1200150, 510)})
    dat = f"IF site.koo site.mes\n16PRAEANA.      {planned}\n35N\n97ENDE\n"
    read(koo=koo, dat=dat, mes=measurements("STA", *[line("ZDN", {36: "97.45488", 42: "3.000"})] * 2))
    points = gj.design(gj.read(tmp_path / "site.dat")).points
    assert points.loc["N", "sigma_height"] == pytest.approx(3 * gj.MM / np.sqrt(2), rel=1e-4)


def test_the_length_of_a_sight_comes_from_a_distance_or_the_coordinates(read):
    angle = ["STA", line("ZDN", {36: "100.0", 42: "3.0"})]
    assert "Give both ends approximate coordinates" in " ".join(read(mes=measurements(*angle)).warnings)
    placed = read(mes=measurements(*angle), koo=coordinates(TRUTH | {"N": (2600060, 1200000, 0)}))
    ranged = read(mes=measurements(*angle, "STN", line("DSA", {36: "60.0", 42: "1.0"})))
    assert [placed.rows.sigma[0], ranged.rows.sigma[0]] == pytest.approx([0.003 / 60] * 2)


def test_the_published_spelling_of_a_sets_flags(read):
    lettered, signed = (read(mes=MEASURED.replace("++--+--", flags)) for flags in ("       YXRMHX-", "+++++--"))
    assert lettered.parameters.names == signed.parameters.names
    assert "scale of its heights" in " ".join(set(lettered.warnings) - set(signed.warnings))


@pytest.mark.parametrize(
    ("option", "warning"),
    [
        (line("01KOORD", {17: "0", 74: "1"}), "01KOORD: the switch for two epochs"),
        (line("06DIST.GR.", {17: "2", 29: "1", 41: "1"}), "06DIST.GR.: '1', from column 22"),
        (line("08DIST.RED", {17: "2"}), "(option 08) were not applied"),
        (line("13", {17: "1", 41: "2"}), "Option 13 asks"),
        (line("17ELLIPSOI", {17: "1"}), "(option 17ELLIPSOI) were not applied"),
        (line("17PROGVERS", {17: "2"}), "17PROGVERS: the mode 2"),
        (line("17PROGVERS", {17: "1", 29: "3"}), "although option 17PROGVERS asks"),
        (line("18I.ZUVERL", {30: "35", 66: "40"}), "18I.ZUVERL: the limit"),
        ("20MN95    26000000000 12000000000       00000", "(option 20) were not applied"),
    ],
)
def test_an_option_that_matters_and_is_not_applied_is_named(read, option, warning):
    koo = coordinates().replace("500.0000", "500.0000        1.2340")
    assert warning in " ".join(read(dat=options(option), koo=koo).warnings)


def test_geoid_heights_and_deflections_need_a_crs(tmp_path):
    koo = coordinates().replace("500.0000", "500.0000LN95LV -0.3075    3P -41.7  16.2")
    flat, curved = (read_texts(tmp_path, FILES | {"site.koo": koo}, crs=crs) for crs in (None, "EPSG:2056"))
    assert "not applied (line 3)" in flat.warnings[-1] and "--network-crs" in flat.warnings[-1]
    assert curved.points.geoid[0] == pytest.approx([-0.3075, 16.2 * gj.CC, -41.7 * gj.CC])
    assert np.isnan(flat.points.geoid).all() and curved.warnings == flat.warnings[:-1]


def test_harmless_options_make_no_noise(read):
    harmless = ["01KAT           0", "06AZI           1           3", "14PLOT          1", "15MATRIZEN      1"]
    koo = coordinates().replace("500.0000", "500.0000        1.2340")
    dat = OPTIONS.replace("97ENDE", "\n".join([*harmless, line("17PROGVERS", {17: "1", 29: "0", 41: "1"})]))
    assert read(dat=dat, koo=koo).warnings == read().warnings


@pytest.mark.parametrize(
    ("end", "text", "message"),
    [
        ("mes", measurements("STA", "AZSüd", "YYSüd"), "line 3: the record 'AZ', 'YY' in lines 3, 4"),
        ("mes", measurements(line("RISüd", {36: "2.0"})), "line 2: RI needs an ST"),
        ("mes", measurements("STA", line("RISüd", {36: "12345"})), "line 3: .*decimal point"),
        ("mes", measurements("STA", line("DSSüd", {30: "1000.0000"})), "line 3: .*before column 25"),
        ("mes", measurements("STA", line("DSSüd", {36: "5.0"}), "DSSüd"), "line 4: .*no value"),
        ("mes", measurements("STA", "RISüd\t2.0"), "line 3: .*tab"),
        ("mes", measurements(line("SL1", {49: "XYRMH--"})), "line 2: .*flags"),
        ("mes", measurements(line("SL1", {42: "+++++--"}), line("LYA", {36: "5.0"})), "line 3: .*both LY and LX"),
        ("mes", MEASURED.removeprefix("$$ME\n").partition("STA\n")[0], "no header"),
        ("koo", "$$EL\n", "line 1: .*layout"),
        ("koo", "$$PK\n" + line("A", {43: "2600000.0000", 55: "1200000.0000"}), "line 2: .*runs across"),
        ("koo", coordinates() + line("A", {44: "1.0", 56: "2.0"}), "line 6: point A is given twice"),
        ("dat", options("31A"), "line 6: the option code '31'"),
        ("dat", options(line("01KOORD", {17: "3", 29: "30"})), "line 6: .*heights observations: give their sigma"),
        ("dat", options(line("01KOORD", {17: "4"})), "line 6: 01KOORD takes 0, 1, 2 or 3"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_input_names_the_line_and_the_cause(read, end, text, message):
    with pytest.raises(gj.InputError, match=f"site.{end}.*{message}"):
        read(**{end: text})


WORDS = [" ", "    ", "0", "0.0", "-", "-1.0", ".", "9", "nan", "=", "ST", "SL", "\n", "\n30", "$$", "é"]


@settings(max_examples=400)
@given(st.one_of(*(st.tuples(st.just(name), damaged(text, WORDS)) for name, text in FILES.items())))
def test_a_damaged_file_gives_a_network_or_our_error(tmp_path_factory, change):
    try:
        net = read_texts(tmp_path_factory.getbasetemp(), FILES | dict([change]))
    except gj.InputError as error:
        assert "site." in str(error)
    else:
        assert not np.isinf(net.rows.value).any() and not (net.rows.sigma < 0).any()


def test_the_dam_design_is_read_whole(shared_data):
    net = snapshot_of(gj.read(*(shared_data / "ltop" / "dam-design").iterdir()))
    assert (len(net.points.ids), net.row_count) == (28, 333 - 1 - 9 - 3)
    assert np.isnan(net.rows.value).all()


def test_the_demo_has_the_redundancies_of_its_listing(shared_data):
    folder = shared_data / "ltop" / "qltop-demo"
    net = snapshot_of(gj.read(folder / "configuration.dat"))
    assert not [text for text in net.warnings if "configuration.dat" in text]
    free = np.flatnonzero(~net.points.fixed)

    def computed(step):
        coordinates = net.points.coordinates - net.points.coordinates[0]
        coordinates.flat[free] += step
        values = np.zeros(net.row_count)
        for batch in net.batches:
            east, north, rise = (coordinates[batch.points[:, 1]] - coordinates[batch.points[:, 0]]).T
            models = {
                "direction": np.arctan2(east, north),
                "distance": np.hypot(east, north),
                "height_difference": rise,
            }
            values[batch.rows[:, 0]] = models[batch.kind.name]
        return values

    orientations = np.zeros((net.row_count, 6))
    orientations[net.batches[0].rows, net.batches[0].parameters] = 1
    slopes = np.array([computed(step) - computed(-step) for step in 1e-3 * np.eye(len(free))]).T
    basis = np.linalg.qr(np.c_[slopes, orientations] / net.rows.sigma[:, None])[0]
    redundancy = 1 - (basis**2).sum(axis=1)
    listed = [
        float(element.get("zi")) for element in ET.parse(folder / "resultat_demo.prnx").iter() if element.get("zi")
    ]
    heights_last = np.argsort(np.array(types_of(net)) == "height_difference", kind="stable")
    np.testing.assert_allclose(100 * redundancy[heights_last], listed, atol=0.501)
