"""Telling a time series from tracks of particles."""

import collections
import contextlib
import io
import itertools
import warnings

import numpy as np
import pandas as pd

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import formats, groups
from eprflow.reading.files import TOP_BYTES, Allowance, InputFile
from eprflow.reading.grids import stretches
from eprflow.reading.groups.numpy_files import NPY, npy_header
from eprflow.reading.series import sources
from eprflow.reading.series.rows import TOP_ROWS, mostly_rises
from eprflow.reading.series.sheet import NUMBERS, RECORDING, TEXT, Part, Sheet, is_whole, present
from eprflow.reading.tabular import cells, table_files, text, vectors
from eprflow.reading.tabular.text import CLOCK, TRIAL
from eprflow.reading.trackers import poses
from eprflow.reading.tracks import guessing, tables
from eprflow.reading.tracks.columns import FRAMES, IDS, TIMES, Columns
from eprflow.storage.sources import Limit, matching_files

PARTICLE = "|".join([*IDS.split(), "bead", "cell", "atom", "atomid"])
PREVIEW_ROWS = 2**13  # `is_series` reads so many rows of an NPY or Parquet file
SMALL = Limit(0.03, "the size of a preview")  # any other file beyond this is judged by its header alone
WHOLE_MATLAB_FILE = Limit(1.0, "the size of a preview")  # SciPy loads such a file whole, to list what is in it
JUDGED_ROWS = 2**18
FEWEST_COLUMNS, MOST_GUESSED = 4, 32  # that a table of tracks has, and that are searched for its ids
LEAST_REPEATED = 0.25  # the share of a long table's rows whose frame, or whose id, was in the group of rows before
LEAST_REGULAR = 0.9  # the share of a faulty table's rows that must start with a number, and be equally wide
MOST_GROUPS = 0.55  # groups per row; a frame of tracks has two particles or more, and a track has two frames or more
MOST_DUPLICATES = 0.02  # the share of a long table's rows that may repeat both the frame and the id of another


def _varies(values: np.ndarray) -> bool:
    return len(np.unique(present(values))) > 1


def _repeats(values: np.ndarray) -> bool:
    return len(np.unique(present(values))) < (1 - LEAST_REPEATED) * len(present(values))


def _recurs_across(groups: np.ndarray, values: np.ndarray) -> bool:
    """Return whether each value comes once in a group, and often again in the next."""
    order = np.lexsort((groups, values))
    advances = np.diff(groups[order])[np.diff(values[order]) == 0]
    duplicates, recurrences = np.count_nonzero(advances == 0), np.count_nonzero(advances == 1)
    return bool(duplicates <= MOST_DUPLICATES * len(values) and recurrences >= LEAST_REPEATED * len(values))


def _ids_and_times(sheet: Sheet) -> tuple[int, int] | None:
    """Return the columns of ids and times, in either order, if the sheet has a row for each particle at each time."""
    if sheet.keyword("trials") not in ("auto", "none"):
        return None
    rows = int(np.count_nonzero(sheet.read(RECORDING) == 0))
    clocks = sheet.named("time") or sheet.called(CLOCK)
    for column, clock in itertools.product(sheet.called(PARTICLE), clocks):
        ids, times = sheet.read_many([column, clock], 0, rows)
        if is_whole(ids) and _repeats(ids) and _varies(ids) and _repeats(times):
            return column, clock
    return _unnamed_ids(sheet, min(rows, JUDGED_ROWS)) or _ids_in_any_order(sheet, min(rows, guessing.SAMPLE_ROWS))


def _ids_in_any_order(sheet: Sheet, rows: int) -> tuple[int, int] | None:
    """Return the columns of ids and times under which two others are smooth, as positions along a track are."""
    if len(sheet.columns) < FEWEST_COLUMNS or any(
        mostly_rises(sheet.read(n, 0, rows), sheet.same_trial) for n in sheet.called(CLOCK)
    ):
        return None
    columns = range(min(len(sheet.columns), MOST_GUESSED))
    guess = guessing.guess({column: sheet.read(column, 0, rows) for column in columns}, never_ids=sheet.called(TRIAL))
    if guess is None or guess.id is None or len(guess.positions) < 2:
        return None
    times = sheet.read(guess.clock, 0, rows)
    steps = np.diff(times)
    are_movies = (steps < 0).any() and np.count_nonzero(steps) <= MOST_GROUPS * rows  # each sorted by its frames
    return (guess.id, guess.clock) if are_movies or not mostly_rises(times, sheet.same_trial) else None


