"""Snapshots in the form that networks take."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Float, Int

import eprflow.physics.tracing  # noqa: F401
from eprflow.models.soft_modes import Waves
from eprflow.physics.geometry import Geometry
from eprflow.physics.species import Particles
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable

Vectors = Float[Array, "sample particle axis"]


class Batch(eqx.Module):
    """Whole snapshots, or patches of them. The first `n_out` particles get a prediction; the rest are context.

    v0, the box and the particles are data, not constants, so that one compiled function serves a whole sweep.
    """

    state: State
    v0: Float[Array, " sample"]
    resolution: Float[Array, " sample"]
    weight: Float[Array, "sample out"]  # 1 for the particles that count, 0 for halo and padding
    box: Float[Array, " axis"] | None = None
    neighbours: Int[Array, "sample particle neighbour"] | None = None  # those that the network reads
    contacts: Int[Array, "sample particle neighbour"] | None = None  # those that enter the drift
    particles: Particles | None = None  # on (sample, particle), unless all are alike
    waves: Waves | None = None  # on (sample, out), for a network that reads soft modes

    @property
    def n_out(self) -> int:
        return self.weight.shape[1]

    @property
    def x(self) -> Vectors:
        return self.state.x

    @property
    def g(self) -> Vectors:
        return self.state.g

    def at(self, **parts: Vectors) -> "Batch":
        return dataclasses.replace(self, state=self.state.replace(**parts))

    def predicted(self, state: State) -> State:
        """The part of `state` that belongs to the particles that get a prediction."""
        return state.at((slice(None), slice(self.n_out)))

    def geometry(self, system: System) -> Geometry:
        return dataclasses.replace(system.geometry, box=self.box)

    def blocks(self, system: System) -> tuple[Variable, ...]:
        """The learned blocks, with the diffusion of the particles that get a prediction."""
        if self.particles is None:
            return system.learned_variables
        own = Particles(*(part[:, : self.n_out] for part in self.particles))
        return dataclasses.replace(system, given_particles=own).learned_variables

    def for_each(self, system: System, formula: Callable[[System, State, Any], Any], table: Array | None) -> Any:
        """`formula(system, state, table)` for each sample, with that sample's own v0 and particles."""

        def one(state: State, v0: Any, table: Any, particles: Particles | None) -> Any:
            box: Any = system.box if self.box is None or system.n_particles == 1 else self.box
            return formula(dataclasses.replace(system, v0=v0, box=box, given_particles=particles), state, table)

        return eqx.filter_vmap(one)(self.state, self.v0, table, self.particles)

    def drift(self, system: System) -> State:
        """The learned blocks' irreversible drift, on the particles that get a prediction."""
        return self.predicted(self.for_each(system, type(system).drift, self.contacts))
