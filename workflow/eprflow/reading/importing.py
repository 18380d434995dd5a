"""Reading a user's trajectory, in any supported format, into the layout of `trajectory.zarr`."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import ValidationError

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.physics.state import State
from eprflow.reading.recording import Recording, recording
from eprflow.storage.atomic import fingerprint
from eprflow.storage.digests import digest
from eprflow.storage.sources import Limit, matching_files
from eprflow.storage.stores import StoreWriter, open_store
from eprflow.storage.trajectories import DIMS, frame_arrays
from eprflow.storage.workspace import Workspace
from eprflow.version import stamp

IN_MEMORY_GB = 4.0
MOST_PACKING = 2.0
LONGEST_CHUNK = 2**20  # frames; so a chunk's shape follows from N alone
PHYSICS = ("system", "v0", "gamma", "eps", "k", "force", "radius", "mobility", "trap_stiffness")


def read_trajectory(
    path: str | Path,
    *,
    orientation: str | Sequence[str] = (),
    skip: int = 0,
    stride: int = 1,
    dt: float = 1.0,
    store: str | Path | None = None,
    max_gb: float = 20.0,
    positions: str | Sequence[str] = (),
    id: str | None = None,
    quaternion: str = "auto",
    body_axis: str = "auto",
    angle_unit: str = "auto",
    run: str | int | None = None,
    **physics: Any,
) -> xr.Dataset:
    """Read a LAMMPS text dump, a GSD file, or NPZ or Zarr arrays; `path` may be a glob.

    The result has `x` and `g` on (replica, frame, particle, axis), with particles in order of their id. `time` is
    the file's own, or else timestep × `dt`. The first `skip` frames are dropped, and then every `stride`-th is
    kept. `physics`, such as `radius=0.5, gamma=3.0`, become attributes, which `evaluate` checks against its model.

    `positions`, `orientation` and `id` name columns or arrays that are not the usual ones. `quaternion` is their
    order, "wxyz" or "xyzw", and `body_axis` the axis that they turn into the swimming direction. `angle_unit` is
    "radians" or "degrees". `run` chooses among runs appended to one file: "first", "last", "all" or a number.

    With `store`, the frames go to a Zarr store of that name instead of into memory, which holds at most 4 GB.
    Files that hold or unpack to more than `max_gb` in all are refused.
    """
    if unknown := set(physics) - set(PHYSICS):
        raise EprflowError(f"unknown argument {unknown.pop()!r}; the physical ones are {', '.join(PHYSICS)}")
    options: dict[str, Any] = {"positions": positions, "orientation": orientation, "id": id, "quaternion": quaternion}
    options |= {"body_axis": body_axis, "angle_unit": angle_unit, "run": run, "skip": skip, "stride": stride, "dt": dt}
    for columns in ("positions", "orientation"):
        options[columns] = options[columns] if isinstance(options[columns], str) else tuple(options[columns])
    try:
        settings = Data.model_validate({"path": str(path), **options})
    except ValidationError as error:
        raise EprflowError("; ".join(f"{e['loc'][0]} = {e['input']!r}: {e['msg']}" for e in error.errors())) from None
    limit = Limit(max_gb, "max_gb")
    if store is None:
        return _in_memory(settings, physics, limit)
    if Path(store).exists():
        raise EprflowError(f"{store} already exists: remove it, or choose another name")
    import_trajectory(settings, physics, store, limit)
    return open_store(store)


def _in_memory(settings: Data, physics: Mapping[str, Any], limit: Limit) -> xr.Dataset:
    with recording(settings, physics.get("system"), limit) as data:
        attributes = _attributes(data, physics) | stamp()
        shape = (len(data.replicas), len(data.time), len(data.first.x), 2)
        if 2 * 4 * math.prod(shape) > IN_MEMORY_GB * 1e9:
            raise EprflowError(
                f"{settings.path}: past the limit of {IN_MEMORY_GB:g} GB in memory; pass store= or stride="
            )
        x, g = np.empty(shape, np.float32), np.empty(shape, np.float32)
        for replica in range(len(data.replicas)):
            for frame, state in enumerate(data.states(replica)):
                x[replica, frame], g[replica, frame] = state
    coordinates = {"time": ("frame", data.time), "id": ("particle", data.first.ids)}
    return xr.Dataset({"x": (DIMS, x), "g": (DIMS, g)}, coordinates, attributes)


def import_trajectory(settings: Data, physics: Mapping[str, Any], path: str | Path, limit: Limit) -> None:
    """Stream the files of `settings` into a store."""
    workspace = Workspace(path)
    with workspace.discarded_on_failure(), recording(settings, physics.get("system"), limit, workspace.folder) as data:
        if "experiment" in physics and (data.first.box is None) != bool(physics["trap_stiffness"]):
            raise EprflowError(
                f"{settings.path}: the data need a periodic `box`, or else system.trap_stiffness, not both"
            )
        contents = [digest(file) for file in matching_files(settings.path)]
        key = fingerprint(dict(physics), settings.model_dump(exclude_defaults=True), contents)
        writer = StoreWriter(workspace, _attributes(data, physics) | {"fingerprint": key})
        one = np.broadcast_to(0, (len(data.first.x), 2))
        arrays = frame_arrays(writer, len(data.replicas), len(data.time), State(one, one), longest=LONGEST_CHUNK)
        for replica in range(len(data.replicas)):
            states, done = data.states(replica), 0
            while chunk := list(itertools.islice(states, arrays["x"].chunks[1])):
                for name, array in arrays.items():
                    array[replica, done : done + len(chunk)] = np.stack([getattr(state, name) for state in chunk])
                done += len(chunk)
    writer.put("time", ["frame"], data.time, coordinate=True)
    writer.put("id", ["particle"], data.first.ids, coordinate=True)
    writer.finish()


def _attributes(data: Recording, physics: Mapping[str, Any]) -> dict[str, Any]:
    frame, settings = data.first, data.settings
    attributes = {"seed": 0, **physics, "n_particles": len(frame.x), "dt": settings.dt, "resolution": 0.0}
    if frame.box is not None:
        attributes |= {"box": frame.box.tolist(), "origin": frame.origin.tolist()}
        if "radius" in physics and frame.box.prod() > 0:
            attributes["phi"] = float(len(frame.x) * math.pi * physics["radius"] ** 2 / frame.box.prod())
            if attributes["phi"] > MOST_PACKING:
                raise EprflowError(
                    f"{settings.path}: radius = {physics['radius']:g} gives a packing fraction of"
                    f" {attributes['phi']:.2f}; state the radius in the data's units"
                )
    return attributes | data.mixture
