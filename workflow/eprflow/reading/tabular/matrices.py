"""NPY matrices that are tables: those of many columns, and those that each hold one frame or one of the particles."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.reading.files import DAMAGE, Allowance, InputFile
from eprflow.reading.groups.axes import SHORTER
from eprflow.reading.groups.numpy_files import NPY, mapped, npy_header
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table
from eprflow.storage.sources import matching_files

JUDGED_ROWS = 1000
CLOSE = SHORTER / 2  # files are frames if a row moves at most this far between them, relative to the next row


def recognises(file: InputFile, settings: Data) -> bool:
    """Return whether the file is an NPY matrix, other than the whole recording of one particle."""
    if not file.start.startswith(NPY):
        return False
    with file.seekable.open("rb") as stream:
        shape, _, dtype = npy_header(stream)
    if len(shape) != 2 or dtype.kind not in "fiu":
        return False
    return min(shape) > 3 or (shape[1] in (2, 3) and bool(_counted(file, settings)))


def table(file: InputFile, settings: Data) -> Table:
    """Return the table in a file that `recognises` accepts."""
    load = mapped(file.seekable, file)
    length, width = load().shape
    names = [""] * width
    if width <= 3:
        names = [*(("x", "y", "angle") if settings.orientation == ("angle",) else "xyz")[:width]]
        names.append(_counted(file, settings))

    def blocks() -> Iterator[pd.DataFrame]:
        step = cells.rows_in_a_block(width)
        for first in range(0, length, step):
            block = pd.DataFrame(np.array(load()[first : first + step], float))
            if width < len(names):
                block[width] = first + np.arange(len(block))
            yield block

    return cells.from_blocks(names, blocks(), file.name, file.scratch)


def _counted(file: InputFile, settings: Data) -> str:
    """Return what the rows of a matrix of positions count, or an empty text if the file is a recording of its own."""
    if settings.join == "particles":
        return "frame"
    return "track" if settings.join == "auto" and _files_are_frames(settings.path, file.allowance) else ""


@functools.lru_cache(maxsize=1)
def _files_are_frames(pattern: str, _import: Allowance) -> bool:
    """Judge by the first two files whether each holds a frame. The allowance only tells one import from the next."""
    try:
        first, second = (np.lib.format.open_memmap(path, "r") for path in matching_files(pattern)[:2])
    except DAMAGE:  # there is one file, or the reader will name its fault
        return False
    if first.ndim != 2 or first.dtype.kind not in "fiu" or (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    earlier, later = (pd.DataFrame(np.array(x[:JUDGED_ROWS, :2], float)) for x in (first, second))
    between_rows, between_files = (steps.abs().median().sum() for steps in (earlier.diff(), later - earlier))
    return bool(0 < between_files < CLOSE * between_rows)
