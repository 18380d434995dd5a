"""Following a run's jobs through their logs, and telling the user what matters."""

import contextlib
import dataclasses
import threading
import time
from pathlib import Path

from eprflow.console.display import Display, Overview, Running
from eprflow.progress import DONE, FAILED, NOTED

TICK = 1.0  # seconds
QUOTED_LINES = 6  # of a failure that names no cause


def _last_lines(text: str) -> str:
    return "\n".join([line for line in text.splitlines() if line.strip()][-QUOTED_LINES:])


@dataclasses.dataclass
class Task:
    """A job that has started."""

    label: str
    log: Path | None
    started: float = dataclasses.field(default_factory=time.monotonic)
    written: str = ""  # all that its log has said so far
    bytes_read: int = 0
    share: str = ""

    def new_lines(self) -> list[str]:
        """Return the whole lines that the log has gained."""
        if self.log is None:
            return []
        with contextlib.suppress(OSError), self.log.open("rb") as file:
            file.seek(self.bytes_read)
            whole, end, _ = file.read().rpartition(b"\n")
            self.bytes_read += len(whole + end)
            self.written += (text := (whole + end).decode(errors="replace"))
            return text.splitlines()
        return []

    def cause_of_failure(self, reported: str) -> str:
        """`reported` is what Snakemake knows, which is little more than an exit status."""
        if f"\n{FAILED}" in self.written:
            return self.written.rpartition(f"\n{FAILED}")[2].strip()
        if "SIGKILL" in reported or "exit status 137" in reported:
            return "it was killed, most likely for lack of memory"
        return "\n".join(filter(None, [_last_lines(self.written), _last_lines(reported)])) or "it gave no reason"


class Watch:
    """The jobs of a run. With `shows_progress` false, it passes on only their notes and the causes of failures."""

    def __init__(self, total: int, display: Display, shows_progress: bool = True) -> None:
        self.total, self.display, self.began = total, display, time.monotonic()
        self.running: dict[int, Task] = {}
        self.done, self.failures = 0, 0
        self.said: set[str] = set()
        self.guard, self.closed = threading.RLock(), threading.Event()
        if shows_progress:
            threading.Thread(target=self._tick, daemon=True).start()

    @property
    def spent(self) -> float:
        return time.monotonic() - self.began

    def _tick(self) -> None:
        while not self.closed.wait(TICK):
            with self.guard:
                for task in self.running.values():
                    self._listen(task)
                jobs = [Running(t.label, time.monotonic() - t.started, t.share) for t in self.running.values()]
                if not self.closed.is_set():
                    self.display.show(Overview(self.done, self.total, self.spent, jobs))

    def _listen(self, task: Task) -> None:
        for line in task.new_lines():
            if line.startswith(DONE):
                task.share = line.removeprefix(DONE)
            elif line.startswith(NOTED):
                self.say_once(line.removeprefix(NOTED), "yellow")

    def say_once(self, text: str, colour: str = "") -> None:
        with self.guard:
            if text not in self.said:
                self.said.add(text)
                self.display.say(text, colour)

    def started(self, key: int, task: Task) -> None:
        with self.guard:
            self.running[key] = task

    def ended(self, key: int) -> None:
        with self.guard:
            self.done += 1
            if task := self.running.pop(key, None):
                self._listen(task)

    def failed(self, key: int, reported: str) -> None:
        with self.guard:
            if (task := self.running.pop(key, None)) is None:  # Snakemake reports a failure again at the end
                return
            self._listen(task)
            self.failures, cause = self.failures + 1, task.cause_of_failure(reported)
            where = f"\n  Its log: {task.log.absolute()}" if task.log else ""
            self.display.say(f"Failed: {task.label}: {'as above' if cause in self.said else cause}{where}", "red")
            self.said.add(cause)

    def close(self) -> None:
        with self.guard:
            self.closed.set()
            self.display.close()
