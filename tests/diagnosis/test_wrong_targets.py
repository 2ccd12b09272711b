"""A simulated traverse's field file, with the id of one sight changed."""

from pathlib import Path

import pytest

import geojax as gj

EXAMPLES = Path(__file__).parents[2] / "examples"
CONTROL = EXAMPLES / "traverse-control.csv"


@pytest.fixture
def adjusted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(numbers, name, control=CONTROL):
        lines = (EXAMPLES / "traverse-simulated.gsi").read_text().splitlines()
        for number in numbers:
            lines[number - 1] = lines[number - 1][:8] + name.rjust(16, "0") + lines[number - 1][24:]
        Path("job.gsi").write_text("\n".join(lines))
        return gj.adjust(gj.read("job.gsi", ignore=[18], control=control), max_iterations=40)

    return run


@pytest.mark.long
def test_a_side_shots_id_that_is_used_twice_is_named_with_both_lines(adjusted):
    [hint] = [text for text in adjusted([28], "101").warnings if text.startswith("Hint")]
    for words in ("'101' probably names two points", "from T3 (job.gsi, line 28)", "from T1 (job.gsi, line 13)"):
        assert words in hint
    assert adjusted([28], "101b")._document().passed
    with pytest.raises(gj.NoSolutionError, match="'CP2' probably names two points.*lines 24, 25"):
        adjusted([24, 25], "CP2", control=None)


def test_a_wrong_target_is_not_blamed_on_the_control(adjusted):
    verdict = adjusted([23, 26], "T1")._document().verdict
    assert "'T1' is probably a typing slip for 'T4' in the sight from T3 (job.gsi, lines 23, 26)" in verdict
    assert "Check the control first" not in verdict
