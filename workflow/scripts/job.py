"""Imported first by every script: finds the package, keeps the job within its resources, and opens its log."""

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


def _start() -> None:
    _import_package(Path(snakemake.config["package"]))
    from eprflow import EprflowError, runtime
    from eprflow.progress import log

    record = logging.FileHandler(snakemake.log[0], encoding="utf-8")
    log.handlers, log.propagate = [record, logging.StreamHandler()], False
    log.setLevel(logging.DEBUG)
    log.handlers[1].setLevel(logging.INFO)

    def explain(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        label = " ".join([snakemake.rule, *snakemake.wildcards])
        log.error("%s: %s", label, error, exc_info=None if isinstance(error, EprflowError | OSError) else error)

    sys.excepthook = explain
    warnings.showwarning = lambda message, *_: log.warning("Warning: %s", message)
    devices = runtime.configure(snakemake.threads, int(snakemake.resources.get("gpu") or 0))
    log.debug("threads: %d, GPUs: %s", snakemake.threads, ",".join(devices) or "none")


def param(name: str) -> Any:
    return json.loads(snakemake.params[name])


def user_code(attributes: Any) -> dict[str, Any]:
    """For a custom system, the drift from the file that the config names."""
    if not snakemake.input.get("drift"):
        return {}
    from eprflow.physics.systems.custom import load_drift

    return {"user_drift": load_drift(snakemake.input.drift[0], (attributes["n_particles"], attributes["dimension"]))}


_start()
