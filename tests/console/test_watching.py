"""The console, without Snakemake."""

import io

import pytest

from eprflow import progress
from eprflow.console.display import Display, Overview, Running
from eprflow.console.watching import Task, Watch


def test_plain_lines_are_sparse_and_hold_no_control_characters():
    lines = Display(stream := io.StringIO())
    for second in range(3600):
        lines.show(Overview(3, 9, second, [Running("train \x1b[2J", second, "50%")]))
    said = stream.getvalue().splitlines()
    assert 10 < len(said) < 20 and said[0] == "3 of 9 jobs done, 0:30 spent; running train ?[2J 50%"


def test_a_warning_and_a_cause_are_said_once_and_a_silent_death_is_explained(tmp_path):
    watch = Watch(3, Display(stream := io.StringIO()))
    for key in "abc":
        cause = "" if key == "c" else f"{progress.FAILED}no such column\n"
        (log := tmp_path / f"{key}.log").write_text(f"{progress.NOTED}rows were dropped\n{cause}")
        watch.started(key, Task(key, log))
        for _ in range(2):
            watch.failed(key, "Command died with <Signals.SIGKILL: 9>.")
    watch.close()
    said = stream.getvalue()
    assert [said.count(text) for text in ("dropped", "no such column", "Failed", "lack of memory")] == [1, 1, 3, 1]
    assert str(tmp_path / "b.log") in said


def test_the_parts_of_a_job_add_up_to_one_share():
    heard = []
    with progress._with(listener=heard.append), progress.part(0.5, 1), progress.part(0, 0.5):
        progress.Progress("stage", 10).update(4)
    assert heard == [pytest.approx(0.6)]
