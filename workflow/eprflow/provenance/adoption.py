"""Judging trajectories and models that have no record, such as those of version 0.1.0, by their own attributes.

Nothing else is adopted, since other results do not state all their settings and are cheaper to make again.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from eprflow.config.jobs import Job
from eprflow.config.stages import Model, Simulation, Split, Training
from eprflow.storage import trajectories
from eprflow.storage.atomic import read_card
from eprflow.storage.stores import open_store

UNRECORDED = "0.1.0"  # the models of this version do not name the trajectories that they were trained on


def is_what_the_job_makes(job: Job, output: Path) -> bool:
    """Say whether `output` was made from the job's settings and present inputs."""
    judge = {"simulate_case": _trajectory_fits, "train_model": _model_fits}.get(job.rule)
    if judge is None:
        return False
    try:
        return judge({name: job.setting(name) for name in job.settings}, output, list(map(Path, job.files_read)))
    except (OSError, KeyError, ValueError):  # what cannot be read cannot vouch for itself
        return False


def _trajectory_fits(settings: Mapping[str, Any], store: Path, drift: Sequence[Path]) -> bool:
    from eprflow.simulation.run import run_key, with_drift_digest

    key = run_key(with_drift_digest(settings["attributes"], drift), Simulation(**settings["simulation"]))
    return open_store(store).attrs["fingerprint"] == key


def _model_fits(settings: Mapping[str, Any], folder: Path, inputs: Sequence[Path]) -> bool:
    card = read_card(folder)
    wanted = (Model(**settings["model"]), Training(**settings["training"]), settings["seed"])
    if (Model(**card["model"]), Training(**card["training"]), card["seed"]) != wanted:
        return False
    stores = [open_store(path) for path in inputs if path.is_dir()]
    if any(stores[-1].attrs.get(name) != value for name, value in card["physics"].items()):
        return False
    if min(store.attrs["v0"] for store in stores) != card["v0"][0]:
        return False
    split = Split(**settings["split"])
    for store, stated in zip(trajectories.instructive(stores), card["trained_on"], strict=True):
        described = trajectories.describe(store, trajectories.split(store, split)[0])
        if "fingerprint" not in stated and store.attrs["eprflow_version"] == UNRECORDED:
            del described["fingerprint"]
        if described != stated:
            return False
    return True
