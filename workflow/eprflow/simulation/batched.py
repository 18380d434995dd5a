"""The JAX stepper: many small replicas at once, on whatever device JAX has. Forces sum over all pairs."""

import jax
import jax.numpy as jnp
import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.state import Array, State, wrap
from eprflow.physics.systems.base import System
from eprflow.simulation.integrators import Integrator


def step(system: System, state: State, dt: float, normal: State) -> State:
    """One step, given the integrator's blend of normals for x and fresh normals for g."""
    x = state.x + system.drift_x(state) * dt + jnp.sqrt(2 * system.diffusion.x * dt) * normal.x
    return State(x if system.box is None else x % jnp.asarray(system.box), system.advance_g(state.g, dt, normal.g))


class BatchedStepper:
    def __init__(self, system: System, dt: float, integrator: Integrator) -> None:
        self.system, self.dt = system, dt

        def run(state: State, key: Array, first: Array, last: Array) -> State:
            def draw(n: Array) -> Array:
                return jax.random.normal(jax.random.fold_in(key, n), (2, *state.x.shape))

            def body(n: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
                (now, this), ahead = carry, draw(n + 1)
                blend = integrator.this * this[0] + integrator.next * ahead[0]
                return step(system, now, dt, State(blend, this[1])), ahead

            return jax.lax.fori_loop(first, last, body, (state, draw(first)))[0]

        self._run = jax.jit(jax.vmap(run, in_axes=(0, 0, None, None)))

    def encode(self, state: State) -> State:
        return State(*(np.asarray(part, np.float32) for part in state))

    def decode(self, state: State) -> State:
        return State(wrap(state.x, self.system.box), np.asarray(state.g))

    def advance(self, state: State, keys: np.ndarray, first: int, last: int) -> State:
        state = self.encode(self._run(state, keys, first, last))
        if not np.all(np.abs(state.x) < 1e15):
            raise EprflowError(
                f"the time step is unstable: positions diverged before t = {last * self.dt:g}."
                f" Lower simulation.dt (now {self.dt:g})"
            )
        return state
