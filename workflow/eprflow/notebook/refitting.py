"""The function `refit` of the Python API."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field

from eprflow import runtime
from eprflow.basis.fitting import fit_basis
from eprflow.basis.model import BasisModel
from eprflow.config import loading, stages
from eprflow.evaluation.datasets import in_the_models_view, system_for
from eprflow.evaluation.tables import Table
from eprflow.models.saved import SavedModel
from eprflow.notebook.arguments import given, stage, states_its_physics, suited_to
from eprflow.notebook.summarising import under_the_models_physics
from eprflow.schema import Natural, Number, Section
from eprflow.storage import trajectories


class _Arguments(Section):
    held_out: Annotated[float, Field(gt=0, lt=1), Number]
    resolutions: tuple[Annotated[float, Field(ge=0), Number], ...] = ()
    snapshots: Annotated[Natural, Field(gt=0)] | None = None
    seed: Natural


def _solved_afresh(model: BasisModel, trajectory: xr.Dataset) -> BasisModel:
    system_for(model, in_the_models_view(model, trajectory.isel(frame=[0])))  # raises if the physics contradict
    settings = stages.Model(**model.card["model"] | {"refine": None})
    fitted = fit_basis(trajectory, settings, runtime.usable_cores())
    fitted.card |= given(data=model.card.get("data"))
    return fitted


def refit(
    model: SavedModel,
    trajectory: xr.Dataset | Table,
    *,
    held_out: float = 0.25,
    resolutions: float | Sequence[float] | None = None,
    snapshots: int | None = None,
    seed: int = 0,
    drift: Callable[[Any], Any] | None = None,
    progress: bool = True,
) -> SavedModel:
    """Adapt a model to another trajectory by one linear solve, without training.

    A network keeps its features, and gets the weights for them that minimise its loss on the trajectory's training
    frames. The loss is quadratic in those weights. A ridge pulls them towards the present ones, and is chosen by
    cross-validation among the training frames. If no change clearly helps, the weights stay.

    A basis is solved afresh on all frames and cross-fitted, as by `fit`. It loses any network that refined it.

    Parameters
    ----------
    model
        A model from `fit`, `refit` or `load_model`. It is left as it is.
    trajectory
        Any trajectory that `summarise` takes with this model, such as one at another packing fraction.
    held_out
        The share of the replicas, or of the frames of a single replica, that a network is not refitted on.
        `summarise` finds them again, and scores only those.
    resolutions
        The blurs σ_x to solve for, in the unit of the positions. The new model interpolates between them, and refuses
        any beyond them. By default they span the model's range, about a factor of 3 apart.
    snapshots
        The most snapshots that a network uses at each resolution. By default they hold about 130,000 particles. If
        there are fewer, each is blurred several times.
    seed
        It fixes the blur and the probes of the divergence.
    drift
        For a system of the kind `custom`, its drift b(x) as a function of x on (particle, axis).
    progress
        Whether to draw a progress bar.

    Returns
    -------
    A new model, for the trajectory's v0. `evaluate`, `summarise`, `save` and `load_model` take it like any other.

    Raises
    ------
    EprflowError
        If an argument is invalid, the trajectory's physics contradict the model's, or the model cannot be refitted.
    """
    trajectory = suited_to(model, trajectory)
    levels = None if resolutions is None else np.atleast_1d(resolutions).tolist()
    arguments = loading.parsed(_Arguments, given(held_out=held_out, resolutions=levels, snapshots=snapshots, seed=seed))
    for level in arguments.resolutions:
        model.condition(level)  # raises if the model does not know it
    runtime.keep_freed_memory()
    with stage(progress) as folder:
        if not states_its_physics(trajectory):
            trajectory = under_the_models_physics(model, trajectory, folder / "trajectory.zarr")
        if isinstance(model, BasisModel):
            return _solved_afresh(model, trajectory)
        from eprflow.learning.refitting import refit_network  # loads JAX

        network: Any = model
        split = stages.Split(share=arguments.held_out)
        region, _ = trajectories.split(trajectory, split)
        options = arguments.resolutions, arguments.snapshots, arguments.seed
        viewed = in_the_models_view(model, trajectory)
        return refit_network(network, viewed, region, split.gap, *options, **given(user_drift=drift))
