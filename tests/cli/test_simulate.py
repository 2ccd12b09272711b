import json
import signal
from pathlib import Path

import pytest

import geojax as gj
from geojax.cli.main import main
from geojax.simulation import running

FILES = [str(Path(__file__).parents[2] / "examples" / f"point900-{name}.csv") for name in ("points", "observations")]
SIZES = ",".join(map(str, range(1, 13)))  # as many as the search of --power tries, so that both share their code


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.long
def test_the_command_equals_the_python_route(capsys):
    outputs = ["--json", "s.json", "--html", "s.html", "--plot", "s.svg"]
    options = ["--sizes", SIZES, "--trials", "3e2", "--seed", "2", "--false-alarm", "0.05", "--power", "0.7"]
    assert main(["simulate", *FILES, *options, *outputs]) == 0
    net = gj.read(*FILES)
    procedure = gj.DataSnooping(gj.critical_value(net, 0.05, seed=2))
    smallest = gj.smallest_errors(net, procedure, power=0.7, trials=300, seed=2)
    expected = gj.simulate(net, procedure, sizes=range(1, 13), trials=300, seed=2).to_dict()
    assert json.loads(Path("s.json").read_text()) == expected | {"smallest_errors": smallest.to_dict()}
    report = capsys.readouterr().out
    assert "The weakest observations" in report and "Smallest errors for a power of 0.7" in report
    assert "Power curves" in Path("s.html").read_text() and "<svg" in Path("s.svg").read_text()


def test_procedures_are_compared(capfd):
    assert main(["simulate", *FILES, "--procedure", "global:0.9", "--procedure", "global", "--json", "-"]) == 0
    loose, strict = json.loads(capfd.readouterr().out)["studies"]
    assert [loose["false_alarm"], strict["false_alarm"]] == pytest.approx([0.1, 0.05], abs=0.01)
    assert main(["simulate", *FILES, "--procedure", "global:0.9", "--procedure", "global"]) == 0
    assert "side by side" in capfd.readouterr().out


def test_ctrl_c_reports_the_finished_trials(capsys, monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
    call = running._Runner.__call__

    def with_ctrl_c(runner, start, stop, block):
        if start <= 3000 < stop:
            signal.raise_signal(signal.SIGINT)
        return call(runner, start, stop, block)

    monkeypatch.setattr(running._Runner, "__call__", with_ctrl_c)
    assert main(["simulate", *FILES, "--procedure", "global", "--trials", "100000", "--json", "s.json"]) == 130
    output = capsys.readouterr()
    assert "The weakest observations" in output.out and "Interrupted" in output.err
    assert 0 < json.loads(Path("s.json").read_text())["trials"] < 100_000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--procedure", "baarda"], "global, nmax"),
        (["--procedure", "biber:x"], "must be a number"),
        (["--procedure", "biber:3", "--limit", "4"], "its own limit"),
        (["--procedure", "biber", "--estimated-variance"], "belongs to"),
        (["--procedure", "mse", "--false-alarm", "0.1"], "not mse"),
        (["--contamination", "5", "3"], "share from 0 to 1"),
        (["--power", "80"], "probability"),
        (["--plot", "curves.jpg"], "png"),
        (["--json", FILES[0]], "input"),
    ],
)
def test_bad_flags_are_refused(words, message, capsys):
    assert main(["simulate", *FILES, *words]) == 2
    assert message in capsys.readouterr().err
