# The console: one display of progress, in place of Snakemake's own account, which goes to its log (docs/running.md).

import logging

from snakemake_interface_logger_plugins.common import LogEvent

from eprflow.console import display, watching
from eprflow.console.forecast import Task

SHOWN = {"shown": True}  # marks a message of ours that is no warning, but still belongs on the console
UNFORESEEN_SECONDS = 5  # for a rule of the user's own


def task_of(job):
    cost = EXPECTED.get(job.rule.name, light if job.rule.name in RECORDED_RULES else None)
    return Task(
        job.rule.name,
        label_of(job.rule.name, job.wildcards_dict),
        estimate=lambda: cost(job.wildcards).expected if cost else UNFORESEEN_SECONDS * bool(job.output),
        log=next(map(str, job.log), None),
        after=[workflow.dag.jobid(earlier) for earlier in workflow.dag.dependencies[job]],
        priority=workflow.dag.priority(job),
    )


def label_of(rule, wildcards):
    """As in `simulate mips/N4096_phi0.5`."""
    stage = rule.strip("_").removesuffix("_case").removesuffix("_model").replace("_", " ")
    return f"{stage} {'/'.join(map(str, wildcards.values()))}".strip()


class CalmConsole(logging.Handler):
    """Passes everything to Snakemake's `own` handler until a run starts, so that `--lint` and the like still speak."""

    def __init__(self, own):
        super().__init__()
        self.own, self.display, self.watch = own, None, None
        self.held = []  # errors, which the failure of a job may yet explain

    def emit(self, record):
        event = getattr(record, "event", None)
        if event == LogEvent.WORKFLOW_STARTED:
            self.display = display.on(self.own.stream, colours=not workflow.output_settings.nocolor)
        if self.display is None:
            self.own.handle(record)
        elif event == LogEvent.RUN_INFO:
            self.begin()
        elif self.watch:
            self.follow(event, record)
        elif record.levelno >= logging.WARNING or getattr(record, "shown", False):
            self.display.say(record.getMessage(), "red" if record.levelno >= logging.ERROR else "")
        elif record.getMessage().startswith("Nothing to be done"):
            self.display.say("Nothing to be done: the results are up to date.")
            self.conclude()

    def begin(self):
        tasks = {workflow.dag.jobid(job): task_of(job) for job in workflow.dag.needrun_jobs()}
        self.watch = watching.Watch(tasks, workflow.cores if LOCAL else None, self.display)
        self.watch.say(f"Running {len(tasks)} job{'s' * (len(tasks) > 1)}. Add --verbose for Snakemake's own account.")

    def follow(self, event, record):
        if event == LogEvent.JOB_INFO:
            label = label_of(record.rule_name, record.wildcards)
            log = next(iter(record.log), None)
            self.watch.started(record.jobid, Task(record.rule_name, label, lambda: UNFORESEEN_SECONDS, log))
        elif event == LogEvent.JOB_FINISHED:
            self.watch.ended(record.job_id)
        elif event == LogEvent.JOB_ERROR:
            self.fail([vars(record)])
        elif event == LogEvent.GROUP_ERROR:
            self.fail(record.job_error_info)
        elif record.levelno >= logging.ERROR:
            self.held.append(record.getMessage())
        elif record.levelno >= logging.WARNING or getattr(record, "shown", False):
            self.watch.say_once(record.getMessage())

    def fail(self, jobs):
        for job in jobs:
            self.watch.failed(job["jobid"], "\n".join([*self.held[-1:], job["rule_msg"] or ""]))
        self.held.clear()

    def conclude(self):
        if self.watch:
            self.watch.close()
            self.display.say(f"Done in {display.clock(self.watch.spent)}.")
        if text := conclusion():
            print(f"\n{display.printable(text)}", flush=True)
        self.watch = None

    def close(self):
        if watch := self.watch:
            self.watch = None
            watch.close()
            for text in () if watch.failures else self.held:
                self.display.say(text, "red")
            logs = ", ".join(workflow.logger_manager.get_logfile())
            self.display.say(f"The run stopped, and the same command resumes it. Snakemake's own log: {logs}")
        super().close()


def calm_console():
    """None if the user asks for more, for less, or for another logger."""
    asked = workflow.output_settings
    if asked.verbose or asked.quiet or asked.printshellcmds or asked.debug_dag or asked.show_failed_logs:
        return None
    own = next((handler for handler in logger.handlers if handler.name == "DefaultStreamHandler"), None)
    if own is None or asked.dryrun or not workflow.is_main_process:
        return None
    logger.removeHandler(own)
    logger.addHandler(console := CalmConsole(own))
    return console


CONSOLE = calm_console()
config["watched"] = CONSOLE is not None
