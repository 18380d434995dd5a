"""NPY and NPZ files, and Zarr stores."""

import base64
import functools
import math
import re
import struct
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import zarr

from eprflow.errors import EprflowError
from eprflow.reading.files import BLOCK_BYTES, IN_MEMORY_BYTES, ZIP, InputFile
from eprflow.reading.groups.variables import PICKLED, Group, Index, Variable
from eprflow.storage.stores import open_store

NPY = b"\x93NUMPY"
ZIP_ENTRY = struct.Struct("<26xHH")  # precedes a member of a zip archive, and ends with the lengths of two more fields

# The pages of a memory map count as the process's memory while it is open, so a file is mapped anew for each block.
Loader = Callable[[], np.ndarray]


class Header(NamedTuple):
    """What an NPY array declares about itself."""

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
            f"{file.name}: {PICKLED}. If idtracker.ai wrote it, export HDF5 with `idtrackerai_format SESSION --formats"
            " h5`. Otherwise, if you trust the file, load it yourself with allow_pickle=True, and save its numbers as"
            " a plain array"
        )
    file.allowance.spend(header.n_bytes, f"{file.name}: the array declares")
    return functools.partial(np.load, path, mmap_mode="r", allow_pickle=False)


def has_named_fields(file: InputFile) -> bool:
    """Return whether the file is an NPY array of records, which is read as a table."""
    if not file.start.startswith(NPY):
        return False
    with file.seekable.open("rb") as stream:
        return bool(npy_header(stream).dtype.names)


def is_npz(file: InputFile) -> bool:
    if not file.start.startswith(ZIP) or b"\0" not in file.start:  # a text may start with these letters too
        return False
    with zipfile.ZipFile(file.seekable) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def _loader(archive: zipfile.ZipFile, member: zipfile.ZipInfo, file: InputFile) -> Loader:
    """Return the loader of an array in an NPZ file. It is read through once, so that its checksum is tested."""
    with archive.open(member) as stream:
        shape, is_fortran, dtype = header = npy_header(stream)
        order: Any = "F" if is_fortran else "C"
        if member.file_size - stream.tell() < header.n_bytes:
            raise ValueError(
                f"{member.filename.removesuffix('.npy')} holds less than the shape {shape} that it declares"
            )
        if header.n_bytes <= IN_MEMORY_BYTES:
            return np.ndarray(shape, dtype, stream.read(header.n_bytes), order=order).view
        path, offset, blocks = file.seekable, stream.tell(), iter(lambda: stream.read(BLOCK_BYTES), b"")
        if member.compress_type == zipfile.ZIP_STORED:
            all(blocks)
            with path.open("rb") as raw:
                raw.seek(member.header_offset)
                offset += member.header_offset + ZIP_ENTRY.size + sum(ZIP_ENTRY.unpack(raw.read(ZIP_ENTRY.size)))
        else:
            path, offset = file.folder / f"array{member.header_offset}", 0
            with path.open("wb") as unpacked:
                unpacked.writelines(blocks)
    return lambda: np.memmap(path, dtype, "r", offset, shape, order)


def open_npz(file: InputFile) -> Group:
    group, archive = Group(file, "NPZ"), file.enter_context(zipfile.ZipFile(file.seekable))
    loader_of = functools.cache(lambda member: _loader(archive, member, file))

    def part(member: zipfile.ZipInfo, index: Index) -> np.ndarray:
        return np.asarray(loader_of(member)()[index])

    for member in archive.infolist():
        if not member.filename.endswith(".npy") or member.filename.startswith("__MACOSX/"):
            continue
        place = tuple(member.filename.removesuffix(".npy").split("/"))
        with archive.open(member) as stream:
            shape, _, dtype = npy_header(stream)
        if dtype.hasobject:
            group.leave_out(place, PICKLED)
        else:
            group.add(place, Variable(shape, dtype, functools.partial(part, member)))
    return group


def is_zarr(file: InputFile) -> bool:
    return any((file.path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def _zarr_variable(array: Any) -> Variable:
    """Return an array with its dimensions and its fill value, which xarray stores differently in Zarr 2 and 3."""
    attributes = dict(array.attrs)
    dims = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS", ())
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value:  # 0 is Zarr's default, and marks nothing
        attributes.setdefault("_FillValue", array.fill_value)
    if isinstance(fill := attributes.get("_FillValue"), str) and array.dtype.kind == "f":
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8") if fill.endswith("=") else float(fill)
    names = tuple(str(dim or "") for dim in dims)
    return Variable(array.shape, array.dtype, lambda index: array[*index, ...], names, attributes, array.chunks)


def open_zarr(file: InputFile) -> Group:
    group = Group(file, "Zarr")
    with warnings.catch_warnings(action="ignore"):  # of other files in the folder, and of types outside the standard
        try:
            root: Any = zarr.open(Path(file.path), mode="r")
            is_array = isinstance(root, zarr.Array)
            members = [(file.path.stem, root)] if is_array else sorted(root.members(max_depth=None), key=lambda m: m[0])
        except (KeyError, TypeError) as error:
            raise ValueError("its description of the arrays is damaged") from error
        if "eprflow_version" in root.attrs:
            open_store(file.path)  # which refuses an incomplete store
        group.add_attributes((), dict(root.attrs))
        for name, member in members:
            place = tuple(name.split("/"))
            if not isinstance(member, zarr.Array):
                group.add_attributes(place, dict(member.attrs))
            elif re.search("pickle", repr((member.filters, member.compressors, member.serializer)), re.IGNORECASE):
                group.leave_out(place, PICKLED)
            else:
                group.add(place, _zarr_variable(member))
    return group
