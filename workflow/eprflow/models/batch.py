"""Snapshots in the form that networks take."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Float, Int

from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System

Vectors = Float[Array, "sample particle axis"]


class Batch(eqx.Module):
    """Whole snapshots, or patches of them. The first `n_out` particles get a prediction; the rest are context.

    v0 and the box are data, not constants, so that one compiled function serves a whole sweep.
    """

    x: Vectors
    g: Vectors
    v0: Float[Array, " sample"]
    resolution: Float[Array, " sample"]
    weight: Float[Array, "sample out"]  # 1 for the particles that count, 0 for halo and padding
    box: Float[Array, " axis"] | None = None
    neighbours: Int[Array, "sample particle neighbour"] | None = None  # those that the network reads
    contacts: Int[Array, "sample particle neighbour"] | None = None  # those that exert a force

    @property
    def n_out(self) -> int:
        return self.weight.shape[1]

    @property
    def state(self) -> State:
        return State(self.x, self.g)

    def at(self, state: State) -> "Batch":
        return dataclasses.replace(self, x=state.x, g=state.g)

    def drift(self, system: System) -> State:
        """b on the particles that get a prediction. Its x part is zero unless the system defines v_x."""

        def one(state: State, v0: Any, contacts: Any) -> Array:
            box: Any = system.box if self.box is None or system.n_particles == 1 else self.box
            return dataclasses.replace(system, v0=v0, box=box).drift_x(state, contacts)

        in_x = eqx.filter_vmap(one)(self.state, self.v0, self.contacts) if "x" in system.blocks else 0 * self.x
        return State(in_x[:, : self.n_out], system.drift_g(self.g)[:, : self.n_out])
