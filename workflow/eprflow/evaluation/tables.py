"""Turning an array or a DataFrame into the time series that a model expects."""

import tempfile
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.models.saved import SavedModel
from eprflow.storage.stores import open_store

Table: TypeAlias = np.ndarray | pd.DataFrame | pd.Series


def as_series(model: SavedModel, table: Table) -> xr.Dataset:
    """Read a table with the columns' roles that the fit had. Rows without times get the fit's time step."""
    from eprflow.reading.series import import_series  # slow to import

    physics = model.card["physics"]
    if physics["system"] != "series" or not isinstance(table, Table):
        raise EprflowError(
            f"the data should be a dataset from read_trajectory, simulate or open_store, not {table!r:.60}"
        )
    settings = {role: "none" for role in ("angles", "velocities") if not physics[role]} | model.card.get("data", {})
    stated = {key: physics[key] for key in ("eps", "v0", "force")} | {"experiment": "data", "case": "imported"}
    with tempfile.TemporaryDirectory(prefix="eprflow-") as folder:
        path = Path(folder, "series.zarr")
        import_series(Data(path="the table", **settings), stated, path, table)
        series = open_store(path).load()
    given, known = series.attrs["channels"], physics["channels"]
    if len(given) != len(known) or (given != known and not isinstance(table, np.ndarray)):
        raise EprflowError(f"the table has the channels {given!r:.200}, but the model is for {known!r:.200}")
    series.attrs["channels"] = known
    if series.attrs.get("time_unit_is_frame") and not physics.get("time_unit_is_frame"):
        return series.assign_coords(time=series["time"] * physics["dt"] / series.attrs["dt"])
    return series
