"""From arrays on the host to batches: whole snapshots, or patches of those too large to take at once."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from eprflow.models.batch import Batch
from eprflow.models.networks.base import Network
from eprflow.models.soft_modes import Waves
from eprflow.physics.geometry import is_present, minimum_image
from eprflow.physics.neighbours import Snapshots, Tables, everyone, stacked, tiles
from eprflow.physics.snapshots import contacts
from eprflow.physics.species import Particles
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

HANDFUL = 13  # particles, up to which a table of all the others is no wider than one of the neighbours


def _neighbours(network: Network, system: System, x: Snapshots) -> Tables | None:
    if system.observed and x.shape[1] <= HANDFUL:
        reads_tables = network.neighbours(x[:1], system) is not None
        return everyone(is_present(x)) if reads_tables else None
    return network.neighbours(x, system)


def _contacts(system: System, x: Snapshots) -> Tables | None:
    tables = [table for own in x if (table := contacts(system, own)) is not None]
    return stacked(tables) if tables else None


def particles_of(system: System, samples: int) -> Particles | None:
    """On (sample, particle), unless all are alike."""
    return None if system.alike else Particles(*(np.tile(part, (samples, 1)) for part in system.particles))


def whole(
    network: Network,
    system: System,
    state: State,
    v0: Any,
    resolution: Any,
    n_out: int | None = None,
    particles: Particles | None = None,
    waves: Waves | None = None,
) -> Batch:
    """A batch of the snapshots in `state`, predicting the first `n_out` particles of each.

    `particles` are for snapshots that do not hold all of the system's, in their order. A particle that is absent
    gets a harmless place, no neighbours and no weight.
    """
    samples = len(state.x)
    state = state.map(lambda part: np.asarray(part, np.float32))
    present = is_present(state.x)
    return Batch(
        state if present.all() else state.map(lambda part: np.nan_to_num(part, nan=1)),
        v0=np.broadcast_to(np.float32(v0), samples),
        resolution=np.broadcast_to(np.float32(resolution), samples),
        weight=present[:, :n_out].astype(np.float32),
        box=None if system.box is None else np.asarray(system.box, np.float32),
        neighbours=_neighbours(network, system, state.x),
        contacts=_contacts(system, state.x) if system.drift_couples else None,
        particles=particles or particles_of(system, samples),
        waves=waves,
    )


def around(x: np.ndarray, periods: Any, centre: int, count: int) -> np.ndarray:
    """The `count` particles nearest to `centre`, nearest first."""
    squared = (minimum_image(x - x[centre], periods) ** 2).sum(-1)
    chosen = np.argpartition(squared, count - 1)[:count]
    return chosen[np.argsort(squared[chosen], kind="stable")]


def patches(network: Network, snapshot: Batch, chunk: int) -> Iterator[tuple[np.ndarray, Batch]]:
    """One snapshot as patches of at most `chunk` particles, each with the halo that makes its result exact."""
    assert snapshot.neighbours is not None and network.halo is not None
    x, table = np.asarray(snapshot.x[0]), np.asarray(snapshot.neighbours[0])
    place = np.full(len(x), -1, np.int32)
    for core in tiles(x, math.ceil(len(x) / chunk)):
        members = frontier = core
        place[core] = 0
        for step in range(network.halo):
            found = table[frontier].ravel()
            if step == 0 and snapshot.contacts is not None:
                found = np.concatenate([found, np.ravel(snapshot.contacts[0][core])])
            frontier = np.unique(found[place[found] < 0])
            place[frontier] = 0
            members = np.concatenate([members, frontier])
        # One padded size serves nearly every patch of every case, so it is compiled once.
        size = math.ceil(chunk * 1.375)
        while size < len(members):
            size = math.ceil(size * 1.25)
        place[members] = np.arange(len(members))
        padded, own = np.resize(members, size), np.arange(size, dtype=np.int32)[:, None]
        tables = []
        for source in (snapshot.neighbours, snapshot.contacts):
            rows = None if source is None else place[np.asarray(source[0])[padded]]
            tables.append(None if rows is None else np.where((rows < 0) | (own >= len(members)), own, rows)[None])
        place[members] = -1
        weight = (np.arange(chunk) < len(core)).astype(np.float32)[None]
        particles = snapshot.particles and Particles(*(part[:, padded] for part in snapshot.particles))
        state = snapshot.state.at((slice(None), padded))
        waves = snapshot.waves and snapshot.waves.at((slice(None), padded[:chunk]))
        near, touching = tables
        yield (
            core,
            Batch(state, snapshot.v0, snapshot.resolution, weight, snapshot.box, near, touching, particles, waves),
        )
