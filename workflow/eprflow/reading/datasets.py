"""A trajectory that has been read already, as frames again, so that it can be imported under other physics."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from eprflow.config.data import NONE, Data
from eprflow.physics.geometry import CIRCLE
from eprflow.reading.frame import Stack, in_stacks
from eprflow.storage.fields import species_labels


def _steps(trajectory: xr.Dataset, replica: int) -> np.ndarray:
    if "step_of_the_file" in trajectory.attrs:
        return np.round(trajectory["time"].values / trajectory.attrs["step_of_the_file"])
    if "step" in trajectory.coords:
        return trajectory["step"].values[replica]
    return np.arange(trajectory.sizes["frame"])


def _wanted(trajectory: xr.Dataset, settings: Data) -> dict[str, str]:
    """The variable behind each field of a stack."""
    names = {"x": "x", "tracks": "track"} | ({} if settings.orientation == NONE else {"orientation": "g"})
    recorded = {"velocity": "p", "force": "force", "torque": "torque"}
    names |= {field: name for field, name in recorded.items() if getattr(settings, field) not in ((), NONE)}
    return {field: name for field, name in names.items() if name in trajectory}


def _constant(trajectory: xr.Dataset) -> dict[str, Any]:
    """Return the fields that are the same in every stack."""
    attributes, labels = trajectory.attrs, species_labels(trajectory.attrs)
    return {
        "origin": np.array(attributes.get("origin", (0, 0)), float),
        "ids": trajectory["id"].values if "id" in trajectory.coords else None,
        "direction_only": False,
        "bounded": tuple(axis for axis in attributes.get("walls", ()) if axis != CIRCLE),
        "types": np.array(labels)[trajectory["species"].values] if labels else None,
        "radii": trajectory["radius"].values if "radius_range" in attributes else None,
        "stepped": "step_of_the_file" in attributes,
        "gaps": bool(attributes.get("has_gaps")),
        "tabled": "step" in trajectory.coords,
    }


def stacks(trajectory: xr.Dataset, settings: Data) -> Iterator[Stack]:
    constant, wanted, times = _constant(trajectory), _wanted(trajectory, settings), trajectory["time"].values
    box = np.array(trajectory.attrs["box"], float) if "box" in trajectory.attrs else None
    for replica in range(trajectory.sizes["replica"]):
        steps = _steps(trajectory, replica)
        for frames in in_stacks(len(times), trajectory.sizes["particle"]):
            part = trajectory.isel(replica=replica, frame=frames)
            parts: dict[str, Any] = {field: part[name].values for field, name in wanted.items()}
            parts.setdefault("orientation", parts["x"][..., :0])
            yield Stack(
                settings.path,
                label=np.arange(frames.start, frames.stop),
                step=steps[frames].astype(float),
                time=times[frames].astype(float),
                box=None if box is None else np.tile(box, (len(parts["x"]), 1)),
                replica=replica,
                **parts,
                **constant,
            )
