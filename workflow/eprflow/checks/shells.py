"""The system EPR in the radial shells of a trap."""

import numpy as np
import xarray as xr

from eprflow.estimates import Estimate, estimate
from eprflow.storage.fields import pieces

WIDTH = 2.0  # radii: one layer of particles
SHELLS = 64
RAREST = 0.02  # a shell that holds a smaller share of the particles is left out


def worst(samples: xr.Dataset) -> dict[str, Estimate]:
    """The mean ∇·v of the shell in which it is largest."""
    sums: list[np.ndarray] = []
    counts: list[np.ndarray] = []
    for piece in pieces(samples[["x", "epr_system"]]):
        distance = np.linalg.norm(piece["x"].values, axis=-1) / (WIDTH * samples.attrs["radius"])
        slot = np.minimum(distance.astype(int), SHELLS - 1) + SHELLS * np.arange(len(distance))[:, None]
        for totals, weights in ((sums, piece["epr_system"].values.ravel()), (counts, None)):
            totals.append(np.bincount(slot.ravel(), weights, SHELLS * len(distance)))
    replicas = len(np.unique(samples["replica"].values))
    total, count = (np.concatenate(parts).reshape(replicas, -1, SHELLS) for parts in (sums, counts))
    usual = np.flatnonzero(count.sum((0, 1)) >= RAREST * count.sum())
    means = [estimate(total[..., shell], count[..., shell], of=np.divide) for shell in usual]
    return {"epr_system_worst_shell": max(means, key=lambda mean: abs(mean.value))} if means else {}
