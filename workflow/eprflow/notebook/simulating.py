"""The public function `simulate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from eprflow import runtime
from eprflow.analysing.request import EXPERIMENT
from eprflow.config import consistency, loading
from eprflow.config.plan import Plan
from eprflow.errors import EprflowError
from eprflow.notebook.arguments import stage
from eprflow.physics.systems import system_from
from eprflow.physics.systems.custom import drift_argument
from eprflow.reading.importing import IN_MEMORY_GB
from eprflow.simulation import run
from eprflow.storage.stores import open_store

GIGABYTES_PER_NUMBER = 4e-9  # in single precision


def simulate(
    system: Mapping[str, Any],
    *,
    seed: int = 0,
    store: str | Path | None = None,
    progress: bool = True,
    **simulation: Any,
) -> xr.Dataset:
    """Simulate a system, such as the active Ornstein-Uhlenbeck particles of equation 1 of arXiv:2309.12991.

    Parameters
    ----------
    system
        The keys of the config's section `system`, such as `kind`, `n_particles`, `dimension` and `phi`. Any consistent
        units will do; by default, the particles' radius and mobility are 1. docs/systems.md gives the equations.
    seed
        The seed of the initial states and of the noise.
    store
        A Zarr store to write the frames to. An interrupted call then resumes. Without a store, the frames are kept in
        memory, and may take at most 4 GB.
    progress
        Whether to report progress.
    **simulation
        The keys of the config's section `simulation`: the numbers of `replicas` and `frames`, and the times `dt`,
        `burn_in` and `interval` in the system's unit. With `ageing_dt`, an athermal run ages in long steps.

    Returns
    -------
    A dataset like `trajectory.zarr`, with each variable on (replica, frame, particle, axis).

    Raises
    ------
    EprflowError
        If a setting is invalid, the time step is unstable, or `store` exists already.
    """
    with stage(progress) as folder:
        experiment = loading.merge({}, {"system": system, "simulation": simulation})
        settings = loading.typed({"seed": seed, "experiments": {EXPERIMENT: experiment}})
        loading.refuse(consistency.of_simulating(settings.experiments[EXPERIMENT]))
        case = Plan(settings).featured(EXPERIMENT)
        assert case.simulation is not None
        numbers = case.system.n_particles * case.physics.dimension * len(case.physics.variables)
        size = GIGABYTES_PER_NUMBER * numbers * case.simulation.replicas * case.simulation.frames
        if store is None and size > IN_MEMORY_GB:
            raise EprflowError(
                f"the frames take {size:.3g} GB, past the limit of {IN_MEMORY_GB:g} in memory; pass store="
            )
        if store is not None and Path(store).exists():
            raise EprflowError(f"{store} already exists: remove it, or choose another name")
        attributes = run.with_drift_digest(case.attributes, case.system.files)
        path = store or folder / "trajectory.zarr"
        physics = system_from(attributes, **drift_argument(attributes, case.system.files))
        run.simulate(physics, attributes, case.simulation, path, case.threads(runtime.usable_cores()))
        return open_store(path) if store else open_store(path).load()
