"""Limits on the true mean of ∇·v in each radial shell of a trap. They hold however wrong the model is.

In a steady state, the mean of ∇·v in a shell is its total EPR minus its medium EPR. The force law gives the medium EPR
exactly, and any model gives a lower bound on the total EPR. So their difference is a lower limit. It falls short by the
EPR that the model leaves unexplained in that shell, which is at most what it leaves unexplained in all of them. That
gives the upper limit. docs/method.md has the formulas.
"""

import numpy as np
import xarray as xr
from jaxtyping import Float

from eprflow.estimates import estimate
from eprflow.physics.snapshots import drift_of, over_snapshots
from eprflow.physics.systems.base import System
from eprflow.storage.fields import is_observed, pieces
from eprflow.storage.trajectories import state_of, system_of

SPACING = 2.0  # radii between the middles of two shells, which is one layer of particles
SHELLS = 64  # the last holds all particles beyond it
RAREST = 0.02  # a shell with a smaller share of the particles has too few for an error, and gets no limits

ByShell = Float[np.ndarray, "sample shell"]


def have_limits(samples: xr.Dataset) -> bool:
    """Return whether these are the fields of particles in a trap, with thermal noise and a known force law."""
    if is_observed(samples):
        return False
    system = system_of(samples)
    return system.family == "trap" and system.complete


def _sums(system: System, piece: xr.Dataset, spacing: float) -> tuple[ByShell, ByShell]:
    """Return the sum of the lower limit over the particles of each shell, and the number of those particles.

    A particle belongs in part to the shell on either side of it. Sharp edges would add a flux that no snapshot shows.
    """
    state = state_of(piece)
    drift, drift_divergence = drift_of(system, state), over_snapshots(system.drift_divergence, system, state)
    bulk = np.zeros(state.x.shape[:2])
    for variable in system.learned_variables:
        name = variable.name
        scaled_score = drift[name] - piece[f"v_{name}"].values
        bulk += 2 * piece[f"div_v_{name}"].values - drift_divergence[name] - variable.dot(scaled_score, scaled_score)

    distance = np.linalg.norm(state.x, axis=-1)
    outwards = state.x / np.where(distance > 0, distance, 1)[..., None]
    place = np.minimum(distance / spacing, SHELLS - 1)
    inner = np.minimum(place.astype(int), SHELLS - 2)
    outer_weight = place - inner
    outer_slope = (place < SHELLS - 1) / spacing
    crossing = outer_slope * np.sum((2 * piece["v_x"].values - drift.x) * outwards, -1)

    def by_shell(for_inner: np.ndarray, for_outer: np.ndarray) -> ByShell:
        sums, samples = np.zeros((len(inner), SHELLS)), np.arange(len(inner))[:, None]
        np.add.at(sums, (samples, inner), for_inner)
        np.add.at(sums, (samples, inner + 1), for_outer)
        return sums

    limits = by_shell((1 - outer_weight) * bulk - crossing, outer_weight * bulk + crossing)
    return limits, by_shell(1 - outer_weight, outer_weight)


def divergence_limits(system: System, samples: xr.Dataset) -> xr.Dataset:
    """Return the limits between which the true mean of ∇·v lies in each shell.

    Parameters
    ----------
    system
        The system, with its force law.
    samples
        Fields on (sample, particle[, axis]), of stationary snapshots that the model was not trained on.

    Returns
    -------
    `epr_system_lower` and `epr_system_upper` on `shell`, the distance from the centre. Each has a `_stderr`.
    """
    spacing = SPACING * samples.attrs["radius"]
    replicas = len(np.unique(samples["replica"].values))
    parts = zip(*(_sums(system, piece, spacing) for piece in pieces(samples)), strict=True)
    lower, count = (np.concatenate(part).reshape(replicas, -1, SHELLS) for part in parts)
    unexplained = -lower.sum(-1, keepdims=True)  # since the true ∇·v sums to zero over all shells
    filled = np.flatnonzero(count.sum((0, 1)) >= RAREST * count.sum())
    limits = xr.Dataset(coords={"shell": spacing * filled})
    for name, sums in {"epr_system_lower": lower, "epr_system_upper": lower + unexplained}.items():
        means = [estimate(sums[..., shell], count[..., shell], of=np.divide) for shell in filled]
        limits[name] = "shell", [mean.value for mean in means]
        limits[f"{name}_stderr"] = "shell", [mean.stderr for mean in means]
    return limits
