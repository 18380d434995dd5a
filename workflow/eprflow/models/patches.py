"""From arrays on the host to batches: whole snapshots, or patches of snapshots that are too large to take at once."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from eprflow.models.batch import Batch, has_bond_forces
from eprflow.models.networks.base import Network
from eprflow.models.soft_modes import Waves
from eprflow.physics.geometry import is_present
from eprflow.physics.neighbours import Bonded, Table, everyone, stacked, tiles
from eprflow.physics.snapshots import contacts
from eprflow.physics.species import Particles
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

HANDFUL = 13  # particles, up to which a table of all the others is no wider than one of the neighbours
USUAL_PADDING, FURTHER_PADDING = 1.375, 1.25  # factors on a patch's size; the first serves nearly every patch in 2D


def _among(table: Table, members: np.ndarray, present: np.ndarray) -> Table:
    """Renumber a table for a list of members. Only the members that are present keep their links."""
    itself = np.arange(len(members), dtype=np.int32)
    place = np.full(len(table), -1, np.int32)
    place[members[present]] = itself[present]
    rows = place[table[members]]
    return np.where((rows >= 0) & present[:, None], rows, itself[:, None])


def particles_of(system: System, samples: int) -> Particles | None:
    """Return the species and radii on (sample, particle), unless all particles are alike."""
    return None if system.alike else Particles(*(np.tile(part, (samples, 1)) for part in system.particles))


def whole(
    network: Network,
    system: System,
    state: State,
    v0: np.ndarray | float,
    resolution: np.ndarray | float,
    n_out: int | None = None,
    particles: Particles | None = None,
    waves: Waves | None = None,
    members: np.ndarray | None = None,
) -> Batch:
    """Return a batch of the snapshots in `state`, which predicts the first `n_out` particles of each.

    If the snapshots hold only some of the system's particles, `members` gives their numbers on (sample, particle), and
    `particles` their species and radii. An absent particle gets a harmless position, no neighbours and no weight.
    """
    samples, n, _ = state.x.shape
    state = state.map(lambda part: np.asarray(part, np.float32))
    present = is_present(state.x)
    is_handful = system.observed and n <= HANDFUL
    near = network.neighbours(state.x[:1] if is_handful else state.x, system)
    if is_handful and near is not None:
        near = everyone(present)
    touching = [table for x in state.x if system.drift_couples and (table := contacts(system, x)) is not None]
    bonded = bonds = None
    if network.system.bonds is not None and system.bonds is not None:
        table = Bonded(system.bonds).table(system.n_particles)
        members = np.broadcast_to(np.arange(n), present.shape) if members is None else members
        bonded = np.stack([_among(table, *sample) for sample in zip(members, present, strict=True)])
        bonds = system.bonds.astype(np.int32).tobytes() if has_bond_forces(system) else None
    return Batch(
        state if present.all() else state.map(lambda part: np.nan_to_num(part, nan=1)),
        v0=np.broadcast_to(np.float32(v0), samples),
        resolution=np.broadcast_to(np.float32(resolution), samples),
        weight=present[:, :n_out].astype(np.float32),
        box=None if system.box is None else np.asarray(system.box, np.float32),
        neighbours=near,
        contacts=stacked(touching) if touching else None,
        particles=particles or particles_of(system, samples),
        waves=waves,
        bonded=bonded,
        tilt=system.tilt,
        bonds=bonds,
    )


def _with_halo(core: np.ndarray, links: Table, contacts: Table | None, steps: int) -> np.ndarray:
    """Return the particles of the core, followed by their contacts and by all within `steps` links."""
    taken, shells = np.zeros(len(links), bool), [core]
    for step in range(steps):
        taken[shells[-1]] = True
        reached = links[shells[-1]].ravel()
        if step == 0 and contacts is not None:
            reached = np.concatenate([reached, contacts[core].ravel()])
        shells.append(np.unique(reached[~taken[reached]]))
    return np.concatenate(shells)


def patches(snapshot: Batch, halo: int, chunk: int) -> Iterator[tuple[np.ndarray, Batch]]:
    """Cut one snapshot into cores of at most `chunk` particles, each with the halo that makes its result exact."""
    x, links = snapshot.x[0], snapshot.links[0]
    tables = [
        None if table is None else table[0] for table in (snapshot.neighbours, snapshot.contacts, snapshot.bonded)
    ]
    for core in tiles(x, math.ceil(len(x) / chunk)):
        members = _with_halo(core, links, tables[1], halo)
        size = math.ceil(chunk * USUAL_PADDING)  # few sizes are used, since each is compiled anew
        while size < len(members):
            size = math.ceil(size * FURTHER_PADDING)
        padded, is_member = np.resize(members, size), np.arange(size) < len(members)
        near, touching, bonded = (None if t is None else _among(t, padded, is_member)[None] for t in tables)
        patch = dataclasses.replace(
            snapshot,
            state=snapshot.state.at((slice(None), padded)),
            weight=(np.arange(chunk) < len(core)).astype(np.float32)[None],
            particles=snapshot.particles and Particles(*(part[:, padded] for part in snapshot.particles)),
            waves=snapshot.waves and snapshot.waves.at((slice(None), padded[:chunk])),
            neighbours=near,
            contacts=touching,
            bonded=bonded,
        )
        yield core, patch
