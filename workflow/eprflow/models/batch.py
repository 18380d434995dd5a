"""Snapshots in the form that networks take."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

import eprflow.physics.tracing  # noqa: F401
from eprflow.models.soft_modes import Waves
from eprflow.physics.geometry import Geometry
from eprflow.physics.species import Particles
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable

Vectors = Float[Array, "sample particle axis"]
Tables = Int[Array, "sample particle neighbour"]
Picked = tuple[Int[Array, " picked"], Int[Array, " picked"]]  # the samples and the places of some predicted particles


def has_bond_forces(system: System) -> bool:
    """Whether the system's formulas may use its bonds. They then need whole frames, in the particles' order."""
    return system.bonds is not None and system.knows_drift and not system.observed


class Batch(eqx.Module):
    """Whole snapshots, or patches of them. The first `n_out` particles get a prediction, and the rest are context.

    v0, the box and the particles are data rather than constants, so that one compiled function serves a whole sweep.
    """

    state: State
    v0: Float[Array, " sample"]
    resolution: Float[Array, " sample"]
    weight: Float[Array, "sample out"]  # 1 for the particles that count, and 0 for absent ones and padding
    box: Float[Array, " axis"] | None = None
    neighbours: Tables | None = None  # the particles within the network's range
    contacts: Tables | None = None  # the particles within the range of the forces
    particles: Particles | None = None  # on (sample, particle), unless all are alike
    waves: Waves | None = None  # on (sample, out), for a network that reads soft modes
    bonded: Tables | None = None  # the bonded neighbours, for a network that reads bonds
    tilt: tuple[float, ...] = eqx.field(static=True, default=())
    # A force law takes its bonds as a constant. They are kept as the bytes of int32, by which JAX can tell them apart.
    bonds: bytes | None = eqx.field(static=True, default=None)

    @property
    def n_out(self) -> int:
        return self.weight.shape[1]

    @property
    def x(self) -> Vectors:
        return self.state.x

    @property
    def g(self) -> Vectors:
        return self.state.g

    @property
    def links(self) -> np.ndarray:
        """Both neighbourhoods that a network may read, as one table on the host."""
        return np.concatenate([table for table in (self.neighbours, self.bonded) if table is not None], -1)

    def at(self, **values: Vectors) -> "Batch":
        """Return the batch with other values of some variables."""
        return dataclasses.replace(self, state=self.state.replace(**values))

    def predicted(self, state: State) -> State:
        """Return the part of `state` that belongs to the particles that get a prediction."""
        return state.at((slice(None), slice(self.n_out)))

    def geometry(self, system: System) -> Geometry:
        return dataclasses.replace(system.geometry, box=self.box, tilt=self.tilt)

    def learned_variables(self, system: System) -> tuple[Variable, ...]:
        """Return the learned variables, with the diffusion coefficients of the particles that get a prediction."""
        if self.particles is None:
            return system.learned_variables
        predicted = Particles(*(part[:, : self.n_out] for part in self.particles))
        return dataclasses.replace(system, given_particles=predicted).learned_variables

    def for_each(self, system: System, formula: Callable[[System, State, Any], Any], table: Tables | None) -> Any:
        """Evaluate `formula(system, state, table)` for each sample, with that sample's v0 and particles."""
        shared: dict[str, Any] = {}
        if self.box is not None and system.n_particles > 1:
            shared |= {"box": self.box, "tilt": self.tilt}
        if self.bonds is not None:
            bonds = np.frombuffer(self.bonds, np.int32).reshape(-1, 2)
            shared |= {"given_bonds": bonds, "n_particles": self.x.shape[1]}

        def for_one(state: State, v0: Array, table: Array | None, particles: Particles | None) -> Any:
            return formula(dataclasses.replace(system, v0=v0, given_particles=particles, **shared), state, table)

        return eqx.filter_vmap(for_one)(self.state, self.v0, table, self.particles)

    def drift(self, system: System) -> State:
        """Return the irreversible drift of the learned variables, for the particles that get a prediction."""
        return self.predicted(self.for_each(system, type(system).drift, self.contacts))
