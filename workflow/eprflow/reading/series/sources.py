"""Turning files, arrays and DataFrames into the parts of a sheet, which hold nothing but numbers."""

import contextlib
import re
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import arrays, cells
from eprflow.reading.arrays import Loader
from eprflow.reading.cells import Table, stripped
from eprflow.reading.files import ZIP, InputFile
from eprflow.reading.series.sheet import DATES, EMPTY, INDEX, MOST_COLUMNS, NUMBERS, TEXT, Column, Part
from eprflow.reading.stacks import note
from eprflow.reading.text import TIME, Layout, is_called, layout_by_rows

FORMATS = "delimited text, Parquet, NPY, NPZ or MATLAB's .mat"
MATLAB, MATLAB_HDF5 = b"MATLAB ", b"MATLAB 7.3"
MATLAB_HEADER_BYTES, MATLAB_COMPRESSED = 128, 15
PACKED_BYTES = 2**14  # that are unpacked at once; they can grow a thousandfold
JUDGED_CELLS = 1000  # at the top of a column, from which its content is told
LEAST_NUMERIC = 0.1  # a column with a larger share of numbers is numeric, and its text is a flaw
NEARLY_A_NUMBER = r"[^\w#]*\d[\d.,'’ \xa0\u202f]*([eEdD][-+]?\d+)?\W*[a-zA-Zµ]{0,3}\W*"  # also with groups or a unit
ISO_DATE, TIME_OF_DAY = r"\d{4}[-/]\d\d[-/]\d\d([T ]\d.*)?", r"(\d+ days? )?\d+:\d\d:\d\d([.,]\d+)?"


def is_binary(file: InputFile) -> bool:
    """Return whether the file has one of the binary formats. A text may start with MATLAB or PK too."""
    return file.start.startswith((arrays.NPY, ZIP, cells.PARQUET, MATLAB)) and b"\0" in file.top


def from_file(file: InputFile, settings: Data) -> Part:
    """Return what one file holds. The part must be used before the file is closed."""
    if file.path.is_dir():
        raise EprflowError(f"{file.name} is a folder; name its files with a glob. A time series can be {FORMATS}")
    if not is_binary(file):
        return from_text(file.blocks(), file.start, file.name, file.scratch)
    if file.start.startswith(arrays.NPY):
        return _from_array(arrays.mapped(file.seekable, file), file.name, file.scratch)
    if file.start.startswith(cells.PARQUET):
        table = cells.from_parquet(file)
        table.names = _without_counting(table.names)
        return _from_table(table)
    variables = _npz_variables(file) if file.start.startswith(ZIP) else _matlab_variables(file)
    return _side_by_side(variables, file.name, re.split(r"[,\s]+", " ".join(settings.channels)))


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


def _seconds(table: Table, column: int) -> Iterator[np.ndarray]:
    """Convert dates or durations to the seconds since the first."""
    start = None
    for times in table.cells(column):
        if times.dtype.kind not in "mM":
            words = stripped(times).str.replace(",", ".")
            if words.str.fullmatch(TIME_OF_DAY).any():
                times = pd.to_timedelta(words, errors="coerce")
            else:
                times = pd.to_datetime(words, format="ISO8601", utc=True, errors="coerce")
            if len(wrong := words[times.isna()].dropna()):
                raise EprflowError(f"{table.where}, line {wrong.index[0]}: {wrong.iloc[0][:40]!r} is no date or time")
        if start is None and times.notna().any():
            start = times.dropna().iloc[0]
        yield np.full(len(times), np.nan) if start is None else np.asarray((times - start) / pd.Timedelta(seconds=1))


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
                stream = iter(list(_seconds(table, number))) if content == DATES else table.numbers(number)
        except EprflowError as error:
            flaw = str(error)
        columns.append(Column(header, table.units(number), content, flaw))
        streams.append(stream)
    blocks = (np.stack(values).T for values in zip(*streams, strict=True))
    lines = np.concatenate([np.empty(0), *table.lines()])
    are_unnamed = all(column.is_called(f"{TIME}|{INDEX}") for column in columns)
    return Part(table.where, columns, blocks, lines, are_unnamed)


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
    return _side_by_side({"": load}, where)


def _npz_variables(file: InputFile) -> dict[str, Loader]:
    """Unpack the arrays of an NPZ file into a temporary folder, and return them by name."""
    variables = {}
    with zipfile.ZipFile(file.seekable) as archive:
        for number, member in enumerate(info for info in archive.infolist() if info.filename.endswith(".npy")):
            name, copy = member.filename.removesuffix(".npy"), file.folder / f"{number}.npy"
            file.allowance.limit.require(file.allowance.used + member.file_size, f"{file.name}: the arrays unpack to")
            with archive.open(member) as packed, copy.open("wb") as unpacked:
                if arrays.npy_header(packed).dtype.hasobject:
                    note(f"{file.name}: {name} holds pickled Python objects, which are never opened")
                    continue
                packed.seek(0)
                shutil.copyfileobj(packed, unpacked)
            variables[name] = arrays.mapped(copy, file)
    return variables


