"""The forecast, the display and the locks, without Snakemake."""

import io
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eprflow import progress
from eprflow.console import display, status
from eprflow.console.display import Overview, Running
from eprflow.console.forecast import Task, seconds_left
from eprflow.console.watching import Watch
from eprflow.provenance import locks


def task(cost, rule="rule", **options):
    return Task(rule, rule, lambda: cost, **options)


@given(st.lists(st.floats(1, 1000), min_size=1, max_size=12), st.integers(1, 4))
def test_a_forecast_lies_within_the_bounds_of_any_schedule(costs, slots):
    apart = {key: task(cost) for key, cost in enumerate(costs)}
    chained = {key: task(cost, after=[key - 1]) for key, cost in enumerate(costs)}
    least = max(sum(costs) / slots, max(costs))
    assert least - 1e-6 <= seconds_left(apart, slots, 0) <= sum(costs) / slots + max(costs)
    assert seconds_left(chained, slots, 0) == pytest.approx(sum(costs))


def test_a_forecast_learns_the_machines_pace_from_a_running_job_and_leaves_out_its_start():
    tasks = {key: task(1000) for key in "ab"}
    tasks["a"].start(0)
    tasks["a"].report(100, 0.5)  # it compiled, and resumed from a checkpoint
    tasks["a"].report(400, 0.55)
    assert seconds_left({"a": tasks["a"]}, 1, 400) == pytest.approx(2700)
    assert seconds_left(tasks, 1, 400) == pytest.approx(2700 + 3100, rel=0.01)


def test_an_overdue_job_is_never_said_to_be_done():
    late = task(10)
    late.start(0)
    assert seconds_left({"a": late}, 1, 1000) >= 100


def test_plain_lines_are_sparse_and_hold_no_control_characters():
    lines = display.on(stream := io.StringIO())
    for second in range(3600):
        lines.show(Overview(3, 9, second, 3600 - second, [Running("train \x1b[2J", second, 0.5)]))
    said = stream.getvalue().splitlines()
    assert 10 < len(said) < 20 and said[0] == "3 of 9 jobs done, 0:30 spent, about 60 min left; running train ?[2J"


def test_a_warning_and_a_cause_are_said_once_and_a_silent_death_is_explained(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    watch = Watch({key: task(1, key, log=f"{key}.log") for key in "abc"}, 1, display.on(stream := io.StringIO()))
    for key in "abc":
        watch.started(key, task(1))
        reporter = status.Reporter(f"{key}.log")
        reporter.tell("spots were dropped")
        if key != "c":
            reporter.fail("no such column")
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


def test_a_lock_is_removed_only_if_its_owner_is_provably_gone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    locks.LOCKS.mkdir(parents=True)
    (lock := locks.LOCKS / "0.output.lock").touch()
    assert not locks.remove_if_orphaned(), "it is not signed, as that of a cluster's run"
    lock.with_suffix(locks.SIGNATURE).write_text("another machine")
    assert not locks.remove_if_orphaned()
    locks.sign({lock})
    program = "from eprflow.provenance import locks; print(locks.hold(), flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline() == b"True\n" and not locks.remove_if_orphaned() and lock.exists()
        job.kill()
    assert locks.remove_if_orphaned() and not lock.exists()
