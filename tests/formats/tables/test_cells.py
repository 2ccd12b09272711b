import math

import pytest

import geojax as gj
from geojax.formats.tables.cells import Marks, measure, spread
from geojax.formats.tables.sheets import read_sheets


def column(text):
    (sheet,) = read_sheets(text.encode(), "f", ["id", "v", "w"])
    return sheet.measures("v"), sheet.warnings


@pytest.mark.parametrize(
    "cell",
    ["2600000.5", "2'600'000.50", "2’600’000,5", "2 600 000,5", "2\xa0600\u202f000.5", "2,600,000.5", "2.600.000,5"]
    + ["+2.6000005E+06", "2600,0005 km", "260000050cm"],
)
def test_lengths(cell):
    assert measure(cell, Marks(), gj.LENGTH)[0] == pytest.approx(2600000.5, rel=1e-15)


@pytest.mark.parametrize(
    "cell",
    ["nan", "inf", "1e999", "1_000", "12 34", "1.2.3", "1,23,456", "-", "0x10", "١٢", "1 gon", "12-30-15", "1'23"],
)
def test_what_is_no_length(cell):
    with pytest.raises(gj.InputError):
        measure(cell, Marks(), gj.LENGTH)


@pytest.mark.parametrize(
    "cell",
    ["12°30'45\"", "12° 30′ 45.0″", "12º30’45''", "12d30m45s", "12-30-45", "12:30:45,0", "12 30 45", "12°30.75'"]
    + ["12-30-45 d-m-s", "12.5125°", "12.5125 DEG", '45045"', "12°30'45"],
)
@pytest.mark.parametrize(("prefix", "sign"), [("", 1), ("-", -1), ("−", -1), ("'-", -1)])
def test_angles(cell, prefix, sign):
    assert measure(prefix + cell, Marks(), gj.ANGLE)[0] == pytest.approx(sign * math.radians(12.5125), rel=1e-15)


def test_the_sign_covers_an_angle_of_no_degrees():
    assert measure("-0-30-00", Marks(), gj.ANGLE)[0] == pytest.approx(math.radians(-0.5))


@pytest.mark.parametrize(
    ("cell", "unit", "cause"),
    [
        ("12.5", "", "no unit"),
        ("12-75-00", "", "below 60"),
        ("12.3045", "dms", "packed"),
        ("1 gon", "deg", "remove one"),
    ],
)
def test_angles_that_are_not_clear(cell, unit, cause):
    with pytest.raises(gj.InputError, match=cause):
        measure(cell, Marks(), gj.ANGLE, unit)


@pytest.mark.parametrize(
    ("cell", "unit", "parts"),
    [
        ("2 mm + 3 ppm", "", (2e-3, 3e-6, 0)),
        ("±2mm+3PPM", "", (2e-3, 3e-6, 0)),
        ("2 + 3 ppm", "mm", (2e-3, 3e-6, 0)),
        ("2e+0 mm", "", (2e-3, 0, 0)),
        ("0,5 mm + 1 mm/√km", "", (5e-4, 0, 1e-3)),
        ("0.7", "mm/sqrt(km)", (0, 0, 7e-4)),
    ],
)
def test_sigmas(cell, unit, parts):
    assert spread(cell, Marks(), gj.LENGTH, unit)[:3] == pytest.approx(parts)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("id\tv\na\t1,234\nb\t0,5", 1.234),
        ("id\tv\tw\na\t1,234\t0,5", 1.234),
        ("id\tv\na\t1,234\nb\t1,234.5", 1234),
        ("id;v\na;1.234\nb;1.234,5", 1234),
        ("id,v\na,1.234", 1.234),
        ("id;v\n1,5;1.234\nb;0.5", 1.234),
    ],
)
def test_other_numbers_decide_on_a_mark(text, first):
    values, warnings = column(text)
    assert values[0] == first and not warnings


@pytest.mark.parametrize(
    "text",
    [
        "id\tv\na\t1,234",
        'id,v\na,"1,234"\nb,0.5',
        "id;v\na;1.234\nb;0,5",
        "id;v\na;1,234\nb;5.678",
        "id\tv\n0,5\t1,234",
    ],
)
def test_an_ambiguous_mark_is_refused(text):
    with pytest.raises(gj.InputError, match="line 2: v .* ambiguous.*1.2340 or 1234"):
        column(text)


def test_semicolons_alone_decide_with_a_warning():
    values, warnings = column("id;v\na;1,234")
    assert values == [1.234] and "read as decimals" in warnings[0]