def _spend_on_matlab(file: InputFile) -> None:
    """Count what the file unpacks to, since SciPy sets no limit and a struct does not declare its size."""
    what = f"{file.name}: the variables unpack to at least"
    with file.seekable.open("rb") as stream:
        byte_order = "<" if stream.read(MATLAB_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := stream.read(8)) == 8:
            kind, size = struct.unpack(f"{byte_order}II", tag)
            if kind != MATLAB_COMPRESSED:
                file.allowance.spend(size, what)
                stream.seek(size, 1)
                continue
            unpacker, packed = zlib.decompressobj(), stream.read(size)
            for start in range(0, len(packed), PACKED_BYTES):
                file.allowance.spend(len(unpacker.decompress(packed[start : start + PACKED_BYTES])), what)


def _flattened(contents: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the variables, with the fields of a struct under names such as data.x."""
    for name, value in contents.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _matlab_variables(file: InputFile) -> dict[str, Loader]:
    """Load a MATLAB file, and return its variables by name. A struct's name is left out unless two names clash."""
    from scipy import io  # slow to import

    if file.start.startswith(MATLAB_HDF5):
        raise EprflowError(f"{file.name}: is in MATLAB's format 7.3, which is not read. Save it with -v7")
    _spend_on_matlab(file)
    try:
        fields = dict(_flattened(io.loadmat(str(file.seekable), appendmat=False, simplify_cells=True)))
    except Exception as error:  # a damaged file raises many kinds
        raise EprflowError(f"{file.name}: is not a readable MATLAB file; it may be cut off or damaged") from error
    short = [name.rpartition(".")[2] for name in fields]
    return {
        name: (value if isinstance(value, np.ndarray) else np.empty(len(value), object)).view
        for name, value in zip(short if len(set(short)) == len(short) else fields, fields.values(), strict=True)
        if isinstance(value, np.ndarray | list)
    }


def _along_time(shapes: Mapping[str, tuple[int, ...]], wanted: Sequence[str]) -> tuple[list[str], int]:
    """Return the variables that run along time, and their length: that of a wanted one, of the time, or the longest."""
    durations = {name: shape[1] if len(shape) == 3 else max(shape) for name, shape in shapes.items()}

    def having(length: int) -> list[str]:
        return [name for name, shape in shapes.items() if length in (shape[1:2] if len(shape) == 3 else shape)]

    clocks = [name for name in shapes if is_called(name, TIME) and len(having(durations[name])) > 1]
    length = max(durations[name] for name in [name for name in wanted if name in shapes] or clocks or shapes)
    return having(length), length


def _rows(array: np.ndarray, length: int, start: int, stop: int) -> np.ndarray:
    """Return rows on (row, column). Trials follow one another, and share any array that has no axis for trials."""
    if array.ndim == 3:
        return array[np.divmod(np.arange(start, stop), length)]
    table = array.reshape(-1, 1) if array.ndim == 1 else array if len(array) == length else array.T
    return table[start:stop] if stop <= length else table[np.arange(start, stop) % length]


def _side_by_side(variables: Mapping[str, Loader], where: str, wanted: Sequence[str] = ()) -> Part:
    """Make a table of the vectors, matrices and arrays on (trial, time, channel) that have the same length in time.

    If the lengths differ, the variables that are `wanted` by the settings decide. Single numbers are ignored.
    """
    every = {name: array for name, load in variables.items() if (array := load()).size > 1}
    shapes = {name: a.shape for name, a in every.items() if a.dtype.kind in cells.NUMERIC and a.ndim <= 3}
    described = {name: f"{name} ({array.dtype}, shape {array.shape})".strip() for name, array in every.items()}
    if not shapes:
        raise EprflowError(
            f"{where}: holds no vector or matrix of real numbers, nor an array of them on (trial, time, channel)"
            + (f", but only {', '.join(described.values())[:300]}" if every else "")
            + ". Save the channels as plain arrays, outside any cell array, table or object"
        )
    names, length = _along_time(shapes, wanted)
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
    n_rows, step = length * max(trials, default=1), cells.rows_in_a_block(len(columns))

    def blocks() -> Iterator[np.ndarray]:
        for start in range(0, n_rows, step):
            parts = [_rows(variables[name](), length, start, min(start + step, n_rows)) for name in names]
            yield np.concatenate([np.ma.filled(part.astype(float), np.nan) for part in parts], axis=1)

    is_one_matrix = len([name for name in names if not is_called(name, TIME)]) == 1
    interchangeable = is_one_matrix and not trials
    return Part(where, columns, blocks(), np.arange(1, n_rows + 1), interchangeable, "row", trials=n_rows // length)
