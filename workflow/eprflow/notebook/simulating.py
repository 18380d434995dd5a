from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from eprflow import runtime
from eprflow.analysing.request import EXPERIMENT
from eprflow.config import consistency, loading
from eprflow.config.plan import Case, Plan
from eprflow.errors import EprflowError
from eprflow.notebook.arguments import stage
from eprflow.physics.systems import system_from
from eprflow.physics.systems.custom import drift_argument
from eprflow.reading.importing import IN_MEMORY_GB
from eprflow.simulation import run
from eprflow.storage.stores import open_store


def _case(system: Mapping[str, Any], simulation: Mapping[str, Any], seed: int) -> Case:
    experiment = loading.merge({}, {"system": system, "simulation": simulation})
    settings = loading.typed({"seed": seed, "experiments": {EXPERIMENT: experiment}})
    loading.refuse(consistency.of_simulating(settings.experiments[EXPERIMENT]))
    return Plan(settings).featured(EXPERIMENT)


def _gigabytes(case: Case) -> float:
    assert case.simulation is not None
    numbers = case.system.n_particles * case.physics.dimension * len(case.physics.variables)
    return 4e-9 * numbers * case.simulation.replicas * case.simulation.frames


def simulate(
    system: Mapping[str, Any],
    *,
    seed: int = 0,
    store: str | Path | None = None,
    progress: bool = True,
    **simulation: Any,
) -> xr.Dataset:
    """A trajectory, in the form of `trajectory.zarr`.

    `system` holds the keys of the config's section of that name, such as `kind`, `n_particles` and `phi`. Those of
    `simulation`, such as `dt`, `replicas`, `burn_in`, `frames` and `interval`, are given directly. With `store`, the
    frames go to a Zarr store of that name instead of into memory, which holds at most 4 GB; an interrupted call then
    resumes.
    """
    with stage(progress) as folder:
        case = _case(system, simulation, seed)
        assert case.simulation is not None
        if store is None and (size := _gigabytes(case)) > IN_MEMORY_GB:
            raise EprflowError(
                f"the frames take {size:.3g} GB, past the limit of {IN_MEMORY_GB:g} in memory; pass store="
            )
        if store is not None and Path(store).exists():
            raise EprflowError(f"{store} already exists: remove it, or choose another name")
        attributes, path = (
            run.with_drift_digest(case.attributes, case.system.files),
            store or folder / "trajectory.zarr",
        )
        physics = system_from(attributes, **drift_argument(attributes, case.system.files))
        run.simulate(physics, attributes, case.simulation, path, case.threads(runtime.usable_cores()))
        return open_store(path) if store else open_store(path).load()
