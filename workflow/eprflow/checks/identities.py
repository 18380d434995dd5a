"""Per-snapshot means of the quantities whose averages the exact identities constrain."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from eprflow.estimates import Series
from eprflow.physics.snapshots import drift_of, over_snapshots
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.fields import pieces

Terms = dict[str, Array]
Truth = Callable[[State], State]


def _terms(system: System, piece: xr.Dataset, truth: Truth | None) -> Terms:
    state, complete = trajectories.state_of(piece), "x" in system.blocks
    drift = drift_of(system, state) if complete else State(None, system.drift_g(state.g))
    terms: Terms = {str(name): piece[name].values for name in piece.data_vars if str(name).startswith(("epr_", "div_"))}
    explained = {}
    for block in system.blocks:
        v, b, d = piece[f"v_{block}"].values, getattr(drift, block), getattr(system.diffusion, block)
        # E[2 v̂·D⁻¹b + 2∇·v̂ − |v̂|²] = E|v|² − E|v̂ − v|² in the metric D⁻¹, whatever the true v is.
        explained[block] = (v * (2 * b - v) / d).sum(-1) + 2 * terms[f"div_v_{block}"]
    if "g" in system.blocks:
        terms["gain"] = explained["g"] / system.diffusion.g
        terms["u_squared"] = terms["epr_total_g"] / system.diffusion.g
        terms["div_v_g_over_gamma"] = terms["div_v_g"] / system.diffusion.g
    if complete:
        terms["explained"] = np.sum(list(explained.values()), axis=0)
        terms["v_dot_score"] = terms["epr_medium"] - terms["epr_total"]
        terms["fpe_residual"] = terms["epr_system"] + terms["v_dot_score"]
        terms |= _score_identities(system, state, piece, drift)
    if truth:
        exact = truth(state)
        terms["error_squared"] = sum(((piece[f"v_{k}"].values - getattr(exact, k)) ** 2).sum(-1) for k in system.blocks)
        terms["truth_squared"] = sum((getattr(exact, k) ** 2).sum(-1) for k in system.blocks)
    return {name: values.mean(-1, dtype=np.float64).astype(np.float32) for name, values in terms.items()}


def _score_identities(system: System, state: State, piece: xr.Dataset, drift: State) -> Terms:
    """|s|² + ∇·s in each block, whose mean vanishes for the true score. Unequal D enter as a metric."""
    both = over_snapshots(lambda s, c: np.stack(system.drift_divergence(s, c), -1), system, state)
    terms = {}
    for block in system.blocks:
        d, gap = getattr(system.diffusion, block), getattr(drift, block) - piece[f"v_{block}"].values
        divergence = both[..., State._fields.index(block)] - piece[f"div_v_{block}"].values
        terms[f"score_identity_{block}"] = ((gap**2 / d).sum(-1) + divergence) / np.mean(d)
    return terms | {"score_identity": np.sum(list(terms.values()), axis=0)}


def snapshot_means(system: System, fields: xr.Dataset, truth: Truth | None = None) -> dict[str, Series]:
    """Each term's mean over the particles of each snapshot, for fields at one resolution."""
    parts = [_terms(system, piece, truth) for piece in pieces(fields)]
    replicas = len(np.unique(fields["replica"].values)) if "replica" in fields.coords else 1
    return {name: np.concatenate([part[name] for part in parts]).reshape(replicas, -1) for name in parts[0]}


def trajectory_means(system: System, trajectory: xr.Dataset) -> dict[str, Series]:
    """What the force law gives without any model, over every frame of every replica."""

    def formulas(state: State, contacts: np.ndarray | None) -> np.ndarray:
        if "x" in system.blocks:
            return np.mean(system.global_epr(state, contacts), -1)[:, None]
        work = (state.g * system.drift_x(state, contacts)).sum(-1)
        parts = (work, system.v0 * (state.g**2).sum(-1), -system.drift_divergence(state, contacts).x)
        return np.stack([part.mean(-1) for part in parts], -1)

    names = ["epr"] if "x" in system.blocks else ["speed", "free_speed", "compression"]
    region = trajectories.everything(trajectory)
    values = np.empty((len(region.replicas), len(region.frames), len(names)), np.float32)
    for block in trajectories.blocks(trajectory, region):
        means = over_snapshots(formulas, system, trajectories.flat(trajectories.read(trajectory, block)))
        values[np.ix_(*block)] = means.reshape(len(block.replicas), len(block.frames), -1)
    return {name: values[..., i] for i, name in enumerate(names)}
