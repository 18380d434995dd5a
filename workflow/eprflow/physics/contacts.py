"""The forces between discs, and of walls on them."""

import dataclasses
from typing import NamedTuple

from eprflow.errors import EprflowError
from eprflow.physics.forces.base import PairForce
from eprflow.physics.geometry import of_neighbours, separations
from eprflow.physics.state import Array, dot, namespace, weighted_sum
from eprflow.physics.systems.base import System

CLOSEST = 1e-3  # in radii: a particle that is deep within a wall feels the force of this distance


class Pairs(NamedTuple):
    """On (..., particle, neighbour). Entries that are not `near` hold a harmless distance."""

    law: PairForce
    apart: Array  # with a last axis
    r: Array
    near: Array

    def total(self, factor: Array | None = None) -> Array:
        """The force on each particle, with each pair's multiplied by `factor`."""
        weight = self.near * self.law.magnitude(self.r) / self.r
        return weighted_sum(weight if factor is None else factor * weight, self.apart)


def _law(system: System) -> PairForce:
    if system.pair_force is None:
        raise EprflowError("this needs the force law, which the data do not give: set system.force")
    return system.pair_force


def pairs(system: System, x: Array, contacts: Array | None) -> Pairs:
    """Unequal discs interact as equal ones of their mean radius would."""
    law, xp = _law(system), namespace(x)
    if system.radius_range:
        radius = system.particles.radius[..., None]
        law = dataclasses.replace(law, radius=(radius + of_neighbours(radius, contacts)[..., 0]) / 2)
    apart, real = separations(x, system.periods, contacts)
    squared = dot(apart, apart)
    near = real & (squared < law.cutoff**2) & (squared > 0)
    return Pairs(law, apart, xp.sqrt(xp.where(near, squared, (law.cutoff if law.repels else 1.0) ** 2)), near)


def between_species(system: System, matrix: Array, contacts: Array | None) -> Array:
    """For each pair (i, j), the entry of `matrix` for the species of i and of j."""
    own = system.particles.species[..., None]
    others = of_neighbours(own, contacts)[..., 0]
    return namespace(own, others).asarray(matrix, dtype="float32")[own, others]


def from_walls(system: System, x: Array) -> Array:
    """A wall pushes as an equal disc would, whose edge lay on it."""
    radius = system.particles.radius[..., None] if system.radius_range else system.radius
    law, walls, xp = dataclasses.replace(_law(system), radius=radius), system.geometry.to_walls(x), namespace(x)
    r = walls.distance + radius
    push = xp.where(r < law.cutoff, law.magnitude(xp.clip(r, CLOSEST * radius, law.cutoff)), 0)
    return weighted_sum(push, walls.normal)
