"""Tables as people and spreadsheets save them."""

import datetime
import io
import random
import re
import zipfile
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st

import geojax as gj
from geojax.formats.tables import workbook as workbook_module
from geojax.formats.tables.writer import first_difference

POINTS = "id,east,north,fixed\nZürich,2600000.25,1200000.5,yes\n01,2600100.125,1200300.75,yes\n1,,,no\n"
OBSERVATIONS = """type,from,to,value,sigma
direction,1,Zürich,228.581 gon,7 cc
direction,1,01,345.2275 gon,7 cc
distance,1,01,1672.78,2.5 mm + 2 ppm
"""
CLEAN = f"{POINTS}\n{OBSERVATIONS}"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
STORED = Path(__file__).with_name("version1.csv").read_text(encoding="utf-8")


def by_line(change, text=CLEAN):
    return "\n".join(change(line) if line else line for line in text.split("\n"))


VARIANTS = {
    "semicolons": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,,", ',"","",').replace(",", "   "),
    "declared": "sep=!\n" + CLEAN.replace(",", "!"),
    "utf-16": GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": GERMAN.encode("cp1252"),
    "decomposed": POINTS.replace("ü", "u\u0308") + OBSERVATIONS,
    "swiss thousands": CLEAN.replace("2600", "2'600'").replace("1672", "1'672"),
    "german thousands": GERMAN.replace("2600", "2.600.").replace("1672", "1.672"),
    "quoted": by_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "quoted commas": re.sub(r"(\d+)\.(\d+[^,\n]*)", r'"\1,\2"', CLEAN),
    "padded": by_line(lambda line: f" {line.replace(',', ' , ')}\xa0,,"),
    "indented": by_line(lambda line: f",{line}"),
    "reversed columns": by_line(lambda line: ",".join(line.split(",")[::-1])),
    "case": re.sub("id|east|type|sigma|yes|gon|direction", lambda word: word[0].upper(), CLEAN),
    "titles": f"Dam survey\n\nThe id and height of points\n{POINTS}\n,,,\nObservations,,,\n{OBSERVATIONS}",
    "comments": by_line(lambda line: f'# a "remark, in passing\n\n{line}'),
    "observations first": OBSERVATIONS + POINTS,
    "repeated header": CLEAN.replace("distance,", "type,from,to,value,sigma\ndistance,"),
    "notes": CLEAN.replace("fixed", "fixed,Note").replace("5,yes", '5,yes,"on a roof,\n12.5 m up"'),
    "header units": CLEAN.replace("east", "East [m]").replace("north", "North (m)"),
    "excel text": CLEAN.replace(",01,", ',="01",').replace("\n01,", "\n'01,"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_messy_file_gives_the_clean_network(read, name):
    clean, messy = read(CLEAN), read(VARIANTS[name])
    assert clean.points.ids == ["Zürich", "01", "1"] and clean.rows.value[2] == 1672.78
    assert first_difference(clean, messy) is None
    assert len(messy.warnings) == (name in ("code page", "notes"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("sigma", "sigam"), "line 6: the column 'sigam' .* did you mean 'sigma'"),
        (CLEAN.replace("north", "nroth"), "line 1: .*did you mean 'north'"),
        (CLEAN.replace("north", "east"), "two columns 'east'"),
        (CLEAN.replace("distance", "distnace"), "line 9: type .* did you mean 'distance'"),
        (CLEAN.replace("1672.78", "1672,78"), "line 9: the row has 6 cells.*decimal comma"),
        (CLEAN.replace("1672.78", "NaN"), "line 9: value 'NaN'"),
        (CLEAN.replace("1672.78", "-3"), "line 9: .*must be positive"),
        (CLEAN.replace("7 cc", "0 cc"), "line 7: .*sigma is zero"),
        (CLEAN.replace("7 cc", "7 mm"), "line 7: .*not a unit of angle"),
        (CLEAN.replace(" gon", ""), "line 7: .*--angle-unit"),
        (CLEAN.replace("east,north", "y,x"), "--axes"),
        (CLEAN.replace("yes", "xy"), "line 2: fixed 'xy'"),
        (CLEAN.replace("direction,1,01", "direction,,01"), "line 8: from"),
        (CLEAN.replace("1,,,no", "1;5.5;6.5"), "line 4: this row is all in one cell"),
        (CLEAN.replace("1,,,no", "01,1,2"), "line 4: point 01 is given twice"),
        (CLEAN.replace("Zürich,26", '"Zürich,26'), "line 2: .*not closed"),
        (CLEAN.replace("distance", "height"), "line 9: height has no to"),
        ("B,5.5,6.5,yes\n" + CLEAN, "line 1: this row of data stands above the header"),
        ("A,1,2\nB,3,4", "line 1: no header"),
        ("# nothing\n\n", "no table"),
        ("id,east\n" + "x" * 100_001, "line 2: .*100,000 characters"),
    ],
    ids=lambda text: text[-25:],
)
def test_bad_input_names_the_line_and_the_cause(read, text, cause):
    with pytest.raises(gj.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        POINTS + "#7,5.5,6.5,yes",
        "B,5.5\n" + POINTS,
        "distance,A,B\n" + OBSERVATIONS,
        f"{POINTS}\nB;5;6\n{OBSERVATIONS}",
    ],
)
def test_a_row_that_could_be_data_is_not_passed_over_silently(read, text):
    assert "could be data" in read(text).warnings[0]


