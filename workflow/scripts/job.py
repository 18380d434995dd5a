"""Imported first by every script: finds the package, opens the job's log, records its provenance, and keeps it
within its resources. The job ends here if its results turn out to exist already."""

import importlib.util
import json
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

snakemake: Any = sys.modules["__main__"].snakemake


def _import_package(folder: Path) -> None:
    """Load the Snakefile's own copy of eprflow. A conda environment then needs only its dependencies."""
    spec = importlib.util.spec_from_file_location("eprflow", folder / "__init__.py")
    assert spec and spec.loader
    sys.modules["eprflow"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["eprflow"])


_import_package(Path(snakemake.config["package"]))

from eprflow import EprflowError, devices, runtime  # noqa: E402
from eprflow.console.status import Reporter  # noqa: E402
from eprflow.progress import NOTICE, log, report_to  # noqa: E402
from eprflow.provenance import locks, review  # noqa: E402
from eprflow.provenance.jobs import Job  # noqa: E402

JOB = Job.of(snakemake.rule, dict(snakemake.params.items()), snakemake.input, snakemake.output)
LABEL = " ".join([snakemake.rule, *snakemake.wildcards])


def _open_log() -> None:
    record = logging.FileHandler(snakemake.log[0], encoding="utf-8")
    log.handlers, log.propagate = [record], False
    log.setLevel(logging.DEBUG)
    if snakemake.config.get("watched"):  # the terminal is the console's, so even a library's output goes to the log
        for stream in (sys.stdout, sys.stderr):
            os.dup2(record.stream.fileno(), stream.fileno())  # type: ignore[union-attr]
    else:
        log.addHandler(echo := logging.StreamHandler())
        echo.setLevel(logging.INFO)


def _report_to_the_console() -> None:
    reporter = Reporter(snakemake.log[0])

    def explain(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        foreseen = isinstance(error, EprflowError | OSError)
        log.error("%s: %s", LABEL, error, exc_info=None if foreseen else error)
        reporter.fail(str(error) if foreseen else f"{kind.__name__}: {error}")

    def warn(message: Warning | str, category: type[Warning], *_: Any) -> None:
        log.log(NOTICE if category is UserWarning else logging.WARNING, "Warning: %s", message)

    def pass_on(record: logging.LogRecord) -> bool:
        if record.levelno == NOTICE:
            reporter.tell(record.getMessage())
        return True

    sys.excepthook, warnings.showwarning = explain, warn  # type: ignore[assignment]
    log.addFilter(pass_on)
    report_to(reporter.progress)


def _take_resources() -> None:
    gpus = int(snakemake.resources.get("gpu") or 0)
    claimed = runtime.configure(snakemake.threads, gpus)
    log.debug("threads: %d, GPUs: %s", snakemake.threads, ",".join(claimed) or "none")
    if gpus and snakemake.config["expects_gpus"] and (cause := devices.why_unusable(claimed)):
        log.warning("Warning: %s %s: %s", LABEL, devices.UNUSED, cause)


def param(name: str) -> Any:
    return json.loads(snakemake.params[name])


def user_code(attributes: Any) -> dict[str, Any]:
    """For a custom system, the drift from the file that the config names."""
    from eprflow.physics.systems.custom import drift_argument

    return drift_argument(attributes, snakemake.params.sources)


locks.hold()
_open_log()
_report_to_the_console()
_take_resources()
if not review.begin(JOB, snakemake.config["preset"]):
    log.info("%s: its inputs are as they were, so its earlier results were taken", LABEL)
    sys.exit()
