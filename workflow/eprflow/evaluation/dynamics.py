"""The dynamics that a current velocity defines: the probability flow, and the process run backwards."""

from collections.abc import Callable
from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eprflow.errors import EprflowError
from eprflow.models import native, patches
from eprflow.models.model import Model
from eprflow.physics.geometry import minimum_image
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.physics.tracing import in_full_precision

Field = Callable[[State], State]  # on (sample, particle, axis)
TOLERANCE = 1e-4  # the error allowed in each step of the probability flow
SLOTS = {2: 20, 3: 60}  # by dimension: the neighbours kept while particles move, far more than fit within range


def velocity_field(model: Model, system: System, start: State) -> Field:
    """Return the learned v, as a function that JAX can trace, for states with the shape of `start`.

    The function searches all pairs for neighbours, so keep N small.
    """
    if "x" not in system.learned:
        raise EprflowError("the probability flow and the reverse process need v_x, which this model lacks")
    batch = jax.device_put(patches.whole(model.network, system, start, system.v0, 0.0))

    def field(state: State) -> State:
        table = None
        if batch.neighbours is not None:  # we take the nearest few, since those beyond the range have zero weight
            squared = (minimum_image(state.x[:, :, None] - state.x[:, None], system.periods) ** 2).sum(-1)
            table = jax.lax.top_k(-squared, min(SLOTS[system.dimension] + 1, system.n_particles))[1]
        return model.velocity(replace(batch, state=state, neighbours=table, contacts=None))

    return field


@in_full_precision
def probability_flow(field: Field, start: State, times: np.ndarray) -> State:
    """Solve dR/dt = v(R), the paper's Eq. 7, by Tsitouras's method. Paths lie on (sample, time, ...), unwrapped."""

    def solve(state: State) -> tuple[State, Array]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, args: field(state)),
            diffrax.Tsit5(),
            float(times[0]),
            float(times[-1]),
            float(times[1] - times[0]) / 10,
            state,
            saveat=diffrax.SaveAt(ts=jnp.asarray(times)),
            stepsize_controller=diffrax.PIDController(rtol=0, atol=TOLERANCE),
            max_steps=100_000,
            throw=False,
        )
        return solution.ys, jnp.asarray(solution.result == diffrax.RESULTS.successful)

    paths, is_solved = jax.jit(solve, compiler_options=native.compiler_options())(start)
    if not is_solved:
        raise EprflowError("the probability flow is too stiff to integrate: train for longer, or lower flow.frames")
    return paths.map(_by_sample)


def _by_sample(part: Array) -> np.ndarray:
    return np.asarray(part).swapaxes(0, 1)


@in_full_precision
def process(system: System, drift: Field, start: State, dt: float, stride: int, frames: int, seed: int) -> State:
    """Return paths of dr = drift dt + √(2D) dW on (sample, frame, ...), unwrapped, with `stride` steps between frames.

    Heun's method for additive noise takes the steps, so the error in averages is of second order in dt.
    """
    variables = State(**{variable.name: variable for variable in system.learned_variables})
    spread = variables.map(lambda variable: jnp.sqrt(2 * variable.diffusion * dt))

    def step(state: State, key: Array) -> tuple[State, None]:
        keys = State(*jax.random.split(key, len(state.names)))
        kicked = jax.tree.map(lambda r, s, k: r + s * jax.random.normal(k, r.shape), state, spread, keys)
        first = drift(state)
        second = drift(jax.tree.map(lambda r, b: r + b * dt, kicked, first))
        moved = kicked.map(lambda r, a, b: r + (a + b) * dt / 2, first, second)
        return variables.map(lambda variable, values: variable.onto(values), moved), None

    def frame(state: State, key: Array) -> tuple[State, State]:
        return jax.lax.scan(step, state, jax.random.split(key, stride))[0], state

    def run(state: State) -> State:
        return jax.lax.scan(frame, state, jax.random.split(jax.random.key(seed), frames))[1]

    return jax.jit(run, compiler_options=native.compiler_options())(start).map(_by_sample)


def reverse_drift(system: System, field: Field) -> Field:
    """Return b − 2v, the paper's Eq. 18. In law, paths with this drift are stationary paths played backwards."""
    return lambda state: system.drift(state).map(lambda b, v: b - 2 * v, field(state))
