"""From snapshots and a model to per-particle velocities and entropy production rates."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from eprflow.config.stages import Evaluation
from eprflow.evaluation import colours
from eprflow.models import patches
from eprflow.models.batch import Batch
from eprflow.models.compiling import compiled
from eprflow.models.divergence import Colours, probed_apart
from eprflow.models.model import Model, Velocity
from eprflow.models.soft_modes import Probes, Slopes
from eprflow.physics.geometry import is_present
from eprflow.physics.snapshots import drift_of
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

Fields = dict[str, np.ndarray]
CHUNK = Evaluation().chunk
SMALL_GROUP = 1024  # particles in a group of small snapshots, which runs fastest while it fits in the cache


@compiled
def _plain(velocity: Velocity, batch: Batch) -> tuple[State]:
    return (velocity(batch),)


@compiled
def _probed(velocity: Velocity, batch: Batch, normal: State) -> tuple[State, State]:
    return probed_apart(velocity, velocity.networks[0].system, batch, normal)


@compiled
def _coloured(velocity: Velocity, batch: Batch, by_block: dict[str, Colours]) -> tuple[State, State]:
    return velocity(batch), velocity.divergence(batch, by_block)


def blur(x: np.ndarray, resolution: float, seed: int, first: int = 0) -> np.ndarray:
    """Positions plus Gaussian noise. That of a sample depends only on the seed and the sample's number."""
    if not resolution:
        return x
    noise = [np.random.default_rng([seed, 0, first + i]).standard_normal(p.shape, np.float32) for i, p in enumerate(x)]
    return x + np.float32(resolution) * np.stack(noise)


def _pieces(
    model: Model, system: System, state: State, condition: float, chunk: int, slopes: Slopes
) -> Iterator[tuple[Any, Batch]]:
    """Batches that cover `state`, each with the index of what its predictions belong to."""
    samples, n, _ = state.x.shape
    network = model.network

    def whole(part: State) -> Batch:
        waves = network.waves(system, part, condition, slopes)
        return patches.whole(network, system, part, system.v0, condition, waves=waves)

    if network.halo is not None and n > 1.5 * chunk:
        for sample in range(samples):
            for core, batch in patches.patches(whole(state.at(slice(sample, sample + 1))), network.halo, chunk):
                yield (np.array([[sample]]), core), batch
        return
    # Groups are a power of two in size, and the last is filled up, so that few shapes are compiled.
    group = min(max(min(chunk, SMALL_GROUP) // n, 1), 2 ** math.ceil(math.log2(samples)))
    for first in range(0, samples, group):
        members = np.arange(first, min(first + group, samples))
        yield (members[:, None], np.arange(n)), whole(state.at(np.resize(members, group)))


def compute_fields(
    model: Model,
    system: System,
    state: State,
    resolution: float = 0.0,
    divergence: str | None = "exact",
    seed: int = 0,
    first: int = 0,
    chunk: int = CHUNK,
) -> Fields:
    """The fields of `state`, whose samples are numbered from `first`, on (sample, particle[, axis])."""
    condition, rng = model.condition(resolution), np.random.default_rng([seed, 1, first])
    seen = state.replace(x=blur(state.x, resolution, seed, first))
    v = State(**{name: np.zeros(state[name].shape, np.float32) for name in system.learned})
    div = v.map(lambda part: np.zeros(part.shape[:2], np.float32))
    effort = colours.effort(model, system, seen.x[0]) if divergence == "fast" else colours.Effort(0, 0)
    slopes: Slopes = "exact" if divergence == "exact" else Probes(rng, effort.waves) if divergence else None
    for where, batch in _pieces(model, system, seen, condition, chunk, slopes):
        if divergence == "exact":
            result: Any = _coloured(model.velocity, batch, colours.exact(model, batch))
        elif divergence == "fast":
            result = _coloured(model.velocity, batch, colours.fast(model, batch, effort.local, rng))
        elif divergence == "probe":
            normal = batch.state.map(lambda part: rng.standard_normal(part.shape, np.float32))
            result = _probed(model.velocity, batch, normal)
        else:
            result = _plain(model.velocity, batch)
        for target, values in zip([*v, *div], jax.tree.leaves(result), strict=False):
            target[where] = np.asarray(values)[: len(where[0]), : len(where[1])]
    for part in (*v, *div):
        part[~is_present(state.x)] = np.nan
    return entropy_production(system, state, v, div if divergence else None)


def entropy_production(system: System, state: State, v: State, divergence: State | None) -> Fields:
    """Total |v|²_{D⁻¹}, system ∇·v and medium b·D⁻¹v, with their parts. Sums appear only where all parts do."""
    fields: Fields = {}
    drift = drift_of(system, state) if system.complete and system.knows_learned_drift else None
    for block in system.learned_variables:
        name, own = block.name, v[block.name]
        fields[f"v_{name}"] = own
        fields[f"epr_total_{name}"] = block.dot(own, own)
        if divergence is not None:
            fields[f"div_v_{name}"] = divergence[name]
        if drift is not None:
            fields[f"epr_medium_{name}"] = block.dot(own, drift[name])
    for total, part in {"epr_total": "epr_total", "epr_system": "div_v", "epr_medium": "epr_medium"}.items():
        if system.complete and f"{part}_{system.learned[0]}" in fields:
            fields[total] = np.sum([fields[f"{part}_{name}"] for name in system.learned], axis=0)
    return {name: values.astype(np.float32, copy=False) for name, values in fields.items()}
