import contextlib
import errno
import io
import os

import pytest

from geojax import InputError
from geojax.formats.output import check_outputs, write_whole


def test_an_input_is_never_overwritten(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("data")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("in.csv", "./in.csv", "soft", "hard"):
        with pytest.raises(InputError, match="overwrite the input"):
            write_whole(f"{tmp_path}/{name}", "result", inputs=[source])
    assert source.read_text() == "data"


def test_a_failure_leaves_the_earlier_file_and_no_draft(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_whole(tmp_path / "out", "früher")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        write_whole(tmp_path / "out", "later")
    assert os.listdir(tmp_path) == ["out"] and (tmp_path / "out").read_bytes() == "früher".encode()


def test_a_link_and_the_permissions_stay(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_whole(tmp_path / "link", b"new")
    assert (tmp_path / "real").read_text() == "new" and (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_standard_output(capfd):
    write_whole("/dev/stdout", "a")
    write_whole("-", "b")
    assert capfd.readouterr().out == "ab"


@pytest.mark.parametrize(
    ("names", "cause"), [(["a", "./a"], "two outputs"), (["no/a"], "no folder"), (["."], "a folder")]
)
def test_outputs_are_checked_beforehand(tmp_path, names, cause):
    with pytest.raises(InputError, match=cause):
        check_outputs([None, "-", *(f"{tmp_path}/{name}" for name in names)])


def test_standard_output_may_be_collected_by_a_script():
    with contextlib.redirect_stdout(io.StringIO()) as collected:
        write_whole("-", "Zürich".encode())
    assert collected.getvalue() == "Zürich"
