"""Telling whether a request is for a time series, and reading it."""

from pathlib import Path

import xarray as xr

from eprflow.analysing.contents import Contents, Inferred, noting
from eprflow.analysing.request import EXPERIMENT, SERIES, Request
from eprflow.config import loading
from eprflow.config.plan import Plan
from eprflow.config.stages import BASIS
from eprflow.reading.series import import_series, is_series
from eprflow.storage.sources import Limit
from eprflow.storage.stores import open_store

COLUMN_ROLES = ("channels", "angles", "velocities", "trials")  # keys of `data` that only a series has


def why_a_series(request: Request) -> str | None:
    """The reason to read the data as channels against time, or None if they are particles."""
    if kind := request.system("kind"):
        return "stated" if kind == SERIES else None
    if request.form:
        return "stated" if request.form == SERIES else None
    if request.trajectory is not None:
        return None if isinstance(request.trajectory, xr.Dataset) else "the data are a table"
    if any(request.states(f"data.{role}") for role in COLUMN_ROLES):
        return "the options name columns of a series"
    assert request.experiment.data is not None
    return "the data are columns against time, and no tracks" if is_series(request.experiment.data) else None


def read(request: Request, folder: Path, reason: str) -> Contents:
    """Nothing that is inferred of a series changes its store, so the one in `folder` is final."""
    plan = Plan(loading.typed(request.config({"system.kind": SERIES, "model.kind": BASIS})))
    experiment, path = plan.settings.experiments[EXPERIMENT], folder / "series.zarr"
    loading.refuse(experiment.system.conflicts(imported=True))
    assert experiment.data is not None
    files = Limit(plan.settings.limits.import_gb, "limits.import_gb")
    source = files if request.trajectory is None else request.trajectory
    with noting() as notes:
        roles = import_series(experiment.data, plan.featured(EXPERIMENT).attributes, path, source)  # type: ignore[arg-type]
    inferred = {"system.kind": Inferred(SERIES, reason)} | {key: Inferred(*role) for key, role in roles.items()}
    return Contents(open_store(path), inferred, notes, typical_count=1, final_store=path)
