"""Following a run's jobs, and telling the user what matters."""

import threading
import time
from collections.abc import Hashable
from pathlib import Path

from eprflow.console import forecast, status
from eprflow.console.display import Display, Overview, Running
from eprflow.console.forecast import Task, Tasks

TICK = 1.0  # seconds
SETTLING = 15.0  # seconds of work before any forecast is given
QUOTED_LINES = 6  # of a failure that names no cause of its own


def _last_lines(text: str) -> str:
    return "\n".join([line for line in text.splitlines() if line.strip()][-QUOTED_LINES:])


def _cause(task: Task, reported: str) -> str:
    """`reported` is what the scheduler knows: little more than an exit status."""
    told = status.read(task.log) if task.log else None
    if told and told.cause:
        return told.cause
    if told and ("SIGKILL" in reported or "exit status 137" in reported):
        return "it was killed, most likely for lack of memory"
    log = Path(task.log or "")
    written = log.read_text(errors="replace") if log.is_file() else ""
    return "\n".join(filter(None, [_last_lines(written), _last_lines(reported)])) or "it gave no reason"


class Watch:
    """`slots` is how many jobs run at once; None on a cluster, whose queue nobody can forecast."""

    def __init__(self, tasks: Tasks, slots: int | None, display: Display) -> None:
        self.tasks, self.slots, self.display = tasks, slots, display
        self.said: set[str] = set()
        self.guard, self.closed = threading.RLock(), threading.Event()
        threading.Thread(target=self._tick, daemon=True).start()

    @property
    def failures(self) -> int:
        return sum(task.failed for task in self.tasks.values())

    @property
    def spent(self) -> float:
        return forecast.timed_seconds(self.tasks, time.monotonic())

    def _tick(self) -> None:
        while not self.closed.wait(TICK):
            with self.guard:
                if not self.closed.is_set():
                    self.display.show(self.overview())

    def overview(self) -> Overview:
        now, running = time.monotonic(), []
        for task in self.tasks.values():
            if task.started is not None and task.running:
                self._listen(task, now)
                running.append(Running(task.label, now - task.started, task.share))
        left = None
        if self.slots and self.spent > SETTLING and not self.failures:
            left = forecast.seconds_left(self.tasks, self.slots, now)
        done = sum(task.ended is not None and not task.failed for task in self.tasks.values())
        return Overview(done, len(self.tasks), self.spent, left, running)

    def _listen(self, task: Task, now: float) -> None:
        if told := task.log and status.read(task.log):
            if told.share is not None:
                task.report(now, told.share)
            for text in told.notices:
                self.say_once(text, "yellow")

    def say(self, text: str, colour: str = "") -> None:
        with self.guard:
            self.display.say(text, colour)

    def say_once(self, text: str, colour: str = "") -> None:
        if text not in self.said:
            self.said.add(text)
            self.say(text, colour)

    def started(self, key: Hashable, stranger: Task) -> None:
        """`stranger` stands in for a job that was not foreseen, as after a checkpoint rule of the user's."""
        with self.guard:
            task = self.tasks.setdefault(key, stranger)
            if task.log:
                status.forget(task.log)
            task.start(time.monotonic())

    def ended(self, key: Hashable) -> None:
        with self.guard:
            if task := self.tasks.get(key):
                task.ended = time.monotonic()
                self._listen(task, task.ended)
                for later in self.tasks.values():
                    later.cost = later.estimate() if later.started is None else later.cost

    def failed(self, key: Hashable, reported: str) -> None:
        with self.guard:
            if (task := self.tasks.get(key)) is None or task.failed:
                return
            self.ended(key)
            task.failed, cause = True, _cause(task, reported)
            explained = "as above" if cause in self.said else cause
            self.said.add(cause)
            where = f"\n  Its log: {Path(task.log).absolute()}" if task.log else ""
            self.say(f"Failed: {task.label}: {explained}{where}", "red")

    def close(self) -> None:
        with self.guard:
            self.closed.set()
            self.display.close()
