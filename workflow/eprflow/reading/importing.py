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
from eprflow.physics.geometry import Geometry
from eprflow.physics.species import Particles
from eprflow.physics.state import State
from eprflow.reading import kinds
from eprflow.reading.recording import Recording, recording
from eprflow.storage.atomic import fingerprint
from eprflow.storage.digests import digest
from eprflow.storage.sources import Limit, matching_files
from eprflow.storage.stores import StoreWriter, open_store
from eprflow.storage.trajectories import DIMS, frame_arrays, put_particles
from eprflow.storage.workspace import Workspace
from eprflow.version import stamp

IN_MEMORY_GB = 4.0
MOST_PACKING = 2.0
LONGEST_CHUNK = 2**20  # frames; so a chunk's shape follows from N alone
PHYSICS: tuple[str, ...] = ("system", "v0", "gamma", "eps", "k", "force", "radius", "mobility", "trap_stiffness")
PHYSICS += ("chirality", "mass", "walls", "obstacles")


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
    velocity: str | Sequence[str] = (),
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

    Particles that differ get the coordinates `species` and `radius`. With a `mass`, or a `velocity`, there is `p` too.
    `positions`, `orientation`, `velocity` and `id` name columns that are not the usual ones. `quaternion` is their
    order, "wxyz" or "xyzw", and `body_axis` the axis that they turn into the swimming direction. `angle_unit` is
    "radians" or "degrees". `run` chooses among runs appended to one file: "first", "last", "all" or a number.

    With `store`, the frames go to a Zarr store of that name instead of into memory, which holds at most 4 GB.
    Files that hold or unpack to more than `max_gb` in all are refused.
    """
    if unknown := set(physics) - set(PHYSICS):
        raise EprflowError(f"unknown argument {unknown.pop()!r}; the physical ones are {', '.join(PHYSICS)}")
    options: dict[str, Any] = {
        "positions": positions,
        "orientation": orientation,
        "velocity": velocity,
        "id": id,
        "quaternion": quaternion,
    }
    options |= {"body_axis": body_axis, "angle_unit": angle_unit, "run": run, "skip": skip, "stride": stride, "dt": dt}
    for columns in ("positions", "orientation", "velocity"):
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
    with recording(settings, physics, limit) as data:
        one = _blank(data)
        shape = (len(data.replicas), len(data.time), *one.x.shape)
        if len(one.names) * 4 * math.prod(shape) > IN_MEMORY_GB * 1e9:
            raise EprflowError(
                f"{settings.path}: past the limit of {IN_MEMORY_GB:g} GB in memory; pass store= or stride="
            )
        arrays = one.map(lambda _: np.empty(shape, np.float32))
        for replica in range(len(data.replicas)):
            for frame, state in enumerate(data.states(replica)):
                for array, part in zip(arrays, state, strict=True):
                    array[replica, frame] = part
    attributes, particles = _described(data, physics)
    coordinates = {"time": ("frame", data.time), "id": ("particle", data.first.ids)}
    coordinates |= {name: ("particle", values) for name, values in particles._asdict().items()} if particles else {}
    return xr.Dataset({name: (DIMS, array) for name, array in arrays.items()}, coordinates, attributes | stamp())


def import_trajectory(settings: Data, physics: Mapping[str, Any], path: str | Path, limit: Limit) -> None:
    """Stream the files of `settings` into a store."""
    workspace = Workspace(path)
    with workspace.discarded_on_failure(), recording(settings, physics, limit, workspace.folder) as data:
        if "experiment" in physics and (data.first.box is None) != bool(physics["trap_stiffness"]):
            raise EprflowError(f"{settings.path}: the data need a `box`, or else system.trap_stiffness, not both")
        writer = StoreWriter(workspace, {})
        arrays = frame_arrays(writer, len(data.replicas), len(data.time), _blank(data), longest=LONGEST_CHUNK)
        for replica in range(len(data.replicas)):
            states, done = data.states(replica), 0
            while chunk := list(itertools.islice(states, arrays["x"].chunks[1])):
                for name, array in arrays.items():
                    array[replica, done : done + len(chunk)] = np.stack([state[name] for state in chunk])
                done += len(chunk)
        attributes, particles = _described(data, physics)
    contents = [digest(file) for file in matching_files(settings.path)]
    key = fingerprint(dict(physics), settings.model_dump(exclude_defaults=True), contents)
    writer.describe(attributes | {"fingerprint": key})
    writer.put("time", ["frame"], data.time, coordinate=True)
    writer.put("id", ["particle"], data.first.ids, coordinate=True)
    put_particles(writer, particles)
    writer.finish()


def _blank(data: Recording) -> State:
    """Something shaped like a snapshot."""
    return State(*[np.broadcast_to(0, (len(data.first.x), 2))] * (3 if data.settings.velocity else 2))


def _described(data: Recording, physics: Mapping[str, Any]) -> tuple[dict[str, Any], Particles | None]:
    """The attributes of a recording that has been read, and its particles if they differ."""
    frame, settings = data.first, data.settings
    own, particles = kinds.described(data.start, physics, data.turned)
    attributes = {"seed": 0, **physics, **own, "n_particles": len(frame.x), "dt": settings.dt, "resolution": 0.0}
    if frame.box is None:
        return attributes, particles
    attributes |= {"box": frame.box.tolist(), "origin": frame.origin.tolist()}
    attributes |= {"walls": list(data.geometry.walls)} if data.geometry.walls else {}
    if "obstacles" in physics:  # they are stated in the file's coordinates
        attributes["obstacles"] = (np.array(physics["obstacles"]) - [*frame.origin, 0]).tolist()
    if "radius" in physics or "radius_range" in own:
        squared = float(np.mean(particles.radius.astype(float) ** 2)) if particles else physics["radius"] ** 2
        attributes["phi"] = float(len(frame.x) * math.pi * squared / Geometry.of(attributes).area)
        if attributes["phi"] > MOST_PACKING:
            raise EprflowError(
                f"{settings.path}: radius = {math.sqrt(squared):g} gives a packing fraction of"
                f" {attributes['phi']:.2f}; state the radius in the data's units"
            )
    return attributes, particles
