"""Telling a time series from tracks of particles."""

import collections
import contextlib
import io
import itertools
import tempfile
import warnings
import zipfile

import numpy as np
import pandas as pd

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import arrays, cells, formats, tables, text
from eprflow.reading.files import TOP_BYTES, ZIP, Allowance, InputFile
from eprflow.reading.series import sources
from eprflow.reading.series.rows import TOP_ROWS, is_whole, mostly_rises
from eprflow.reading.series.sheet import TRIAL, Content, Part, Sheet, is_stated, says
from eprflow.reading.text import CLOCK
from eprflow.storage.sources import Limit, matching_files

PARTICLE = "|".join([*tables.IDS.split(), "tid", "particleindex", "bead", "beadid", "cell", "atom", "atomid"])
PREVIEW_ROWS = 2**13  # `is_series` reads so many rows of an NPY or Parquet file
SMALL = Limit(0.03, "the size of a preview")  # any other file beyond this is judged by its header alone
JUDGED_ROWS = 2**18
LEAST_REPEATED = 0.25  # the share of a long table's rows whose frame, or whose id, was in the group of rows before
LEAST_REGULAR = 0.9  # the share of a faulty table's rows that must start with a number, and be equally wide
MOST_GROUPS = 0.55  # groups per row; a frame of tracks has two particles or more, and a track has two frames or more
MOST_DUPLICATES = 0.02  # the share of a long table's rows that may repeat both the frame and the id of another


def _repeats(values: np.ndarray) -> bool:
    present = values[~np.isnan(values)]
    return len(np.unique(present)) < (1 - LEAST_REPEATED) * len(present)


def _called(sheet: Sheet, pattern: str) -> list[int]:
    return [number for number, column in enumerate(sheet.columns) if column.is_called(pattern)]


def _named_ids(sheet: Sheet, settings: Data) -> tuple[int, int] | None:
    """Return a column whose name says that it holds ids, and a column of times that repeat."""
    clocks = sheet.named_columns([settings.time or ""], "time") or _called(sheet, CLOCK)
    for column, clock in itertools.product(_called(sheet, PARTICLE), clocks):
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
    columns = sorted(set(range(len(sheet.columns))) - set(_called(sheet, TRIAL)))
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
    """Return the columns of ids and times, in either order, if the sheet has a row for each particle at each time."""
    if is_stated(settings.trials) and not says(settings.trials, "none"):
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
    columns = tables.Columns(headers)
    if columns.are_deeplabcut:
        return True
    if not columns.vector(tables.POSITIONS):
        return bool(columns.wide())
    ids, clocks = columns.one(tables.IDS), columns.one(f"{tables.FRAMES} {tables.TIMES}")
    if ids or not (clocks or settings.time):
        return bool(ids)
    z = columns.vector(tables.POSITIONS, "z")
    return not z or not _varies(sheet.read(z[0])) or any(_repeats(sheet.read(clock)) for clock in clocks)


def _has_constant_ids(sheet: Sheet) -> bool:
    """Return whether a column of ids is constant, as when the first of many tracks fills all of a file's top."""
    return any(not _varies(sheet.read(ids)) for ids in _called(sheet, PARTICLE))


def _is_regular(rows: list[str], separator: str) -> bool:
    split = [text.split_line(row, separator) for row in rows if row.strip()]
    widths = collections.Counter(len(row) for row in split if row and text.NUMBER.fullmatch(row[0]))
    return max(widths.values(), default=0) >= LEAST_REGULAR * len(split)


