"""Telling a time series from tracks of particles."""

import collections
import contextlib
import io
import itertools
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import arrays, deeplabcut, delimited, lammps, tables, xyz
from eprflow.reading.compression import Allowance, unpacked
from eprflow.reading.series import names, sources
from eprflow.reading.series.rows import TOP_ROWS, is_whole, mostly_rises
from eprflow.reading.series.sheet import Content, Sheet
from eprflow.reading.series.text import NUMBER, find_layout
from eprflow.storage.sources import Limit, matching_files

TOP_BYTES = 2**20  # of a text file, that `is_series` reads
PREVIEW_ROWS = 2**13  # likewise, of an NPY or Parquet file
TELLING_BYTES = 1024
SMALL = Limit(0.03, "the size of a preview")  # any other file beyond this is judged by its header alone
JUDGED_ROWS = 2**18
LEAST_REPEATED = 0.25  # the share of a long table's rows whose frame, or whose id, was in the group of rows before
LEAST_REGULAR = 0.9  # the share of a faulty table's rows that must start with a number, and be equally wide
MOST_GROUPS = 0.55  # per row: a frame of tracks has two particles or more, and a track two frames
MOST_DUPLICATES = 0.02  # the share of its rows that repeat both the frame and the id of another


def _repeats(values: np.ndarray) -> bool:
    present = values[~np.isnan(values)]
    return len(np.unique(present)) < (1 - LEAST_REPEATED) * len(present)


def _called(sheet: Sheet, pattern: str) -> list[int]:
    return [number for number, column in enumerate(sheet.columns) if names.is_called(column, pattern)]


def _named_ids(sheet: Sheet, settings: Data) -> tuple[int, int] | None:
    """Return a column that is called as ids are, and a column of times that repeat beside it."""
    clocks = names.named_columns(sheet, [settings.time or ""], "time") or _called(sheet, f"{names.TIME}|{names.FRAME}")
    for column, clock in itertools.product(_called(sheet, names.PARTICLE), clocks):
        ids, times = (sheet.read(number)[sheet.recording == 0] for number in (column, clock))
        if is_whole(ids) and _repeats(ids) and _varies(ids) and _repeats(times):
            return column, clock
    return None


def _groups(values: np.ndarray) -> np.ndarray | None:
    """Number the runs of equal values, if the column is sorted into such runs."""
    groups = np.concatenate([[0], np.cumsum(np.diff(values) != 0)])
    count = groups[-1] + 1
    return groups if 1 < count <= MOST_GROUPS * len(values) and len(np.unique(values)) == count else None


def _recurs_across(groups: np.ndarray, values: np.ndarray) -> bool:
    """Return whether each value comes once in a group, and often again in the next."""
    order = np.lexsort((groups, values))
    advances = np.diff(groups[order])[np.diff(values[order]) == 0]
    duplicates, recurrences = np.count_nonzero(advances == 0), np.count_nonzero(advances == 1)
    return bool(duplicates <= MOST_DUPLICATES * len(values) and recurrences >= LEAST_REPEATED * len(values))


def _unnamed_ids(sheet: Sheet) -> tuple[int, int] | None:
    """Return two columns that act as ids and times in a table that is sorted by one of them, whatever their names."""
    rows = min(int(np.count_nonzero(sheet.recording == 0)), JUDGED_ROWS)
    columns = sorted(set(range(len(sheet.columns))) - set(_called(sheet, names.TRIAL)))
    numeric = {number for number in columns if sheet.columns[number].content is Content.NUMBERS}
    for sorted_by in columns:
        top = sheet.read(sorted_by, 0, min(rows, TOP_ROWS))
        if np.count_nonzero(np.diff(top)) > MOST_GROUPS * len(top):
            continue
        if (groups := _groups(keys := sheet.read(sorted_by, 0, rows))) is None:
            continue
        for other in columns:
            values = sheet.read(other, 0, rows)
            if other == sorted_by or not _recurs_across(groups, values):
                continue
            by_frame = is_whole(values) and (np.diff(keys) >= 0).all()
            by_id = is_whole(keys) and mostly_rises(values, np.diff(groups) == 0)
            # Long runs with a single measurement are trials, which the restarts of their time will part.
            are_trials = by_id and len(numeric - {sorted_by, other}) < 2 and len(keys) > (groups[-1] + 1) ** 2
            if (by_frame or by_id) and not are_trials:
                return sorted_by, other
    return None


def _ids_and_times(sheet: Sheet, settings: Data) -> tuple[int, int] | None:
    """Return those two columns, in either order, if the sheet has a row for each of many particles at each time."""
    if names.is_stated(settings.trials) and not names.says(settings.trials, names.NONE):
        return None
    return _named_ids(sheet, settings) or _unnamed_ids(sheet)


def refuse_tracks(sheet: Sheet, settings: Data) -> None:
    """Raise an error if the sheet is a long table of tracked particles, unless `data.trials` says how to part it."""
    if columns := _ids_and_times(sheet, settings):
        first, second = (sheet.names[column] for column in columns)
        raise EprflowError(
            f"{sheet.where}: looks like tracks of several particles, not like channels against time: {first!r} and"
            f" {second!r} hold ids and repeated times. Read it as tracks; or, to take each id for an independent"
            " trial, name the column of ids in `data.trials`"
        )


def _varies(values: np.ndarray) -> bool:
    return len(np.unique(values[~np.isnan(values)])) > 1


