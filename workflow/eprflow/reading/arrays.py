"""Arrays of positions: NPY files, NPZ files and Zarr groups. docs/formats.md lists the arrays that they may hold."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import zarr

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.files import ZIP, InputFile
from eprflow.reading.stacks import (
    NoOrientation,
    Stack,
    axes_named,
    box_edges,
    frames_in_a_stack,
    in_stacks,
    require_size,
)
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import DIMS

NPY = b"\x93NUMPY"
ANGLE = ("angle",)  # as `data.orientation`, it says that the third value in an NPY array is an angle
MOST_STACKS_AT_ONCE = 8  # that are read from a Zarr array whose chunks are longer than a stack
OPTIONAL = ("box", "tilt", "time", "id", "type", "species", "radius", "diameter", "bonds")
RECORDED = {"velocity": ("p", "v", "velocity"), "force": ("force", "forces", "f"), "torque": ("torque", "torques")}

# The pages of a memory map count as the process's memory while it is open, so a file is mapped anew for each block.
Loader = Callable[[], np.ndarray]


class Header(NamedTuple):
    """What an array declares about itself."""

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def npy_header(stream: IO[bytes]) -> Header:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    return Header(*read_header(stream))


def mapped(path: Path, file: InputFile) -> Loader:
    """Return the loader of an NPY array at `path`, which came out of `file`. It never unpickles."""
    with path.open("rb") as stream:
        header = npy_header(stream)
    if header.dtype.hasobject:
        raise EprflowError(
            f"{file.name}: holds pickled Python objects, which could run code and are never opened. If you trust the"
            " file, load it yourself with allow_pickle=True, and save its numbers as a plain array"
        )
    file.allowance.spend(header.n_bytes, f"{file.name}: the array declares")
    return functools.partial(np.load, path, mmap_mode="r", allow_pickle=False)


def has_named_fields(file: InputFile) -> bool:
    """Return whether the file is an NPY array of records, which is read as a table."""
    if not file.start.startswith(NPY):
        return False
    with file.seekable.open("rb") as stream:
        return bool(npy_header(stream).dtype.names)


def recognises(file: InputFile, settings: Data) -> bool:
    is_zarr = any((file.path / name).exists() for name in ("zarr.json", ".zgroup"))
    return is_zarr or (file.start.startswith((ZIP, NPY)) and not has_named_fields(file))


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of each replica in turn."""
    if file.start.startswith(NPY):
        return _read_positions(file, settings)
    return _read_group(_Zarr(file.path) if file.path.is_dir() else _Npz(file.seekable), file, settings)


