"""Per-snapshot means of the quantities whose averages the exact identities constrain."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from eprflow.estimates import Series
from eprflow.estimators import choice
from eprflow.physics.snapshots import drift_of, over_snapshots
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.fields import pieces

Terms = dict[str, Array]
Truth = Callable[[State], State]
SPLIT = (
    "epr_total",
    "epr_system",
    "epr_bound",
    "div_v_",
    "gain",
)  # the quantities that are also given for each species


def _terms(system: System, piece: xr.Dataset, truth: Truth | None) -> Terms:
    """On (sample, particle)."""
    state, evidence = trajectories.state_of(piece), choice.estimator_for(system)
    drift = drift_of(system, state)
    v = State(**{name: piece[f"v_{name}"].values for name in system.learned})
    observed = evidence.observed(lambda: drift, None)
    terms: Terms = {str(name): piece[name].values for name in piece.data_vars if str(name).startswith(("epr_", "div_"))}
    explained = {
        block.name: -evidence.loss(block, v[block.name], observed[block.name], terms[f"div_v_{block.name}"])
        for block in system.learned_variables
    }
    terms["epr_bound"] = np.sum(list(explained.values()), axis=0)
    terms |= {f"epr_bound_{name}": part for name, part in explained.items()}
    if "g" in system.learned:
        sources = {"gain": explained["g"], "u_squared": terms["epr_total_g"], "div_v_g_over_gamma": terms["div_v_g"]}
        terms |= {
            name: system.variable("g").over_diffusion(values[..., None])[..., 0] for name, values in sources.items()
        }
    if system.complete:
        terms["explained"] = terms["epr_bound"]
        terms["v_dot_score"] = terms["epr_medium"] - terms["epr_total"]
        if system.velocity is None:  # else the reversible flow would be missing from it
            terms["fpe_residual"] = terms["epr_system"] + terms["v_dot_score"]
        terms |= _score_identities(system, state, piece, drift.map(np.subtract, v))
    if truth:
        exact = truth(state)
        terms["error_squared"] = sum(((part - exact[name]) ** 2).sum(-1) for name, part in v.items())
        terms["truth_squared"] = sum((exact[name] ** 2).sum(-1) for name in v.names)
    return terms


def _means(system: System, terms: Terms) -> Terms:
    """Over all particles; and for the main quantities, as `<name>[<species>]`, over those of each species."""
    parts = dict(terms)
    for number, species in enumerate(system.species):
        own = system.particles.species == number
        parts |= {f"{name}[{species.name}]": values[:, own] for name, values in terms.items() if name.startswith(SPLIT)}
    return {name: values.mean(-1, dtype=np.float64).astype(np.float32) for name, values in parts.items()}


def _score_identities(system: System, state: State, piece: xr.Dataset, gap: State) -> Terms:
    """|s|² + ∇·s in each block, whose mean vanishes for the true score. `gap` is b − v; unequal D enter as a metric."""
    of_drift, terms = over_snapshots(system.drift_divergence, system, state), {}
    for block in system.learned_variables:
        name = block.name
        divergence = of_drift[name] - piece[f"div_v_{name}"].values
        terms[f"score_identity_{name}"] = (block.dot(gap[name], gap[name]) + divergence) / np.mean(block.diffusion)
    return terms | {"score_identity": np.sum(list(terms.values()), axis=0)}


def snapshot_means(system: System, fields: xr.Dataset, truth: Truth | None = None) -> dict[str, Series]:
    """Each term's mean over the particles of each snapshot, for fields at one resolution."""
    parts = [_means(system, _terms(system, piece, truth)) for piece in pieces(fields)]
    replicas = len(np.unique(fields["replica"].values)) if "replica" in fields.coords else 1
    return {name: np.concatenate([part[name] for part in parts]).reshape(replicas, -1) for name in parts[0]}


def trajectory_means(system: System, trajectory: xr.Dataset) -> dict[str, Series]:
    """What the force law gives without any model, over every frame of every replica."""

    def formulas(state: State, contacts: np.ndarray | None) -> np.ndarray:
        if system.complete:
            return np.mean(system.global_epr(state, contacts), -1)[:, None]
        work = (state.g * system.drift(state, contacts, ["x"]).x).sum(-1)
        parts = (work, system.v0 * (state.g**2).sum(-1), -system.drift_divergence(state, contacts).x)
        return np.stack([part.mean(-1) for part in parts], -1)

    names = ["epr"] if system.complete else ["speed", "free_speed", "compression"]
    region = trajectories.everything(trajectory)
    values = np.empty((len(region.replicas), len(region.frames), len(names)), np.float32)
    for block in trajectories.blocks(trajectory, region):
        means = over_snapshots(formulas, system, trajectories.flat(trajectories.read(trajectory, block)))
        values[np.ix_(*block)] = means.reshape(len(block.replicas), len(block.frames), -1)
    return {name: values[..., i] for i, name in enumerate(names)}
