"""Opening files, arrays and DataFrames, and turning their cells into numbers."""

import contextlib
import lzma
import re
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
from backports import zstd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import delimited, tables
from eprflow.reading.cells import MISSING, Table
from eprflow.reading.compression import Allowance, unpacked
from eprflow.reading.frame import note
from eprflow.reading.series import names, variables
from eprflow.reading.series.sheet import MOST_COLUMNS, Column, Content, Part, block_rows
from eprflow.reading.series.text import find_layout
from eprflow.storage.sources import Limit, matching_files, require_within

NPY, NPZ, PARQUET = b"\x93NUMPY", b"PK", b"PAR1"
BINARY = (NPY, NPZ, PARQUET, variables.MATLAB)
FORMATS = "delimited text, Parquet, NPY, NPZ or MATLAB's .mat"
DAMAGE: tuple[type[Exception], ...]
DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, zstd.ZstdError)
DAMAGE += (SyntaxError, tokenize.TokenError)  # from the header of an NPY file
TEXT_BYTES = 2**22  # that are parsed at once
JUDGED_CELLS = 1000  # at the top of a column, from which its content is told
LEAST_NUMERIC = 0.1  # the share of its cells; a column with more numbers is numeric, and its text is a flaw
NEARLY_A_NUMBER = r"[^\w#]*\d[\d.,'’ \xa0\u202f]*([eEdD][-+]?\d+)?\W*[a-zA-Zµ]{0,3}\W*"  # also with groups or a unit
ISO_DATE, TIME_OF_DAY = r"\d{4}[-/]\d\d[-/]\d\d([T ]\d.*)?", r"(\d+ days? )?\d+:\d\d:\d\d([.,]\d+)?"


def _texts(cells: pd.Series) -> pd.Series:
    text = cells.astype("string").str.strip()
    return text.mask(text.isin(MISSING))


def _content(table: Table, column: int) -> Content:
    if table.kinds[column] <= set("mM"):
        return Content.DATES
    if table.kinds[column] <= set("iuf"):
        return Content.EMPTY if all(np.isnan(block).all() for block in table.numbers(column)) else Content.NUMBERS
    filled = (cells for block in table.cells(column) if len(cells := block.dropna()))
    if (top := next(filled, None)) is None:
        return Content.EMPTY
    text = _texts(top[:JUDGED_CELLS]).dropna()
    if text.empty or text.str.fullmatch(NEARLY_A_NUMBER).mean() > LEAST_NUMERIC:
        return Content.NUMBERS
    return Content.DATES if text.str.fullmatch(f"{ISO_DATE}|{TIME_OF_DAY}").mean() > 0.5 else Content.TEXT


def _seconds(table: Table, column: int) -> Iterator[np.ndarray]:
    """Convert dates or durations to the seconds since the first."""
    start = None
    for cells in table.cells(column):
        if cells.dtype.kind not in "mM":
            text = _texts(cells).str.replace(",", ".")
            if text.str.fullmatch(TIME_OF_DAY).any():
                cells = pd.to_timedelta(text, errors="coerce")
            else:
                cells = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
            if len(wrong := text[cells.isna()].dropna()):
                raise EprflowError(f"{table.where}, line {wrong.index[0]}: {wrong.iloc[0][:40]!r} is no date or time")
        if start is None and cells.notna().any():
            start = cells.dropna().iloc[0]
        yield np.full(len(cells), np.nan) if start is None else np.asarray((cells - start) / pd.Timedelta(seconds=1))


def _hashes(table: Table, column: int) -> Iterator[np.ndarray]:
    for text in map(_texts, table.cells(column)):
        yield np.where(text.isna(), np.nan, pd.util.hash_pandas_object(text, index=False))


def _of_table(table: Table, headers: list[str]) -> Part:
    """Convert every column. One that cannot be converted is refused only once it is known to be needed."""
    columns, streams = [], []
    for number, header in enumerate(headers):
        content, flaw = _content(table, number), ""
        if "c" in table.kinds[number]:
            raise EprflowError(
                f"{table.where}: {header!r} is complex; give its real and imaginary parts as two columns"
            )
        try:
            if content is Content.DATES:
                streams.append(iter(list(_seconds(table, number))))
            else:
                streams.append(_hashes(table, number) if content is Content.TEXT else table.numbers(number))
        except EprflowError as error:
            flaw = str(error)
            streams.append(_hashes(table, number))
        unit = " ".join(row[number] for row in table.below if number < len(row))
        columns.append(Column(header, unit, content, flaw))
    blocks = (np.stack(values).T for values in zip(*streams, strict=True))
    lines = np.concatenate([np.empty(0), *table.lines()])
    unnamed = all(names.is_called(column, f"{names.TIME}|{names.INDEX}") for column in columns)
    return Part(table.where, columns, sum(table.lengths), blocks, lines, interchangeable=unnamed)


def of_text(top: bytes, rest: IO[bytes], where: str, scratch: Path | None) -> Part:
    """Read a text table, of which `top` has already been taken from the stream `rest`."""
    blocks = delimited.lines_of(top, iter(lambda: rest.read(TEXT_BYTES), b""))
    opening = delimited.opening_lines(blocks)
    if (layout := find_layout(opening.text, where)) is None:
        raise EprflowError(f"{where}: holds no table of numbers. A time series can be {FORMATS}")
    if len(layout.names) > MOST_COLUMNS:
        raise EprflowError(f"{where}: has over {MOST_COLUMNS:,} columns. Save it with one row for each time")
    shown = [name or f"column {number}" for number, name in enumerate(layout.names, 1)]
    return _of_table(delimited.read_rows(opening, blocks, layout._replace(names=shown), where, scratch), layout.names)


