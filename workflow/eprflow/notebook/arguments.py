"""Validating the arguments of the Python API, as the keys of the config are validated."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from eprflow import progress
from eprflow.analysing.request import EXPERIMENT
from eprflow.errors import EprflowError
from eprflow.evaluation.tables import Table, as_series
from eprflow.models.saved import SavedModel
from eprflow.storage.atomic import require_readable
from eprflow.storage.trajectories import DIMS

SOURCE = "the trajectory"  # what messages call the data, which have no path


@contextlib.contextmanager
def stage(bars: bool) -> Iterator[Path]:
    """Provide a temporary folder. Errors within name a key as the caller gave it, and not by its place in a config."""
    try:
        with tempfile.TemporaryDirectory(prefix="eprflow-") as folder, progress.bars(bars):
            yield Path(folder)
    except EprflowError as error:
        error.args = (str(error).replace(f"experiments.{EXPERIMENT}.", ""),)
        raise


def given(**arguments: Any) -> dict[str, Any]:
    """Return the arguments that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}


def as_trajectory(trajectory: object) -> xr.Dataset:
    """Validate a trajectory, and restore its axis `replica` if the caller picked out a single one."""
    if not isinstance(trajectory, xr.Dataset):
        raise EprflowError(
            f"{SOURCE} should be a dataset from read_trajectory, simulate or open_store, not {trajectory!r:.60}"
        )
    require_readable(trajectory.attrs, SOURCE)
    if "x" in trajectory and trajectory["x"].dims == DIMS[1:]:
        steps = {"step": trajectory["step"].expand_dims("replica")} if "step" in trajectory.coords else {}
        trajectory = trajectory.expand_dims("replica").assign_coords(steps)
    if "x" not in trajectory or trajectory["x"].dims != DIMS or "time" not in trajectory.coords:
        raise EprflowError(f"{SOURCE} should have x on {DIMS}, and the coordinate `time`")
    if 0 in trajectory["x"].shape:
        raise EprflowError(f"{SOURCE} is empty: its sizes are {dict(trajectory.sizes)}")
    return trajectory


def suited_to(model: object, trajectory: object) -> xr.Dataset:
    """Validate a fitted model and the data that it is applied to, and return those as a trajectory."""
    if not isinstance(model, SavedModel):
        raise EprflowError(f"the model should come from fit or load_model, not be {model!r:.60}")
    return as_series(model, trajectory) if isinstance(trajectory, Table) else as_trajectory(trajectory)


def states_its_physics(trajectory: xr.Dataset) -> bool:
    """Return whether the trajectory was simulated or imported by the workflow, so that its attributes are complete."""
    return "experiment" in trajectory.attrs
