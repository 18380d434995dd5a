"""How far a stage has come: as lines in its log, as a bar, or told to whoever watches the whole run."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

log = logging.getLogger("eprflow")

NOTICE = logging.INFO + 5  # the level of what even a calm console passes on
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


def report_to(listener: Callable[[float], None]) -> None:
    _audience.set(Audience(listener=listener))


def part(start: float, end: float) -> contextlib.AbstractContextManager[None]:
    """What runs within it takes the enclosing work from the share `start` to `end`."""
    low, high = _audience.get().span
    return _with(span=(low + start * (high - low), low + end * (high - low)))


@contextlib.contextmanager
def bars(wanted: bool) -> Iterator[None]:
    """Stages within it draw a bar each."""
    opened: list[tqdm] = []
    try:
        with _with(bars=opened if wanted else None):
            yield
    finally:
        for bar in opened:
            bar.close()


class Progress:
    """Its log lines are whole ones, which stay readable when several jobs share a terminal or a file."""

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
            look = {"prefix": self.label, "bar_format": BAR, "postfix": note, "initial": self.initial}
            log.info(tqdm.format_meter(done, self.total, elapsed, **look))
