"""One optimiser step, data-parallel over the devices at hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from eprflow.config.stages import Training
from eprflow.learning.losses import Example, objective
from eprflow.learning.optimiser import Stacks, scale_by_soap
from eprflow.models import native
from eprflow.models.model import Velocity
from eprflow.physics.systems.base import System
from eprflow.physics.tracing import in_full_precision

OPTIMIZERS = {"adam": optax.scale_by_adam, "radam": optax.scale_by_radam, "soap": scale_by_soap}
SHORT = 1000  # up to this many steps, compiling the loss apart from the step costs more than it saves


class Learner(NamedTuple):
    """All that a step changes. Checkpoints store its arrays under the names of these fields."""

    weights: Stacks
    average: Stacks  # an exponential moving average of the weights, which is what gets saved
    optimizer: Any
    taken: Array  # steps


def devices_for(batch: int) -> list[Any]:
    """Return as many of the local devices as can share the batch evenly."""
    devices = jax.local_devices()
    return devices[: max(n for n in range(1, len(devices) + 1) if batch % n == 0)]


def make_step(
    velocity: Velocity, system: System, settings: Training
) -> tuple[Learner, Callable[[Learner, Example, Any], tuple[Learner, Any]], Callable[[Any, Example], Any]]:
    """Return the initial learner, `step(learner, example, position)` and `loss(weights, example)`.

    `position` says how far the learning rate's schedule has come, in steps.
    """
    arrays, static = eqx.partition(velocity, eqx.is_inexact_array)
    weights: Any = Stacks.from_tree(arrays)
    optimizer = optax.chain(optax.clip_by_global_norm(settings.clip), OPTIMIZERS[settings.optimizer]())
    warmup = round(settings.warmup * settings.steps)
    schedule = optax.warmup_cosine_decay_schedule(0.0, settings.learning_rate, warmup, max(settings.steps, warmup + 1))

    def loss(weights: Stacks, example: Example) -> Array:
        trained = eqx.combine(weights.apart(), static)
        return jnp.mean(example.importance * objective(trained, system, example, settings))

    devices, gradient = devices_for(settings.batch), jax.value_and_grad(loss)
    if len(devices) > 1:

        def gradient(weights: Any, example: Example) -> Any:
            # Every leaf except the box lies on (sample, ...).
            specs = jax.tree.map(lambda leaf: PartitionSpec(*() if leaf is example.batch.box else ("sample",)), example)
            return jax.shard_map(
                lambda w, e: jax.lax.pmean(jax.value_and_grad(loss)(w, e), "sample"),
                mesh=Mesh(np.array(devices), ("sample",)),
                in_specs=(PartitionSpec(), specs),
                out_specs=PartitionSpec(),
                check_vma=False,
            )(weights, example)

    def jit(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(in_full_precision(function), compiler_options=native.compiler_options())

    @jit
    def step(learner: Learner, example: Example, position: Any) -> tuple[Learner, Array]:
        value, gradients = gradient(learner.weights, example)
        updates, state = optimizer.update(gradients, learner.optimizer)
        weights = jax.tree.map(lambda w, u: w - schedule(position) * u, learner.weights, updates)
        # The average starts short, so that it soon forgets the initial weights.
        memory = jnp.minimum(settings.averaging, learner.taken / (learner.taken + 10))
        average = optax.incremental_update(weights, learner.average, 1 - memory)
        return Learner(weights, average, state, learner.taken + 1), value

    def loss_by_step(weights: Any, example: Example) -> Array:
        return step(start._replace(weights=weights), example, np.float32(0))[1]

    start = Learner(weights, weights, optimizer.init(weights), jnp.zeros((), jnp.int32))
    start = jax.tree.map(np.asarray, start)
    return start, step, loss_by_step if settings.steps <= SHORT else jit(loss)
