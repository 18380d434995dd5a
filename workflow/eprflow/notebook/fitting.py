"""The function `fit` of the Python API."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import xarray as xr
from pydantic import Field

from eprflow import runtime
from eprflow.analysing import describing, effort
from eprflow.analysing.request import EXPERIMENT, SERIES, Request, flattened
from eprflow.analysing.survey import config_text, survey
from eprflow.config import consistency, loading, params, sizes, stages
from eprflow.config.plan import Plan, derive_seed
from eprflow.errors import EprflowError
from eprflow.evaluation.loading import load_model
from eprflow.evaluation.tables import Table
from eprflow.learning.fitting import fit_model
from eprflow.models.saved import SavedModel
from eprflow.notebook.arguments import SOURCE, as_trajectory, given, stage, states_its_physics
from eprflow.physics.geometry import CIRCLE
from eprflow.reading.importing import PHYSICS, imported_again, in_the_files_coordinates
from eprflow.schema import Natural, Number, Section
from eprflow.storage import trajectories

Keys = Mapping[str, Any]


class _Arguments(Section):
    model: stages.Model = stages.Model()
    training: stages.Training = stages.Training()
    held_out: Annotated[float, Field(gt=0, lt=1), Number]
    seed: Natural


class _Task(NamedTuple):
    """The arguments of `fit_model`."""

    trajectory: xr.Dataset
    split: stages.Split
    model: stages.Model
    training: stages.Training
    seed: int
    columns: Keys = {}  # for a time series, the keys of `data` that give the roles of its columns


def _as_stated(trajectory: xr.Dataset, sections: dict[str, Any], held_out: float, seed: int, refine: bool) -> _Task:
    """Plan the fit of a trajectory that states its physics."""
    if "system" in sections:
        raise EprflowError(f"system: {SOURCE} states its own physics, so leave this argument out")
    system = trajectories.system_of(trajectory)
    defaults: dict[str, Any] = {}
    stated = dict(pair for name, keys in sections.items() if keys != {} for pair in flattened(name, keys).items())
    if system.observed and stated.get("model.kind", stages.BASIS) == stages.BASIS:
        defaults = {key: kind for key, (kind, _) in effort.basis_model(stated, refine, system.family == SERIES).items()}
    values = loading.merge(loading.merge({}, defaults), sections | {"held_out": held_out, "seed": seed})
    arguments = loading.parsed(_Arguments, values)
    data = consistency.Learned(system, "integrator" not in trajectory.attrs, trajectory.sizes["frame"])
    split = stages.Split(share=arguments.held_out)
    model, training = sizes.with_a_kind(system, arguments.model), arguments.training
    loading.refuse(consistency.of_learning(data, model, training))
    if not data.imported:
        replicas, frames = trajectories.split(trajectory, split)[0]
        model, training = sizes.chosen(system, model, training, sizes.Amount(len(replicas), len(frames)))
    return _Task(trajectory, split, model, training, derive_seed(arguments.seed, "model", EXPERIMENT))


def _request(data: xr.Dataset | Table, sections: dict[str, Any], held_out: float, seed: int) -> Request:
    """Join the arguments with the physics that `read_trajectory` was given. Flat walls stay with the frames."""
    read = in_the_files_coordinates(data.attrs) if isinstance(data, xr.Dataset) else {}
    keys = [key for key in PHYSICS if key in read and (key != "walls" or CIRCLE in read[key])]
    pairs = [("system.kind" if key == "system" else f"system.{key}", read[key]) for key in keys]
    pairs += [(name, values) for name, values in sections.items() if values != {}]
    return Request.stating(SOURCE, [*pairs, ("data.held_out", held_out), ("seed", seed)], data)


def _as_inferred(request: Request, folder: Path, prints: bool) -> _Task:
    """Plan the fit as `eprflow analyse` would for a file."""
    if resolutions := request.experiment.training.resolution:
        request.stated["evaluation.resolutions"] = list(resolutions)
    surveyed = survey(request, folder)
    if not surveyed.choice.estimator:
        raise EprflowError(f"{SOURCE} supports no estimator:\n{describing.describe(surveyed)}")
    if "data.mirrored" in surveyed.inferred:  # the caller's frames would not match those that the model was fitted to
        raise EprflowError("the particles move along the mirror image of their angle: read them with mirrored=True")
    if prints:
        print(describing.describe(surveyed, advice=False), flush=True)
    settings = loading.typed(loading.parse_yaml(config_text(surveyed), "the settings"))
    experiment = settings.experiments[EXPERIMENT]
    loading.refuse(consistency.among_sections(experiment))
    planned = Plan(settings).fits[EXPERIMENT]
    assert experiment.data is not None
    case = planned.cases[0]
    task = _Task(surveyed.contents.trajectory, case.split, planned.model, planned.training, planned.seed)
    if not isinstance(request.trajectory, xr.Dataset):
        columns = params.of_reading(experiment.data)
        return task._replace(columns={key: value for key, value in columns.items() if key != "path"})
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
    """Fit a model of the current velocity v, which `summarise` turns into an EPR and `evaluate` into fields.

    The model minimises E[|v̂|² − 2 v̂·v] in the metric D⁻¹, where D is the diffusion coefficient. This is the
    score-matching loss of Boffi and Vanden-Eijnden (arXiv:2309.12991, Eq. 20), written for v. Minus its value on
    held-out frames is a lower bound on the entropy production rate (EPR).

    Data from `read_trajectory`, an array or a DataFrame are treated as `eprflow analyse` treats a file. Steps, recorded
    forces and velocities get one linear solve over all frames. A force law or free rotation gets a network.

    Parameters
    ----------
    trajectory
        Particles in two or three dimensions, from `read_trajectory`, `simulate` or `open_store`. Or a time series, as
        an array or a DataFrame with a row for each time and a column for each channel.
    system
        Keys of the config's section `system`, in the data's units, such as the diffusion coefficient `eps`. What is
        left out is inferred. A simulated trajectory or a store of the workflow states its physics, and takes none.
    model
        Keys of the config's section `model`. For the linear solve, any key of a network implies `refine`.
    training
        Keys of the config's section `training`, such as `steps`. For the linear solve, any of them implies `refine`.
        Without `steps`, a simulated trajectory gets the sizes and the early stopping that the workflow would choose.
    held_out
        The share of the replicas, or of the frames of a single replica, that a network is not trained on.
    seed
        The seed of a network's initial weights and of its training.
    drift
        For a system of the kind `custom`, its drift b(x) as a function of x on (particle, axis).
    progress
        Whether to print what was inferred, and to draw progress bars.
    refine
        Whether to train a network on what the linear solve missed.
    dt
        For a time series, the time between rows. Rates are per unit of that time.
    data
        For a time series, keys of the config's section `data`, such as `time`, `angles`, `velocities` and `trials`.

    Returns
    -------
    The model. It has the method `save(folder)` and the table `losses`.

    Raises
    ------
    EprflowError
        If an argument is invalid, or the data support no estimator.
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
        if isinstance(trajectory, xr.Dataset) and states_its_physics(trajectory):
            task = _as_stated(trajectory, sections, held_out, seed, refine)
        else:
            request = dataclasses.replace(_request(trajectory, sections, held_out, seed), refine=refine)
            task = _as_inferred(request, folder, progress)
        options = given(start=task.training.start_from, threads=runtime.usable_cores(), user_drift=drift)
        fit_model([task.trajectory], task.split, task.model, task.training, task.seed, folder / "model", **options)
        fitted = load_model(folder / "model")
    del fitted.card["path"]
    if task.columns:
        fitted.card["data"] = dict(task.columns)
    return fitted
