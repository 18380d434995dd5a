"""NPZ files and Zarr groups with `x`, `g` or `theta`, and the optional arrays that docs/formats.md lists."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import zarr

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.compression import Allowance
from eprflow.reading.frame import NoOrientation, Stack, frames_in_a_stack, in_stacks, require_size
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import DIMS

MAGIC = b"PK"
MOST_STACKS_AT_ONCE = 8  # that are read from a Zarr array whose chunks are longer than a stack
OPTIONAL = ("box", "time", "id", "type", "species", "radius", "diameter")
RECORDED = {"velocity": ("p", "v", "velocity"), "force": ("force", "forces", "f"), "torque": ("torque", "torques")}


class _Declared(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def declared(member: IO[bytes]) -> _Declared:
    major, _ = np.lib.format.read_magic(member)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    return _Declared(*read_header(member))


class _Archive:
    """An NPZ file whose large arrays are read a stack of frames at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with np.load(path) as file:
            self.names = set(file.files)

    def declared(self, name: str) -> _Declared:
        with zipfile.ZipFile(self.path) as file, file.open(f"{name}.npy") as member:
            return declared(member)

    def small(self, name: str) -> np.ndarray | None:
        with np.load(self.path) as file:
            return file[name] if name in self.names else None

    def stacks(self, name: str, leading: int) -> Iterator[np.ndarray]:
        """Yield each replica's frames in stacks. The first `leading` axes are the replica, if any, and the frame."""
        with zipfile.ZipFile(self.path) as file, file.open(f"{name}.npy") as member:
            shape, fortran, dtype = declared(member)
            is_contiguous = not fortran and dtype.kind in "fiu"
            whole = None if is_contiguous else np.asarray(self.small(name), float)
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


class _Group:
    def __init__(self, path: Path) -> None:
        self.group: Any = zarr.open_group(path, mode="r")
        if "eprflow_version" in self.group.attrs:
            open_store(path)
        self.names = set(self.group.array_keys())
        for name in self.names & {"x", "g", "theta"}:
            array: Any = self.group[name]
            dims = list(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ()))
            if set(dims) <= set(DIMS) and dims != [dim for dim in DIMS if dim in dims]:
                raise EprflowError(f"{path}: {name} is on {tuple(dims)}; transpose it to the order {DIMS}")

    def declared(self, name: str) -> _Declared:
        return _Declared(self.group[name].shape, False, self.group[name].dtype)

    def small(self, name: str) -> np.ndarray | None:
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


Source = _Archive | _Group


def is_store(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))


def _main_arrays(source: Source, name: str, settings: Data) -> tuple[str, str | None]:
    """The names of the positions and of the orientations, once sure that their shapes go together."""
    position = settings.positions[0] if settings.positions else "x"
    turned = next((array for array in (settings.orientation or ("g", "theta")) if array in source.names), None)
    if position not in source.names or (turned is None and settings.orientation != NONE):
        lacking = f"positions `{position}`" if position not in source.names else "orientations, `g` or `theta`,"
        raise (NoOrientation if position in source.names else EprflowError)(
            f"{name}, frame 0: the {lacking} are missing; it holds {', '.join(sorted(source.names))}."
            " Name other arrays in `data.positions` and `data.orientation`"
        )
    shape, other = source.declared(position).shape, source.declared(turned or position).shape
    if len(shape) not in (3, 4) or shape[-1] not in (2, 3):
        raise EprflowError(f"{name}: {position} has shape {shape}; it should be ([replica,] frame, particle, 2)")
    if other[: len(shape) - 1] != shape[:-1] or other[len(shape) - 1 :] not in ((), (1,), (2,), (3,), (4,)):
        raise EprflowError(f"{name}: {turned} has shape {other}, which does not go with {position} of shape {shape}")
    return position, turned


def _listed(source: Source, name: str, array: str, length: int) -> np.ndarray | None:
    values = source.small(array)
    if values is not None and values.shape != (length,):
        raise EprflowError(f"{name}: {array} has shape {values.shape}; it should be ({length},)")
    return values


