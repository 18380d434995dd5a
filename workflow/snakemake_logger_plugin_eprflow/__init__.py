"""The console of eprflow's workflow, which its default profile chooses. Snakemake's own account goes to its log.

Snakemake imports its plugins before it parses its arguments, which also lets `--resources gpu=1 all` work as typed.
"""

import logging
import sys
from pathlib import Path
from typing import Any

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent

from eprflow import launcher

launcher.prepare()


def _label(record: Any) -> str:
    """Name a job, as in `simulate mips/N4096_phi0.5`."""
    stage = record.rule_name.strip("_").removesuffix("_case").removesuffix("_model").replace("_", " ")
    return f"{stage} {'/'.join(map(str, record.wildcards.values()))}".strip()


class LogHandler(LogHandlerBase):
    """Shows progress, warnings, the causes of failures and the verdicts."""

    writes_to_file = False
    has_filter = True
    has_formatter = False
    needs_rulegraph = True  # it says which results the user asked for

    def __post_init__(self) -> None:
        # Every workflow imports this package, so the console is imported only for one that chooses it.
        from eprflow.console import display, watching

        launcher.refuse_huge_configs()
        self.watching, self.clock, self.printable = watching, display.clock, display.printable
        stream = sys.stdout if self.common_settings.stdout else sys.stderr
        self.display = display.Display(stream, colours=not self.common_settings.nocolor)
        self.watch: watching.Watch | None = None
        self.has_started = self.is_up_to_date = False
        self.rules: set[str] = set()
        self.errors: list[str] = []  # held back, since the failure of a job may yet explain them

    @property
    def writes_to_stream(self) -> bool:
        """Snakemake keeps its own console if the user asks it for more, or for less."""
        wants = self.common_settings
        detail = wants.verbose or wants.printshellcmds or wants.debug_dag or wants.show_failed_logs
        return not (detail or wants.quiet or wants.dryrun)

    def emit(self, record: Any) -> None:
        event = getattr(record, "event", None)
        if self.common_settings.dryrun:
            return
        if event == LogEvent.WORKFLOW_STARTED:
            self.has_started = True
        elif event == LogEvent.RULEGRAPH:
            self.rules = {node["rule"] for node in record.rulegraph["nodes"]}
        elif event == LogEvent.RUN_INFO:
            self._begin(record.stats["total"])
        elif self.watch:
            self._follow(self.watch, event, record)
        elif record.getMessage().startswith("Nothing to be done"):
            self.is_up_to_date = True
            self._say("Nothing to be done: the results are up to date.")
        elif record.getMessage().startswith("Creating conda environment"):  # that takes minutes
            self._say(record.getMessage())
        elif record.levelno >= logging.WARNING or not (self.has_started or event):  # such as the answer to `--lint`
            self._say(self.format(record), "red" if record.levelno >= logging.ERROR else "")

    def _say(self, text: str, colour: str = "") -> None:
        if self.writes_to_stream:
            self.display.say(text.replace("\t", "    "), colour)

    def _begin(self, jobs: int) -> None:
        self.watch = self.watching.Watch(jobs, self.display, shows_progress=self.writes_to_stream)
        self._say(f"Running {jobs} {'job' if jobs == 1 else 'jobs'}. Add --verbose for Snakemake's own account.")

    def _follow(self, watch: Any, event: LogEvent | None, record: Any) -> None:
        if event == LogEvent.JOB_INFO:
            watch.started(record.jobid, self.watching.Task(_label(record), next(map(Path, record.log), None)))
        elif event == LogEvent.JOB_FINISHED:
            watch.ended(record.job_id)
        elif event == LogEvent.PROGRESS:  # a user's checkpoint rule can add jobs
            watch.done, watch.total = record.done, record.total
        elif event in (LogEvent.JOB_ERROR, LogEvent.GROUP_ERROR):
            for job in record.job_error_info if event == LogEvent.GROUP_ERROR else [vars(record)]:
                watch.failed(job["jobid"], "\n".join([*self.errors[-1:], job["rule_msg"] or ""]))
            self.errors.clear()
        elif record.levelno >= logging.ERROR:
            self.errors.append(record.getMessage())
        elif record.levelno >= logging.WARNING and self.writes_to_stream:
            watch.say_once(record.getMessage())

    def _conclude(self) -> None:
        """Print the verdicts, the headline numbers and the page's path, as far as the run was asked for them."""
        from eprflow.config.jobs import CONCLUSIONS, PAGE

        files = [Path(name) for name in CONCLUSIONS if "gather" in self.rules]
        parts = [file.read_text(encoding="utf-8") for file in files if file.exists()]
        parts += [f"Open {Path(PAGE).absolute()}"] if "_page" in self.rules else []
        if parts:
            print(self.printable("\n".join(["", *parts])), flush=True)

    def close(self) -> None:
        watch, is_up_to_date = self.watch, self.is_up_to_date
        self.watch, self.is_up_to_date = None, False  # Python closes every handler once more when it exits
        if watch:
            watch.close()
            for text in () if watch.failures else self.errors:
                self._say(text, "red")
            is_up_to_date = watch.done >= watch.total and not self.errors
            stopped = "The run stopped, and the same command resumes it. Snakemake's own log is in .snakemake/log."
            self._say(f"Done in {self.clock(watch.spent)}." if is_up_to_date else stopped)
        if is_up_to_date:
            self._conclude()
        super().close()
