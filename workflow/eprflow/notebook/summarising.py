"""The function `summarise` of the Python API."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from eprflow import runtime
from eprflow.analysing.effort import mapped_snapshots
from eprflow.analysing.request import EXPERIMENT
from eprflow.basis.estimators import estimator_for
from eprflow.basis.fitting import fit_basis, rows_on_other_frames
from eprflow.basis.model import BasisModel
from eprflow.checks import summary
from eprflow.checks.verdicts import verdicts
from eprflow.config import loading, stages
from eprflow.config.data import AUTO, Data
from eprflow.config.plan import derive_seed
from eprflow.errors import EprflowError
from eprflow.estimates import Rows
from eprflow.evaluation.bounds import as_dataset, explained
from eprflow.evaluation.datasets import in_the_models_view, system_for, write_held_out
from eprflow.evaluation.tables import Table
from eprflow.models import signatures
from eprflow.models.saved import SavedModel
from eprflow.notebook.arguments import SOURCE, given, stage, states_its_physics, suited_to
from eprflow.reading.importing import imported_again, stated_physics
from eprflow.schema import Section
from eprflow.storage import trajectories
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import Region

CASE = "imported"


class Tables(NamedTuple):
    """The tables of summary.csv and verdicts.csv."""

    summary: pd.DataFrame
    verdicts: pd.DataFrame


class _Arguments(Section):
    evaluation: stages.Evaluation
    checks: stages.Checks = stages.Checks()


def under_the_models_physics(model: SavedModel, trajectory: xr.Dataset, path: Path) -> xr.Dataset:
    """Import a trajectory from `read_trajectory` again, with the physics that the model was fitted under."""
    if not model.system.has_particles:
        raise EprflowError(f"the model is for a simulated {model.card['physics']['system']}, not for imported data")
    first = trajectory.isel(frame=[0])
    if "species" in first.attrs:  # the reader lists them by type, and the model by the names that they were given
        places = {species.type: place for place, species in enumerate(model.system.species)}
        first = first.assign_attrs(species=sorted(first.attrs["species"], key=lambda s: places.get(s["type"], 0)))
    system_for(model, in_the_models_view(model, first))  # raises if the physics contradict
    labels = {"experiment": EXPERIMENT, "case": CASE, "seed": derive_seed(0, EXPERIMENT, CASE)}
    physics = stated_physics(model.card["physics"]) | {"v0": trajectory.attrs.get("v0", model.system.v0)} | labels
    settings = Data(path=SOURCE, velocity=AUTO if model.system.velocity else ())
    return imported_again(trajectory, settings, physics, path)


def _unseen(model: SavedModel, trajectory: xr.Dataset) -> tuple[xr.Dataset, Region]:
    """Return the trajectory from the first training frame on, and the part of that which the network never saw."""
    if "training_marks" not in model.card:
        return trajectory, _unseen_by_an_early_model(model, trajectory)
    first, region = signatures.unseen(model.card, trajectory)
    if not region.size:
        raise EprflowError(f"{SOURCE} ends before the frames that the model was not trained on: pass all of it")
    return trajectory.isel(frame=slice(first, None)), region.later(-first)


def _unseen_by_an_early_model(model: SavedModel, trajectory: xr.Dataset) -> Region:
    """Find the held-out part for a model of eprflow 0.1.0, which recognises only a whole store by its fingerprint."""
    whole, key = trajectories.everything(trajectory), trajectory.attrs.get("fingerprint")
    trained = next((store for store in model.card.get("trained_on", ()) if store["fingerprint"] == key), None)
    if trained is None and "integrator" in trajectory.attrs:
        return whole
    if trained and len(whole.replicas) > trained["replicas"]:
        return whole._replace(replicas=whole.replicas[trained["replicas"] :])
    usual = trajectories.split(trajectory, stages.Split())[1]
    if trained and usual.frames.start < trained["frames"]:
        raise EprflowError(f"the model was trained on the part of {SOURCE} that would be held out: pass all of it")
    return usual


def _cross_fitted(model: BasisModel, trajectory: xr.Dataset) -> tuple[xr.Dataset, Rows]:
    """Return the frames to summarise, and their rows. No frame is scored with weights that it helped to fit."""
    if "training_marks" in model.card:
        _, frames = signatures.matches(model.card, trajectory)
        if not frames.size:
            return trajectory, rows_on_other_frames(model, in_the_models_view(model, trajectory))
        later, (fitted,) = trajectory.isel(frame=slice(frames.min(), None)), model.card["trained_on"]
        is_whole = (later.sizes["replica"], later.sizes["frame"]) == (fitted["replicas"], fitted["frames"])
        lag = model.rows.get("frame_interval")  # it shows the unit of time; a fit to forces or velocities needs none
        if is_whole and (lag is None or math.isclose(estimator_for(later).lag, lag.value, rel_tol=1e-6)):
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
    """Measure the entropy production rate (EPR) that a model finds in a trajectory, and judge the result.

    The EPR is E[v·D⁻¹v] (Boffi and Vanden-Eijnden, arXiv:2309.12991, Eq. 19). A model's score on frames that it was
    not fitted to is a lower bound on that, and a force law also gives the exact value.

    A model recognises the frames that it was fitted to. A network is scored on the frames that follow them, and a
    basis by cross-fitting. On another recording, either is scored as it stands, on all frames.

    Parameters
    ----------
    model
        A model from `fit` or `load_model`.
    trajectory
        Particles or a time series, in any form that `fit` takes.
    evaluation
        Keys of the config's section `evaluation`, such as the number of `snapshots`. By default the `resolutions` are
        the two ends of the range that the model was trained for.
    checks
        Keys of the config's section `checks`, which are the tolerances of the verdict.
    drift
        For a system of the kind `custom`, its drift b(x) as a function of x on (particle, axis).
    progress
        Whether to draw progress bars.

    Returns
    -------
    summary
        A row for each quantity, such as `epr_bound`, with its value and one standard error. An EPR is in k_B per unit
        of the data's time, and per particle or for the whole of a time series. docs/results.md defines each.
    verdicts
        One row that says pass, warn or fail, with the claim, the reasons and their remedies. See docs/verdicts.md.

    Raises
    ------
    EprflowError
        If an argument is invalid, the trajectory's physics contradict the model's, or no frame is held out.
    """
    trajectory = suited_to(model, trajectory)
    user_code = given(user_drift=drift)
    defaults = {"resolutions": model.card["resolution"]}
    if isinstance(model, BasisModel) or not states_its_physics(trajectory):
        defaults["snapshots"] = mapped_snapshots(trajectory)
    sections = loading.merge({"evaluation": defaults}, given(evaluation=evaluation, checks=checks))
    arguments = loading.parsed(_Arguments, sections)
    runtime.keep_freed_memory()
    with stage(progress) as folder:
        if not states_its_physics(trajectory):
            trajectory = under_the_models_physics(model, trajectory, folder / "trajectory.zarr")
        if isinstance(model, BasisModel):
            system_for(model, in_the_models_view(model, trajectory.isel(frame=[0])))
            trajectory, rows = _cross_fitted(model, trajectory)
            held_out = trajectories.everything(trajectory)
        else:
            (trajectory, held_out), rows = _unseen(model, trajectory), {}
        trajectory = in_the_models_view(model, trajectory)
        paths = folder / "samples.zarr", folder / "fields.zarr"
        write_held_out(model, trajectory, held_out, arguments.evaluation, *paths, **user_code)
        system, (samples, fields) = trajectories.system_of(trajectory, **user_code), map(open_store, paths)
        if system.observed:
            sums = as_dataset(rows, trajectory) if rows else explained(model, trajectory, held_out)
            table, _ = summary.summarise_observed(system, trajectory, samples, sums)
        else:
            table, _ = summary.summarise(system, trajectory, samples, fields, model.card, losses=model.losses)
    return Tables(table, verdicts(table, arguments.checks))
