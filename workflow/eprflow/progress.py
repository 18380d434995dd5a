"""Reporting how far a stage has come, in its log or with a bar."""

import contextlib
import dataclasses
import functools
import logging
import textwrap
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

log = logging.getLogger("eprflow")

NOTICE = logging.INFO + 5  # the level of the messages that the console passes on
DONE, NOTED, FAILED = "Done: ", "Note: ", "Failed: "  # the console looks for these at the start of a log's lines
BAR = "{desc} {percentage:3.0f}% |{bar:20}| {elapsed} spent, {remaining} left{postfix}"


@dataclasses.dataclass(frozen=True)
class Audience:
    bars: list[tqdm] | None = None  # those opened so far, if bars are wanted
    listener: Callable[[float], None] | None = None  # it hears the share of the whole job that is done
    span: tuple[float, float] = (0.0, 1.0)  # the part of the job that the current stage makes up


_audience: ContextVar[Audience] = ContextVar("audience", default=Audience())  # noqa: B039 (it is frozen)


@contextlib.contextmanager
def _with(**changes: Any) -> Iterator[None]:
    token = _audience.set(dataclasses.replace(_audience.get(), **changes))
    try:
        yield
    finally:
        _audience.reset(token)


class MarkingNotices(logging.Formatter):
    """Starts each line of a notice with `NOTED`, so that the console can find it in a job's log."""

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        return textwrap.indent(text, NOTED) if record.levelno == NOTICE else text


def report_to_the_log() -> None:
    """Log each new percent of the whole job that is done."""

    @functools.cache
    def report(percent: int) -> None:
        log.debug("%s%d%%", DONE, percent)

    _audience.set(Audience(listener=lambda share: report(int(100 * share))))


def part(start: float, end: float) -> contextlib.AbstractContextManager[None]:
    """Count what runs in this context as the part of the enclosing work from the share `start` to `end`."""
    low, high = _audience.get().span
    return _with(span=(low + start * (high - low), low + end * (high - low)))


@contextlib.contextmanager
def bars(wanted: bool) -> Iterator[None]:
    """Let each stage that runs in this context draw a bar."""
    opened: list[tqdm] = []
    try:
        with _with(bars=opened if wanted else None):
            yield
    finally:
        for bar in opened:
            bar.close()


class Progress:
    """The progress of one stage, out of `total`. It logs a line with its `note` every so many seconds."""

    def __init__(self, label: str, total: float, done: float = 0, every: float = 20.0) -> None:
        self.label, self.total, self.initial, self.every = label, total, done, every
        self.started = self.shown = time.monotonic()
        self.audience, self.bar = _audience.get(), None
        if (opened := self.audience.bars) is not None:
            for earlier in opened:
                earlier.close()
            stage = label.split()[0]  # the rest is a path, of a temporary folder here
            self.bar = tqdm(desc=stage, total=total, initial=done, bar_format=BAR)
            opened.append(self.bar)

    def update(self, done: float, note: str = "") -> None:
        done = min(done, self.total)
        if self.audience.listener:
            low, high = self.audience.span
            self.audience.listener(low + (high - low) * done / self.total)
        if self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(done - self.bar.n)
        now = time.monotonic()
        if now - self.shown >= self.every:
            self.shown, elapsed = now, now - self.started
            layout = {"prefix": self.label, "bar_format": BAR, "postfix": note, "initial": self.initial}
            log.info(tqdm.format_meter(done, self.total, elapsed, **layout))
