"""Fitting a model of any kind into its folder. JAX is loaded only for a network."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from eprflow.basis.fitting import fit_basis
from eprflow.config import stages
from eprflow.storage.workspace import Workspace


class Fit(NamedTuple):
    """All that the training of a network depends on. `fit_model` describes the fields."""

    stores: Sequence[xr.Dataset]
    split: stages.Split
    settings: stages.Model
    training: stages.Training
    seed: int
    path: Path
    checkpoint_seconds: float
    start: str | Path | None


def fit_model(
    stores: Sequence[xr.Dataset],
    split: stages.Split,
    settings: stages.Model,
    training: stages.Training,
    seed: int,
    path: str | Path,
    checkpoint_seconds: float = 60.0,
    start: str | Path | None = None,
    threads: int = 1,
    **extra: Any,
) -> None:
    """Fit a model of the current velocity v, and write its folder.

    A network minimises the paper's Eq. 23, or its counterpart for the system's estimator. A basis is cross-fitted to
    all frames, and a network may then refine it.

    Parameters
    ----------
    stores
        The trajectories, one for each case of a sweep over v0. A basis takes only one.
    split
        The snapshots that a network's training leaves alone.
    settings, training
        The config's sections `model` and `training`.
    seed
        It fixes a network's initial weights and its examples.
    path
        The model's folder. It appears only once the model is whole.
    checkpoint_seconds
        The time between checkpoints, from which an interrupted training resumes.
    start
        The folder of a model whose weights training begins with.
    threads
        The number of stretches of frames that a basis works on at once.
    extra
        Code for the system to run, such as `user_drift`.
    """
    fit = Fit(stores, split, settings, training, seed, Path(path), checkpoint_seconds, start)
    if settings.kind != stages.BASIS:
        from eprflow.learning.train import train_network

        return train_network(fit, **extra)
    (trajectory,) = stores
    model = fit_basis(trajectory, settings, threads)
    if settings.refine:
        from eprflow.learning.refining import refine

        refine(model, fit)
    workspace = Workspace(path)
    model.save(workspace.draft)
    return workspace.publish()
