"""The lower bound on the EPR that a model gives, for each held-out frame of an observed system and each lag."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from eprflow.basis.model import BasisModel
from eprflow.errors import EprflowError
from eprflow.estimates import Rows
from eprflow.estimators import choice
from eprflow.evaluation.datasets import system_for
from eprflow.models.saved import SavedModel
from eprflow.physics.geometry import is_present
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

LAGS = (1, 2, 4)  # in frames
SAMPLE = 600_000  # particle-frames at each lag
FEWEST = 8  # frames, however large they are


def _sums(model: Any, system: System, trajectory: xr.Dataset, starts: Region, span: int) -> dict[str, np.ndarray]:
    """Sum the terms of the bound over each frame's particles. A name such as `count[A]` sums over one species."""
    from eprflow.evaluation.fields import compute_fields  # loads JAX

    estimator = choice.estimator_for(system)
    state, observed = estimator.observations(system, trajectory, starts, span)
    divergence = None if estimator.paired else "probe"
    first = starts.replicas[0] * trajectory.sizes["frame"] + starts.frames[0]
    fields = compute_fields(model, system, state, 0.0, divergence, trajectory.attrs["seed"], first)
    present = is_present(state.x)
    terms = {"count": present, "learned": fields["epr_total"]}
    for name in system.learned:
        loss = estimator.loss(system.variable(name), fields[f"v_{name}"], observed[name], fields.get(f"div_v_{name}"))
        terms[f"explained_{name}"] = -loss
    subsets = {"": present}
    for number, species in enumerate(system.species):
        subsets[f"[{species.name}]"] = present & (system.particles.species == number)
    return {
        name + suffix: np.sum(values, -1, float, where=subset)
        for suffix, subset in subsets.items()
        for name, values in terms.items()
    }


def as_dataset(rows: Rows, trajectory: xr.Dataset) -> xr.Dataset:
    """Return `value` and `stderr` on the dimension `quantity`, whose names are the attribute `quantities`."""
    values, errors = zip(*rows.values(), strict=True)
    variables = {"value": ("quantity", np.array(values)), "stderr": ("quantity", np.array(errors))}
    return xr.Dataset(variables, attrs=trajectories.inherited(trajectory.attrs, quantities=list(rows)))


def explained(model: SavedModel, trajectory: xr.Dataset, held_out: Region) -> xr.Dataset:
    """Measure how much of the EPR a model explains on held-out frames.

    For any field v̂, the mean of 2 v̂·D⁻¹v − v̂·D⁻¹v̂ is at most the EPR, and equals it where v̂ is the true current
    velocity v. The system's estimator supplies the product with v.

    Parameters
    ----------
    model, trajectory
        The model, and the observed system that it was fitted to.
    held_out
        The frames that training did not see.

    Returns
    -------
    For a network, sums over particles on (lag, replica, frame), in k_B per unit time. Every lag starts from the same
    frames, so that their ratio is precise. For a basis, the rows that were cross-fitted when it was made.
    """
    if isinstance(model, BasisModel):
        return as_dataset(model.rows, trajectory)
    system = system_for(model, trajectory)
    lags, frames = [1], held_out.frames
    if choice.estimator_for(system).paired:
        lags = [lag for lag in LAGS if lag == 1 or 2 * lag < len(frames)]
        frames = frames[: -lags[-1]]
    if not frames:
        raise EprflowError("a single frame is held out, but increments need two: give more, or raise data.held_out")
    starts = trajectories.thinned(Region(held_out.replicas, frames), max(SAMPLE // system.n_particles, FEWEST))
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((len(lags), len(starts.replicas), len(starts.frames))))
    for piece in trajectories.blocks(trajectory, starts):
        where = np.ix_(*([whole.index(n) for n in part] for whole, part in zip(starts, piece, strict=True)))
        for number, lag in enumerate(lags):
            for name, values in _sums(model, system, trajectory, piece, lag).items():
                sums[name][number][where] = values.reshape(len(piece.replicas), -1)
    if not sums["count"][0].any():
        raise EprflowError("no particle is followed from one held-out frame to the next: raise data.held_out")
    variables = {name: (("lag", "replica", "frame"), values) for name, values in sums.items()}
    coordinates = {"lag": lags, "replica": list(starts.replicas), "frame": list(starts.frames)}
    return xr.Dataset(variables, coordinates, trajectories.inherited(trajectory.attrs))
