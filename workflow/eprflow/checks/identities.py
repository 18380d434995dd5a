"""Quantities whose steady-state means are known exactly, averaged over the particles of each snapshot.

The means of ∇·v (Eq. 13 of the paper), of ∇·v + v·s (Eq. 21) and of |s|² + ∇·s (from Eq. 20) vanish, where s is the
score ∇log ρ. The mean of minus the estimator's loss is the EPR, if the model is exact.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from eprflow.estimates import Rows, Series, estimate
from eprflow.estimators import choice
from eprflow.physics.snapshots import drift_of, over_snapshots
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.fields import pieces

Terms = dict[str, Array]  # on (sample, particle)
ExactVelocity = Callable[[State], State]

BY_SPECIES = ("epr_total", "epr_system", "epr_bound", "div_v_", "gain")  # quantities that start so are split by species
SHELL_WIDTH, SHELLS = 2.0, 64  # the width is in radii, so a shell is one layer of particles
RAREST_SHELL = 0.02  # a shell that holds a smaller share of the particles is left out


def _score_identities(system: System, state: State, fields: xr.Dataset, scaled_score: State) -> Terms:
    """Return |s|² + ∇·s for each variable, given D s = b − v. Where D differs among particles, it acts as a metric."""
    drift_divergence, terms = over_snapshots(system.drift_divergence, system, state), {}
    for variable in system.learned_variables:
        name = variable.name
        divergence = drift_divergence[name] - fields[f"div_v_{name}"].values
        square = variable.dot(scaled_score[name], scaled_score[name])
        terms[f"score_identity_{name}"] = (square + divergence) / np.mean(variable.diffusion)
    return terms | {"score_identity": np.sum(list(terms.values()), axis=0)}


def _means(system: System, fields: xr.Dataset, exact_v: ExactVelocity | None) -> dict[str, np.ndarray]:
    state, estimator = trajectories.state_of(fields), choice.estimator_for(system)
    drift = drift_of(system, state)
    v = State(**{name: fields[f"v_{name}"].values for name in system.learned})
    terms: Terms = {name: fields[name].values for name in map(str, fields) if name.startswith(("epr_", "div_"))}
    explained = {
        name: -estimator.loss(system.variable(name), v[name], drift[name], terms[f"div_v_{name}"])
        for name in system.learned
    }
    terms["epr_bound"] = np.sum(list(explained.values()), axis=0)
    terms |= {f"epr_bound_{name}": part for name, part in explained.items()}
    if "g" in system.learned:
        rates = {"gain": explained["g"], "u_squared": terms["epr_total_g"], "div_v_g_over_gamma": terms["div_v_g"]}
        terms |= {name: system.variable("g").over_diffusion(rate[..., None])[..., 0] for name, rate in rates.items()}
    if system.complete:
        terms["explained"] = terms["epr_bound"]
        terms["v_dot_score"] = terms["epr_medium"] - terms["epr_total"]
        if system.velocity is None:  # with inertia, the residual would lack the reversible flow
            terms["fpe_residual"] = terms["epr_system"] + terms["v_dot_score"]
        terms |= _score_identities(system, state, fields, drift.map(np.subtract, v))
    if exact_v:
        exact = exact_v(state)
        terms["error_squared"] = sum(((part - exact[name]) ** 2).sum(-1) for name, part in v.items())
        terms["truth_squared"] = sum((exact[name] ** 2).sum(-1) for name in v.names)
    to_split = [name for name in terms if name.startswith(BY_SPECIES)]
    for number, species in enumerate(system.species):
        terms |= {f"{name}[{species.name}]": terms[name][:, system.particles.species == number] for name in to_split}
    return {name: values.mean(-1, dtype=np.float64).astype(np.float32) for name, values in terms.items()}


def snapshot_means(system: System, fields: xr.Dataset, truth: ExactVelocity | None = None) -> dict[str, Series]:
    """Average each quantity over the particles of each snapshot of `fields`, which have a single resolution.

    If `truth` gives the exact v, the result also has the squared error of the fields and the square of that v.
    """
    parts = [_means(system, piece, truth) for piece in pieces(fields)]
    replicas = len(np.unique(fields["replica"].values)) if "replica" in fields.coords else 1
    return {name: np.concatenate([part[name] for part in parts]).reshape(replicas, -1) for name in parts[0]}


def trajectory_means(system: System, trajectory: xr.Dataset) -> dict[str, Series]:
    """Evaluate the force law on every frame, with no model.

    The result is the `epr` per particle if that is finite and wholly learned. Otherwise it is the `speed` g·ẋ, the
    `free_speed` v0 |g|² and the `compression` −μ ∇·F.
    """

    def formulas(state: State, contacts: np.ndarray | None) -> np.ndarray:
        if system.complete:
            return np.mean(system.global_epr(state, contacts), -1)[:, None]
        speed = (state.g * system.drift(state, contacts, ["x"]).x).sum(-1)
        parts = (speed, system.v0 * (state.g**2).sum(-1), -system.drift_divergence(state, contacts).x)
        return np.stack([part.mean(-1) for part in parts], -1)

    names = ["epr"] if system.complete else ["speed", "free_speed", "compression"]
    region = trajectories.everything(trajectory)
    values = np.empty((len(region.replicas), len(region.frames), len(names)), np.float32)
    for chunk in trajectories.blocks(trajectory, region):
        means = over_snapshots(formulas, system, trajectories.flat(trajectories.read(trajectory, chunk)))
        values[np.ix_(*chunk)] = means.reshape(len(chunk.replicas), len(chunk.frames), -1)
    return {name: values[..., i] for i, name in enumerate(names)}


def worst_shell(samples: xr.Dataset) -> Rows:
    """Average ∇·v in each radial shell of a trap, and return the mean that is farthest from zero."""
    sums, counts = [], []
    for piece in pieces(samples[["x", "epr_system"]]):
        distance = np.linalg.norm(piece["x"].values, axis=-1) / (SHELL_WIDTH * samples.attrs["radius"])
        bins = np.ravel(np.minimum(distance.astype(int), SHELLS - 1) + SHELLS * np.arange(len(distance))[:, None])
        sums.append(np.bincount(bins, piece["epr_system"].values.ravel(), SHELLS * len(distance)))
        counts.append(np.bincount(bins, minlength=SHELLS * len(distance)))
    replicas = len(np.unique(samples["replica"].values))
    total, count = (np.concatenate(parts).reshape(replicas, -1, SHELLS) for parts in (sums, counts))
    populated = np.flatnonzero(count.sum((0, 1)) >= RAREST_SHELL * count.sum())
    means = [estimate(total[..., shell], count[..., shell], of=np.divide) for shell in populated]
    return {"epr_system_worst_shell": max(means, key=lambda mean: abs(mean.value))} if means else {}
