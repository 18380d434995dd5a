"""Arrays as tables: one alone, or the variables of an NPZ or MATLAB file side by side."""

import functools
import shutil
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading import arrays
from eprflow.reading.compression import Allowance
from eprflow.reading.frame import note
from eprflow.reading.series.names import TIME, is_called
from eprflow.reading.series.sheet import Column, Part, block_rows

MATLAB, MATLAB_HDF5 = b"MATLAB ", b"MATLAB 7.3"
MATLAB_HEADER_BYTES, MATLAB_COMPRESSED = 128, 15
PACKED_BYTES = 2**14  # that are unpacked at once; they can grow a thousandfold
REAL = "biuf"  # NumPy's letters for the types that hold real numbers

# A file is mapped anew for each block, since the pages of a map count as the process's memory while it is open.
Variable = Callable[[], np.ndarray]


def in_memory(array: np.ndarray) -> Variable:
    """Wrap an array that is already loaded."""
    return lambda: array


def mapped(path: Path, where: str, allowance: Allowance) -> Variable:
    """Return the array of an NPY file, which is never unpickled."""
    with path.open("rb") as file:
        declared = arrays.declared(file)
    if declared.dtype.hasobject:
        raise EprflowError(
            f"{where}: holds pickled Python objects, which could run code and are never opened. Save plain numbers"
        )
    allowance.spend(declared.size, f"{where}: the array declares")
    return functools.partial(np.load, path, mmap_mode="r", allow_pickle=False)


def of_npz(path: Path, where: str, allowance: Allowance, folder: Path) -> dict[str, Variable]:
    """Unpack the arrays of an NPZ file into `folder`, and return them by name."""
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for number, member in enumerate(info for info in archive.infolist() if info.filename.endswith(".npy")):
            name, copy = member.filename.removesuffix(".npy"), folder / f"{number}.npy"
            allowance.limit.require(allowance.used + member.file_size, f"{where}: the arrays unpack to")
            with archive.open(member) as packed:
                if arrays.declared(packed).dtype.hasobject:
                    note(f"{where}: {name} holds pickled Python objects, which are never opened")
                    continue
            with archive.open(member) as packed, copy.open("wb") as file:
                shutil.copyfileobj(packed, file)
            variables[name] = mapped(copy, where, allowance)
    return variables