def _groups_if_sorted_by(sheet: Sheet, column: int, rows: int) -> np.ndarray | None:
    """Number the rows by their value in a column, if each of its values fills one stretch of several rows."""
    top = sheet.read(column, 0, min(rows, TOP_ROWS))
    if np.count_nonzero(np.diff(top)) > MOST_GROUPS * len(top):
        return None
    keys = sheet.read(column, 0, rows)
    groups = stretches(np.diff(keys) == 0)
    count = groups[-1] + 1
    return groups if 1 < count <= MOST_GROUPS * rows and len(np.unique(keys)) == count else None


def _unnamed_ids(sheet: Sheet, rows: int) -> tuple[int, int] | None:
    """Return two columns that act as ids and times in a table that is sorted by one of them, whatever their names."""
    columns = sorted(set(range(len(sheet.columns))) - set(sheet.called(TRIAL)))
    numeric = {number for number in columns if sheet.columns[number].content == NUMBERS}
    for sorted_by in columns:
        if (groups := _groups_if_sorted_by(sheet, sorted_by, rows)) is None:
            continue
        keys, are_long = sheet.read(sorted_by, 0, rows), rows > (groups[-1] + 1) ** 2
        for other in columns:
            values = sheet.read(other, 0, rows)
            if other == sorted_by or not _recurs_across(groups, values):
                continue
            by_frame = is_whole(values) and (np.diff(keys) >= 0).all()
            by_id = is_whole(keys) and mostly_rises(values, np.diff(groups) == 0)
            # Long runs with a single measurement are trials, which the restarts of their time will part.
            are_trials = by_id and are_long and len(numeric - {sorted_by, other}) < 2
            if (by_frame or by_id) and not are_trials:
                return sorted_by, other
    return None


def refuse_tracks(sheet: Sheet) -> None:
    """Raise an error if the sheet is a long table of tracked particles, unless `data.trials` says how to part it."""
    if columns := _ids_and_times(sheet):
        first, second = (sheet.names[column] for column in columns)
        raise sheet.error(
            f"looks like tracks of several particles, not like channels against time: {first!r} and"
            f" {second!r} hold ids and repeated times. Read it as tracks; or, to take each id for an independent"
            " trial, name the column of ids in `data.trials`"
        )


def _table_is_series(sheet: Sheet, is_whole_file: bool) -> bool:
    """Judge a table by its names and its first rows. Constant ids may belong to the first of many tracks."""
    columns = Columns([column.header for column in sheet.columns])
    if sheet.settings.trials:  # they are movies of tracks, if another column holds the ids
        has_positions = columns.positions or poses.are_poses(columns.names)
        return not (has_positions and set(columns.one(IDS)) - set(sheet.named("trials")))
    has_constant_ids = not all(_varies(sheet.read(ids)) for ids in sheet.called(PARTICLE))
    if _ids_and_times(sheet) or (has_constant_ids and not is_whole_file):
        return False
    if poses.are_poses(columns.names) or columns.wide() or (columns.positions and columns.one(IDS)):
        return False
    return not _is_one_particle(sheet, columns)


def _is_one_particle(sheet: Sheet, columns: Columns) -> bool:
    """Return whether a table without ids holds x and y against a clock. With a z, they may be any three variables."""
    clocks, z = columns.one(f"{FRAMES} {TIMES}"), columns.positions[2:]
    if not (columns.positions and (clocks or sheet.settings.time)):
        return False
    return not z or not _varies(sheet.read(z[0])) or any(_repeats(sheet.read(clock)) for clock in clocks)


def _is_regular(rows: list[str], separator: str) -> bool:
    split = [text.split_line(row, separator) for row in rows if row.strip()]
    widths = collections.Counter(len(row) for row in split if row and text.NUMBER.fullmatch(row[0]))
    return max(widths.values(), default=0) >= LEAST_REGULAR * len(split)


