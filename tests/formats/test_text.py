import pytest

from geojax import InputError
from geojax.formats import text
from geojax.formats.text import decoded, file_bytes

SAMPLE = "id,east\nZürich,12°\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unicode_needs_no_guess(encoding, mark, end):
    assert decoded((mark + SAMPLE.replace("\n", end)).encode(encoding), "f") == (SAMPLE, None)


@pytest.mark.parametrize(
    ("sample", "encoding"),
    [
        (SAMPLE, "cp1252"),
        (SAMPLE, "cp850"),
        (SAMPLE, "mac-roman"),
        ("Plzeň,Šťáhlavy,Žďár", "cp1250"),
        ("Plzeň,Šťáhlavy,Žďár", "iso8859-2"),
        ("id\nПулково", "cp1251"),
    ],
)
def test_a_code_page_is_guessed_aloud(sample, encoding):
    found, warning = decoded(sample.encode(encoding), "f")
    assert found == sample and "not UTF-8" in warning


def test_accents_are_composed():
    assert decoded("Zu\u0308rich".encode(), "f")[0] == "Z\xfcrich"


@pytest.mark.parametrize("data", [b"a\n\x1b[31m", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", b"\xef\xbb\xbfa\n\xfc"])
def test_binary_data_is_refused_by_line(data):
    with pytest.raises(InputError, match="f, line 2"):
        decoded(data, "f")


def test_files_that_cannot_be_read(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LARGEST_FILE", 10)
    (tmp_path / "empty").touch()
    (tmp_path / "large").write_bytes(b"x" * 11)
    (tmp_path / "full").write_bytes(b"x" * 10)
    assert file_bytes(tmp_path / "full") == b"x" * 10
    for name, cause in {"none": "no such file", "": "folder", "empty": "is empty", "large": "limit"}.items():
        with pytest.raises(InputError, match=cause):
            file_bytes(tmp_path / name)


def test_joined_files_spell_an_id_alike():
    found, warning = decoded(SAMPLE.encode() + 3 * SAMPLE.encode("cp1252"), "f")
    assert found == SAMPLE * 4 and "mixed" in warning
