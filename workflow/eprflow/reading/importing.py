"""Reading a user's trajectory, in any supported format, into the layout of `trajectory.zarr`."""

import contextlib
import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import ValidationError

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import CIRCLE, Geometry, ball_volume
from eprflow.physics.species import Particles
from eprflow.reading import arrays, clocks, formats, kinds, runs
from eprflow.reading.recording import Arrays, Labelled, Recording
from eprflow.reading.series import import_series
from eprflow.reading.stacks import RECORDED, Stack, box_edges, in_3d, in_stacks
from eprflow.storage.atomic import fingerprint
from eprflow.storage.digests import digest
from eprflow.storage.fields import species_labels
from eprflow.storage.sources import Limit, matching_files
from eprflow.storage.stores import StoreWriter, open_store, per_chunk
from eprflow.storage.trajectories import DIMS, bonds_of
from eprflow.storage.workspace import Workspace
from eprflow.version import stamp

IN_MEMORY_GB = 4.0
MOST_PACKING = 2.0
LONGEST_CHUNK = 2**20  # frames; with this limit, a chunk's shape follows from the number of particles alone
PHYSICS: tuple[str, ...] = ("system", "v0", "gamma", "eps", "k", "force", "radius", "mobility", "trap_stiffness")
PHYSICS += ("chirality", "mass", "walls", "obstacles")
FROM_THE_FRAMES = {"n_particles", "box", "tilt", "origin", "phi", "open_view", "has_gaps", "has_torques"}
FROM_THE_FRAMES |= {"radius_range", "dt", "step_of_the_file", "integrator", "crystal", "radii", "polydispersity"}
FROM_THE_FRAMES |= {*clocks.UNITS, "replica_names", "ageing_dt"}
VARIABLES = {"x": "x", "orientation": "g", "velocity": "p", "force": "force", "torque": "torque", "tracks": "track"}

Source = Limit | xr.Dataset  # the limit on the size of the files of `data.path`, or a trajectory in their place


