"""Snakemake imports this before it parses its arguments, which lets `--resources gpu=1 all` work as typed.

As a logger, chosen with `--logger eprflow`, it prints only progress, warnings and errors.
"""

import logging
import sys

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent

from eprflow import launcher

launcher.prepare()


class LogHandler(LogHandlerBase):
    writes_to_stream = True
    writes_to_file = False
    has_filter = True
    has_formatter = False
    needs_rulegraph = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING or getattr(record, "event", None) == LogEvent.PROGRESS:
            print(self.format(record), file=sys.stderr, flush=True)
