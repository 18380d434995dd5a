"""The steps from snapshots to a training example. Each draws from the example's own generator, in this order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eprflow.config.stages import Training
from eprflow.learning.losses import Example
from eprflow.models import patches
from eprflow.models.networks.base import Network
from eprflow.models.soft_modes import Waves
from eprflow.physics.geometry import is_present, minimum_image
from eprflow.physics.species import GOLDEN, Particles
from eprflow.physics.state import State, joined
from eprflow.physics.systems.base import System


class Picked(NamedTuple):
    """Snapshots on (sample, particle, axis), with what belongs to each."""

    state: State
    rates: State | None
    particles: Particles | None
    v0: np.ndarray
    waves: Waves | None = None
    members: np.ndarray | None = None  # the particles' numbers in their frames, for a patch


def snapshots(system: System, state: State) -> Picked:
    return Picked(state, None, patches.particles_of(system, len(state.x)), np.full(len(state.x), system.v0))


def observed(system: System, state: State, rates: State) -> Picked:
    """With what the data give in place of v. Absent particles have no weight, but NaN would still spread."""
    return snapshots(system, state)._replace(rates=rates.map(np.nan_to_num))


def together(parts: Sequence[Picked]) -> Picked:
    states, rates, particles, v0, *_ = zip(*parts, strict=True)
    return Picked(
        joined(list(states)),
        None if rates[0] is None else joined(list(rates)),
        None if particles[0] is None else Particles(*map(np.concatenate, zip(*particles, strict=True))),
        np.concatenate(v0),
    )


def resolutions(settings: Training, step: int) -> np.ndarray:
    """σ_x for each sample. A golden-ratio sequence covers the range more evenly than random draws would."""
    if not settings.resolution:
        return np.zeros(settings.batch)
    low, high = settings.resolution[0], settings.resolution[-1]
    spread = (step * settings.batch + np.arange(settings.batch)) * round(GOLDEN, 10) % 1
    return low * (high / low) ** np.clip(1.1 * spread - 0.05, 0, 1)  # clipping favours the ends


def blurred(picked: Picked, resolution: np.ndarray, rng: np.random.Generator) -> Picked:
    if not resolution.any():
        return picked
    x = picked.state.x
    noise = np.float32(resolution[:, None, None]) * rng.standard_normal(x.shape, np.float32)
    return picked._replace(state=picked.state.replace(x=x + noise))


def importance(settings: Training, resolution: np.ndarray, v0: np.ndarray, speeds: Sequence[float]) -> np.ndarray:
    """Weights under which strong signals do not drown weak ones.

    The signal goes about as v0²/σ_x. But thermal noise goes as v0, and with 1/v0² the slowest case's would drown all.
    """
    weights = np.ones(len(v0))
    if settings.resolution:
        weights *= resolution / settings.resolution[-1]
    if len(speeds) > 1 and v0.min() > 0:
        weights *= max(speeds) / v0
    return weights.astype(np.float32)


def _around(system: System, x: np.ndarray, centre: int, core: int, count: int) -> np.ndarray:
    """Return the `core` particles nearest to `centre`, then their bonded neighbours, then the next nearest."""
    squared = (minimum_image(x - x[centre], system.periods) ** 2).sum(-1)
    if system.bonds is not None:
        squared = np.argsort(np.argsort(squared, kind="stable")).astype(float)  # only the order matters
        for end, other_end in (system.bonds.T, system.bonds.T[::-1]):
            squared[end[(squared[other_end] <= core - 1) & (squared[end] >= core)]] = core - 0.5
    chosen = np.argpartition(squared, count - 1)[:count]
    return chosen[np.argsort(squared[chosen], kind="stable")]


def patch(system: System, picked: Picked, core: int, count: int, rng: np.random.Generator) -> Picked:
    """Of each snapshot, the `count` particles nearest to a random one."""
    centres = [own[rng.integers(len(own))] for own in map(np.flatnonzero, is_present(picked.state.x))]
    chosen = np.stack([_around(system, x, n, core, count) for x, n in zip(picked.state.x, centres, strict=True)])
    return _of_particles(picked, (np.arange(len(chosen))[:, None], chosen))._replace(members=chosen)


def nearest(picked: Picked, count: int) -> Picked:
    """A smaller patch within a patch."""
    return _of_particles(picked, (slice(None), slice(count)))


def _of_particles(picked: Picked, where: tuple) -> Picked:
    return Picked(
        picked.state.at(where),
        None if picked.rates is None else picked.rates.at(where),
        None if picked.particles is None else Particles(*(part[where] for part in picked.particles)),
        picked.v0,
        picked.waves and picked.waves.at(where),
        None if picked.members is None else picked.members[where],
    )


def with_probes(
    network: Network,
    system: System,
    picked: Picked,
    resolution: np.ndarray,
    weights: np.ndarray,
    n_out: int | None,
    rng: np.random.Generator,
) -> Example:
    waves = picked.waves and picked.waves.at((slice(None), slice(n_out)))
    batch = patches.whole(
        network, system, picked.state, picked.v0, resolution, n_out, picked.particles, waves, picked.members
    )
    first, second = (picked.state.map(lambda part: rng.standard_normal(part.shape, np.float32)) for _ in range(2))
    return Example(batch, (first, second), weights, picked.rates)
