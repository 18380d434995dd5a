"""Imported first by every script. It finds the package, opens the job's log, and keeps the job within its resources."""

import importlib.metadata
import importlib.util
import logging
import os
import sys
import sysconfig
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

script: Any = sys.modules["__main__"]
snakemake = script.snakemake
setup = snakemake.config["eprflow_setup"]


def _import_package(folder: Path) -> None:
    """Load the Snakefile's own copy of eprflow. A conda environment then needs only its dependencies."""
    spec = importlib.util.spec_from_file_location("eprflow", folder / "__init__.py")
    assert spec and spec.loader
    sys.modules["eprflow"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["eprflow"])


def _open_log() -> None:
    """Send everything to the job's log, even a library's output. The console reads it there."""
    handler = logging.FileHandler(snakemake.log[0], encoding="utf-8")
    handler.setFormatter(progress.MarkingNotices())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.DEBUG)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(handler.stream.fileno(), stream.fileno())  # type: ignore[union-attr]

    def explain(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        if isinstance(error, EprflowError | OSError):
            log.error("\n%s%s", progress.FAILED, error)
        else:
            log.error("This error was not foreseen.", exc_info=error)
            log.error("%s%s: %s", progress.FAILED, kind.__name__, error)

    def warn(message: Warning | str, category: type[Warning], *_: Any) -> None:
        log.log(NOTICE if category is UserWarning else logging.WARNING, "Warning: %s", message)

    sys.excepthook, warnings.showwarning = explain, warn  # type: ignore[assignment]
    progress.report_to_the_log()


def _take_resources() -> None:
    gpus = int(snakemake.resources.get("gpu") or 0)
    claimed = runtime.configure(snakemake.threads, gpus, not setup["is_local"], setup["optimise_code"])
    log.debug("threads: %d, GPUs: %s", snakemake.threads, ",".join(claimed) or "none")
    if gpus and (cause := devices.why_unusable(claimed)):
        log.log(NOTICE, "Warning: a job of %s was given a GPU, but runs on the CPU: %s", snakemake.rule, cause)


def _environment() -> str | None:
    """Return a digest of the versions in the job's conda environment, if it has one."""
    if not setup["uses_conda"]:
        return None
    installed = importlib.metadata.distributions(path=[sysconfig.get_path("purelib")])
    return fingerprint(sys.version_info[:3], sorted(f"{package.name} {package.version}" for package in installed))


def run(work: Callable[["Job"], object]) -> None:
    """Give the job its results, by calling `work` unless results of the same settings and inputs are kept."""
    inputs = {role: paths for role, paths in snakemake.input.items() if role != "stamp"}
    described = snakemake.params.job
    job = Job(
        described["rule"],
        {role: str(paths) if isinstance(paths, str) else list(paths) for role, paths in inputs.items()},
        list(snakemake.output),
        described["settings"],
        described["sources"],
        snakemake.threads,
        setup["checkpoint_seconds"],
        setup["import_gb"],
    )
    generations.run(job, work, Path(script.__file__), _environment(), launcher.is_forced(snakemake.rule, job.outputs))


_import_package(Path(setup["package"]))

from eprflow import EprflowError, devices, launcher, progress, runtime  # noqa: E402
from eprflow.progress import NOTICE, log  # noqa: E402

_open_log()
_take_resources()  # before NumPy is imported, which fixes the number of its threads

from eprflow.config.jobs import Job  # noqa: E402
from eprflow.provenance import generations  # noqa: E402
from eprflow.storage.atomic import fingerprint  # noqa: E402
