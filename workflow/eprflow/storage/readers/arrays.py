"""NPZ files and Zarr groups with `x`, `g` or `theta`, and optionally `box`, `time` and `id`."""

import itertools
import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from eprflow.errors import EprflowError
from eprflow.storage.readers.frame import Frame, require_size
from eprflow.storage.stores import open_store, per_chunk
from eprflow.storage.trajectories import DIMS


class _Archive:
    """An NPZ file whose large arrays are read a frame at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with np.load(path) as file:
            self.names = set(file.files)

    def small(self, name: str) -> np.ndarray | None:
        with np.load(self.path) as file:
            return file[name] if name in self.names else None

    def _header(self, member: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
        version = np.lib.format.read_magic(member)
        return (np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0)(member)

    def shape(self, name: str) -> tuple[int, ...]:
        with zipfile.ZipFile(self.path) as file, file.open(f"{name}.npy") as member:
            return self._header(member)[0]

    def frames(self, name: str, leading: int) -> Iterator[np.ndarray]:
        with zipfile.ZipFile(self.path) as file, file.open(f"{name}.npy") as member:
            shape, fortran, dtype = self._header(member)
            if fortran or dtype.kind not in "fiu":  # frames are not contiguous
                yield from np.asarray(self.small(name), float).reshape(-1, *shape[leading:])
                return
            for _ in range(math.prod(shape[:leading])):
                yield np.frombuffer(member.read(dtype.itemsize * math.prod(shape[leading:])), dtype)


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

    def small(self, name: str) -> np.ndarray | None:
        value = self.group[name][...] if name in self.names else self.group.attrs.get(name)
        return None if value is None else np.asarray(value)

    def shape(self, name: str) -> tuple[int, ...]:
        return self.group[name].shape

    def frames(self, name: str, leading: int) -> Iterator[np.ndarray]:
        array = self.group[name]
        length = array.shape[leading - 1]
        stride = per_chunk(math.prod(array.shape[leading:]), length)
        for replica in np.ndindex(array.shape[: leading - 1]):
            for first in range(0, length, stride):
                yield from array[*replica, first : first + stride]


def _source(path: Path) -> _Archive | _Group:
    return _Group(path) if path.is_dir() else _Archive(path)


def extent(path: Path) -> tuple[int, int]:
    """The numbers of replicas and frames."""
    replicas, frames = (1, *_source(path).shape("x"))[-4:-2]
    return replicas, frames


def read(path: Path, orientation: Sequence[str]) -> Iterator[Frame]:
    """The frames of each replica in turn."""
    source = _source(path)
    name = next((name for name in (orientation or ("g", "theta")) if name in source.names), None)
    if "x" not in source.names or name is None:
        lacking = "the positions `x`" if "x" not in source.names else "the orientations, `g` or `theta`,"
        raise EprflowError(f"{path}, frame 0: {lacking} are missing; it holds {', '.join(sorted(source.names))}")
    shape, turned = source.shape("x"), source.shape(name)
    if len(shape) not in (3, 4) or shape[-1] not in (2, 3):
        raise EprflowError(f"{path}: x has shape {shape}; it should be ([replica,] frame, particle, 2)")
    if turned[: len(shape) - 1] != shape[:-1] or turned[len(shape) - 1 :] not in ((), (1,), (2,), (3,), (4,)):
        raise EprflowError(f"{path}: {name} has shape {turned}, which does not go with x of shape {shape}")
    length, count = shape[-3:-1]
    require_size(count, str(path))
    time, ids, box = source.small("time"), source.small("id"), source.small("box")
    for label, values, expected in (("time", time, length), ("id", ids, count)):
        if values is not None and values.shape != (expected,):
            raise EprflowError(f"{path}: {label} has shape {values.shape}; it should be ({expected},)")
    if box is not None:
        box = np.broadcast_to(box, 2) if box.size == 1 else box
        if box.shape[-1] not in (2, 3) or box.shape[:-1] not in ((), (length,)):
            raise EprflowError(f"{path}: box has shape {box.shape}; it should hold the two side lengths")
        box = np.broadcast_to(box[..., :2].astype(float), (length, 2))
    pairs = zip(source.frames("x", len(shape) - 2), source.frames(name, len(shape) - 2), strict=True)
    for number, (x, g) in zip(itertools.cycle(range(length)), pairs):
        step, sides = number if time is None else float(time[number]), None if box is None else box[number]
        yield Frame(
            f"{path}, frame {number}", step, x.reshape(count, -1), g.reshape(count, -1), sides, np.zeros(2), ids, False
        )
