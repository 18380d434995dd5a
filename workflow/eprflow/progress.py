"""Progress as whole log lines, which stay readable when several jobs share a terminal or a file."""

import logging
import time

from tqdm import tqdm

log = logging.getLogger("eprflow")


class Progress:
    def __init__(self, label: str, total: float, done: float = 0, every: float = 20.0) -> None:
        self.label, self.total, self.initial, self.every = label, total, done, every
        self.started = self.shown = time.monotonic()

    def update(self, done: float, note: str = "") -> None:
        now = time.monotonic()
        if now - self.shown >= self.every:
            self.shown = now
            form = "{desc} {percentage:3.0f}% |{bar:20}| {elapsed} spent, {remaining} left{postfix}"
            elapsed = now - self.started
            log.info(
                tqdm.format_meter(
                    done, self.total, elapsed, prefix=self.label, bar_format=form, postfix=note, initial=self.initial
                )
            )