def _text_is_series(file: InputFile, settings: Data) -> bool:
    """Judge the top of a text file. A faulty table counts as a series too, so that the import can name the fault."""
    if any(reader.recognises(file, settings) for reader in formats.READERS):
        return False
    lines, is_whole_file = cells.top_lines(file), len(file.top) < TOP_BYTES
    names_positions = tables.header_layout(lines, settings) is not None
    lines = lines if is_whole_file else lines[:-1]
    try:
        layout = text.layout_by_rows(lines, file.name)
    except EprflowError:
        return not names_positions
    if layout is None or any("\0" in line for line in lines[:TOP_ROWS]):
        return False
    if names_positions and not (Columns(layout.names).positions or settings.trials):
        return False
    try:
        part = sources.from_text(["\n".join(lines).encode()], b"", file.name, None)
        sheet = Sheet([part], settings, file.name, file.folder)
    except EprflowError:
        return not names_positions and _is_regular(lines[layout.first_row :][:TOP_ROWS], layout.separator)
    has_unnamed_text = not any(layout.names) and any(column.content == TEXT for column in sheet.columns)
    return not has_unnamed_text and _table_is_series(sheet, is_whole_file)


def _preview(file: InputFile, settings: Data) -> Part:
    """Return the first rows of an uncompressed NPY or Parquet file, and all rows of any other."""
    if file.is_compressed or not file.start.startswith((NPY, cells.PARQUET)):
        return sources.from_file(file, settings)
    if file.start.startswith(NPY):
        array = np.load(file.path, mmap_mode="r", allow_pickle=False)
        return sources.from_memory(array[(slice(PREVIEW_ROWS),) * array.ndim], file.name, None)
    from pyarrow import parquet  # slow to import

    with parquet.ParquetFile(file.path) as source:
        batches = (rows.to_pandas(ignore_metadata=True) for rows in source.iter_batches(PREVIEW_ROWS))
        return sources.from_memory(next(batches, pd.DataFrame()), file.name, None)


def _binary_is_series(file: InputFile, settings: Data) -> bool:
    is_table = not file.path.is_dir() and table_files.recognises(file)
    if is_table and table_files.holds_tracks(file):
        return False
    if settings.trials and not is_table:  # arrays have trials, but no column of movies
        return True
    with contextlib.suppress(EprflowError):  # the import of the series names any fault
        if not is_table and (group := groups.open_group(file)) and vectors.holds_tracks(group, settings):
            return False
    is_npy = file.start.startswith(NPY)
    shape, _, dtype = npy_header(io.BytesIO(file.top)) if is_npy else ((), False, np.dtype(float))
    if is_npy and not dtype.names and (len(shape) not in (1, 2) or shape[1:] == (2,)):
        return False
    has_three_columns = shape[1:] == (3,)
    try:
        sheet = Sheet([_preview(file, settings)], settings, file.name, file.folder)
    except EprflowError:  # the file is large, or it has a fault that the import will name
        return not (is_table or has_three_columns)
    if is_table:
        return _table_is_series(sheet, sheet.rows != PREVIEW_ROWS)
    # One particle's x and y, with an angle or with a constant z, are a track.
    has_z = settings.orientation in ((), NONE) and len(sheet.columns) == 3 and _varies(sheet.read(2))
    return (has_z or not has_three_columns) and not _ids_and_times(sheet)


def is_series(settings: Data) -> bool:
    """Return whether the data are channels against time, and no tracks or trajectory of particles.

    Only the first file is judged: its top, or all of a small NPZ or MATLAB file.

    Parameters
    ----------
    settings
        Its `path` names the files. Stating `positions`, `id`, `bonds`, `rigid` or `join` says that they hold particles.

    Returns
    -------
    False also for a file that cannot be read, so that the import of particles names the cause.
    """
    paths = matching_files(settings.path)
    names_particles = settings.positions or settings.id or settings.names_bonds or settings.rigid
    if not paths or names_particles or settings.join != "auto":
        return False
    with (
        contextlib.suppress(EprflowError),
        warnings.catch_warnings(action="ignore"),
        InputFile(paths[0], Allowance(SMALL), None) as file,
    ):
        if file.start.startswith(b"MATLAB 5"):
            file.allowance = Allowance(WHOLE_MATLAB_FILE)
        return (_binary_is_series if sources.is_binary(file) else _text_is_series)(file, settings)
    return False