def _boxes(source: Source, name: str, length: int) -> np.ndarray | None:
    """The sides on (frame, axis)."""
    if (box := source.small("box")) is None:
        return None
    box = np.broadcast_to(box.ravel(), 2) if box.size == 1 else box
    if box.shape[-1] not in (2, 3) or box.shape[:-1] not in ((), (length,)):
        raise EprflowError(f"{name}: box has shape {box.shape}; it should hold the two side lengths")
    return np.broadcast_to(box[..., :2].astype(float), (length, 2))


def _kinds(source: Source, name: str, count: int) -> dict[str, Any]:
    """Each is one value, one for each particle, or those for each frame too."""

    def of_first_frame(array: str) -> np.ndarray | None:
        values = source.small(array) if array in source.names else None
        if values is not None and values.ndim and values.shape[-1] != count:
            raise EprflowError(f"{name}: {array} has shape {values.shape}; it should end in {count}, the particles")
        return None if values is None else np.broadcast_to(values, (*values.shape[:-1], count)).reshape(-1, count)[0]

    types = of_first_frame("type" if "type" in source.names else "species")
    radius, diameter = of_first_frame("radius"), of_first_frame("diameter")
    radii = radius if radius is not None or diameter is None else diameter / 2
    return {"types": None if types is None else types.astype(str), "radii": radii}


def _recorded(source: Source, name: str, settings: Data, shape: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    """For each of a frame's velocity, force and torque that is wanted, the array that holds it."""
    for role, usual in RECORDED.items():
        if (wanted := getattr(settings, role)) in ((), NONE):
            continue
        names = wanted if len(wanted) == 1 and wanted != AUTO else usual
        array = next((array for array in names if array in source.names), None)
        fitting = (shape[:-1], (*shape[:-1], 1), (*shape[:-1], 3)) if role == "torque" else (shape,)
        if array and source.declared(array).shape in fitting:
            yield role, array
        elif wanted != AUTO:
            what = "velocities" if role == "velocity" else f"{role}s"
            raise EprflowError(f"{name}: the {what} are missing: expected `{names[0]}` of shape {fitting[0]}")


def read(path: Path, name: str, settings: Data, allowance: Allowance) -> Iterator[Stack]:
    """The frames of each replica in turn. `name` is what messages call the file."""
    source: Source = _Group(path) if path.is_dir() else _Archive(path)
    position, turned = _main_arrays(source, name, settings)
    shape = source.declared(position).shape
    arrays = (
        {"x": position} | ({"orientation": turned} if turned else {}) | dict(_recorded(source, name, settings, shape))
    )
    used = {*arrays.values(), settings.id, *OPTIONAL} & source.names
    allowance.spend(sum(source.declared(str(array)).size for array in used), f"{name}: the arrays declare")
    replicas, length, count = (1, *shape)[-4:-1]
    require_size(count, name)
    if settings.id and settings.id not in source.names:
        raise EprflowError(f"{name}: the ids `{settings.id}` are missing; it holds {', '.join(sorted(source.names))}")
    time, ids = _listed(source, name, "time", length), _listed(source, name, settings.id or "id", count)
    boxes, kinds = _boxes(source, name, length), _kinds(source, name, count)
    places = ((replica, frames) for replica in range(replicas) for frames in in_stacks(length, count))
    streams = [source.stacks(array, len(shape) - 2) for array in arrays.values()]
    for (replica, frames), *values in zip(places, *streams, strict=True):
        numbers = np.arange(frames.start, frames.stop)
        parts = {role: part.reshape(len(numbers), count, -1) for role, part in zip(arrays, values, strict=True)}
        yield Stack(
            name,
            label=numbers,
            step=numbers if time is None else time[frames].astype(float),
            x=parts["x"],
            orientation=parts.get("orientation", parts["x"][..., :0]),
            box=None if boxes is None else boxes[frames],
            origin=np.zeros(2),
            ids=ids,
            direction_only=False,
            replica=replica if replicas > 1 else None,
            velocity=parts["velocity"][..., :2] if "velocity" in parts else None,
            force=parts["force"][..., :2] if "force" in parts else None,
            torque=parts["torque"][..., -1] if "torque" in parts else None,
            gaps=settings.gaps,
            **({} if frames.start else kinds),
        )
