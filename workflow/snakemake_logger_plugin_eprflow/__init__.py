"""Snakemake imports this before it parses its arguments, which lets `--resources gpu=1 all` work as typed.

As a logger, chosen with `--logger eprflow`, it prints only progress, warnings and errors.
"""

import importlib
import logging
import sys

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent


def _prepare() -> None:
    """Leave no trace of the installed eprflow, since a checkout's Snakefile loads its own copy."""
    loaded = set(sys.modules)
    importlib.import_module("eprflow.launcher").prepare()
    if "eprflow" not in loaded:
        for name in [name for name in sys.modules if name.partition(".")[0] == "eprflow"]:
            del sys.modules[name]


_prepare()


class LogHandler(LogHandlerBase):
    writes_to_stream = True
    writes_to_file = False
    has_filter = True
    has_formatter = False
    needs_rulegraph = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING or getattr(record, "event", None) == LogEvent.PROGRESS:
            print(self.format(record), file=sys.stderr, flush=True)
