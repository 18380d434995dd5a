"""A trajectory that has been read already, as frames again, so that it can be imported under other physics.

What the first import added is undone, so that the second sees what the files held.
"""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from eprflow.config.data import NONE, Data
from eprflow.physics.geometry import CIRCLE
from eprflow.reading.frame import Stack, in_stacks
from eprflow.reading.kinds import DEFAULT_RADIUS
from eprflow.storage.fields import species_labels

VARIABLES = {"x": "x", "orientation": "g", "velocity": "p", "force": "force", "torque": "torque", "tracks": "track"}
IDENTIFYING = ("fingerprint", "box", "origin")  # the attributes that enter `identity`


def remaining_settings(settings: Data) -> Data:
    """Return the settings without those that only a file can answer to, and that the first import has applied."""
    return settings.model_copy(update={"run": None, "body_axis": "auto"})


def identity(trajectory: xr.Dataset) -> list[Any]:
    """Return what tells this trajectory from others. Its values count too, since a part keeps a store's attributes."""
    values = hashlib.sha256(np.ascontiguousarray(trajectory["time"].values, float).data)
    for _, _, part in _parts(trajectory):
        for name in VARIABLES.values():
            if name in part:
                values.update(part[name].values.tobytes())
    return [*(np.asarray(trajectory.attrs.get(name)).tolist() for name in IDENTIFYING), values.hexdigest()]


def _parts(trajectory: xr.Dataset) -> Iterator[tuple[int, slice, xr.Dataset]]:
    """Yield the replica, the frames and the data of each stack."""
    for replica in range(trajectory.sizes["replica"]):
        for frames in in_stacks(trajectory.sizes["frame"], trajectory.sizes["particle"]):
            yield replica, frames, trajectory.isel(replica=replica, frame=frames)


def _steps(trajectory: xr.Dataset, times: np.ndarray) -> np.ndarray:
    """Return the steps on (replica, frame)."""
    if "step_of_the_file" in trajectory.attrs:
        steps = np.round((times - times[0]) / trajectory.attrs["step_of_the_file"])
    elif "step" in trajectory.coords:
        steps = trajectory["step"].values
    else:
        steps = np.arange(len(times))
    return np.broadcast_to(steps, (trajectory.sizes["replica"], len(times)))


def _wanted(trajectory: xr.Dataset, settings: Data) -> dict[str, str]:
    """The variable behind each field of a stack."""
    unwanted = [field for field in ("velocity", "force", "torque") if getattr(settings, field) in ((), NONE)]
    if settings.orientation == NONE:
        unwanted.append("orientation")
    return {field: name for field, name in VARIABLES.items() if name in trajectory and field not in unwanted}


def _radii_in_the_file(trajectory: xr.Dataset) -> np.ndarray | None:
    """Return the radii, unless they differ only because some species were given one."""
    if "radius_range" not in trajectory.attrs:
        return None
    radii = trajectory["radius"].values
    stated = [number for number, entry in enumerate(trajectory.attrs.get("species", ())) if "radius" in entry]
    if not stated:
        return radii
    others = radii[~np.isin(trajectory["species"].values, stated)]
    return None if (others == np.float32(trajectory.attrs.get("radius", DEFAULT_RADIUS))).all() else radii


def _constant(trajectory: xr.Dataset) -> dict[str, Any]:
    """Return the fields that describe the particles and the recording, and are the same in every stack."""
    attributes, labels = trajectory.attrs, species_labels(trajectory.attrs)
    return {
        "ids": trajectory["id"].values if "id" in trajectory.coords else None,
        "direction_only": False,
        "types": np.array(labels)[trajectory["species"].values] if labels else None,
        "radii": _radii_in_the_file(trajectory),
        "stepped": "step_of_the_file" in attributes,
        "gaps": bool(attributes.get("has_gaps")),
        "tabled": "step" in trajectory.coords,
    }


def _placed(x: np.ndarray, attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the positions and the fields that describe the box. An open view loses the box that was fitted to it."""
    origin = np.array(attributes.get("origin", (0, 0)), float)
    if attributes.get("open_view"):
        return {"x": x + origin, "box": None, "origin": np.zeros(2)}
    box = np.tile(np.array(attributes["box"], float), (len(x), 1)) if "box" in attributes else None
    bounded = tuple(axis for axis in attributes.get("walls", ()) if axis != CIRCLE)
    return {"x": x, "box": box, "origin": origin, "bounded": bounded}


def stacks(trajectory: xr.Dataset, settings: Data) -> Iterator[Stack]:
    constant, wanted = _constant(trajectory), _wanted(trajectory, settings)
    times = np.asarray(trajectory["time"].values, float)
    steps = _steps(trajectory, times)
    for replica, frames, part in _parts(trajectory):
        fields: dict[str, Any] = {field: part[name].values for field, name in wanted.items()}
        fields.setdefault("orientation", fields["x"][..., :0])
        fields |= _placed(fields["x"], trajectory.attrs)
        yield Stack(
            settings.path,
            label=np.arange(frames.start, frames.stop),
            step=steps[replica, frames],
            time=times[frames],
            replica=replica,
            names=None if frames.start else trajectory.attrs.get("track_names"),
            **fields,
            **constant,
        )
