import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import xarray as xr
from pydantic import Field

from eprflow import runtime
from eprflow.analysing import describing, effort, writing
from eprflow.analysing.request import EXPERIMENT, SERIES, Request, flat
from eprflow.analysing.survey import survey
from eprflow.config import consistency, loading, params, stages
from eprflow.config.plan import Plan, derive_seed
from eprflow.errors import EprflowError
from eprflow.evaluation.loading import load_model
from eprflow.evaluation.tables import Table
from eprflow.learning.fitting import fit_model
from eprflow.models.saved import SavedModel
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
    columns: Keys = {}  # of a series: the keys of `data` that say what its columns are


def _as_described(trajectory: xr.Dataset, sections: dict[str, Any], held_out: float, seed: int, refine: bool) -> _Task:
    if "system" in sections:
        raise EprflowError(f"system: {SOURCE} states its own; only one from read_trajectory takes this")
    system = system_of(trajectory)
    usual = {"model.kind": "mlp"} if system.family in ("ring", "general") else {}
    stated = {key: value for name, keys in sections.items() if keys != {} for key, value in flat(name, keys).items()}
    if system.observed and stated.get("model.kind", stages.BASIS) == stages.BASIS:
        usual = {key: kind for key, (kind, _) in effort.basis_model(stated, refine, system.family == SERIES).items()}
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


def _request(data: xr.Dataset | Table, sections: dict[str, Any], held_out: float, seed: int) -> Request:
    read = _stated_on_reading(data) if isinstance(data, xr.Dataset) else {}
    pairs = [(f"system.{key}", value) for key, value in read.items()]
    pairs += [(name, values) for name, values in sections.items() if values != {}]
    return Request.stating(SOURCE, [*pairs, ("data.held_out", held_out), ("seed", seed)], data)


def _as_inferred(request: Request, folder: Path, speaks: bool) -> _Task:
    """What `eprflow analyse` would do with the file."""
    if resolutions := request.experiment.training.resolution:
        request.stated["evaluation.resolutions"] = list(resolutions)
    found = survey(request, folder)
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
    case = planned.cases[0]
    task = _Task(found.contents.trajectory, case.split, planned.model, planned.training, planned.seed)
    if not isinstance(request.trajectory, xr.Dataset):
        return task._replace(
            columns={key: value for key, value in params.of_reading(experiment.data).items() if key != "path"}
        )
    store = imported_again(request.trajectory, experiment.data, case.attributes, folder / "trajectory.zarr")
    return task._replace(trajectory=store)


def fit(
    trajectory: xr.Dataset | Table,
    *,
    system: Keys | None = None,
    model: Keys | None = None,
    training: Keys | None = None,
    held_out: float = 0.25,
    seed: int = 0,
    drift: Callable[[Any], Any] | None = None,
    progress: bool = True,
    refine: bool = False,
    dt: float | None = None,
    data: Keys | None = None,
) -> SavedModel:
    """Fit a model of the probability current, which `summarise` turns into a bound and `evaluate` into fields.

    Data from `read_trajectory`, an array or a DataFrame are treated as `eprflow analyse` treats a file. Steps, recorded
    forces and velocities get one linear solve over all frames. A network is trained where the force law is known.

    Parameters
    ----------
    trajectory
        Particles; or a time series, with a row for each time and a column for each channel.
    system, model, training
        Keys of the config's sections of those names. Any key of a network or of its training implies `refine`.
    held_out
        The share of the replicas, or of the frames of a single one, that a network is not trained on.
    seed
        That of the training.
    drift
        A custom system's function b(x).
    progress
        Whether to print what was inferred, and to draw bars.
    refine
        Whether to train a network on what the linear solve missed.
    dt
        The time between the rows of a series.
    data
        For a series, keys of the config's section `data`, such as `time`, `angles`, `velocities` and `trials`.
    """
    sections = given(system=system, model=model, training=training)
    if isinstance(trajectory, Table):
        sections |= given(data=data, **{"data.dt": dt})
    elif dt is not None or data is not None:
        raise EprflowError("dt and data describe an array or a DataFrame; for particles, give them to read_trajectory")
    else:
        trajectory = as_trajectory(trajectory)
    runtime.keep_freed_memory()
    with stage(progress) as folder:
        if isinstance(trajectory, xr.Dataset) and is_described(trajectory):
            task = _as_described(trajectory, sections, held_out, seed, refine)
        else:
            request = dataclasses.replace(_request(trajectory, sections, held_out, seed), refine=refine)
            task = _as_inferred(request, folder, progress)
        options = given(start=task.training.start_from, threads=runtime.usable_cores(), user_drift=drift)
        fit_model([task.trajectory], task.split, task.model, task.training, task.seed, folder / "model", **options)
        fitted = load_model(folder / "model")
    del fitted.card["path"]
    fitted.card |= {"data": dict(task.columns)} if task.columns else {}
    return fitted
