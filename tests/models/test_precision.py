"""On a GPU, no matrix product may be rounded to TF32. We lower the programs for CUDA, which needs no card."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from networks import random_model
from systems import RING, TRAP, described, periodic, scattered

from eprflow.config.stages import Training
from eprflow.learning.data import Source, Stream
from eprflow.learning.step import make_step
from eprflow.models import native, patches, programs
from eprflow.models.divergence import probed_apart
from eprflow.physics.state import State
from eprflow.physics.systems import system_from
from eprflow.simulation.batched import BatchedStepper
from eprflow.simulation.integrators import INTEGRATORS
from eprflow.storage import trajectories

LOCAL = {"kind": "force_aware", "layers": 1, "channels": 4, "width": 8}
ATTENDING = {"kind": "particle_transformer", "width": 8, "layers": 1, "heads": 2, "embedding_layers": 1}
MODELS = [
    (RING, {"kind": "mlp", "layers": 1, "width": 8}),
    (TRAP | {"n_particles": 9}, ATTENDING),
    pytest.param(periodic(100, 0.7), LOCAL | {"soft_modes": 16}, marks=pytest.mark.slow),
]


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(native, "compiler_options", lambda: None)


def precisions(function, *arguments):
    """Return the precisions that the products in the CUDA program ask for."""
    program = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line or "convolution" in line]
    return {"full" if "precision = [HIGHEST, HIGHEST]" in line else "TF32" for line in products}


def snapshot(physics):
    if physics is RING:
        return State(*np.ones((2, 1, 1, 1), np.float32))
    return State(*scattered(physics))


@pytest.mark.parametrize("physics, settings", MODELS)
def test_velocities_and_divergences_are_evaluated_in_full_precision(physics, settings):
    model, system, state = random_model(physics, settings), system_from(physics), snapshot(physics)
    waves = model.network.waves(system, state, 0.0, "exact")
    batch = patches.whole(model.network, system, state, system.v0, 0.0, waves=waves)
    assert precisions(lambda: programs.compiled(probed_apart)(model.velocity, system, batch, state)) == {"full"}


@pytest.mark.parametrize("physics, settings", MODELS)
def test_the_loss_and_the_optimiser_work_in_full_precision(physics, settings):
    model, system, training = random_model(physics, settings), system_from(physics), Training(batch=1, patch=4)
    variables = {name: (trajectories.DIMS, part[None]) for name, part in snapshot(physics).items()}
    store = xr.Dataset(variables, {"time": ("frame", [0.0])}, physics)
    example = Stream([Source(system, store, trajectories.everything(store))], model.network, training, 0).example(0)
    learner, step, _ = make_step(model.velocity, system, training)
    assert precisions(step, learner, example, np.float32(0)) == {"full"}


def test_a_custom_drift_is_in_full_precision_but_the_users_other_code_is_left_alone():
    def drift(x):
        return jnp.array([[-2.0, 1.0], [1.0, -2.0]]) @ x

    physics = described({"kind": "custom", "n_particles": 2, "drift": "unread.py", "diffusion": [1.0]})
    system, state = dataclasses.replace(system_from(physics), user_drift=drift), State(np.ones((1, 2, 1), np.float32))
    stepper = BatchedStepper(system, 0.01, INTEGRATORS["euler-maruyama"])
    assert precisions(stepper._run, state, jax.random.split(jax.random.key(0), 1), 0, 1) == {"full"}
    assert precisions(system.drift_x, state) == {"full"}
    assert precisions(drift, state.x[0]) == {"TF32"}
