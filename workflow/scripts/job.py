"""Imported first by every script: finds the package, opens the job's log, records its provenance, and keeps it
within its resources. The job ends here if its results turn out to exist already."""

import importlib.util
import json
import logging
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
from eprflow.progress import log  # noqa: E402
from eprflow.provenance import review  # noqa: E402
from eprflow.provenance.jobs import Job  # noqa: E402

JOB = Job.of(snakemake.rule, dict(snakemake.params.items()), snakemake.input, snakemake.output)
LABEL = " ".join([snakemake.rule, *snakemake.wildcards])


def _open_log() -> None:
    record = logging.FileHandler(snakemake.log[0], encoding="utf-8")
    log.handlers, log.propagate = [record, logging.StreamHandler()], False
    log.setLevel(logging.DEBUG)
    log.handlers[1].setLevel(logging.INFO)

    def explain(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        log.error("%s: %s", LABEL, error, exc_info=None if isinstance(error, EprflowError | OSError) else error)

    sys.excepthook = explain
    warnings.showwarning = lambda message, *_: log.warning("Warning: %s", message)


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
    if attributes["system"] != "custom":
        return {}
    from eprflow.physics.systems.custom import load_drift

    return {"user_drift": load_drift(snakemake.params.sources[0], (attributes["n_particles"], attributes["dimension"]))}


_open_log()
_take_resources()
if not review.begin(JOB, snakemake.config["preset"]):
    log.info("%s: its inputs are as they were, so its earlier results were taken", LABEL)
    sys.exit()
