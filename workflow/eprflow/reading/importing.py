"""Reading a user's trajectory, in any supported format, into the layout of `trajectory.zarr`."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import ValidationError

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import Geometry
from eprflow.physics.species import Particles
from eprflow.reading import datasets, kinds
from eprflow.reading.recording import Arrays, Recording, Source, recording
from eprflow.reading.series import import_series
from eprflow.storage.atomic import fingerprint
from eprflow.storage.digests import digest
from eprflow.storage.sources import Limit, matching_files
from eprflow.storage.stores import StoreWriter, open_store, per_chunk
from eprflow.storage.trajectories import DIMS, put_particles
from eprflow.storage.workspace import Workspace
from eprflow.version import stamp

IN_MEMORY_GB = 4.0
MOST_PACKING = 2.0
LONGEST_CHUNK = 2**20  # frames; so a chunk's shape follows from N alone
PHYSICS: tuple[str, ...] = ("system", "v0", "gamma", "eps", "k", "force", "radius", "mobility", "trap_stiffness")
PHYSICS += ("chirality", "mass", "walls", "obstacles")
OF_THE_FRAMES = {"n_particles", "box", "origin", "phi", "open_view", "has_gaps", "has_torques", "radius_range"}
OF_THE_FRAMES |= {"dt", "step_of_the_file", "integrator", "crystal", "radii", "polydispersity"}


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
    force_columns: str | Sequence[str] = (),
    torque: str | Sequence[str] = (),
    time: str | None = None,
    mirrored: bool = False,
    gaps: bool = False,
    likelihood: float = 0.6,
    **physics: Any,
) -> xr.Dataset:
    """Read a LAMMPS text dump, GSD, extended XYZ, arrays or a table of tracks; `path` may be a glob.

    The result has `x` and `g` on (replica, frame, particle, axis), with particles in order of their id. `time` is
    the file's own, or else timestep × `dt`. The first `skip` frames are dropped, and then every `stride`-th is
    kept. `physics`, such as `radius=0.5, gamma=3.0`, become attributes, which `evaluate` checks against its model.

    Particles that differ get the coordinates `species` and `radius`. With a `mass`, or a `velocity`, there is `p` too.
    `positions`, `orientation`, `velocity` and `id` name columns that are not the usual ones. `quaternion` is their
    order, "wxyz" or "xyzw", and `body_axis` the axis that they turn into the swimming direction. `angle_unit` is
    "radians" or "degrees". `run` chooses among runs appended to one file: "first", "last", "all" or a number.
    `force_columns` and `torque` add those that are recorded; "auto" takes the usual names. Tracks and XYZ need no
    orientation, and nor do other files with `orientation="none"`. Where tracks come and go, the particles are slots:
    an empty one is at NaN, and `track` says who is in each. The rest are as the keys of `data` in the config.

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
    options |= {"force": force_columns, "torque": torque, "time": time}
    options |= {"mirrored": mirrored, "gaps": gaps, "likelihood": likelihood}
    for columns in ("positions", "orientation", "velocity", "force", "torque"):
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
        one, shape = _first_frame(data), (len(data.replicas), len(data.time))
        if sum(part.nbytes for part in one.values()) * math.prod(shape) > IN_MEMORY_GB * 1e9:
            raise EprflowError(
                f"{settings.path}: past the limit of {IN_MEMORY_GB:g} GB in memory; pass store= or stride="
            )
        arrays = {name: np.empty((*shape, *part.shape), part.dtype) for name, part in one.items()}
        for replica in range(len(data.replicas)):
            _fill(arrays, replica, data.stacks(replica))
    attributes, particles = _described(data, physics)
    coordinates = data.coordinates
    coordinates |= {name: (("particle",), values) for name, values in particles._asdict().items()} if particles else {}
    variables = {name: (DIMS[: array.ndim], array) for name, array in arrays.items()}
    return xr.Dataset(variables, coordinates, attributes | stamp())


def import_trajectory(settings: Data, physics: Mapping[str, Any], path: str | Path, source: Source) -> None:
    """Stream the frames into a store."""
    workspace = Workspace(path)
    with workspace.discarded_on_failure(), recording(settings, physics, source, workspace.folder) as data:
        stated = "experiment" in physics and "evidence" not in physics
        if stated and (data.first.box is None) != bool(physics["trap_stiffness"]):
            raise EprflowError(f"{settings.path}: the data need a `box`, or else system.trap_stiffness, not both")
        writer = StoreWriter(workspace, {})
        arrays = _arrays(writer, data)
        for replica in range(len(data.replicas)):
            _fill(arrays, replica, _in_chunks(data.stacks(replica), arrays["x"].chunks[1]))
        attributes, particles = _described(data, physics)
        if data.has_gaps and "experiment" in physics and physics.get("evidence") != "increments":
            raise EprflowError(f"{settings.path}: particles come and go, so system.evidence should be increments")
    if isinstance(source, Limit):
        contents = [digest(file) for file in matching_files(settings.path)]
    else:
        contents = datasets.identity(source)
    key = fingerprint(dict(physics), settings.model_dump(exclude_defaults=True), contents)
    writer.describe(attributes | {"fingerprint": key})
    for name, (dims, values) in data.coordinates.items():
        writer.put(name, dims, values, coordinate=True)
    put_particles(writer, particles)
    writer.finish()


