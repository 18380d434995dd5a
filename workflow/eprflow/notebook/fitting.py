from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import xarray as xr
from pydantic import Field

from eprflow import runtime
from eprflow.analysing import describing, writing
from eprflow.analysing.request import EXPERIMENT, Request
from eprflow.analysing.survey import survey
from eprflow.config import consistency, loading, stages
from eprflow.config.plan import Plan, derive_seed
from eprflow.errors import EprflowError
from eprflow.evaluation.loading import load_model
from eprflow.learning.train import train
from eprflow.models.model import Model
from eprflow.notebook.arguments import SOURCE, as_trajectory, given, is_described, stage
from eprflow.physics.geometry import CIRCLE
from eprflow.reading.importing import PHYSICS, imported_again, in_the_files_coordinates
from eprflow.schema import Natural, Number, Section
from eprflow.storage.trajectories import system_of

Keys = Mapping[str, Any]


class _Arguments(Section):
    model: stages.Model = stages.Model()
    training: stages.Training = stages.Training()
    held_out: Annotated[float, Field(gt=0, lt=1), Number]
    seed: Natural


class _Task(NamedTuple):
    trajectory: xr.Dataset
    split: stages.Split
    model: stages.Model
    training: stages.Training
    seed: int


def _as_described(trajectory: xr.Dataset, sections: dict[str, Any], held_out: float, seed: int) -> _Task:
    if "system" in sections:
        raise EprflowError(f"system: {SOURCE} states its own; only one from read_trajectory takes this")
    system = system_of(trajectory)
    usual = {"model.kind": "mlp"} if system.family in ("ring", "general") else {}
    values = loading.merge(loading.merge({}, usual), sections | {"held_out": held_out, "seed": seed})
    asked = loading.parsed(_Arguments, values)
    data = consistency.Learned(system, "integrator" not in trajectory.attrs, trajectory.sizes["frame"])
    loading.refuse(consistency.of_learning(data, asked.model, asked.training))
    split = stages.Split(share=asked.held_out)
    return _Task(trajectory, split, asked.model, asked.training, derive_seed(asked.seed, "model", EXPERIMENT))


def _stated_on_reading(trajectory: xr.Dataset) -> dict[str, Any]:
    """As keys of `system`. Flat walls stay with the frames, as a file's own do."""
    attributes = in_the_files_coordinates(trajectory.attrs)
    stated = {"kind" if key == "system" else key: attributes[key] for key in PHYSICS if key in attributes}
    return {key: value for key, value in stated.items() if key != "walls" or CIRCLE in value}


def _as_inferred(
    trajectory: xr.Dataset, sections: dict[str, Any], held_out: float, seed: int, folder: Path, speaks: bool
) -> _Task:
    """What `eprflow analyse` would do with the file."""
    pairs = [(f"system.{key}", value) for key, value in _stated_on_reading(trajectory).items()]
    pairs += [(name, values) for name, values in sections.items() if values != {}]
    request = Request.stating(SOURCE, [*pairs, ("data.held_out", held_out), ("seed", seed)], trajectory)
    if resolutions := request.experiment.training.resolution:
        request.stated["evaluation.resolutions"] = list(resolutions)
    found = survey(request)
    if not found.choice.evidence:
        raise EprflowError(f"{SOURCE} supports no kind of evidence:\n{describing.describe(found)}")
    if "data.mirrored" in found.inferred:  # `evaluate` would be shown the frames as they were read
        raise EprflowError("the particles move along the mirror image of their angle: read them with mirrored=True")
    if speaks:
        print(describing.describe(found, advice=False), flush=True)
    settings = loading.typed(loading.parse_yaml(writing.config_text(found), "the settings"))
    experiment = settings.experiments[EXPERIMENT]
    loading.refuse(consistency.among_sections(experiment))
    planned = Plan(settings).fits[EXPERIMENT]
    assert experiment.data is not None
    store = imported_again(trajectory, experiment.data, planned.cases[0].attributes, folder / "trajectory.zarr")
    return _Task(store, planned.cases[0].split, planned.model, planned.training, planned.seed)


def fit(
    trajectory: xr.Dataset,
    *,
    system: Keys | None = None,
    model: Keys | None = None,
    training: Keys | None = None,
    held_out: float = 0.25,
    seed: int = 0,
    drift: Callable[[Any], Any] | None = None,
    progress: bool = True,
) -> Model:
    """Train a model on the earlier replicas of a trajectory, or on the earlier frames of its only one.

    `system`, `model` and `training` hold keys of the config's sections of those names. A trajectory from
    `read_trajectory` is treated as `eprflow analyse` treats a file: the evidence is chosen, and what is not stated is
    measured. `held_out` is the share that is left for `summarise`. `drift` is a custom system's function b(x).
    """
    trajectory, sections = as_trajectory(trajectory), given(system=system, model=model, training=training)
    runtime.keep_freed_memory()
    with stage(progress) as folder:
        if is_described(trajectory):
            task = _as_described(trajectory, sections, held_out, seed)
        else:
            task = _as_inferred(trajectory, sections, held_out, seed, folder, progress)
        code = given(user_drift=drift)
        train([task.trajectory], *task[1:], folder / "model", start=task.training.start_from, **code)
        fitted = load_model(folder / "model")
    del fitted.card["path"]
    return fitted