def _text_is_series(file: InputFile, settings: Data, sheet: Sheet) -> bool:
    """Judge the top of a text file. A faulty table counts as a series too, so that the import can name the fault."""
    if any(reader.recognises(file, settings) for reader in formats.READERS if reader is not tables):
        return False
    lines, is_whole_file = cells.top_lines(file), len(file.top) < TOP_BYTES
    names_positions = tables.header_layout(lines, settings) is not None
    lines = lines if is_whole_file else lines[:-1]
    try:
        layout = text.layout_by_rows(lines, sheet.where)
    except EprflowError:
        return not names_positions
    if layout is None or any("\0" in line for line in lines[:TOP_ROWS]):
        return False
    if names_positions and not tables.Columns(layout.names).vector(tables.POSITIONS):
        return False
    try:
        sheet.fill([sources.from_text(["\n".join(lines).encode()], b"", sheet.where, None)])
    except EprflowError:
        return not names_positions and _is_regular(lines[layout.first_row :][:TOP_ROWS], layout.separator)
    if not any(layout.names) and any(column.content is Content.TEXT for column in sheet.columns):
        return False
    if not is_whole_file and _has_constant_ids(sheet):
        return False
    return not _suits_the_reader_of_tracks(layout.names, sheet, settings)


def _preview(file: InputFile, settings: Data) -> Part:
    """Return the first rows of an uncompressed NPY or Parquet file, and all rows of any other."""
    if file.is_compressed or not file.start.startswith((arrays.NPY, cells.PARQUET)):
        return sources.from_file(file, settings)
    if file.start.startswith(arrays.NPY):
        array = np.load(file.path, mmap_mode="r", allow_pickle=False)
        return sources.from_memory(array[(slice(PREVIEW_ROWS),) * array.ndim], file.name, None)
    from pyarrow import parquet  # slow to import

    with parquet.ParquetFile(file.path) as source:
        batches = (rows.to_pandas(ignore_metadata=True) for rows in source.iter_batches(PREVIEW_ROWS))
        return sources.from_memory(next(batches, pd.DataFrame()), file.name, None)


def _binary_is_series(file: InputFile, settings: Data, sheet: Sheet) -> bool:
    if file.start.startswith(ZIP):
        with zipfile.ZipFile(file.path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            most_axes = max((len(arrays.npy_header(archive.open(name)).shape) for name in members), default=0)
        is_from_trex = any("#" in name for name in members)  # that tracker writes a file for each animal
        if is_from_trex or most_axes not in (1, 2):
            return False
    is_npy = file.start.startswith(arrays.NPY)
    shape, _, dtype = arrays.npy_header(io.BytesIO(file.top)) if is_npy else ((), False, np.dtype(float))
    if is_npy and not dtype.names and (len(shape) not in (1, 2) or shape[1:] == (2,)):
        return False
    with contextlib.suppress(EprflowError):  # the file is large, or it has a fault that the import will name
        sheet.fill([_preview(file, settings)])
    if dtype.names or file.start.startswith(cells.PARQUET):
        if not sheet.rows or (sheet.rows == PREVIEW_ROWS and _has_constant_ids(sheet)):
            return False
        return not _suits_the_reader_of_tracks([column.header for column in sheet.columns], sheet, settings)
    if shape[1:] == (3,):  # one particle's x and y, with an angle or with a constant z, are a track
        return settings.orientation in ((), NONE) and len(sheet.columns) == 3 and _varies(sheet.read(2))
    return True


def is_series(settings: Data) -> bool:
    """Return whether the data are channels against time, and no tracks or trajectory of particles.

    Only the first file is judged: its top, or all of a small NPZ or MATLAB file.

    Parameters
    ----------
    settings
        Its `path` names the files. Stating `positions`, `id`, `bonds` or `rigid` says that they hold particles.

    Returns
    -------
    False also for a file that cannot be read, so that the import of particles names the cause.
    """
    paths = matching_files(settings.path)
    if not paths or paths[0].is_dir() or settings.positions or settings.id or settings.names_bonds or settings.rigid:
        return False
    with (
        contextlib.suppress(EprflowError),
        warnings.catch_warnings(action="ignore"),
        InputFile(paths[0], Allowance(SMALL), None) as file,
        tempfile.SpooledTemporaryFile(TOP_BYTES) as scratch,
    ):
        sheet = Sheet(scratch, file.name)
        fits = (_binary_is_series if sources.is_binary(file) else _text_is_series)(file, settings, sheet)
        return fits and not (sheet.rows and _ids_and_times(sheet, settings))
    return False