SHEETS = {
    "points": [["Dam"], [], ["ID", "East", "North", "Fixed"], ["Zürich", 2600000.25, "1'200'000.5", True]]
    + [[1, 2600100.125, 1200300.75, "yes"], [1.0]],
    "sights": [line.split(",") for line in OBSERVATIONS.splitlines()[:3]]
    + [["distance", None, "01", 1672.78, "2,5 mm + 2 ppm"]],
}


def tidy(book):
    book["points"]["A5"].number_format = "00"
    book["sights"].merge_cells("B2:B4")


def repacked(data, change):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, change(name, source.read(name)))
    return stream.getvalue()


def test_a_workbook_gives_the_clean_network(read, workbook):
    book = read(workbook(tidy, **SHEETS, about=[["Measured in May"]]))
    assert first_difference(read(CLEAN), book) is None
    assert book.place_of(2).endswith("sheet sights, line 4")
    assert len(book.warnings) == 1 and "sheet about" in book.warnings[0]


@pytest.mark.parametrize(
    ("cell", "cause"), [(datetime.date(2024, 5, 12), "date"), ("=1+1", "no stored value"), ("#REF!", "the error #REF!")]
)
@pytest.mark.parametrize("column", [0, 1])
def test_workbook_cells_without_a_value(read, workbook, cell, cause, column):
    row = ["A", 1.5]
    row[column] = cell
    with pytest.raises(gj.InputError, match=f"sheet p, line 2: .*{cause}"):
        read(workbook(p=[["id", "height"], row]))


def test_a_formula_gives_its_stored_value(read, workbook):
    data = workbook(p=[["id", "height"], ["A", "=1+1"]])
    calculated = repacked(data, lambda name, part: re.sub(rb"<v ?/>|<v></v>", b"<v>2</v>", part))
    assert read(calculated).points.coordinates[0, 2] == 2


def test_workbook_limits(read, workbook, monkeypatch):
    data = workbook(tidy, **SHEETS)
    doctype = '<!DOCTYPE a [<!ENTITY e "text">]>'
    for encoding in ("utf-8", "utf-16"):
        with pytest.raises(gj.InputError, match="entities are not expanded"):
            read(
                repacked(
                    data,
                    lambda name, part, e=encoding: (doctype + part.decode()).encode(e) if "sheet2" in name else part,
                )
            )
    with pytest.raises(gj.InputError, match="damaged"):
        read(data[:-100])
    monkeypatch.setattr(workbook_module, "MOST_CELLS", 10)
    with pytest.raises(gj.InputError, match="over 10 cells"):
        read(data)
    monkeypatch.setattr(workbook_module, "LARGEST_UNPACKED", 1000)
    with pytest.raises(gj.InputError, match="unpacked"):
        read(data)


PIECES = [
    *",;\t\n\"'#[]-+. 0",
    "",
    "nan",
    "1e400",
    "1e90",
    "-1",
    "0",
    "1,234",
    "²",
    "ü",
    "\0",
    "yes",
    "ppm",
    "mm",
    "gon",
    "[1 2]",
]


def mutated(text, chance):
    cells = re.split("([,\n])", text)
    for _ in range(chance.randint(1, 3)):
        at, piece = chance.randrange(len(cells)), chance.choice(chance.choice([PIECES, cells]))
        cells[at] = chance.choice([piece, cells[at] + piece, piece + cells[at], cells[at][:-1], ""])
    return "".join(cells)


@settings(max_examples=400)
@given(seed=st.integers(0, 2**32), text=st.sampled_from([CLEAN, GERMAN, STORED, STORED]))
def test_a_mutated_table_gives_a_network_or_our_own_error(read, seed, text):
    try:
        snapshot = read(mutated(text, random.Random(seed)))
    except gj.InputError as error:
        assert "/a" in str(error)
    else:
        assert not (snapshot.rows.sigma < 0).any()


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32))
def test_a_mutated_workbook_gives_a_network_or_our_own_error(read, workbook, seed):
    chance = random.Random(seed)

    def change(name, part):
        at = chance.randrange(len(part))
        return part[:at] + chance.choice([b"", b"9", b"<", b"A"]) + part[at + 1 :] if chance.random() < 0.15 else part

    try:
        snapshot = read(repacked(workbook(tidy, **SHEETS), change))
    except gj.InputError as error:
        assert "/a" in str(error)
    else:
        assert snapshot.row_count <= 3


@pytest.mark.parametrize("row", ["distance,A,B,869,40,0.007,,", "distance,A,B,869,40,7 mm"])
def test_a_decimal_comma_that_moves_cells_into_blank_columns(read, row):
    assert "split a number in line 2" in read(f"type,from,to,value,sigma,set,group\n{row}").warnings[0]
