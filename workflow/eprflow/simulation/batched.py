"""The JAX stepper, which serves every system. It steps many small replicas at once, and sums over all pairs."""

import jax
import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import wrap
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System
from eprflow.physics.tracing import in_full_precision
from eprflow.simulation.integrators import Integrator

DIVERGED = 1e15  # a value this large means that the time step is unstable


class BatchedStepper:
    def __init__(self, system: System, dt: float, integrator: Integrator) -> None:
        self.system, self.dt = system, dt

        @in_full_precision
        def run(state: State, key: Array, first: Array, last: Array) -> State:
            def draw(n: Array) -> State:
                # Drawing for at least two variables keeps the noise, and so the trajectories, of released versions.
                normals = jax.random.normal(jax.random.fold_in(key, n), (max(len(state.names), 2), *state.x.shape))
                return State(**dict(zip(state.names, normals, strict=False)))

            def body(n: Array, carry: tuple[State, State]) -> tuple[State, State]:
                (now, fresh), ahead = carry, draw(n + 1)
                blended = fresh.map(lambda this, then: integrator.this * this + integrator.next * then, ahead)
                return system.step(now, dt, blended, fresh), ahead

            return jax.lax.fori_loop(first, last, body, (state, draw(first)))[0]

        self._run = jax.jit(jax.vmap(run, in_axes=(0, 0, None, None)))

    def encode(self, state: State) -> State:
        return state.map(lambda part: np.asarray(part, np.float32))

    def decode(self, state: State) -> State:
        return state.map(np.asarray).replace(x=wrap(state.x, self.system.periods))

    def advance(self, state: State, keys: np.ndarray, first: int, last: int) -> State:
        state = self.encode(self._run(state, keys, first, last))
        if not all(np.all(np.abs(part) < DIVERGED) for part in state):
            raise EprflowError(
                f"the time step is unstable: positions diverged before t = {last * self.dt:g}."
                f" Lower simulation.dt (now {self.dt:g})"
            )
        return state
