"""Arrays of frames: an NPY file, or the positions in an NPZ, Zarr, HDF5, NetCDF or MATLAB file."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.groups import Group, Variable, axes, describe, open_group, quantities
from eprflow.reading.groups.axes import AXIS, FRAME, KEYPOINT, PARTICLE, REPLICA, Field
from eprflow.reading.groups.numpy_files import NPY, has_named_fields, mapped
from eprflow.reading.groups.times import Clocks
from eprflow.reading.stacks import Stack, box_edges, in_stacks, note, require_size
from eprflow.reading.tabular import matrices

ANGLE = ("angle",)  # as `data.orientation`, it says that the third value in an NPY array is an angle


def recognises(file: InputFile, settings: Data) -> bool:
    """Return whether the file is a plain NPY array, or a container with an array of frames."""
    if (group := open_group(file)) is None:
        return file.start.startswith(NPY) and not (has_named_fields(file) or matrices.recognises(file, settings))
    return quantities.has_frames(group, settings)


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of each replica in turn."""
    group = open_group(file)
    return _read_npy(file, settings) if group is None else _read_group(group, settings)


def _read_npy(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Read one array on ([replica,] frame, [particle,] axis), with NaN for gaps."""
    load = mapped(file.seekable, file)
    array = Variable(load().shape, load().dtype, lambda index: np.asarray(load()[index]))
    if array.dtype.kind not in "fiu" or not axes.possible_orders([array]):
        raise EprflowError(
            f"{file.name}: holds {array.dtype} of shape {array.shape}; it should be (frame, particle, 2 or 3)"
        )
    field = axes.arranged([array], None, file.name)
    has_angle = settings.orientation not in ((), NONE)
    if has_angle and (settings.orientation != ANGLE or field.length(AXIS) != 3):
        raise EprflowError(f"{file.name}: `data.orientation` can only be `angle`, for an array of x, y and an angle")
    require_size(field.length(PARTICLE), file.name)
    for replica in range(field.length(REPLICA)):
        for frames in in_stacks(field.length(FRAME), field.length(PARTICLE)):
            values, numbers = _with_gaps(field.block(replica, frames)), np.arange(frames.start, frames.stop)
            yield Stack(
                file.name,
                step=numbers,
                label=numbers,
                x=values[..., :2] if has_angle else values,
                orientation=values[..., 2:] if has_angle else None,
                direction_only=True,
                replica=replica,
                gaps=True,
            )


def _with_gaps(values: np.ndarray) -> np.ndarray:
    """Return floats in which a particle is at NaN wherever any of its components is not finite."""
    return np.where(np.isfinite(values).all(-1, keepdims=True), values.astype(float, copy=False), np.nan)


def _beside(group: Group, x: Field, name: str) -> np.ndarray | None:
    """Return the array of this name in or above the group of the positions, or else such an attribute of numbers."""
    if variables := [variable for variable in group.called(name, x.variables[0]) if variable.place[-1] == name]:
        return group.whole(variables[0])
    place = x.variables[0].place
    for depth in reversed(range(len(place))):
        if (values := np.asarray(group.attributes.get((*place[:depth], name)))).dtype.kind in "fiu":
            return values
    return None


def _ids(group: Group, x: Field, settings: Data) -> np.ndarray | None:
    count, named = x.length(PARTICLE), group.named(settings.id) if settings.id else None
    if settings.id and named is None:
        raise EprflowError(f"{group.where}: the ids `{settings.id}` are missing; it holds {describe(group)}")
    ids = group.whole(named) if named else _beside(group, x, "id")
    if ids is None or (ids.ndim == 0 and not named):  # a single id is that of the file
        return None
    if ids.shape != (count,):
        raise EprflowError(f"{group.where}: {settings.id or 'id'} has shape {ids.shape}; it should be ({count},)")
    return ids


def _sides_and_tilt(group: Group, x: Field) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the box's sides on (frame, axis), and its tilt."""
    if (sides := _beside(group, x, "box")) is None:
        return None
    where, length = group.where, x.length(FRAME)
    sides = np.broadcast_to(sides.ravel(), 3) if sides.size == 1 else sides
    if sides.dtype.kind not in "fiu" or sides.shape[-1] not in (2, 3) or sides.shape[:-1] not in ((), (length,)):
        raise EprflowError(f"{where}: box has shape {sides.shape}; it should hold the length of each side as a number")
    tilt = np.zeros(1) if (stated := _beside(group, x, "tilt")) is None else np.atleast_1d(stated)
    if tilt.shape not in ((1,), (3,)):
        raise EprflowError(f"{where}: tilt has shape {tilt.shape}; it should hold the length xy, or xy, xz and yz")
    return np.broadcast_to(sides, (length, sides.shape[-1])), tilt


def _properties(group: Group, x: Field, replica: int, frame: int) -> dict[str, Any]:
    """Return a frame's types and radii. Each may be one value, a value for each particle, or one for each frame too."""
    count = x.length(PARTICLE)

    def in_the_frame(*names: str) -> np.ndarray | None:
        variable = next((v for v in group.called(" ".join(names), x.variables[0]) if v.place[-1] in names), None)
        if variable is None:
            return None
        if not variable.is_real and "type" not in names:
            raise EprflowError(f"{group.where}: {variable.name} should hold real numbers")
        group.charge([variable])
        if field := axes.alongside([variable], x):
            return field.block(replica, slice(frame, frame + 1))[0, :, 0]
        if variable.ndim and variable.shape[-1] != count:
            raise EprflowError(
                f"{group.where}: {variable.name} has shape {variable.shape}; it should end in {count}, the particles"
            )
        return np.broadcast_to(variable[(0,) * max(variable.ndim - 1, 0)], count)

    types, radius, diameter = in_the_frame("type", "species"), in_the_frame("radius"), in_the_frame("diameter")
    radii = radius if radius is not None or diameter is None else diameter / 2
    return {"types": None if types is None else types.astype(str), "radii": radii}


def bonds_as_ids(places: np.ndarray | None, ids: np.ndarray | None, count: int, where: str) -> np.ndarray | None:
    """Turn bonds between places along the axis `particle` into bonds between ids."""
    if places is None or not places.size:
        return None
    if places.shape[1:] != (2,) or places.dtype.kind not in "iu" or places.min() < 0 or places.max() >= count:
        raise EprflowError(
            f"{where}: `bonds` should hold pairs of whole numbers from 0 to {count - 1}, which count the particles."
            " Correct the bonds, or set `data.bonds` to none"
        )
    return places if ids is None else ids[places]


def _read_group(group: Group, settings: Data) -> Iterator[Stack]:
    where, variables = group.where, quantities.positions(group, settings)
    group.charge(variables)
    clocks = Clocks(group, variables[0], settings)
    x = quantities.by_labels(group, axes.arranged(variables, clocks.length, where))
    length, count = x.length(FRAME), x.length(PARTICLE)
    require_size(count, where)
    # Arrays in eprflow's own layout come from a simulation, in which NaN or a lack of orientations is a fault.
    is_own_layout = group.kind in ("NPZ", "Zarr") and x.name == "x"
    gaps = settings.gaps or not is_own_layout or bool(variables[0].fill_values)
    orientation = quantities.orientation(group, x, settings, is_needed=is_own_layout)
    fields = {"x": x} | ({"orientation": orientation} if orientation else {}) | quantities.recorded(group, x, settings)
    group.charge(variable for field in fields.values() for variable in field.variables)
    in_degrees = orientation and settings.angle_unit == "auto" and orientation.variables[0].units.startswith("deg")
    if x.length(KEYPOINT) > 1:
        note(f"{where}: each position is the mean of {x.length(KEYPOINT)} keypoints, and a gap if any is missing")

    clock, ids, box = clocks.clock(length), _ids(group, x, settings), _sides_and_tilt(group, x)
    bonds = None if settings.bonds else bonds_as_ids(_beside(group, x, "bonds"), ids, count, where)
    metadata = clock.metadata
    if x.name == "trajectories" and ("id_probabilities" in group.variables or group.stated("estimatedaccuracy")):
        metadata = metadata._replace(program="idtracker.ai", length_unit="px")  # its `length_unit` is a mere factor
    starts_a_run = np.append(True, clock.step[1:] <= clock.step[:-1])
    for replica in range(x.length(REPLICA)):
        streams = [field.stacks(replica) for field in fields.values()]
        for frames, *blocks in zip(in_stacks(length, count), *streams, strict=True):
            values = dict(zip(fields, blocks, strict=True))
            values |= {} if is_own_layout else {"x": _with_gaps(values["x"])}
            values |= {"orientation": np.radians(values["orientation"])} if in_degrees else {}
            stack = Stack(
                where,
                step=clock.step[frames],
                time=None if clock.time is None else clock.time[frames],
                label=np.arange(frames.start, frames.stop),
                replica=replica if x.length(REPLICA) > 1 else None,
                box=None if box is None else box_edges(box[0][frames], box[1]),
                ids=ids,
                bonds=bonds,
                gaps=gaps,
                counts_timesteps=clock.counts_timesteps,
                metadata=metadata,
                **values,
            )
            # Only a stack's first frame has types and radii, and the first frame of each run needs them.
            cuts = np.union1d(np.flatnonzero(starts_a_run[frames]), [0, stack.n_frames])
            for first, end in itertools.pairwise(cuts.tolist()):
                part, frame = stack.take_frames(range(first, end)), frames.start + first
                yield part._replace(**_properties(group, x, replica, frame)) if starts_a_run[frame] else part
