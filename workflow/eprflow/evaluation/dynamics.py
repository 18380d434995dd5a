"""The dynamics that a current velocity defines: the probability flow, and the process run backwards."""

from collections.abc import Callable
from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eprflow.errors import EprflowError
from eprflow.models import patches
from eprflow.models.batch import Batch
from eprflow.models.model import Model
from eprflow.physics.geometry import minimum_image
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

Field = Callable[[State], State]  # on (sample, particle, axis)
SLOTS = {2: 20, 3: 60}  # by dimension: the neighbours kept while particles move, far more than fit within range


def velocity_field(model: Model, system: System) -> Field:
    """Return the learned v as a function that JAX can trace. It searches all pairs for neighbours, so keep N small."""
    if "x" not in system.learned:
        raise EprflowError("the probability flow and the reverse process need v_x, which this model lacks")
    box = None if system.box is None else jnp.asarray(system.box)
    reads_table = model.network.colour_steps("x") is not None

    def field(state: State) -> State:
        samples, n, dimension = state.x.shape
        table = None
        if reads_table:  # we take the nearest few, since those beyond the network's range have zero weight
            squared = (minimum_image(state.x[:, :, None] - state.x[:, None], system.periods) ** 2).sum(-1)
            table = jax.lax.top_k(-jax.lax.stop_gradient(squared), min(SLOTS[dimension] + 1, n))[1]
        batch = Batch(state, jnp.full(samples, system.v0), jnp.zeros(samples), jnp.ones((samples, n)), box, table)
        bonded, bonds = patches.bonds_for(model.network, system, np.ones((samples, n), bool))
        particles = patches.particles_of(system, samples)
        return model.velocity(replace(batch, particles=particles, bonded=bonded, tilt=system.tilt, bonds=bonds))

    return field


def probability_flow(field: Field, start: State, times: np.ndarray, tolerance: float = 1e-4) -> State:
    """Solve dR/dt = v(R), the paper's Eq. 7, by Tsitouras's method. Paths lie on (sample, time, ...), unwrapped."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, args: field(state)),
        diffrax.Tsit5(),
        float(times[0]),
        float(times[-1]),
        float(times[1] - times[0]) / 10,
        start.map(jnp.asarray),
        saveat=diffrax.SaveAt(ts=jnp.asarray(times)),
        stepsize_controller=diffrax.PIDController(rtol=0, atol=tolerance),
        max_steps=100_000,
        throw=False,
    )
    if solution.result != diffrax.RESULTS.successful:
        raise EprflowError("the probability flow is too stiff to integrate: train for longer, or lower flow.frames")
    return solution.ys.map(_by_sample)


def _by_sample(part: Array) -> np.ndarray:
    return np.asarray(part).swapaxes(0, 1)


def _path(system: System, drift: Field, start: State, dt: float, stride: int, frames: int, seed: int) -> State:
    """Integrate with Heun's method for additive noise, whose error in averages is of second order in dt."""
    spread = State(**{variable.name: jnp.sqrt(2 * variable.diffusion * dt) for variable in system.learned_variables})

    def step(state: State, key: Array) -> tuple[State, None]:
        keys = State(*jax.random.split(key, len(state.names)))
        kicked = jax.tree.map(lambda r, s, k: r + s * jax.random.normal(k, r.shape), state, spread, keys)
        first = drift(state)
        second = drift(jax.tree.map(lambda r, b: r + b * dt, kicked, first))
        moved = kicked.map(lambda r, a, b: r + (a + b) * dt / 2, first, second)
        return State(
            **{variable.name: variable.onto(moved[variable.name]) for variable in system.learned_variables}
        ), None

    def frame(state: State, key: Array) -> tuple[State, State]:
        return jax.lax.scan(step, state, jax.random.split(key, stride))[0], state

    run = jax.jit(lambda state: jax.lax.scan(frame, state, jax.random.split(jax.random.key(seed), frames))[1])
    return run(start.map(jnp.asarray)).map(_by_sample)


def forward_process(system: System, start: State, dt: float, stride: int, frames: int, seed: int) -> State:
    """Return paths of dr = b dt + √(2D) dW on (sample, frame, ...), unwrapped, with `stride` steps between frames."""
    return _path(system, system.drift, start, dt, stride, frames, seed)


def reverse_process(
    system: System, field: Field, start: State, dt: float, stride: int, frames: int, seed: int
) -> State:
    """Return paths with the drift b − 2v, the paper's Eq. 18. In law they are stationary paths played backwards."""

    def drift(state: State) -> State:
        return jax.tree.map(lambda b, v: b - 2 * v, system.drift(state), field(state))

    return _path(system, drift, start, dt, stride, frames, seed)
