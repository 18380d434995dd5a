"""NPY files: positions on ([replica,] frame, [particle,] axis) with NaN for gaps, or a table of named fields."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import arrays, tables
from eprflow.reading.compression import Allowance
from eprflow.reading.frame import Stack, frames_in_a_stack, require_size

MAGIC = b"\x93NUMPY"
ANGLE = ("angle",)  # as `data.orientation`, it says that the third value is one


def _opened(path: Path, name: str, allowance: Allowance) -> np.ndarray:
    with path.open("rb") as file:
        declared = arrays.declared(file)
    if declared.dtype.hasobject:
        raise EprflowError(
            f"{name}: holds pickled Python objects, which could run code and are never opened. If you trust it, load it"
            " yourself with allow_pickle=True, and save the array of positions alone"
        )
    allowance.spend(declared.size, f"{name}: the array declares")
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _pieces(path: Path, shape: tuple[int, ...], length: int, *index: int) -> Iterator[np.ndarray]:
    """The array in this `shape` and at this `index`, cut along its next axis into pieces of this `length`.

    It is mapped anew for each piece, since the pages of a map count as the process's memory while it is open.
    """

    def mapped() -> np.ndarray:
        return np.load(path, mmap_mode="r", allow_pickle=False).reshape(shape)[index]

    for first in range(0, shape[len(index)], length):
        yield np.array(mapped()[first : first + length])


def read(path: Path, name: str, settings: Data, allowance: Allowance, scratch: Path | None) -> Iterator[Stack]:
    array = _opened(path, name, allowance)
    if array.dtype.names:
        length = max(tables.BLOCK_BYTES // max(np.atleast_1d(array)[:1].nbytes, 1), 1)
        blocks = (pd.DataFrame(piece.ravel()) for piece in _pieces(path, array.shape or (1,), length))
        yield from tables.frames(tables.of_columns(array.dtype.names, blocks, name, scratch), settings)
        return
    if array.dtype.kind not in "fiu" or array.ndim not in (2, 3, 4) or array.shape[-1] not in (2, 3):
        raise EprflowError(f"{name}: holds {array.dtype} of shape {array.shape}; it should be (frame, particle, 2)")
    oriented = settings.orientation not in ((), NONE)
    if oriented and (settings.orientation != ANGLE or array.shape[-1] != 3):
        raise EprflowError(f"{name}: `data.orientation` can only be `angle`, for an array of x, y and an angle")
    shape = (1, len(array), 1, array.shape[-1]) if array.ndim == 2 else (1, *array.shape)[-4:]
    require_size(shape[-2], name)
    length = frames_in_a_stack(shape[-2])
    for replica in range(shape[0]):
        for number, values in enumerate(_pieces(path, shape, length, replica)):
            x, angle = np.split(np.array(values, float), [2 if oriented else 3], axis=-1)
            x[~np.isfinite(values).all(-1)] = np.nan
            frames = number * length + np.arange(len(values))
            yield Stack(name, frames, x, angle, None, np.zeros(2), label=frames, replica=replica, gaps=True)
