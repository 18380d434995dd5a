"""Turning files, arrays and DataFrames into the parts of a sheet, which hold nothing but numbers."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import groups
from eprflow.reading.files import InputFile
from eprflow.reading.groups import Group, Variable
from eprflow.reading.groups.numpy_files import NPY, Loader, mapped
from eprflow.reading.groups.times import metadata as stated_metadata
from eprflow.reading.series.sheet import DATES, EMPTY, INDEX, MOST_COLUMNS, NUMBERS, TEXT, Column, Part
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular import cells, entries, table_files, vectors
from eprflow.reading.tabular.cells import ISO_DATE, TIME_OF_DAY, Table, stripped
from eprflow.reading.tabular.text import CLOCK, FRAME, TIME, TRIAL, Layout, is_called, layout_by_rows

FORMATS = "delimited text, a spreadsheet, Parquet, NPY, NPZ, Zarr, HDF5, NetCDF or MATLAB's .mat"
NO_NUMBERS = "holds no vector or matrix of real numbers, nor an array of them on (trial, time, channel)"
ADDED_TIME = "relative time"  # a name that a series takes for its time, but that does not make x and y a track
JUDGED_CELLS = 1000  # at the top of a column, from which its content is told
LEAST_NUMERIC = 0.1  # a column with a larger share of numbers is numeric, and its text is a flaw
NEARLY_A_NUMBER = r"[^\w#]*\d[\d.,'’ \xa0\u202f]*([eEdD][-+]?\d+)?\W*[a-zA-Zµ]{0,3}\W*"  # also with groups or a unit


def is_binary(file: InputFile) -> bool:
    """Return whether the file has one of the binary formats, or is a Zarr store."""
    return file.start.startswith(NPY) or groups.is_container(file) or table_files.recognises(file)


def from_file(file: InputFile, settings: Data) -> Part:
    """Return what one file holds. The part must be used before the file is closed."""
    if file.start.startswith(NPY):
        return _from_array(mapped(file.seekable, file), file.name, file.scratch)
    if not file.path.is_dir() and table_files.recognises(file):
        table = table_files.table(file, settings)
        table.names = _without_counting(table.names)
        return _from_table(table)
    if group := groups.open_group(file):
        return _from_group(group, settings)
    if file.path.is_dir():
        raise EprflowError(f"{file.name} is a folder; name its files with a glob. A time series can be {FORMATS}")
    return from_text(file.blocks(), file.start, file.name, file.scratch)


def from_text(pieces: Iterable[bytes], start: bytes, where: str, scratch: Path | None) -> Part:
    def find_layout(lines: list[str]) -> Layout:
        if (layout := layout_by_rows(lines, where)) is None:
            raise EprflowError(f"{where}: holds no table of numbers. A time series can be {FORMATS}")
        if len(layout.names) > MOST_COLUMNS:
            raise EprflowError(f"{where}: has over {MOST_COLUMNS:,} columns. Save it with one row for each time")
        return layout

    return _from_table(cells.from_text(pieces, start, find_layout, where, scratch))


def from_memory(data: np.ndarray | pd.DataFrame, where: str, scratch: Path | None) -> Part:
    if isinstance(data, pd.DataFrame | pd.Series):
        return _from_dataframe(pd.DataFrame(data), where, scratch)
    array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    if array.dtype.kind == "O":
        with contextlib.suppress(TypeError, ValueError):
            array = array.astype(float)
    return _from_array(array.view, where, scratch)


def _without_counting(names: Iterable[str]) -> list[str]:
    """Blank the names that only count the columns, which pandas gives to an unnamed table."""
    return ["" if name == str(number) else name for number, name in enumerate(names)]


def _content(table: Table, column: int) -> str:
    if table.dtypes[column] <= set("mM"):
        return DATES
    if table.dtypes[column] <= set("iuf"):
        return EMPTY if all(np.isnan(block).all() for block in table.numbers(column)) else NUMBERS
    filled = (present for block in table.cells(column) if len(present := block.dropna()))
    if (top := next(filled, None)) is None:
        return EMPTY
    words = stripped(top[:JUDGED_CELLS]).dropna()
    if words.empty or words.str.fullmatch(NEARLY_A_NUMBER).mean() > LEAST_NUMERIC:
        return NUMBERS
    return DATES if words.str.fullmatch(f"{ISO_DATE}|{TIME_OF_DAY}").mean() > 0.5 else TEXT


def _from_table(table: Table) -> Part:
    """Convert every column. A column that cannot be converted is refused only once it is known to be needed."""
    columns, streams = [], []
    for number, header in enumerate(table.names):
        if "c" in table.dtypes[number]:
            raise EprflowError(f"{table.where}: {header!r} is complex; split it into real and imaginary columns")
        content, flaw = _content(table, number), ""
        stream: Iterator[np.ndarray] = (  # text, and any column with a flaw, is stored as hashes
            np.where(words.isna(), np.nan, pd.util.hash_pandas_object(words, index=False))
            for words in map(stripped, table.cells(number))
        )
        try:
            if content != TEXT:
                stream = iter(list(table.seconds(number))) if content == DATES else table.numbers(number)
        except EprflowError as error:
            flaw = str(error)
        columns.append(Column(header, table.units(number), content, flaw))
        streams.append(stream)
    blocks = (np.stack(values).T for values in zip(*streams, strict=True))
    lines = np.concatenate([np.empty(0), *table.lines()])
    are_unnamed = all(column.is_called(f"{TIME}|{INDEX}") for column in columns)
    return _with_times(Part(table.where, columns, blocks, lines, are_unnamed), table.metadata)


def _index_columns(index: pd.Index) -> Iterator[tuple[str, pd.Index]]:
    """Yield the levels of an index that have a name, hold times, or show that rows were dropped."""
    for level in map(index.get_level_values, range(index.nlevels)):
        if isinstance(level, pd.PeriodIndex):
            level = level.to_timestamp()
        if level.name is not None:
            yield str(level.name), level
        elif level.dtype.kind in "fmM":
            yield "time", level
        elif level.dtype.kind in "iu" and len(np.unique(np.diff(level))) > 1:
            yield "index", level


def _from_dataframe(frame: pd.DataFrame, where: str, scratch: Path | None) -> Part:
    """Put the index after the columns, so that the columns keep their numbers."""
    if frame.empty:
        raise EprflowError(f"{where}: holds no rows of numbers")
    headers = _without_counting(" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame)
    levels = {name: level for name, level in _index_columns(frame.index) if name not in headers}
    columns = [*(column.array for _, column in frame.items()), *(level.array for level in levels.values())]
    whole = pd.DataFrame(dict(enumerate(columns)), copy=False)
    as_text = {number: "string" for number, dtype in whole.dtypes.items() if dtype.kind == "O"}
    step = cells.rows_in_a_block(len(columns))
    blocks = (whole.iloc[start : start + step].astype(as_text) for start in range(0, len(whole), step))
    return _from_table(cells.from_blocks([*headers, *levels], blocks, where, scratch))


def _from_array(load: Loader, where: str, scratch: Path | None) -> Part:
    if load().dtype.names:
        return _from_table(cells.from_records(load, where, scratch))
    variable = Variable(load().shape, load().dtype, lambda index: _unmasked(load()[index]))
    return _side_by_side({"": variable}, where)


def _unmasked(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values.astype(float), np.nan)


def _from_group(group: Group, settings: Data) -> Part:
    """Return the plain arrays of a container. If it has none, return its records, or its cells as trials."""
    several = [variable for variable in group.variables.values() if variable.size > 1]
    plain = [v for v in several if not any(v.place[:depth] in group.lists for depth in range(len(v.place)))]
    largest = max(plain, key=lambda variable: variable.n_bytes, default=None)
    if largest and largest.dtype.names:
        return _from_table(vectors.table(group.file, settings))
    if not any(variable.is_real for variable in plain):
        if table := entries.table(group, settings, are_trials=True):
            return _from_table(table)
        raise EprflowError(f"{group.where}: {NO_NUMBERS}. It holds {groups.describe(group)}")
    for name, reason in group.unread.items():
        note(f"{group.where}: {name} {reason}")
    if len(plain) < len(several):
        note(f"{group.where}: left out {len(several) - len(plain):,} arrays within cell or struct arrays")
    # The labels along a dimension, such as the numbers of the trials, are no channels.
    variables = vectors.short_names([v for v in plain if v.dims != v.place[-1:] or v.is_called(CLOCK)] or plain)
    part = _side_by_side(variables, group.where, re.split(r"[,\s]+", " ".join(settings.channels)), group.charge)
    has_times = any(column.is_called(TIME) for column in part.columns)
    return _with_times(part, stated_metadata(group, plain[0], has_times, settings))


def _with_times(part: Part, metadata: Metadata) -> Part:
    """Add a last column of times, if the file states the time between frames and has no such column."""
    if not metadata.frame_interval or any(column.is_called(TIME) for column in part.columns):
        return part
    interval, blocks = metadata.frame_interval, iter(part.blocks)
    top = list(itertools.islice(blocks, 1))
    counters = [number for number, column in enumerate(part.columns) if column.is_called(FRAME)]
    unnamed = [number for number, column in enumerate(part.columns) if not column.header]
    if top and (np.diff(top[0][:, unnamed], axis=0) > 0).all(0).any():  # that column may hold the times
        return part._replace(blocks=itertools.chain(top, blocks))

    def timed() -> Iterator[np.ndarray]:
        first, length = 0, len(part.lines) // part.trials
        for block in itertools.chain(top, blocks):
            frames = block[:, counters[0]] if counters else np.arange(first, first + len(block)) % length
            yield np.column_stack([block, frames * interval])
            first += len(block)

    return part._replace(columns=[*part.columns, Column(ADDED_TIME, metadata.time_unit)], blocks=timed())


def _time_axis(variable: Variable) -> int | None:
    """Return the axis that runs along time by its name, or by its place in an array on (trial, time, channel)."""
    named = [axis for axis, dim in enumerate(variable.dims) if is_called(dim, CLOCK)]
    return named[0] if named else 1 if variable.ndim == 3 else None


def _along_time(variables: Mapping[str, Variable], wanted: Sequence[str]) -> tuple[list[str], int]:
    """Return the variables that run along time, and their length: that of a wanted one, of the time, or the longest."""
    lengths = {name: v.shape if (axis := _time_axis(v)) is None else (v.shape[axis],) for name, v in variables.items()}

    def having(length: int) -> list[str]:
        return [name for name in variables if length in lengths[name]]

    clocks = [name for name in variables if is_called(name, TIME) and len(having(max(lengths[name]))) > 1]
    length = max(max(lengths[name]) for name in [name for name in wanted if name in variables] or clocks or variables)
    return having(length), length


def _layout(variable: Variable, length: int) -> tuple[int | None, int]:
    """Return the axis of the trials, if there is one, and that of the time."""
    along = variable.shape.index(length) if (named := _time_axis(variable)) is None else named
    others = [axis for axis in range(variable.ndim) if axis != along]
    trials = [axis for axis in others if variable.dims and is_called(variable.dims[axis], TRIAL)]
    return next(iter(trials or others[:-1]), None), along


def _rows(variable: Variable, length: int, trial: int, rows: slice) -> np.ndarray:
    """Return rows of a trial on (row, column). All trials share any array that has no axis for trials."""
    of_trials, along = _layout(variable, length)
    index = {of_trials: slice(trial, trial + 1), along: rows}
    values = np.moveaxis(variable[tuple(index.get(axis, slice(None)) for axis in range(variable.ndim))], along, 0)
    return values.reshape(len(values), -1).astype(float, copy=False)


def _side_by_side(
    variables: Mapping[str, Variable],
    where: str,
    wanted: Sequence[str] = (),
    charge: Callable[[Iterable[Variable]], None] | None = None,
) -> Part:
    """Make a table of the vectors, matrices and arrays on (trial, time, channel) that have the same length in time.

    If the lengths differ, the variables that are `wanted` by the settings decide. Single numbers are ignored. `charge`
    counts the variables that will be read against the limit on the data's size.
    """
    every = {name: variable for name, variable in variables.items() if variable.size > 1}
    real = {name: variable for name, variable in every.items() if variable.is_real and variable.ndim <= 3}
    described = {name: f"{name} ({v.dtype}, shape {v.shape})".strip() for name, v in every.items()}
    if not real:
        raise EprflowError(
            f"{where}: {NO_NUMBERS}" + (f", but only {', '.join(described.values())[:300]}" if every else "")
        )
    names, length = _along_time(real, wanted)
    if charge:
        charge(real[name] for name in names)
    if unused := [text for name, text in described.items() if name not in names]:
        note(f"{where}: left out {', '.join(unused)[:300]}, as the channels are real arrays of length {length}")
    layouts = {name: _layout(real[name], length) for name in names}
    trials = {real[name].shape[axis] for name, (axis, _) in layouts.items() if axis is not None}
    if len(trials) > 1:
        raise EprflowError(f"{where}: the arrays on (trial, time, channel) differ in their number of trials")

    columns, n_trials = [], max(trials, default=1)
    for name, (of_trials, along) in layouts.items():
        variable = real[name]
        if variable.ndim == 2 and along == 1 and not variable.is_vector and not any(variable.dims):
            note(f"{where}: {name or 'the array'} has the shape {variable.shape}, so each row was taken for a channel")
        width = variable.size // length // (1 if of_trials is None else n_trials)
        if width == 1:
            columns.append(Column("" if name == "arr_0" else name, variable.units))
        else:
            headers = (f"{name}[{number}]" if len(names) > 1 else "" for number in range(1, width + 1))
            columns += [Column(header, variable.units) for header in headers]
    step = cells.rows_in_a_block(len(columns))

    def blocks() -> Iterator[np.ndarray]:
        for trial, start in itertools.product(range(n_trials), range(0, length, step)):
            yield np.hstack([_rows(real[name], length, trial, slice(start, start + step)) for name in names])

    is_one_matrix = len([name for name in names if not is_called(name, TIME)]) == 1
    lines = np.arange(1, length * n_trials + 1)
    return Part(where, columns, blocks(), lines, is_one_matrix and not trials, "row", trials=n_trials)