def import_data(settings: Data, physics: Mapping[str, Any], path: str | Path, limit: Limit) -> None:
    """Read files into a store, as a time series or as particles."""
    if physics["system"] == "series":
        import_series(settings, physics, path, limit)
    else:
        import_trajectory(settings, physics, path, limit)


def imported_again(trajectory: xr.Dataset, settings: Data, physics: Mapping[str, Any], path: str | Path) -> xr.Dataset:
    """Return the store that importing a trajectory's files would give under these settings and this physics.

    The trajectory comes from `read_trajectory` or from an earlier import, and the files are not read again. The two
    stores agree up to the rounding of single precision. `skip`, `stride` and `mirrored` act on the trajectory as it
    is passed. What the first import dropped stays lost, such as the spots that lacked an orientation.
    """
    import_trajectory(settings, physics, path, trajectory)
    return open_store(path)


def in_the_files_coordinates(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Obstacles are stated there, and stored as measured from the box's corner."""
    if "obstacles" not in attributes:
        return dict(attributes)
    obstacles = np.array(attributes["obstacles"]) + [*attributes.get("origin", (0, 0)), 0]
    return {**attributes, "obstacles": obstacles.tolist()}


def stated_physics(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """A store's attributes without those that its own frames gave it, to import other frames under."""
    own = {*OF_THE_FRAMES, "walls"} if attributes.get("open_view") else OF_THE_FRAMES
    return {key: value for key, value in in_the_files_coordinates(attributes).items() if key not in own}


def _first_frame(data: Recording) -> Arrays:
    """Return each variable's first frame, which shows its shape and its type."""
    return {name: values[0].copy() for name, values in next(data.stacks(0)).items()}


def _fill(arrays: Mapping[str, Any], replica: int, stacks: Iterable[Arrays]) -> None:
    """Write one replica into arrays in memory, or into those of a store."""
    done = 0
    for stack in stacks:
        end = done + len(stack["x"])
        for name, array in arrays.items():
            array[replica, done:end] = stack[name]
        done = end


def _in_chunks(stacks: Iterable[Arrays], length: int) -> Iterator[Arrays]:
    """Regroup frames into chunks of this length, so that each is written once. All chunks share one buffer."""
    chunk: Arrays = {}
    filled = 0
    for stack in stacks:
        chunk = chunk or {name: np.empty((length, *part.shape[1:]), part.dtype) for name, part in stack.items()}
        while count := min(length - filled, len(stack["x"])):
            for name, part in stack.items():
                chunk[name][filled : filled + count] = part[:count]
            stack = {name: part[count:] for name, part in stack.items()}
            filled += count
            if filled == length:
                yield chunk
                filled = 0
    if filled:
        yield {name: part[:filled] for name, part in chunk.items()}


def _arrays(writer: StoreWriter, data: Recording) -> dict[str, Any]:
    one, shape = _first_frame(data), (len(data.replicas), len(data.time))
    chunk = (1, per_chunk(one["x"].nbytes, LONGEST_CHUNK))
    return {
        name: writer.array(name, DIMS[: 2 + part.ndim], (*shape, *part.shape), (*chunk, *part.shape), part.dtype)
        for name, part in one.items()
    }


def _described(data: Recording, physics: Mapping[str, Any]) -> tuple[dict[str, Any], Particles | None]:
    """The attributes of a recording that has been read, and its particles if they differ."""
    frame, settings = data.first, data.settings
    own, particles = kinds.described(data.start, physics, data.turned)
    attributes = {"seed": 0, **physics, **own, "n_particles": frame.n_particles, "dt": settings.dt, "resolution": 0.0}
    attributes |= {name: True for name in ("open_view", "has_gaps", "has_torques") if getattr(data, name)}
    attributes |= {"step_of_the_file": data.time_step} if frame.force is not None and data.time_step else {}
    attributes |= {"track_names": data.names.listed} if data.names.listed else {}
    if data.geometry.box is None:
        return attributes, particles
    attributes |= {"box": data.geometry.box.tolist(), "origin": data.origin.tolist()}
    attributes |= {"walls": list(data.geometry.walls)} if data.geometry.walls else {}
    if "obstacles" in physics:  # they are stated in the file's coordinates
        attributes["obstacles"] = (np.array(physics["obstacles"]) - [*data.origin, 0]).tolist()
    if ("radius" in physics or "radius_range" in own) and not data.open_view:
        squared = float(np.mean(particles.radius.astype(float) ** 2)) if particles else physics["radius"] ** 2
        attributes["phi"] = float(frame.n_particles * math.pi * squared / Geometry.from_attributes(attributes).volume)
        if attributes["phi"] > MOST_PACKING:
            raise EprflowError(
                f"{settings.path}: radius = {math.sqrt(squared):g} gives a packing fraction of"
                f" {attributes['phi']:.2f}; state the radius in the data's units"
            )
    return attributes, particles
