"""Files are written whatever becomes of standard output, and never over an input."""

import copy
import json
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import geojax as gj
from geojax.cli.main import main

LOOP = """id,height,fixed
A,100,yes

type,from,to,value,sigma
height_difference,A,B,1.204,2 mm
height_difference,B,C,0.811,2 mm
height_difference,C,A,-2.013,2 mm
"""
SQUARE = "id,east,north\nA,0,0\nB,100,0\nC,100,100\nD,0,100.01\n"
COMMANDS = {
    "fit": "fit loop.csv",
    "design": "design loop.csv",
    "simulate": "simulate loop.csv --trials 10",
    "compare": "compare loop.csv copy.csv",
    "transform": "transform square.csv square.csv --sigma 5mm",
    "collocate": "collocate values.csv --length 2 --signal-sigma 1 --sigma 0.1",
}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs signals, links or /dev/full")


@pytest.fixture(autouse=True)
def job(tmp_path, monkeypatch):
    (tmp_path / "job").mkdir()
    monkeypatch.chdir(tmp_path / "job")
    values = "t,value\n0,1\n1,2\n2,2.5\n3,2\n"
    for name, text in {"loop": LOOP, "copy": LOOP, "square": SQUARE, "values": values}.items():
        Path(f"{name}.csv").write_text(text)
    return tmp_path / "job"


def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return writer


def run_into(descriptor, command, monkeypatch, stream=1):
    """The exit code of a command whose standard output, or error, is this descriptor."""
    before = os.dup(stream)
    os.dup2(descriptor, stream)
    os.close(descriptor)
    try:
        with monkeypatch.context() as patch, open(stream, "w", closefd=False) as text:
            patch.setattr(sys, {1: "stdout", 2: "stderr"}[stream], text)
            return main(command.split())
    finally:
        os.dup2(before, stream)
        os.close(before)


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_a_closed_pipe_costs_no_file(command, monkeypatch):
    assert run_into(closed_pipe(), f"{command} --json - --html out.html", monkeypatch) == 0
    assert "</html>" in Path("out.html").read_text("utf-8")


def test_files_come_before_standard_output(monkeypatch, capfd):
    assert run_into(closed_pipe(), "fit loop.csv --csv - --json out.json", monkeypatch) == 0
    assert gj.load_result("out.json").sigma0 == pytest.approx(3**-0.5)
    assert not capfd.readouterr().err


@on_linux
@pytest.mark.parametrize(
    "command", ["fit loop.csv --json out.csv", "fit loop.csv --csv - --json out.csv", "convert loop.csv -o out.csv"]
)
def test_a_full_standard_output_is_one_line_and_costs_no_file(command, monkeypatch, capfd):
    assert run_into(os.open("/dev/full", os.O_WRONLY), command, monkeypatch) == 2
    assert capfd.readouterr().err == "error: standard output cannot be written (No space left on device)\n"
    assert Path("out.csv").exists()


@on_linux
@pytest.mark.parametrize(("line", "cause"), [("--help >/dev/full", "cannot be written"), ("loop.csv >&-", "is closed")])
def test_the_process_ends_without_a_traceback(line, cause):
    command = f'unset PYTHONUNBUFFERED; "{sys.executable}" -m geojax fit {line}'
    run = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert run.returncode == 2 and run.stderr.count("\n") == 1 and f"standard output {cause}" in run.stderr


def test_a_closed_standard_error_changes_nothing(monkeypatch, capfd):
    assert run_into(closed_pipe(), "fit loop.csv copy.csv", monkeypatch, stream=2) == 0
    assert "read only once" in " ".join(capfd.readouterr().out.split())
    assert run_into(closed_pipe(), "fit missing.csv", monkeypatch, stream=2) == 2


@on_linux
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_in_mid_write_leaves_the_old_file_and_no_draft(name, job):
    script = f"""
import os, signal
from geojax.formats.output import write_whole
signal.signal(signal.{name}, signal.SIG_DFL)
os.fsync = lambda descriptor: signal.raise_signal(signal.{name})
write_whole("copy.csv", "new")
"""
    before = sorted(os.listdir())
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (-getattr(signal, name), "")
    assert sorted(os.listdir()) == before and Path("copy.csv").read_text() == LOOP


def refuses(save, path):
    before = Path(path).read_bytes()
    with pytest.raises(gj.InputError, match="overwrite the input"):
        save(path)
    return Path(path).read_bytes() == before


JOBS = {
    "write": lambda net: lambda path: gj.write(copy.deepcopy(net), path),
    "adjust": lambda net: gj.adjust(net).save,
    "pickled": lambda net: pickle.loads(pickle.dumps(gj.adjust(net))).save,
    "design": lambda net: gj.design(net).save,
    "derive": lambda net: gj.derive(gj.adjust(net), gj.height_difference, "B", "C").save,
    "simulate": lambda net: gj.simulate(net, gj.DataSnooping(), sizes=[3, 5, 7], trials=10).save,
    "compare": lambda net: gj.compare(net, net).save,
}


@pytest.mark.parametrize("saver", JOBS.values(), ids=JOBS)
def test_an_input_is_guarded_from_any_working_folder(saver, job):
    net = gj.read("loop.csv", "copy.csv")
    os.chdir("..")
    save = saver(net)
    assert refuses(save, job / "loop.csv") and refuses(save, "job/copy.csv")
    for _ in range(2):
        save("loop.csv")  # the same name, but another file
    job.rename("renamed")
    assert refuses(save, "renamed/loop.csv")


@on_linux
def test_an_input_is_guarded_under_its_other_names(job):
    Path("soft.csv").symlink_to("loop.csv")
    result = gj.adjust(gj.read("soft.csv"))
    os.chdir("..")
    Path("hard.csv").hardlink_to(job / "loop.csv")
    Path("folder").symlink_to(job)
    assert all(refuses(result.save, name) for name in ("hard.csv", "folder/soft.csv", "job/loop.csv"))
    assert [type(name) for name in result.to_dict()["files"]] == [str]


def test_a_loaded_result_guards_the_inputs_around_it(job):
    Path("out").mkdir()
    gj.adjust(gj.read("loop.csv")).save("out/result.json")
    os.chdir("..")
    loaded = gj.load_result("job/out/result.json")
    assert refuses(loaded.save, job / "loop.csv")
    loaded.save("job/out/result.json")
    assert json.loads((job / "out/result.json").read_text())["files"] == ["loop.csv"]


def test_what_is_made_from_a_loaded_result_does_not_replace_it():
    gj.adjust(gj.demo_network()).save("result.json")
    loaded = gj.load_result("result.json")
    assert refuses(gj.transform(loaded, loaded, sigma=0.005).save, "result.json")


def test_a_command_guards_what_its_models_import(capfd, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("models.py").write_text("import guarded_neighbour\n")
    Path("guarded_neighbour.py").write_text("FACTOR = 1\n")
    for name in ("models.py", "guarded_neighbour.py"):
        assert main(["fit", "loop.csv", "--models", "models.py", "--csv", "first.csv", "--json", name]) == 2
        assert "overwrite the input" in capfd.readouterr().err
    assert Path("guarded_neighbour.py").read_text() == "FACTOR = 1\n" and not Path("first.csv").exists()
