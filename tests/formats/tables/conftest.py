import io

import openpyxl
import pytest

import geojax as gj
from geojax.network.snapshot import snapshot_of
from geojax.observations.definition import DEFINED_TYPES


@pytest.fixture(autouse=True)
def only_this_test_s_types():
    others = DEFINED_TYPES[:]
    DEFINED_TYPES.clear()
    yield
    DEFINED_TYPES[:] = others


@pytest.fixture
def read(tmp_path):
    """The snapshot of files with these contents, which are called a, b, c."""

    def snapshot(*contents, **options):
        for name, content in zip("abc", contents, strict=False):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return snapshot_of(gj.read(*(tmp_path / name for name in "abc"[: len(contents)]), **options))

    return snapshot


@pytest.fixture
def workbook():
    """The bytes of a workbook with these rows by sheet, after `edit(book)`."""

    def build(edit=lambda book: None, **sheets):
        book, stream = openpyxl.Workbook(), io.BytesIO()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        edit(book)
        book.save(stream)
        return stream.getvalue()

    return build