def _spend_on_matlab(path: Path, where: str, allowance: Allowance) -> None:
    """Count what the file unpacks to. SciPy sets no limit, and a struct does not declare its size."""
    what = f"{where}: the variables unpack to at least"
    with path.open("rb") as file:
        byte_order = "<" if file.read(MATLAB_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{byte_order}II", tag)
            if kind != MATLAB_COMPRESSED:
                allowance.spend(size, what)
                file.seek(size, 1)
                continue
            unpacker, packed = zlib.decompressobj(), file.read(size)
            for start in range(0, len(packed), PACKED_BYTES):
                allowance.spend(len(unpacker.decompress(packed[start : start + PACKED_BYTES])), what)


def _fields(contents: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """List the variables, with those in a struct under names such as data.x."""
    for name, value in contents.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def of_matlab(path: Path, where: str, allowance: Allowance) -> dict[str, Variable]:
    """Load a MATLAB file, and return its variables by name. A struct's fields go by their own names if those differ."""
    from scipy import io  # slow to import

    with path.open("rb") as file:
        if file.read(len(MATLAB_HDF5)) == MATLAB_HDF5:
            raise EprflowError(f"{where}: is in MATLAB's format 7.3, which is not read. Save it with -v7")
    _spend_on_matlab(path, where, allowance)
    try:
        fields = dict(_fields(io.loadmat(str(path), appendmat=False, simplify_cells=True)))
    except Exception as error:  # a damaged file raises many kinds
        raise EprflowError(f"{where}: is not a readable MATLAB file; it may be cut off or damaged") from error
    short = [name.rpartition(".")[2] for name in fields]
    names = short if len(set(short)) == len(short) else list(fields)
    return {
        name: in_memory(value if isinstance(value, np.ndarray) else np.empty(len(value), object))
        for name, value in zip(names, fields.values(), strict=True)
        if isinstance(value, np.ndarray | list)
    }


def _duration(shape: tuple[int, ...]) -> int:
    """Return the length of the axis along which time runs."""
    return shape[1] if len(shape) == 3 else max(shape)


def _chosen(shapes: Mapping[str, tuple[int, ...]], wanted: Sequence[str]) -> tuple[list[str], int]:
    """Return the variables that run along time, and their length: that of a wanted one, of the time, or the longest."""

    def along(length: int) -> list[str]:
        return [name for name, shape in shapes.items() if length in (shape[1:2] if len(shape) == 3 else shape)]

    clocks = [name for name in shapes if is_called(Column(name), TIME) and len(along(_duration(shapes[name]))) > 1]
    leading = [name for name in wanted if name in shapes] or clocks or list(shapes)
    length = max(_duration(shapes[name]) for name in leading)
    return along(length), length


def _rows(array: np.ndarray, length: int, start: int, stop: int) -> np.ndarray:
    """Return a stretch on (row, column). Trials follow one another, and share any array that has no axis for them."""
    if array.ndim == 3:
        return array[np.divmod(np.arange(start, stop), length)]
    table = array.reshape(-1, 1) if array.ndim == 1 else array if len(array) == length else array.T
    return table[start:stop] if stop <= length else table[np.arange(start, stop) % length]


def side_by_side(variables: Mapping[str, Variable], where: str, wanted: Sequence[str] = ()) -> Part:
    """Make a table of the arrays that have the same length in time. Single numbers are ignored.

    Parameters
    ----------
    variables
        Vectors, matrices, or arrays on (trial, time, channel), by name.
    where
        What messages call their source.
    wanted
        The names that the settings mention, which decide the length if the arrays differ.
    """
    every = {name: array for name, load in variables.items() if (array := load()).size > 1}
    shapes = {name: array.shape for name, array in every.items() if array.dtype.kind in REAL and array.ndim <= 3}
    described = {name: f"{name} ({array.dtype}, shape {array.shape})".strip() for name, array in every.items()}
    if not shapes:
        raise EprflowError(
            f"{where}: holds no vector or matrix of real numbers, nor an array of them on (trial, time, channel)"
            + (f", but only {', '.join(described.values())[:300]}" if every else "")
            + ". Save the channels as plain arrays, outside any cell array, table or object"
        )
    names, length = _chosen(shapes, wanted)
    if unused := [text for name, text in described.items() if name not in names]:
        note(f"{where}: left out {', '.join(unused)[:300]}, as the channels are real arrays of length {length}")
    trials = {shapes[name][0] for name in names if len(shapes[name]) == 3}
    if len(trials) > 1:
        raise EprflowError(f"{where}: the arrays on (trial, time, channel) differ in their number of trials")

    columns = []
    for name in names:
        if len(shapes[name]) == 2 and shapes[name][0] != length and min(shapes[name]) > 1:
            note(f"{where}: {name or 'the array'} has the shape {shapes[name]}, so each row was taken for a channel")
        width = _rows(every[name], length, 0, 1).shape[1]
        if width == 1:
            columns.append(Column("" if name == "arr_0" else name))
        else:
            columns += [Column(f"{name}[{number}]" if len(names) > 1 else "") for number in range(1, width + 1)]
    rows, step = length * max(trials, default=1), block_rows(len(columns))

    def blocks() -> Iterator[np.ndarray]:
        for start in range(0, rows, step):
            stretches = [_rows(variables[name](), length, start, min(start + step, rows)) for name in names]
            yield np.concatenate([np.ma.filled(part.astype(float), np.nan) for part in stretches], axis=1)

    one_matrix = len([name for name in names if not is_called(Column(name), TIME)]) == 1
    return Part(where, columns, rows, blocks(), trial_length=length, interchangeable=one_matrix and not trials)