def _of_records(load: variables.Variable, where: str, scratch: Path | None) -> Part:
    fields = list(load().dtype.names or ())
    step = block_rows(len(fields))
    blocks = (pd.DataFrame(np.array(load().ravel()[start : start + step])) for start in range(0, load().size, step))
    return _of_table(tables.of_columns(fields, blocks, where, scratch), fields)


def _of_array(load: variables.Variable, where: str, scratch: Path | None) -> Part:
    return _of_records(load, where, scratch) if load().dtype.names else variables.side_by_side({"": load}, where)


def _of_binary(path: Path, where: str, settings: Data, allowance: Allowance, folder: Path) -> Part:
    with path.open("rb") as file:
        start = file.read(len(variables.MATLAB))
    if start.startswith(NPY):
        return _of_array(variables.mapped(path, where, allowance), where, folder)
    if start.startswith(PARQUET):
        table = tables.of_parquet(path, where, allowance, folder)
        return _of_table(table, ["" if name == str(number) else name for number, name in enumerate(table.names)])
    if start.startswith(NPZ):
        arrays = variables.of_npz(path, where, allowance, folder)
    else:
        arrays = variables.of_matlab(path, where, allowance)
    return variables.side_by_side(arrays, where, re.split(r"[,\s]+", " ".join(settings.channels)))


def is_binary(top: bytes) -> bool:
    """Return whether a file that starts so has one of the binary formats. A text may start with MATLAB or PK too."""
    return top.startswith(BINARY) and b"\0" in top


def of_file(path: Path, settings: Data, allowance: Allowance, scratch: Path | None) -> Iterator[Part]:
    """Yield what one file holds, which must be used before the iterator moves on. An empty file yields nothing."""
    if path.is_dir():
        raise EprflowError(f"{path} is a folder; name its files with a glob. A time series can be {FORMATS}")
    try:
        with unpacked(path, allowance) as (stream, compressed), tempfile.TemporaryDirectory(dir=scratch) as folder:
            if not (top := stream.read(TEXT_BYTES)):
                note(f"{path} is empty")
            elif not is_binary(top):
                yield of_text(top, stream, str(path), scratch)
            elif compressed:  # these formats need to seek
                with (plain := Path(folder, "unpacked")).open("wb") as copy:
                    copy.write(top)
                    shutil.copyfileobj(stream, copy)
                yield _of_binary(plain, str(path), settings, Allowance(allowance.limit), Path(folder))
            else:
                yield _of_binary(path, str(path), settings, allowance, Path(folder))
    except EprflowError:
        raise
    except DAMAGE as error:
        cause = re.sub(r":? *b?['\"][^'\"]*\\.*", "", str(error), flags=re.DOTALL)[:200]  # some errors quote bytes
        raise EprflowError(f"{path} is not readable as a time series: {cause}") from error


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


def _of_dataframe(frame: pd.DataFrame, where: str, scratch: Path | None) -> Part:
    """The index comes after the columns, so that they keep their numbers."""
    labels = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in frame.columns]
    headers = ["" if label == str(number) else label for number, label in enumerate(labels)]
    levels = {name: level for name, level in _index_columns(frame.index) if name not in headers}
    headers += list(levels)
    if not headers or frame.empty:
        raise EprflowError(f"{where}: holds no rows of numbers")

    def block(rows: slice) -> pd.DataFrame:
        columns = [cells.array for _, cells in frame.iloc[rows].items()] + [
            part.array[rows] for part in levels.values()
        ]
        cells = pd.DataFrame(dict(enumerate(columns)))
        return cells.astype({number: "string" for number, dtype in cells.dtypes.items() if dtype.kind == "O"})

    step = block_rows(len(headers))
    blocks = (block(slice(start, start + step)) for start in range(0, len(frame), step))
    shown = [header or f"column {number}" for number, header in enumerate(headers, 1)]
    return _of_table(tables.of_columns(shown, blocks, where, scratch), headers)


def parts(
    settings: Data, source: Limit | np.ndarray | pd.DataFrame, where: str, scratch: Path | None
) -> Iterator[Part]:
    """Yield the tables of the input.

    Parameters
    ----------
    settings
        Its `path` names the files.
    source
        The limit on the files' size, or else the data themselves.
    where
        What messages call the input.
    scratch
        The folder for temporary files.
    """
    if isinstance(source, Limit):
        if not (files := matching_files(settings.path)):
            raise EprflowError(f"no file matches {settings.path}")
        require_within(settings.path, source)
        allowance = Allowance(source)
        for file in files:
            yield from of_file(file, settings, allowance, scratch)
    elif isinstance(source, pd.DataFrame | pd.Series):
        yield _of_dataframe(pd.DataFrame(source), where, scratch)
    else:
        array = source if isinstance(source, np.ma.MaskedArray) else np.asarray(source)
        if array.dtype.kind == "O":
            with contextlib.suppress(TypeError, ValueError):
                array = array.astype(float)
        yield _of_array(variables.in_memory(array), where, scratch)
