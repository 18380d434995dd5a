import gc
import os
import tempfile
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import settings

from eprflow import runtime

# Tests and the jobs that they start share compiled code, and each keeps to one core.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", tempfile.mkdtemp(prefix="eprflow-compiled-"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Most of their time goes into compiling small programs, which these options nearly halve.
# XLA ends the process on an option that it does not know, so only the pinned version gets them.
if (
    f"jaxlib=={metadata.version('jaxlib')}"
    in (Path(__file__).parents[1] / "envs/requirements.lock").read_text().split()
):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1")
os.environ.update(JAX_PLATFORMS="cpu", PJRT_NPROC="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="3")
gc.set_threshold(50_000)
runtime.keep_freed_memory()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """simulated(attributes, **settings) is an opened trajectory store."""
    from eprflow.config.stages import Simulation
    from eprflow.physics.systems import system_from
    from eprflow.simulation.run import simulate
    from eprflow.storage.stores import open_store

    def make(attributes, extra=None, **settings):
        attributes = {"seed": 1, "experiment": "test", "case": "case"} | attributes
        path = Path(tmp_path_factory.mktemp("case"), "trajectory.zarr")
        backend = "numba" if attributes["n_particles"] > 5 else "jax"
        simulate(
            system_from(attributes, **extra or {}), attributes, Simulation(**{"backend": backend} | settings), path
        )
        return open_store(path)

    return make


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """trained(store, held_out, model settings, training settings) is a loaded model."""
    from eprflow import load_model
    from eprflow.config.stages import Model, Split, Training
    from eprflow.learning.train import train

    def make(store, held_out, model, training, **extra):
        path = Path(tmp_path_factory.mktemp("models"), "model")
        train(
            [store],
            Split(replicas=held_out),
            Model(**model),
            Training(**{"learning_rate": 0.01} | training),
            0,
            path,
            **extra,
        )
        return load_model(path)

    return make