def read_trajectory(
    path: str | Path,
    *,
    orientation: str | Sequence[str] = (),
    skip: int = 0,
    stride: int = 1,
    dt: float = 1.0,
    store: str | Path | None = None,
    max_gb: float = 20.0,
    positions: str | Sequence[str | int] = (),
    velocity: str | Sequence[str] = (),
    id: str | int | Sequence[str | int] | None = None,
    quaternion: str = "auto",
    body_axis: str = "auto",
    angle_unit: str = "auto",
    run: str | int | None = None,
    force_columns: str | Sequence[str] = (),
    torque: str | Sequence[str] = (),
    time: str | int | None = None,
    mirrored: bool = False,
    gaps: bool = False,
    likelihood: float = 0.6,
    bonds: str | Path | None = None,
    rigid: bool = False,
    trials: str | int | Sequence[str | int] = (),
    join: str = "auto",
    mend: bool = True,
    **physics: Any,
) -> xr.Dataset:
    """Read particles in 2D or 3D from the files of a simulator or a tracker.

    All lengths and times keep the file's units. docs/formats.md describes each format.

    Parameters
    ----------
    path
        A file or a glob. The format and the compression are recognised from the content.
    positions, orientation, velocity, id, time
        The names of columns or arrays, where they are not the usual ones. A table's columns may also be given
        by their numbers, counted from 1, and several columns may make up an `id`. Two `positions` of 3D data give the
        projection. With `orientation="none"` no orientation is read; tracks and XYZ files need none anyway.
    trials
        The columns of a table that label separate recordings, which become replicas; or "none".
    join
        What each of several tables holds of one recording: "particles" or "frames". With "none", each is a replica.
    mend
        Whether to mend values in tracks that are not data, such as marks for lost points. A warning counts them.
    force_columns, torque
        The names of recorded forces and torques. Here and for `velocity`, "auto" takes the usual names.
    skip, stride
        The first `skip` frames are dropped, and then every `stride`-th frame is kept.
    dt
        The time per timestep or frame number. It overrules the times in a table, but not those of a simulator.
    store
        The name of a new Zarr store for the frames. Without it they go into memory, up to 4 GB.
    max_gb
        Files that hold or unpack to more gigabytes in all are refused.
    quaternion, body_axis
        The order of a quaternion's columns, "wxyz" or "xyzw", and the body's axis along which it swims, such as "x".
    angle_unit
        "radians" or "degrees".
    mirrored
        Whether the angles turn the other way than the axes, as on an image.
    run
        Which of several runs in one file to read: "first", "last", "all", or a number counted from 1.
    gaps
        Whether a particle at NaN in NPZ or Zarr arrays is absent, and no error.
    likelihood
        The least likelihood at which a body part from DeepLabCut counts as seen.
    bonds
        A LAMMPS data file, or a table of pairs of particle ids. "none" ignores the bonds that the file itself holds.
    rigid
        Whether to reduce each molecule of a LAMMPS dump to one particle with an orientation.
    **physics
        Attributes of the result, such as `radius=0.5, gamma=3.0`, which `evaluate` checks against its model.

    Returns
    -------
    A dataset with `x`, and any of `g`, `p` and `force`, on (replica, frame, particle, axis). The particles are in order
    of their `id`, and get the coordinates `species` and `radius` if they differ. `bonds` holds pairs of places along
    `particle`. Where tracks come and go, the particles are slots: an empty slot is at NaN, and `track` holds the ids.
    """
    if unknown := set(physics) - set(PHYSICS):
        raise EprflowError(f"unknown argument {unknown.pop()!r}; the physical ones are {', '.join(PHYSICS)}")
    columns: dict[str, Any] = {"positions": positions, "orientation": orientation, "velocity": velocity}
    columns |= {"force": force_columns, "torque": torque, "trials": trials}
    options: dict[str, Any] = {
        key: names if isinstance(names, str | int) else tuple(names) for key, names in columns.items()
    }
    options |= {"join": join, "mend": mend}
    options |= {"id": id, "time": time, "quaternion": quaternion, "body_axis": body_axis, "angle_unit": angle_unit}
    options |= {"run": run, "skip": skip, "stride": stride, "dt": dt, "mirrored": mirrored, "gaps": gaps}
    options |= {"likelihood": likelihood, "bonds": str(bonds) if isinstance(bonds, Path) else bonds, "rigid": rigid}
    try:
        settings = Data.model_validate({"path": str(path), **options})
    except ValidationError as error:
        raise EprflowError("; ".join(f"{e['loc'][0]} = {e['input']!r}: {e['msg']}" for e in error.errors())) from None
    limit = Limit(max_gb, "max_gb")
    if store is None:
        effective = _settings_to_read_with(settings, physics, limit)
        return xr.Dataset(*_import(effective, physics, limit)).assign_attrs(stamp())
    if Path(store).exists():
        raise EprflowError(f"{store} already exists: remove it, or choose another name")
    import_trajectory(settings, physics, store, limit)
    return open_store(store)


def import_data(settings: Data, physics: Mapping[str, Any], path: str | Path, limit: Limit) -> None:
    """Read files into a store, as a time series or as particles. The arguments are those of `import_trajectory`."""
    (import_series if physics["system"] == "series" else import_trajectory)(settings, physics, path, limit)


def import_trajectory(settings: Data, physics: Mapping[str, Any], path: str | Path, source: Source) -> None:
    """Stream the frames of particles into a store.

    Parameters
    ----------
    settings
        The files, and how to read them.
    physics
        Attributes for the store. They also say what must be read: a mass needs velocities, for example.
    path
        Where the store is written.
    source
        The limit on the size of the files, or a trajectory that takes their place.
    """
    workspace, effective = Workspace(path), _settings_to_read_with(settings, physics, source)
    with workspace.discarded_on_failure():
        writer = StoreWriter(workspace, {})
        _, coordinates, attributes = _import(effective, physics, source, writer)
    contents = _identity(source) if isinstance(source, xr.Dataset) else [*map(digest, matching_files(settings.path))]
    contents += [digest(file) for file in effective.bond_files]
    key = fingerprint(dict(physics), settings.model_dump(exclude_defaults=True), contents)
    writer.describe(attributes | {"fingerprint": key})
    for name, (dims, values) in coordinates.items():
        writer.put(name, dims, values, coordinate=True)
    writer.finish()


