"""Fitting a model of any kind into its folder. JAX is loaded only for a network."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from eprflow.basis.assessing import fit_basis
from eprflow.config import stages
from eprflow.storage.workspace import Workspace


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
    """The arguments are those of `train`. A basis is fitted to all frames, with `threads` stretches at once."""
    if settings.kind != stages.BASIS:
        from eprflow.learning.train import train

        return train(stores, split, settings, training, seed, path, checkpoint_seconds, start, **extra)
    (trajectory,) = stores
    model = fit_basis(trajectory, settings, threads)
    if settings.refine:
        from eprflow.learning.refining import refine

        scratch = Path(path).with_name(f".{Path(path).name}.network")
        refine(model, trajectory, split, training, seed, scratch, checkpoint_seconds, start)
    workspace = Workspace(path)
    model.save(workspace.draft)
    return workspace.publish()