def _read_positions(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Read one array on ([replica,] frame, [particle,] axis), with NaN for gaps."""
    load = mapped(file.seekable, file)
    shape, dtype = load().shape, load().dtype
    if dtype.kind not in "fiu" or len(shape) not in (2, 3, 4) or shape[-1] not in (2, 3):
        raise EprflowError(f"{file.name}: holds {dtype} of shape {shape}; it should be (frame, particle, 2 or 3)")
    has_angle = settings.orientation not in ((), NONE)
    if has_angle and (settings.orientation != ANGLE or shape[-1] != 3):
        raise EprflowError(f"{file.name}: `data.orientation` can only be `angle`, for an array of x, y and an angle")
    shape = (1, shape[0], 1, shape[1]) if len(shape) == 2 else (1, *shape)[-4:]
    require_size(shape[2], file.name)
    for replica in range(shape[0]):
        for frames in in_stacks(*shape[1:3]):
            values = np.array(load().reshape(shape)[replica, frames], float)
            values[~np.isfinite(values).all(-1)] = np.nan
            numbers = np.arange(frames.start, frames.stop)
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


class _Npz:
    """An NPZ file whose large arrays are read a stack of frames at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with np.load(path) as archive:
            self.names = set(archive.files)

    def header(self, name: str) -> Header:
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
            return npy_header(member)

    def whole(self, name: str) -> np.ndarray | None:
        with np.load(self.path) as archive:
            return archive[name] if name in self.names else None

    def stacks(self, name: str, leading: int) -> Iterator[np.ndarray]:
        """Yield each replica's frames in stacks. The first `leading` axes are the replica, if any, and the frame."""
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
            shape, is_fortran, dtype = npy_header(member)
            can_stream = not is_fortran and dtype.kind in "fiu"
            whole = None if can_stream else np.asarray(self.whole(name), float)
            frame_bytes = dtype.itemsize * math.prod(shape[leading:])
            for replica in np.ndindex(shape[: leading - 1]):
                for frames in in_stacks(shape[leading - 1], shape[leading]):
                    if whole is not None:
                        yield whole[*replica, frames]
                        continue
                    size = frame_bytes * (frames.stop - frames.start)
                    if len(data := member.read(size)) < size:
                        raise ValueError(f"{name} holds less than the shape {shape} that it declares")
                    yield np.frombuffer(data, dtype)


class _Zarr:
    """A Zarr group, with the methods of `_Npz`."""

    def __init__(self, path: Path) -> None:
        self.group: Any = zarr.open_group(path, mode="r")
        if "eprflow_version" in self.group.attrs:
            open_store(path)  # which refuses an incomplete store
        self.names = set(self.group.array_keys())
        for name in self.names & {"x", "g", "theta"}:
            array: Any = self.group[name]
            dims = list(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ()))
            if set(dims) <= set(DIMS) and dims != [dim for dim in DIMS if dim in dims]:
                raise EprflowError(f"{path}: {name} is on {tuple(dims)}; transpose it to the order {DIMS}")

    def header(self, name: str) -> Header:
        return Header(self.group[name].shape, False, self.group[name].dtype)

    def whole(self, name: str) -> np.ndarray | None:
        value = self.group[name][...] if name in self.names else self.group.attrs.get(name)
        return None if value is None else np.asarray(value)

    def stacks(self, name: str, leading: int) -> Iterator[np.ndarray]:
        array = self.group[name]
        length, count = array.shape[leading - 1 : leading + 1]
        stacks_in_a_chunk = math.ceil(array.chunks[leading - 1] / frames_in_a_stack(count))
        at_once = frames_in_a_stack(count) * min(stacks_in_a_chunk, MOST_STACKS_AT_ONCE)
        for replica in np.ndindex(array.shape[: leading - 1]):
            for first in range(0, length, at_once):
                block = array[*replica, first : first + at_once]
                yield from (block[frames] for frames in in_stacks(len(block), count))


def _frame_arrays(group: _Npz | _Zarr, where: str, settings: Data) -> dict[str, str]:
    """Return the array that holds each field of a stack, once sure that the shapes go together."""
    position = settings.positions[0] if settings.positions and not axes_named(settings.positions) else "x"
    orientation = next((name for name in (settings.orientation or ("g", "theta")) if name in group.names), None)
    if position not in group.names or (orientation is None and settings.orientation != NONE):
        lacking = f"positions `{position}`" if position not in group.names else "orientations, `g` or `theta`,"
        raise (NoOrientation if position in group.names else EprflowError)(
            f"{where}, frame 0: the {lacking} are missing; the file holds {', '.join(sorted(group.names))}."
            " Name other arrays in `data.positions` and `data.orientation`"
        )
    shape, other = group.header(position).shape, group.header(orientation or position).shape
    if len(shape) not in (3, 4) or shape[-1] not in (2, 3):
        raise EprflowError(f"{where}: {position} has shape {shape}; it should be ([replica,] frame, particle, 2 or 3)")
    if other[: len(shape) - 1] != shape[:-1] or other[len(shape) - 1 :] not in ((), (1,), (2,), (3,), (4,)):
        raise EprflowError(f"{where}: {orientation} has shape {other}, which does not fit {position} of shape {shape}")

    arrays = {"x": position} | ({"orientation": orientation} if orientation else {})
    for field, usual in RECORDED.items():
        if (wanted := getattr(settings, field)) in ((), NONE):
            continue
        names = wanted if len(wanted) == 1 and wanted != AUTO else usual
        name = next((name for name in names if name in group.names), None)
        fitting = (shape[:-1], (*shape[:-1], 1), (*shape[:-1], 3)) if field == "torque" else (shape,)
        if name and group.header(name).shape in fitting:
            arrays[field] = name
        elif wanted != AUTO:
            what = "velocities" if field == "velocity" else f"{field}s"
            raise EprflowError(f"{where}: the {what} are missing: expected `{names[0]}` of shape {fitting[0]}")
    return arrays