def imported_again(trajectory: xr.Dataset, settings: Data, physics: Mapping[str, Any], path: str | Path) -> xr.Dataset:
    """Return the store that importing a trajectory's files would give under these settings and this physics.

    The trajectory comes from `read_trajectory` or from an earlier import, and the files are not read again. The two
    stores agree up to the rounding of single precision. `skip`, `stride` and `mirrored` act on the trajectory as it
    is passed, and it keeps its bonds. Whatever the first import dropped stays lost.
    """
    import_trajectory(settings, physics, path, trajectory)
    return open_store(path)


def in_the_files_coordinates(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a store's attributes with its obstacles as they were stated, and not measured from the box's corner."""
    if "obstacles" not in attributes or "origin" not in attributes:
        return dict(attributes)
    return {**attributes, "obstacles": np.add(attributes["obstacles"], [*attributes["origin"], 0]).tolist()}


def stated_physics(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a store's attributes without those that came from its frames, so that other frames can take them."""
    measured = {*FROM_THE_FRAMES, "walls"} if attributes.get("open_view") else FROM_THE_FRAMES
    return {key: value for key, value in in_the_files_coordinates(attributes).items() if key not in measured}


def _settings_to_read_with(settings: Data, physics: Mapping[str, Any], source: Source) -> Data:
    """Add what the system needs, under its usual names. For a trajectory, drop what its first import has applied."""
    needed = ["velocity"] if physics.get("mass") else []
    if physics.get("evidence") == "recorded":
        needed.append("force")
    if physics.get("evidence") in ("recorded", "velocities") and physics.get("system") == "abp":
        needed.append("torque")
    if settings.rigid and ("torque" in needed or settings.torque not in ((), NONE)):
        needed.append("force")  # whose moments are part of a body's torque
    changes: dict[str, Any] = {key: AUTO for key in needed if not getattr(settings, key)}
    if physics.get("system") == "tracer":
        changes["orientation"] = NONE
    if isinstance(source, xr.Dataset):
        changes |= {"run": None, "body_axis": "auto", "rigid": False}
        changes |= {"bonds": None} if settings.names_bonds and "bonds" in source.variables else {}
    return settings.model_copy(update=changes)


def _import(
    settings: Data, physics: Mapping[str, Any], source: Source, writer: StoreWriter | None = None
) -> tuple[Labelled, Labelled, dict[str, Any]]:
    """Return a dataset's variables, coordinates and attributes. The variables lie in the `writer`, or in memory."""
    where, scratch = settings.path, writer.workspace.folder if writer else None
    if settings.names_bonds and not settings.bond_files:
        raise EprflowError(f"`data.bonds`: no file matches {settings.bonds}")
    with contextlib.closing(runs.ParsedFrames(scratch)) as frames:
        if isinstance(source, Limit):
            limit, pieces = source, formats.read(settings, source, scratch, frames)
        else:
            limit = Limit(IN_MEMORY_GB, "on data in memory")
            pieces = runs.pieces(Path(where), _dataset_stacks(source, settings), frames)
        replicas = runs.replicas(pieces, frames, settings.run)
        recording = Recording(frames, replicas, settings, physics, limit)
        variables = _variables(recording, writer)
    attributes, particles = _describe(recording, physics)
    if recording.has_gaps and "experiment" in physics and physics.get("evidence") != "increments":
        raise EprflowError(f"{where}: particles come and go, so system.evidence should be increments")
    if isinstance(source, Limit):
        attributes |= clocks.describe_units(recording.first, recording.steps, recording.time, settings)
        attributes |= {"replica_names": runs.names(replicas)} if len(replicas) > 1 else {}
    else:
        attributes |= clocks.units_kept(source.attrs, recording.time)
        if len(names := source.attrs.get("replica_names", ())) == len(replicas):  # else some were selected since
            attributes["replica_names"] = names
    return variables, recording.coordinates(particles), attributes


def _variables(recording: Recording, writer: StoreWriter | None) -> Labelled:
    """Create each variable's array in the shape of its first frame, and fill it."""
    frame = {name: values[0].copy() for name, values in next(recording.stacks(0)).items()}
    length, leading = per_chunk(frame["x"].nbytes, LONGEST_CHUNK), recording.shape
    if not writer and sum(part.nbytes for part in frame.values()) * math.prod(leading) > IN_MEMORY_GB * 1e9:
        raise EprflowError(
            f"{recording.settings.path}: past the limit of {IN_MEMORY_GB:g} GB in memory; pass store= or stride="
        )
    variables: Labelled = {}
    for name, part in frame.items():
        dims, shape, chunks = DIMS[: 2 + part.ndim], leading + part.shape, (1, length, *part.shape)
        array = writer.array(name, dims, shape, chunks, part.dtype) if writer else np.empty(shape, part.dtype)
        variables[name] = dims, array
    for replica in range(leading[0]):
        for number, chunk in enumerate(_in_chunks(recording.stacks(replica), length)):
            for name, (_, array) in variables.items():
                array[replica, number * length : (number + 1) * length] = chunk[name]
    return variables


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


def _describe(recording: Recording, physics: Mapping[str, Any]) -> tuple[dict[str, Any], Particles | None]:
    """Return the attributes of a recording that has been read, and its particles if they differ."""
    settings, population = recording.settings, recording.population
    n_particles, dimension = recording.first.x.shape[1:]
    differences, particles = kinds.describe_particles(population.start, physics, recording.has_turned)
    attributes = {"seed": 0, **physics, **differences, "n_particles": n_particles, "dimension": dimension}
    attributes |= {"dt": settings.dt, "resolution": 0.0}
    attributes |= {name: True for name in ("open_view", "has_gaps", "has_torques") if getattr(recording, name)}
    if recording.first.force is not None and recording.time_step:
        attributes["step_of_the_file"] = recording.time_step
    attributes |= {"track_names": population.track_names} if population.track_names else {}
    geometry, origin = recording.placement.geometry, recording.placement.origin
    if geometry.box is None:
        return attributes, particles
    attributes |= {"box": geometry.box.tolist(), "origin": origin.tolist()}
    if "obstacles" in physics:
        attributes["obstacles"] = np.subtract(physics["obstacles"], [*origin, 0]).tolist()
    attributes |= {name: list(values) for name in ("walls", "tilt") if (values := getattr(geometry, name))}
    if ("radius" in physics or "radius_range" in differences) and not recording.open_view:
        radius = particles.radius.astype(float) if particles else physics["radius"]
        power = float(np.mean(radius**dimension))
        phi = n_particles * ball_volume(1, dimension) * power / Geometry.from_attributes(attributes).volume
        if phi > MOST_PACKING:
            raise EprflowError(
                f"{settings.path}: radius = {power ** (1 / dimension):g} gives a packing fraction of {phi:.2f};"
                " state the radius in the data's units"
            )
        attributes["phi"] = float(phi)
    return attributes, particles


def _dataset_parts(trajectory: xr.Dataset) -> Iterator[tuple[int, slice, xr.Dataset]]:
    """Yield the replica, the frames and the data of each stack."""
    slices = in_stacks(trajectory.sizes["frame"], trajectory.sizes["particle"])
    for replica, frames in itertools.product(range(trajectory.sizes["replica"]), slices):
        yield replica, frames, trajectory.isel(replica=replica, frame=frames)


def _identity(trajectory: xr.Dataset) -> list[Any]:
    """Return what tells this trajectory from others. Its values count too, since a part keeps a store's attributes."""
    values = hashlib.sha256(np.ascontiguousarray(trajectory["time"].values, float).data)
    for _, _, part in _dataset_parts(trajectory):
        for name in (name for name in VARIABLES.values() if name in part):
            values.update(part[name].values.tobytes())
    for optional in (bonds_of(trajectory), trajectory.attrs.get("tilt")):
        values.update(b"" if optional is None else np.asarray(optional).tobytes())
    attributes = [np.asarray(trajectory.attrs.get(name)).tolist() for name in ("fingerprint", "box", "origin")]
    return [*attributes, values.hexdigest()]


def _radii_in_the_file(trajectory: xr.Dataset) -> np.ndarray | None:
    """Return the radii, unless they differ only because a radius was stated for some species."""
    if "radius_range" not in trajectory.attrs:
        return None
    radii, usual = trajectory["radius"].values, np.float32(trajectory.attrs.get("radius", kinds.DEFAULT_RADIUS))
    stated = [number for number, entry in enumerate(trajectory.attrs.get("species", ())) if "radius" in entry]
    return None if stated and (radii[~np.isin(trajectory["species"].values, stated)] == usual).all() else radii


def _dataset_stacks(trajectory: xr.Dataset, settings: Data) -> Iterator[Stack]:
    """Yield a trajectory's frames as its files held them, without what the first import added."""
    attributes, labels, sizes = trajectory.attrs, species_labels(trajectory.attrs), trajectory.sizes
    times = np.asarray(trajectory["time"].values, float)
    steps = trajectory["step"].values if "step" in trajectory.coords else np.arange(len(times))
    if "step_of_the_file" in attributes:
        steps = np.round((times - times[0]) / attributes["step_of_the_file"])
    ids = trajectory["id"].values if "id" in trajectory.coords else None
    bonds = None if settings.bonds else bonds_of(trajectory)
    origin = np.array(attributes.get("origin", np.zeros(sizes["axis"])), float)
    constant: dict[str, Any] = {
        "ids": ids,
        "bonds": arrays.bonds_as_ids(bonds, ids, sizes["particle"], settings.path),
        "types": np.array(labels)[trajectory["species"].values] if labels else None,
        "radii": _radii_in_the_file(trajectory),
        "dimension": attributes.get("dimension") if attributes.get("dimension") == sizes["axis"] else None,
        "counts_timesteps": "step_of_the_file" in attributes,
        "gaps": bool(attributes.get("has_gaps")),
        "from_table": "step" in trajectory.coords,
    }
    unwanted = [field for field in RECORDED if getattr(settings, field) in ((), NONE)]
    unwanted += ["orientation"] if settings.orientation == NONE else []
    wanted = {field: name for field, name in VARIABLES.items() if name in trajectory and field not in unwanted}
    for replica, frames, part in _dataset_parts(trajectory):
        fields: dict[str, Any] = {field: part[name].values for field, name in wanted.items()}
        if "torque" in fields:
            fields["torque"] = np.atleast_3d(fields["torque"])
        if attributes.get("open_view"):  # the box around a field of view was not in the file
            fields["x"] = fields["x"] + origin
        elif "box" in attributes:
            fields["box"] = box_edges(np.tile(attributes["box"], (len(fields["x"]), 1)), attributes.get("tilt", ()))
            fields["origin"] = in_3d(origin)
            fields["bounded"] = tuple(axis for axis in attributes.get("walls", ()) if axis != CIRCLE)
        yield Stack(
            settings.path,
            step=np.broadcast_to(steps, (sizes["replica"], len(times)))[replica, frames],
            label=np.arange(frames.start, frames.stop),
            time=times[frames],
            replica=replica,
            names=None if frames.start else attributes.get("track_names"),
            **fields,
            **constant,
        )
