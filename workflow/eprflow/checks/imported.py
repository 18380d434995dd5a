"""All the evidence on the premises of imported data. Simulated data meet theirs by construction."""

import xarray as xr

from eprflow.estimates import Estimate
from eprflow.evidence.premises import balance, propulsion, rotation
from eprflow.physics.systems.base import System


def is_imported(trajectory: xr.Dataset) -> bool:
    return "integrator" not in trajectory.attrs


def evidence(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None = None) -> dict[str, Estimate]:
    """Rows for the summary. `fields` are a model's, on snapshots that it was not trained on."""
    rows = rotation.measure(system, trajectory, fields)
    rows |= propulsion.measure(system, trajectory, rows.get("rate_measured"))
    rows |= balance.measure(system, trajectory, rows.get("eps_measured"))
    if "n_types" in trajectory.attrs:
        rows["n_types"] = Estimate(trajectory.attrs["n_types"], 0.0)
    if "radius_range" in trajectory.attrs:
        smallest, largest = trajectory.attrs["radius_range"]
        rows["size_ratio"] = Estimate(largest / smallest if smallest else float("inf"), 0.0)
    return rows
