"""HDF5 files from pandas, among them DeepLabCut's output and trackpy's stores with a key for each frame."""

import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.groups.hdf5 import is_hdf5
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table
from eprflow.reading.tabular.text import CLOCK, Layout, is_called, plain_name
from eprflow.reading.trackers import hdf5, several
from eprflow.reading.trackers.dataframes import FORMATS, Label, StoredFrame, attribute
from eprflow.reading.trackers.hdf5 import EXPORT

PROGRAM = "pandas"
FRAME_KEY, FRAMES_CACHE = r"(.*/)?Frame_(-?\d+)", "_Frames_Cache"  # in trackpy's stores
# A column with one of these in its plain name may say which rows belong together, or which are no data.
ESSENTIAL = "id$|^[xyz]$|track|traj|particle|label|name|animal|individual|fish|cell|agent|object|type|species|movie"
ESSENTIAL += "|vid|file|path|trial|well|plate|exp|run|sample|rep|cond|treat|group|batch|fov|field|pos|scene|series"
ESSENTIAL += "|record|session|source|dataset|missing|interp|lost"


def recognises(file: InputFile) -> bool:
    if not is_hdf5(file):
        return False
    with hdf5.opened(file, PROGRAM) as root:
        return "PYTABLES_FORMAT_VERSION" in root.attrs and any(_keys(root))


def table(file: InputFile, settings: Data) -> Table:
    """Return the DataFrame in the file, with its index as the first columns."""
    with hdf5.opened(file, PROGRAM) as root:
        keys_of = defaultdict[str, list[str]](list)
        for key in _keys(root):
            match = re.fullmatch(FRAME_KEY, key)
            keys_of[f"{match[1] or ''}Frame_*" if match else key].append(key)
        candidates = []
        for title, keys in keys_of.items():
            first = StoredFrame(root[keys[0]], file)
            if first.n_rows or len(keys) > 1:
                load = functools.partial(_loaded, first, keys, root, settings)
                candidates.append(several.Candidate(title, [*_names(first), *map(_joined, first.pickled)], load))
        if not candidates:
            raise cells.NoRows(f"{file.name}: the table has no rows")
        return several.one_table(candidates, "tables", file, settings)


def _keys(root: Any) -> Iterator[str]:
    """Yield the path of each group that holds a DataFrame or a Series. What lies below such a group belongs to it."""
    import h5py  # slow to import

    waiting, seen = [root], {root.id}
    for group in waiting:
        for name in group:
            if name == FRAMES_CACHE or not hdf5.has(group, name) or not isinstance(child := group[name], h5py.Group):
                continue
            if attribute(child, "pandas_type") in FORMATS:
                yield child.name.removeprefix("/")
            elif child.id not in seen:
                seen.add(child.id)
                waiting.append(child)


def _has_poses(frame: StoredFrame) -> bool:
    return frame.levels[-2:] == ["bodyparts", "coords"]


def _joined(label: Label) -> str:
    """Return one name for the levels of a header. A particle's number comes last, as in x_1, whichever level has it."""
    return "_".join(sorted(filter(None, label), key=str.isdecimal))


def _names(frame: StoredFrame) -> list[str]:
    """Return the names that the table would have as a CSV file."""
    if not _has_poses(frame):
        return [_joined(label) for label in frame.labels]
    if sum(1 for label in frame.labels if len(label) < len(frame.levels)) != 1:
        raise EprflowError(
            f"{frame.file.name}: its rows are not numbered by frame alone, as in DeepLabCut's labelled images. Read the"
            " file that DeepLabCut writes when it analyses a video"
        )
    return ["coords", *(label[-1] for label in frame.labels[1:])]


def _leave_out_pickles(frame: StoredFrame, settings: Data) -> None:
    """Note the columns of pickled objects, or refuse the file if the tracks could be misread without them."""
    names, where = [_joined(label) for label in frame.pickled], frame.file.name
    named = {plain_name(name) for name in (settings.id, settings.time, *settings.positions, *settings.channels) if name}
    essential = [
        n for n in names if re.search(ESSENTIAL, plain_name(n)) or is_called(n, CLOCK) or plain_name(n) in named
    ]
    if essential:
        raise EprflowError(
            f"{where}: pandas has pickled the text or objects in {several.listed(essential)}, which may be needed to"
            f" tell the rows apart. Pickles could run code, and are never opened. {EXPORT}, or save it again with"
            " to_hdf(..., format='table')"
        )
    if names:
        note(f"{where}: left out {several.listed(names)}, since pickled columns are never opened")


def _loaded(first: StoredFrame, keys: Sequence[str], root: Any, settings: Data) -> Table:
    """Return one DataFrame as a table, or all of trackpy's frames."""
    file, names = first.file, _names(first)
    _leave_out_pickles(first, settings)
    is_framewise = bool(re.fullmatch(FRAME_KEY, keys[0]))
    adds_frame = is_framewise and "frame" not in map(plain_name, names)

    def pieces() -> Iterator[list[np.ndarray]]:
        frames = itertools.chain([first], (StoredFrame(root[key], file) for key in keys[1:]))
        for key, frame in zip(keys, frames, strict=True):
            if frame.n_rows and sorted(frame.labels) != sorted(first.labels):
                raise EprflowError(f"{file.name}: {keys[0]} and {key} have different columns. {EXPORT}")
            for columns in frame.blocks():
                if frame.labels != first.labels:
                    columns = [columns[frame.labels.index(label)] for label in first.labels]
                yield [*columns, np.full(len(columns[0]), int(key.rpartition("_")[2]))] if adds_frame else columns

    blocks = _in_full_blocks(pieces(), cells.rows_in_a_block(len(names)))
    result = cells.from_blocks([*names, "frame"] if adds_frame else names, blocks, file.name, file.scratch)
    if _has_poses(first):
        above = [[level, *(label[n] for label in first.labels[1:])] for n, level in enumerate(first.levels[:-1])]
        result.layout = Layout("", names, 0, above)
    result.metadata = Metadata("trackpy" if is_framewise else "")
    return result


def _in_full_blocks(pieces: Iterable[list[np.ndarray]], n_rows: int) -> Iterator[pd.DataFrame]:
    """Join short pieces, since a table is slow if it has a block for each frame."""

    def block(held: list[list[np.ndarray]]) -> pd.DataFrame:
        return pd.DataFrame(dict(enumerate(map(np.concatenate, zip(*held, strict=True)))))

    held, count = [], 0
    for columns in pieces:
        held.append(columns)
        count += len(columns[0])
        if count >= n_rows:
            yield block(held)
            held, count = [], 0
    if held:
        yield block(held)
