"""One stage of `eprflow analyse`, as a process of its own: scaling_stages.py STAGE FOLDER.

The model is the one that `analyse` chooses. Only the number of frames, and that of a network's steps, are fixed.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

from measuring import report

from eprflow import runtime

STAGE, FOLDER = sys.argv[1], Path(sys.argv[2])
DATA, STATED, CONFIG = next(FOLDER.glob("data.*")), FOLDER / "stated.json", FOLDER / "config.yaml"
STORE, MODEL, SAMPLES, EXPLAINED = (FOLDER / name for name in ("t.zarr", "model", "samples.zarr", "explained.zarr"))
STEPS = 100
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(FOLDER / "compiled")
runtime.configure(1)


def planned():
    from eprflow.config import loading
    from eprflow.config.plan import Plan

    settings = loading.typed(loading.parse_yaml(CONFIG.read_text(), "the config"))
    return settings.experiments["data"], Plan(settings).fits["data"]


def survey():
    from eprflow.analysing import survey
    from eprflow.analysing.request import Request

    with tempfile.TemporaryDirectory(dir=FOLDER) as scratch:
        surveyed = survey.survey(Request(str(DATA), json.loads(STATED.read_text())), Path(scratch))
    CONFIG.write_text(survey.config_text(surveyed))


def importing():
    from eprflow.reading.importing import import_trajectory, read_trajectory
    from eprflow.storage.sources import Limit

    if not CONFIG.exists():
        return read_trajectory(DATA, store=STORE)
    experiment, fit = planned()
    import_trajectory(experiment.data, fit.cases[0].attributes, STORE, Limit(20, "limits.import_gb"))


def train():
    from eprflow import open_store
    from eprflow.learning.fitting import fit_model

    fit = planned()[1]
    training = fit.training.model_copy(update={"steps": STEPS})
    fit_model([open_store(STORE)], fit.cases[0].split, fit.model, training, fit.seed, MODEL)


def evaluate():
    """One held-out frame for the maps, and one for the bound."""
    from eprflow import load_model, open_store
    from eprflow.estimators import choice
    from eprflow.evaluation import bounds, datasets
    from eprflow.storage import stores, trajectories

    model, trajectory, case = load_model(MODEL), open_store(STORE), planned()[1].cases[0]
    replicas, frames = trajectories.split(trajectory, case.split)[1]
    datasets.write_fields(
        model, trajectory, trajectories.Region(replicas, frames[:1]), case.evaluation, "probe", SAMPLES
    )
    if case.physics.observed:
        starts = trajectories.Region(replicas, frames[: 1 + choice.estimator_for(case.physics).paired])
        stores.write_store(bounds.explained(model, trajectory, starts), EXPLAINED)


def summarise():
    from eprflow import load_model, open_store
    from eprflow.aggregation.maps import make_maps
    from eprflow.checks import summary
    from eprflow.storage.trajectories import system_of

    trajectory, samples = open_store(STORE), open_store(SAMPLES)
    make_maps(samples, planned()[0].maps)
    if (system := system_of(trajectory)).observed:
        return summary.summarise_observed(system, trajectory, samples, open_store(EXPLAINED))
    summary.summarise(system, trajectory, samples, samples, load_model(MODEL).card)


started = time.perf_counter()
{"survey": survey, "import": importing, "train": train, "evaluate": evaluate, "summarise": summarise}[STAGE]()
report(0, seconds=time.perf_counter() - started)
