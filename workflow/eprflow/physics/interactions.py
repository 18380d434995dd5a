"""The forces and torques on particles: from contacts, walls, bonds and alignment."""

import dataclasses
from typing import NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.forces.base import PairForce
from eprflow.physics.geometry import TINY, minimum_image, of_neighbours, separations
from eprflow.physics.state import Array, State, dot, namespace, spun, weighted_sum
from eprflow.physics.systems.base import System

CLOSEST = 1e-3  # in radii: a particle that is deep within a wall feels the force at this distance


class Contacts(NamedTuple):
    """The pairs on (..., particle, neighbour). A pair that is not `near` has a distance at which the law is finite."""

    law: PairForce
    apart: Array  # x_i − x_j, with a last axis
    r: Array
    near: Array


def force_law(system: System) -> PairForce:
    if system.pair_force is None:
        raise EprflowError("this needs the force law, which the data do not give: set system.force")
    return system.pair_force


def in_contact(system: System, x: Array, contacts: Array | None) -> Contacts:
    """Return the pairs that may feel the pair force. Unequal particles interact as equal ones of their mean radius."""
    law, xp = force_law(system), namespace(x)
    if system.radius_range:
        radius = system.particles.radius[..., None]
        law = dataclasses.replace(law, radius=(radius + of_neighbours(radius, contacts)[..., 0]) / 2)
    apart, real = separations(x, system.periods, contacts)
    squared = dot(apart, apart)
    near = real & (squared < law.cutoff**2) & (squared > 0)
    placeholder = law.cutoff if law.repels else 1.0
    return Contacts(law, apart, xp.sqrt(xp.where(near, squared, placeholder**2)), near)


def from_pairs(system: System, x: Array, contacts: Array | None, coupling: np.ndarray | None) -> Array:
    """Return the sum of the pair forces on each particle. `coupling[a, b]` scales that of species b on species a."""
    if not force_law(system).k:
        return 0 * x
    law, apart, r, near = in_contact(system, x, contacts)
    weight = namespace(r).where(near, law.magnitude(r), 0) / r
    if coupling is not None:
        species = system.particles.species[..., None]
        others = of_neighbours(species, contacts)[..., 0]
        weight = namespace(species, others).asarray(coupling, dtype="float32")[species, others] * weight
    return weighted_sum(weight, apart)


def from_walls(system: System, x: Array) -> Array:
    """Return the force of the walls. A wall pushes as an equal particle would whose surface lay on the wall."""
    radius = system.particles.radius[..., None] if system.radius_range else system.radius
    law, walls, xp = dataclasses.replace(force_law(system), radius=radius), system.geometry.to_walls(x), namespace(x)
    r = walls.distance + radius
    push = xp.where(r < law.cutoff, law.magnitude(xp.clip(r, CLOSEST * radius, law.cutoff)), 0)
    return weighted_sum(push, walls.normal)


def from_bonds(system: System, x: Array, stiffness: float, rest_length: float) -> Array:
    """Return the force of harmonic springs along the system's bonds. `x` must hold whole frames."""
    if system.bonds is None:
        raise EprflowError("system.chains describes springs, but the data have no bonds: give bonds, or leave it out")
    if x.shape[-2] not in (1, system.n_particles):  # a network traces one particle to find the shapes of its inputs
        raise EprflowError(f"bond forces need all {system.n_particles} particles of a frame, but got {x.shape[-2]}")
    xp, first, second = namespace(x, system.bonds), system.bonds[:, 0], system.bonds[:, 1]
    x = xp.asarray(x)
    apart = minimum_image(x[..., second, :] - x[..., first, :], system.periods)
    pull = stiffness * (1 - rest_length / xp.sqrt(dot(apart, apart) + TINY))[..., None] * apart
    force = xp.zeros_like(x)
    if xp is not np:
        return force.at[..., first, :].add(pull).at[..., second, :].add(-pull)
    by_particle, by_bond = np.moveaxis(force, -2, 0), np.moveaxis(pull, -2, 0)
    np.add.at(by_particle, first, by_bond)
    np.subtract.at(by_particle, second, by_bond)
    return force


@dataclasses.dataclass(frozen=True)
class Alignment:
    """Neighbours turn each other down the potential U = −J Σ_pairs w(r) cos(n θ_ij) / n.

    θ_ij is the angle between two orientations, and w = (1 − r²/R²)² within the range R.
    """

    kind: str  # polar (n = 1) or nematic (n = 2)
    rate: float  # J
    range: float  # R, in the unit of the positions
    potential: bool = False  # U also pushes the particles, so that a passive system obeys detailed balance

    def torque_and_force(self, state: State, periods: Array | None, contacts: Array | None) -> tuple[Array, Array]:
        """Return −∇U in the orientations and in the positions. In the plane, a torque has one component."""
        apart, real = separations(state.x, periods, contacts)
        squared, xp = dot(apart, apart), namespace(state.x, state.g)
        inside = xp.where(real, xp.maximum(1 - squared / self.range**2, 0), 0)
        others, dimension = of_neighbours(state.g, contacts), state.g.shape[-1]
        axes = [1.0] if dimension == 2 else np.eye(dimension, dtype=np.float32)  # about which g can turn
        cosine = dot(state.g[..., None, :], others)
        sines = [dot(spun(axis, state.g)[..., None, :], others) for axis in axes]  # the components of g_i × g_j
        if self.kind == "nematic":
            cosine, sines = (cosine**2 - sum(sine**2 for sine in sines)) / 2, [2 * sine * cosine for sine in sines]
        torque = self.rate * xp.concatenate([(inside**2 * sine).sum(-1, keepdims=True) for sine in sines], -1)
        return torque, -4 * self.rate / self.range**2 * weighted_sum(inside * cosine, apart)