def _vector(group: _Npz | _Zarr, where: str, name: str, length: int) -> np.ndarray | None:
    values = group.whole(name)
    if values is not None and values.shape != (length,):
        raise EprflowError(f"{where}: {name} has shape {values.shape}; it should be ({length},)")
    return values


def _sides_and_tilt(group: _Npz | _Zarr, where: str, length: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the box's sides on (frame, axis), and its tilt."""
    if (sides := group.whole("box")) is None:
        return None
    sides = np.broadcast_to(sides.ravel(), 3) if sides.size == 1 else sides
    if sides.shape[-1] not in (2, 3) or sides.shape[:-1] not in ((), (length,)):
        raise EprflowError(f"{where}: box has shape {sides.shape}; it should hold the length of each side")
    tilt = np.zeros(1) if (stated := group.whole("tilt")) is None else np.atleast_1d(stated)
    if tilt.shape not in ((1,), (3,)):
        raise EprflowError(f"{where}: tilt has shape {tilt.shape}; it should hold the length xy, or xy, xz and yz")
    return np.broadcast_to(sides, (length, sides.shape[-1])), tilt


def _properties(group: _Npz | _Zarr, where: str, count: int) -> dict[str, Any]:
    """Return the types and radii. Each may be one value, a value for each particle, or one for each frame too."""

    def in_first_frame(name: str) -> np.ndarray | None:
        values = group.whole(name) if name in group.names else None
        if values is not None and values.ndim and values.shape[-1] != count:
            raise EprflowError(f"{where}: {name} has shape {values.shape}; it should end in {count}, the particles")
        return None if values is None else np.broadcast_to(values, (*values.shape[:-1], count)).reshape(-1, count)[0]

    types = in_first_frame("type" if "type" in group.names else "species")
    radius, diameter = in_first_frame("radius"), in_first_frame("diameter")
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


def _read_group(group: _Npz | _Zarr, file: InputFile, settings: Data) -> Iterator[Stack]:
    where = file.name
    arrays = _frame_arrays(group, where, settings)
    used = {*arrays.values(), settings.id, *OPTIONAL} & group.names
    file.allowance.spend(sum(group.header(str(name)).n_bytes for name in used), f"{where}: the arrays declare")
    shape = group.header(arrays["x"]).shape
    replicas, length, count = (1, *shape)[-4:-1]
    require_size(count, where)
    if settings.id and settings.id not in group.names:
        raise EprflowError(f"{where}: the ids `{settings.id}` are missing; it holds {', '.join(sorted(group.names))}")
    time, ids = _vector(group, where, "time", length), _vector(group, where, settings.id or "id", count)
    box, properties = _sides_and_tilt(group, where, length), _properties(group, where, count)
    bonds = None if settings.bonds else bonds_as_ids(group.whole("bonds"), ids, count, where)
    places = ((replica, frames) for replica in range(replicas) for frames in in_stacks(length, count))
    streams = [group.stacks(name, len(shape) - 2) for name in arrays.values()]
    for (replica, frames), *values in zip(places, *streams, strict=True):
        numbers = np.arange(frames.start, frames.stop)
        fields = {field: part.reshape(len(numbers), count, -1) for field, part in zip(arrays, values, strict=True)}
        yield Stack(
            where,
            step=numbers if time is None else time[frames].astype(float),
            label=numbers,
            replica=replica if replicas > 1 else None,
            box=None if box is None else box_edges(box[0][frames], box[1]),
            ids=ids,
            bonds=bonds,
            gaps=settings.gaps,
            **fields,
            **({} if frames.start else properties),
        )
