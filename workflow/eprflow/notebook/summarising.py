import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from eprflow import runtime
from eprflow.analysing.effort import mapped_snapshots
from eprflow.analysing.request import EXPERIMENT
from eprflow.basis.assessing import fit_basis, rows_on_other_frames
from eprflow.basis.estimators import estimator_for
from eprflow.basis.model import BasisModel, Rows
from eprflow.checks import summary
from eprflow.checks.verdicts import verdicts
from eprflow.config import loading, stages
from eprflow.config.data import AUTO, Data
from eprflow.config.plan import derive_seed
from eprflow.errors import EprflowError
from eprflow.evaluation.bounds import as_dataset, explained
from eprflow.evaluation.datasets import in_the_models_view, system_for, write_held_out
from eprflow.evaluation.tables import Table, as_series
from eprflow.models import marks
from eprflow.models.saved import SavedModel
from eprflow.notebook.arguments import SOURCE, as_trajectory, given, is_described, stage
from eprflow.reading.importing import imported_again, stated_physics
from eprflow.schema import Section
from eprflow.storage import trajectories
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import Region

CASE = "imported"


class Tables(NamedTuple):
    summary: pd.DataFrame
    verdicts: pd.DataFrame


class _Arguments(Section):
    evaluation: stages.Evaluation
    checks: stages.Checks = stages.Checks()


def _under_the_models_physics(model: SavedModel, trajectory: xr.Dataset, path: Path) -> xr.Dataset:
    if not model.system.has_particles:
        raise EprflowError(f"the model is for a simulated {model.card['physics']['system']}, not for imported data")
    system_for(model, in_the_models_view(model, trajectory.isel(frame=[0])))  # what was stated on reading must agree
    labels = {"experiment": EXPERIMENT, "case": CASE, "seed": derive_seed(0, EXPERIMENT, CASE)}
    physics = stated_physics(model.card["physics"]) | {"v0": trajectory.attrs.get("v0", model.system.v0)} | labels
    settings = Data(path=SOURCE, velocity=AUTO if model.system.velocity else ())
    return imported_again(trajectory, settings, physics, path)


def _unseen(model: SavedModel, trajectory: xr.Dataset) -> tuple[xr.Dataset, Region]:
    """The trajectory from where training began, and its held-out part."""
    if "training_marks" not in model.card:
        return trajectory, _unseen_without_marks(model, trajectory)
    first, region = marks.unseen(model.card, trajectory)
    if not region.size:
        raise EprflowError(f"{SOURCE} ends before the frames that the model was not trained on: pass all of it")
    return trajectory.isel(frame=slice(first, None)), region.later(-first)


def _unseen_without_marks(model: SavedModel, trajectory: xr.Dataset) -> Region:
    """An older model knows a store by its fingerprint, and a file not at all. That is then split as usual."""
    whole, key = trajectories.everything(trajectory), trajectory.attrs.get("fingerprint")
    trained = next((own for own in model.card.get("trained_on", ()) if own["fingerprint"] == key), None)
    if trained is None and "integrator" in trajectory.attrs:
        return whole
    if trained and len(whole.replicas) > trained["replicas"]:
        return whole._replace(replicas=whole.replicas[trained["replicas"] :])
    usual = trajectories.split(trajectory, stages.Split())[1]
    if trained and usual.frames.start < trained["frames"]:
        raise EprflowError(f"the model was trained on the part of {SOURCE} that would be held out: pass all of it")
    return usual


def _is_in_the_same_unit_of_time(model: BasisModel, trajectory: xr.Dataset) -> bool:
    """Rates from recorded forces or velocities do not depend on the frames' times."""
    then = model.rows.get("frame_interval")
    return then is None or math.isclose(estimator_for(trajectory).lag, then.value, rel_tol=1e-6)


def _cross_fitted(model: BasisModel, trajectory: xr.Dataset) -> tuple[xr.Dataset, Rows]:
    """The trajectory from where the fit began, and its rows. No frame is scored with weights that it helped to set."""
    if "training_marks" in model.card:
        _, frames = marks.found_in(model.card, trajectory)
        if not frames.size:
            return trajectory, rows_on_other_frames(model, in_the_models_view(model, trajectory))
        later, (fitted,) = trajectory.isel(frame=slice(frames.min(), None)), model.card["trained_on"]
        is_whole = (later.sizes["replica"], later.sizes["frame"]) == (fitted["replicas"], fitted["frames"])
        if is_whole and _is_in_the_same_unit_of_time(model, later):
            return later, model.rows
    return trajectory, fit_basis(trajectory, stages.Model(**model.card["model"]), runtime.usable_cores()).rows


def summarise(
    model: SavedModel,
    trajectory: xr.Dataset | Table,
    *,
    evaluation: Mapping[str, Any] | None = None,
    checks: Mapping[str, Any] | None = None,
    drift: Callable[[Any], Any] | None = None,
    progress: bool = True,
) -> Tables:
    """The tables `summary` and `verdicts`, in the form of the workflow's CSV files of those names.

    The model knows the snapshots again that it was fitted to. A network is measured on those that follow them, and a
    basis by cross-fitting. On another recording, either is measured as it stands, on all frames.

    Parameters
    ----------
    model
        From `fit` or `load_model`.
    trajectory
        As for `fit`.
    evaluation, checks
        Keys of the config's sections of those names. By default the resolutions are the ends of the model's range.
    drift
        A custom system's function b(x).
    progress
        Whether to draw bars.
    """
    if not isinstance(model, SavedModel):
        raise EprflowError(f"the model should come from fit or load_model, not be {model!r:.60}")
    trajectory = as_series(model, trajectory) if isinstance(trajectory, Table) else as_trajectory(trajectory)
    code = given(user_drift=drift)
    usual = {"resolutions": model.card["resolution"]}
    is_configured = is_described(trajectory) and not isinstance(model, BasisModel)
    usual |= {} if is_configured else {"snapshots": mapped_snapshots(trajectory)}
    asked = loading.parsed(
        _Arguments, loading.merge({"evaluation": usual}, given(evaluation=evaluation, checks=checks))
    )
    runtime.keep_freed_memory()
    with stage(progress) as folder:
        if not is_described(trajectory):
            trajectory = _under_the_models_physics(model, trajectory, folder / "trajectory.zarr")
        if isinstance(model, BasisModel):
            system_for(model, in_the_models_view(model, trajectory.isel(frame=[0])))
            trajectory, rows = _cross_fitted(model, trajectory)
            held_out = trajectories.everything(trajectory)
        else:
            (trajectory, held_out), rows = _unseen(model, trajectory), {}
        trajectory = in_the_models_view(model, trajectory)
        paths = folder / "samples.zarr", folder / "fields.zarr"
        write_held_out(model, trajectory, held_out, asked.evaluation, *paths, **code)
        system, (samples, fields) = trajectories.system_of(trajectory, **code), map(open_store, paths)
        if system.observed:
            sums = as_dataset(rows, trajectory) if rows else explained(model, trajectory, held_out)
            table, _ = summary.summarise_observed(system, trajectory, samples, sums)
        else:
            table, _ = summary.summarise(system, trajectory, samples, fields, model.card)
    return Tables(table, verdicts(table, asked.checks))
