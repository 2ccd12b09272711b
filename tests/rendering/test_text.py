import subprocess
import sys

import numpy as np
from hypothesis import given, settings, strategies as st

from geojax.rendering.document import Column, Document, Facts, Histogram, Notes, Section, Table
from geojax.rendering.text import as_text, cells, printable
from tests.rendering.documents import document_of, hostile


def test_a_report_reads_as_written_by_hand():
    columns = [
        Column("Point", ["東京", "e\u0301", None]),
        Column("Blank", [None, np.nan, None], 2),
        Column("Empty", ["", None, np.nan]),
        Column("v", [-1e-9, None, -12.3456], np.array([2, 2, 3]), "µm"),
    ]
    sections = [
        Section("Drawn", [Histogram("w", np.zeros(3)), Table([]), Table([Column("a", [], 1)]), Notes([])]),
        Section("Facts", [Facts([("dof", "3"), ("sigma0", "1.02")]), Table(columns, np.array([True, False, False]))]),
    ]
    assert as_text(Document("Title", "Good.", sections)).split("\n") == [
        *("Title", "=====", "", "Good.", "", "Facts", "-----", "dof     3", "sigma0  1.02", ""),
        "  Point   v [µm]",
        "* 東京      0.00",
        "  e\u0301",
        "         -12.346",
        "",
    ]


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.floats(-9e14, 9e14) | st.integers(-9999, 9999).map(lambda n: n / 1000), st.integers(0, 9)))
)
def test_numbers_are_rounded_as_python_rounds_them(entries):
    column = Column("x", [value for value, _ in entries], np.array([digits for _, digits in entries]))
    assert cells(column) == [f"{value:z.{digits}f}" for value, digits in entries]


def test_extreme_numbers_stay_short():
    assert cells(Column("x", [np.inf, -np.inf, np.nan, -1e300], 4)) == ["inf", "-inf", "", "-1.000e+300"]


def test_prose_is_wrapped_and_keeps_its_words():
    text = as_text(document_of("word " * 99, Notes(["word " * 99]), Facts([("label", "word " * 99)])))
    assert 100 < max(map(len, text.splitlines())) <= 110
    assert text.count("word") == 297


def test_control_codes_become_visible():
    assert printable("Zürich\x1b[2J\r\n\x9b\u202e\u2066") == r"Zürich\x1b[2J\r\n\x9b\u202e\u2066"
    assert all(line.isprintable() for line in as_text(hostile()).split("\n"))


@given(st.text())
def test_any_text_keeps_to_its_own_row(text):
    lines = as_text(document_of(Table([Column("id", [text, "b"]), Column("n", [1, 2], 0)]))).splitlines()
    assert [line[-1] for line in lines[-3:]] == ["n", "1", "2"]


def test_importing_the_renderers_is_light():
    code = (
        "import sys, geojax.rendering.page, geojax.rendering.figure; print({'matplotlib', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