def _suits_the_reader_of_tracks(headers: list[str], sheet: Sheet, settings: Data) -> bool:
    """Judge a table by its names, and by the `sheet` of its first rows."""
    columns = tables._Columns(headers)
    if deeplabcut.is_header(headers):
        return True
    has_ids, has_clock = columns.one(tables.IDS), settings.time or columns.one(f"{tables.FRAMES} {tables.TIMES}")
    if not columns.vector(tables.POSITIONS):
        return bool(columns.wide())
    if has_ids or not has_clock:
        return bool(has_ids)
    height = columns.vector(tables.POSITIONS, "z")
    if not height or not _varies(sheet.read(height[0])):
        return True
    return any(_repeats(sheet.read(clock)) for clock in columns.one(f"{tables.FRAMES} {tables.TIMES}"))


def _has_constant_ids(sheet: Sheet) -> bool:
    """The first of many tracks may fill all of a file's top."""
    return any(not _varies(sheet.read(ids)) for ids in _called(sheet, names.PARTICLE))


def _is_regular(rows: list[str], separator: str) -> bool:
    cells = [delimited.split_line(row, separator) for row in rows if row.strip()]
    widths = collections.Counter(len(row) for row in cells if row and NUMBER.fullmatch(row[0]))
    return max(widths.values(), default=0) >= LEAST_REGULAR * len(cells)


def _text_is_series(top: bytes, settings: Data, sheet: Sheet) -> bool:
    """A table with a fault counts as a series too, so that the import can name the fault."""
    if lammps.recognises(top[:TELLING_BYTES]) or xyz.recognises(top[:TELLING_BYTES]):
        return False
    is_whole_file, names_positions = len(top) < TOP_BYTES, tables.has_header(top, settings)
    lines = [line for block in delimited.lines_of(top) for line in block.text]
    lines = lines if is_whole_file else lines[:-1]
    try:
        layout = find_layout(lines, sheet.where)
    except EprflowError:
        return not names_positions
    if layout is None or any("\0" in line for line in lines[:TOP_ROWS]):
        return False
    if names_positions and not tables._Columns(layout.names).vector(tables.POSITIONS):
        return False
    try:
        sheet.fill([sources.of_text("\n".join(lines).encode(), io.BytesIO(), sheet.where, None)])
    except EprflowError:
        return not names_positions and _is_regular(lines[layout.first_row :][:TOP_ROWS], layout.separator)
    if not any(layout.names) and any(column.content is Content.TEXT for column in sheet.columns):
        return False
    if not is_whole_file and _has_constant_ids(sheet):
        return False
    return not _suits_the_reader_of_tracks(layout.names, sheet, settings)


def _shapes_in_npz(path: Path) -> dict[str, tuple[int, ...]]:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): arrays.declared(archive.open(name)).shape for name in members}


def _first_rows(path: Path, top: bytes) -> np.ndarray | pd.DataFrame:
    """Return the start of an NPY or Parquet file that is not compressed."""
    if top.startswith(sources.NPY):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        return array[tuple(slice(PREVIEW_ROWS) for _ in array.shape)]
    from pyarrow import parquet  # slow to import

    with parquet.ParquetFile(path) as file:
        return next((rows.to_pandas(ignore_metadata=True) for rows in file.iter_batches(PREVIEW_ROWS)), pd.DataFrame())


def _binary_is_series(path: Path, top: bytes, compressed: bool, settings: Data, sheet: Sheet) -> bool:
    is_npy, is_parquet = top.startswith(sources.NPY), top.startswith(sources.PARQUET)
    if top.startswith(sources.NPZ):
        shapes = _shapes_in_npz(path)
        is_from_trex = any("#" in name for name in shapes)  # a tracker that writes a file for each animal
        if is_from_trex or not shapes or max(map(len, shapes.values())) not in (1, 2):
            return False
    shape, _, dtype = arrays.declared(io.BytesIO(top)) if is_npy else ((), False, np.dtype(float))
    if is_npy and not dtype.names and (len(shape) not in (1, 2) or shape[1:] == (2,)):
        return False
    with contextlib.suppress(EprflowError):  # it is large, or it has a fault that the import will name
        if (is_npy or is_parquet) and not compressed:
            sheet.fill(sources.parts(settings, _first_rows(path, top), sheet.where, None))
        else:
            sheet.fill(sources.of_file(path, settings, Allowance(SMALL), None))
    if is_parquet or dtype.names:
        if not sheet.rows or (sheet.rows == PREVIEW_ROWS and _has_constant_ids(sheet)):
            return False
        return not _suits_the_reader_of_tracks([column.header for column in sheet.columns], sheet, settings)
    if shape[1:] == (3,):  # the reader of tracks takes x and y with an angle, or with a z that is constant
        return settings.orientation in ((), NONE) and len(sheet.columns) == 3 and _varies(sheet.read(2))
    return True


def is_series(settings: Data) -> bool:
    """Return whether the data are channels against time, and no tracks or trajectory of particles.

    Only the first file is looked at: its top, or all of a small NPZ or MATLAB file.

    Parameters
    ----------
    settings
        Its `path` names the files. Naming `positions` or an `id` says that they hold tracks.
    """
    files = matching_files(settings.path)
    if not files or files[0].is_dir() or settings.positions or settings.id:
        return False
    try:
        with warnings.catch_warnings(action="ignore"), tempfile.SpooledTemporaryFile(TOP_BYTES) as file:
            with unpacked(files[0], Allowance(SMALL)) as (stream, compressed):
                top = stream.read(TOP_BYTES)
            sheet = Sheet(file, str(files[0]))
            if sources.is_binary(top):
                fits = _binary_is_series(files[0], top, compressed, settings, sheet)
            else:
                fits = _text_is_series(top, settings, sheet)
            return fits and not (sheet.rows and _ids_and_times(sheet, settings))
    except sources.DAMAGE:
        return False
