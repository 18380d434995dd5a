"""The cells of a table of any length, from text, Parquet or an array of records. Tracks and series both use it."""

import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from eprflow.errors import EprflowError
from eprflow.reading import clocks, files
from eprflow.reading.files import DiskList, InputFile
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular import text
from eprflow.reading.tabular.text import BLANKS, MISSING, Layout

PARQUET = b"PAR1"
PARQUET_BUFFER = 2**16  # bytes of each column
LONGEST_BLOCK = 2**16  # rows; longer blocks of a narrow table take more memory, and are no faster
NUMERIC = set("biuf")  # NumPy's letters for the types that need no parsing
AMBIGUOUS_COMMA = r"-?[1-9]\d{0,2},\d{3}"  # 1,234 may be a thousand, or just over one
MOSTLY = 0.8  # if this share of a column's cells has a comma, the comma is the decimal mark
LARGEST_EXACT = 2**53  # among the whole numbers that a float holds
ISO_DATE, TIME_OF_DAY = r"\d{4}[-/]\d\d[-/]\d\d([T ]\d.*)?", r"(\d+ days? )?\d+:\d\d:\d\d([.,]\d+)?"
# Arrow reads quotes, comments, units and hexadecimal numbers otherwise than the rest of this module does.
NOT_FOR_ARROW = ('"', "#", "%", "(", "[", "\0")
HEXADECIMAL = re.compile("0[xX]")
# pandas must round as Arrow does, or one time could read as two in neighbouring blocks. From 3.1 on it always does.
PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
EXACT_FLOATS = {"float_precision": "round_trip"} if PANDAS_VERSION < (3, 1) else {}

Blocks = Iterator[np.ndarray]  # one array for each block of rows


class NoRows(EprflowError):
    """A table is empty, as that of a frame without particles is."""


def stripped(cells: pd.Series) -> pd.Series:
    """Return the cells as text without surrounding blanks, and with NA where a cell marks a missing value."""
    words = cells.astype("string").str.strip()
    return words.mask(words.isin(MISSING))


def as_iso(cells: pd.Series) -> pd.Series:
    """Spell dates such as 31.12.2024, and minutes and seconds such as 01:02.5, as ISO 8601 does."""
    words = stripped(cells).str.replace(",", ".").str.replace(r"^(\d\d)\.(\d\d)\.(\d{4})\b", r"\3-\2-\1", regex=True)
    return words.str.replace(r"^(\d\d?:\d\d\.\d+)$", r"00:\1", regex=True)


class Table:
    """Columns that wait on disk, and come back a block of rows at a time. A column is addressed by its number."""

    def __init__(self, names: Sequence[str], where: str, blocks: Iterable[pd.DataFrame], scratch: Path | None) -> None:
        """The index of each block holds its rows' line numbers."""
        self.names, self.where, self.scratch = list(names), where, scratch
        self.layout = Layout("", self.names, 0)
        self.metadata = Metadata()
        self.lengths: list[int] = []  # of the blocks
        self.dtypes: list[set[str]] = [set() for _ in names]  # NumPy's letters for the types of each column's blocks
        self._disk: DiskList[Any] = DiskList(scratch)  # each block's columns, followed by its line numbers
        for block in blocks:
            self.lengths.append(len(block))
            for (_, cells), dtypes in zip(block.items(), self.dtypes, strict=True):
                dtypes.add(cells.dtype.kind)
                is_plain = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in NUMERIC
                self._disk.append(cells.to_numpy() if is_plain else cells)  # an array is several times faster
            self._disk.append(block.index)

    def _stored(self, column: int) -> Iterator[Any]:
        for block, length in enumerate(self.lengths):
            yield self._disk[block * (len(self.names) + 1) + column][:length]

    def drop_last_row(self) -> None:
        self.lengths[-1] -= 1
        if not self.lengths[-1]:
            self.lengths.pop()

    def lines(self) -> Iterator[pd.Index]:
        """Yield the line numbers of each block's rows."""
        return self._stored(len(self.names))

    def units(self, column: int) -> str:
        """Return what further rows of the header say about a column."""
        return " ".join(row[column] for row in self.layout.below if column < len(row))

    def unit(self, column: int) -> str:
        """Return the unit in a column's name, or in the last row of its header."""
        below = [row[column] for row in self.layout.below if column < len(row) and text.UNIT.fullmatch(row[column])]
        return text.unit_in(self.names[column]) or "".join(below[-1:]).strip("()[]-=")

    def cells(self, column: int) -> Iterator[pd.Series]:
        """Yield a column as it was parsed. Its whole numbers become floats if any block holds floats."""
        for values, lines in zip(self._stored(column), self.lines(), strict=True):
            cells = pd.Series(values, lines, copy=False) if isinstance(values, np.ndarray) else values
            yield cells.astype(float) if cells.dtype.kind in "iu" and "f" in self.dtypes[column] else cells

    def numbers(self, column: int) -> Blocks:
        """Return a column as floats, with NaN for empty cells. A cell that is no number is refused at once."""
        if self.dtypes[column] <= NUMERIC:
            return map(_floats, self._stored(column))
        self._require_one_decimal_mark(column)
        first = len(self._disk)
        for words in self._words(column):
            values = pd.to_numeric(words.str.replace(",", "."), errors="coerce")
            if (wrong := values.isna() & words.notna()).any():
                raise self._error(column, words[wrong], "which is no number")
            self._disk.append(_floats(values))
        return map(self._disk.__getitem__, range(first, len(self._disk)))

    def finite(self, column: int) -> Blocks:
        """Return a column's numbers, with NaN for the infinities by which some trackers mark a lost point."""
        return (np.where(np.isinf(block), np.nan, block) for block in self.numbers(column))

    def seconds(self, column: int, since_midnight: bool = False) -> Blocks:
        """Convert dates or durations to the seconds since the first, or since the start of its day."""
        start = None
        for times in self.cells(column):
            if times.dtype.kind not in "mM":
                words = as_iso(times)
                if words.str.fullmatch(TIME_OF_DAY).any():
                    times = pd.to_timedelta(words, errors="coerce")
                else:
                    times = pd.to_datetime(words, format="ISO8601", utc=True, errors="coerce")
                if len(wrong := words[times.isna()].dropna()):
                    raise EprflowError(
                        f"{self.where}, line {wrong.index[0]}: {wrong.iloc[0][:40]!r} is no date or time"
                    )
            if start is None and times.notna().any():
                start = times.dropna().iloc[0]
                start = start.floor("D") if since_midnight else start
            yield (
                np.full(len(times), np.nan) if start is None else np.asarray((times - start) / pd.Timedelta(seconds=1))
            )

    def stacked(self, columns: Sequence[int]) -> Blocks:
        """Return several columns as floats on (row, column)."""
        return (np.stack(parts, -1) for parts in zip(*map(self.numbers, columns), strict=True))

    def _words(self, column: int) -> Iterator[pd.Series]:
        return (stripped(cells.astype("string").str.replace("−", "-")) for cells in self.cells(column))

    def _require_one_decimal_mark(self, column: int) -> None:
        first, commas, filled, all_ambiguous = None, 0, 0, True
        for words in map(pd.Series.dropna, self._words(column)):
            with_comma = words[words.str.contains(",", regex=False)]
            first = with_comma[:1] if first is None and len(with_comma) else first
            commas, filled = commas + len(with_comma), filled + len(words)
            all_ambiguous = all_ambiguous and bool(with_comma.str.fullmatch(AMBIGUOUS_COMMA).all())
        if first is None:
            return
        dotted = (words[words.str.contains(".", regex=False)] for words in map(pd.Series.dropna, self._words(column)))
        has_points = any(words.str.fullmatch(text.GROUPED_NUMBER.pattern).any() for words in dotted)
        if has_points or (all_ambiguous and commas < MOSTLY * filled):
            raise self._error(column, first, "whose comma may mark thousands; save numbers without grouping")

    def _error(self, column: int, wrong: pd.Series, why: str) -> EprflowError:
        name = self.names[column] or f"column {column + 1}"
        return EprflowError(f"{self.where}, line {wrong.index[0]}: {name!r} holds {wrong.iloc[0][:40]!r}, {why}")


def _floats(cells: np.ndarray | pd.Series) -> np.ndarray:
    return cells.astype(float, copy=False) if isinstance(cells, np.ndarray) else cells.to_numpy(float, na_value=np.nan)


def rows_in_a_block(n_columns: int) -> int:
    return min(max(files.BLOCK_BYTES // (8 * max(n_columns, 1)), 1), LONGEST_BLOCK)


def from_blocks(names: Sequence[str], blocks: Iterable[pd.DataFrame], where: str, scratch: Path | None) -> Table:
    """Return a table whose rows are numbered from 1."""

    def numbered() -> Iterator[pd.DataFrame]:
        first = 1
        for block in blocks:
            yield block.set_axis(range(first, first + len(block)))
            first += len(block)

    return Table(names, where, numbered(), scratch)


def from_records(load: Callable[[], np.ndarray], where: str, scratch: Path | None) -> Table:
    """Return the table of an array with named fields, which is loaded anew for each block."""
    names = load().dtype.names or ()
    step = rows_in_a_block(len(names))
    blocks = (pd.DataFrame(np.array(load().ravel()[first : first + step])) for first in range(0, load().size, step))
    return from_blocks(names, blocks, where, scratch)


def from_parquet(file: InputFile) -> Table:
    from pyarrow import parquet  # slow to import

    with parquet.ParquetFile(file.seekable, buffer_size=PARQUET_BUFFER, pre_buffer=False) as source:
        n_rows, n_columns = source.metadata.num_rows, source.metadata.num_columns
        file.allowance.spend(8 * n_rows * n_columns, f"{file.name}: the table declares")
        batches = source.iter_batches(rows_in_a_block(n_columns), use_threads=False)
        # Without pandas' metadata, an index such as trackpy's `frame` is a column like any other.
        blocks = (batch.to_pandas(ignore_metadata=True) for batch in batches)
        table = from_blocks(source.schema_arrow.names, blocks, file.name, file.scratch)
    pa.default_memory_pool().release_unused()  # or else Arrow keeps tens of megabytes
    return table


class _Lines(NamedTuple):
    first: int  # the number of the first line in the file
    lines: list[str]
    is_last: bool = False  # no newline follows the last line


def _line_blocks(pieces: Iterable[bytes], start: bytes) -> Iterator[_Lines]:
    number, begun = 1, list[bytes]()
    for piece in files.plain_text(pieces, start):
        whole, newline, rest = piece.rpartition(b"\n")
        if newline:
            yield (block := _Lines(number, files.as_text(b"".join([*begun, whole])).split("\n")))
            number, begun = number + len(block.lines), []
        begun.append(rest)
    yield _Lines(number, [files.as_text(b"".join(begun)).rstrip("\x1a")], is_last=True)


def _opening(blocks: Iterator[_Lines]) -> _Lines:
    """Join enough blocks to hold the header. The result has no lines if the file is not text."""
    lines: list[str] = []
    for block in blocks:
        if len(lines := lines + block.lines) > text.LONGEST_TITLE + text.MOST_HEADERS:
            break
    return _Lines(1, [] if "\0" in "\n".join(lines[: text.LONGEST_TITLE])[:4096] else lines, block.is_last)


def top_lines(file: InputFile) -> list[str]:
    """Return the lines of the file's first megabyte, or no lines if the file is not text."""
    blocks = _line_blocks([file.top], file.start)
    opening = _opening(blocks).lines
    return opening and [*opening, *(line for block in blocks for line in block.lines)]


def from_text(
    pieces: Iterable[bytes], start: bytes, find_layout: Callable[[list[str]], Layout], where: str, scratch: Path | None
) -> Table:
    """Parse the `pieces` of a text file whose first bytes are `start`. `find_layout` is given its first lines."""
    blocks = _line_blocks(pieces, start)
    opening = _opening(blocks)
    layout = find_layout(opening.lines)
    body = _Lines(layout.first_row + 1, opening.lines[layout.first_row :], opening.is_last)
    kept: DiskList[_Rows] = DiskList(scratch)

    def first_reading() -> Iterator[pd.DataFrame]:
        for block in _without_summaries(itertools.chain([body], blocks), layout.separator, where):
            rows = _plain_rows(block, layout.separator)
            cells = _parsed_by_arrow(rows, layout, where) if rows else None
            if cells is None and (rows := _checked_rows(block, layout, where)):
                cells = _parsed_by_pandas(rows, layout, where)
            if rows:
                kept.append(rows)
                yield cells

    table = Table(layout.names, where, first_reading(), scratch)
    if not table.lengths:
        raise NoRows(f"{where}: the table has no rows")
    # A column that holds any text is text throughout, or the id 007 would become 7 in a block without letters.
    if mixed := [column for column, dtypes in enumerate(table.dtypes) if len(dtypes) > 1 and not dtypes <= set("iuf")]:
        table = Table(layout.names, where, (_parsed_by_pandas(rows, layout, where, mixed) for rows in kept), scratch)
    table.layout, table.metadata = layout, _stated_above(table, opening.lines[: layout.first_row])
    return table


def _without_summaries(blocks: Iterator[_Lines], separator: str, where: str) -> Iterator[_Lines]:
    """Drop rows such as Total or Mean at the end of a table."""
    block = next(blocks)
    for following in blocks:
        if following.is_last:  # it has only what follows the last newline
            block = _Lines(block.first, block.lines + following.lines, is_last=True)
        else:
            yield block
            block = following
    if places := text.summary_lines(block.lines, separator):
        note(f"{where}: the totals or statistics from line {block.first + places[0]} on were dropped")
    yield block._replace(lines=block.lines[: min(places)], is_last=False) if places else block


def _stated_above(table: Table, lines: list[str]) -> Metadata:
    """Return what the lines above a table state of the time for each count in its column of frames or steps."""
    counters = [column for column, name in enumerate(table.names) if text.is_called(name, text.FRAME)]
    spacing, counts_timesteps = 1.0, False
    if counters and table.dtypes[counters[0]] <= NUMERIC:
        steps = np.diff(np.unique(next(table.finite(counters[0]))))
        spacing = float(steps[steps > 0].min()) if (steps > 0).any() else 1.0
        counts_timesteps = text.is_called(table.names[counters[0]], "(time)?step|iter(ation)?")
    stated = clocks.stated_above(lines, spacing if counts_timesteps else 1.0)
    stride = clocks.stride_above(lines)
    if not stated.frame_interval or stride == 1 or spacing > 1:
        return stated
    if not any(text.is_called(name, text.TIME) for name in table.names):
        note(
            f"{table.where}: the comments state steps of {stated.frame_interval:.6g} and a stride of {stride}, so the"
            f" frames were taken to be {stride} steps apart. If they are not, state `data.dt`"
        )
    return stated._replace(frame_interval=stride * stated.frame_interval)


class _Rows(NamedTuple):
    content: bytes
    line_numbers: pd.Index


def _checked_rows(block: _Lines, layout: Layout, where: str) -> _Rows | None:
    """Drop comments and empty rows. Refuse a row with a wrong number of cells, whose values may be misplaced."""
    separator, width = layout.separator, len(layout.names)
    rows = {number: line for number, line in enumerate(block.lines, block.first) if line.strip(f"{separator} \t")}
    rows = {number: line for number, line in rows.items() if line[0] != "#" or line.startswith("#N/A")}
    for number, line in list(rows.items()):
        if separator != BLANKS and '"' not in line and line.count(separator) == width - 1:
            continue
        cells = text.split_line(line.replace("#N/A", "NA"), separator)
        if len(cells) < width and block.is_last and number == block.first + len(block.lines) - 1:
            note(f"{where}, line {number}: the last row is cut off, and was dropped")
            del rows[number]
        elif any(cells[width:]) or (len(cells) < width and separator == BLANKS):
            raise EprflowError(f"{where}, line {number}: has {len(cells)} cells under {width} names")
    return _Rows("\n".join(rows.values()).encode(), pd.Index(list(rows))) if rows else None


def _parsed_by_pandas(
    rows: _Rows, layout: Layout, where: str, as_text: Sequence[int] = (), columns: Sequence[int] = ()
) -> pd.DataFrame:
    """Parse these `columns`, or else all columns."""
    numbers = [str(column) for column in range(len(layout.names))]
    cells = pd.read_csv(
        io.BytesIO(f"{layout.separator.join(numbers)}\n".encode() + rows.content),
        sep=r"\s+" if layout.separator == BLANKS else layout.separator,
        usecols=columns or range(len(numbers)),
        dtype=dict.fromkeys(map(str, as_text), str),
        index_col=False,
        na_values=MISSING,
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
        **EXACT_FLOATS,
    )
    if len(cells) != len(rows.line_numbers):
        raise EprflowError(f"{where}: a quotation mark is left open, or a cell holds a line break")
    return cells.set_axis(rows.line_numbers)


def _plain_rows(block: _Lines, separator: str) -> _Rows | None:
    """Return the rows if Arrow would read them as pandas does."""
    rows, padding = block.lines, f"{separator} \t"
    numbers: pd.Index = pd.RangeIndex(block.first, block.first + len(rows))
    if not all(filled := [bool(row.strip(padding)) for row in rows]):
        rows, numbers = list(itertools.compress(rows, filled)), numbers[filled]
    content = "\n".join(rows)
    if not content or not content.isascii() or any(mark in content for mark in NOT_FOR_ARROW):
        return None
    if ("x" in content or "X" in content) and HEXADECIMAL.search(content):
        return None
    if separator == BLANKS:  # to Arrow, two blanks in a row would enclose an empty cell
        content = "\n".join([" ".join(row.split()) for row in rows])
    return _Rows(content.encode(), numbers)


def _parsed_by_arrow(rows: _Rows, layout: Layout, where: str) -> pd.DataFrame | None:
    """Parse ordinary numbers with Arrow, and other columns with pandas. Return None if the rows differ in length.

    With pandas alone, the whole import of a table of 900,000 rows takes 1.4 times as long.
    """
    names = [str(column) for column in range(len(layout.names))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(rows.content),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(rows.content) + 1),
            arrow_csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(null_values=MISSING),
        )
    except pa.ArrowInvalid:
        return None
    columns = {name: _ordinary_numbers(table[name]) for name in names}
    if others := [int(name) for name, values in columns.items() if values is None]:
        columns |= dict(_parsed_by_pandas(rows, layout, where, columns=others).items())
    return pd.DataFrame(columns, index=rows.line_numbers, copy=False)


def _ordinary_numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """Return the column, with NaN for missing cells, if pandas would read the same values from it."""
    if column.type not in (pa.int64(), pa.float64()):
        return None
    values = column.to_numpy()
    return values if np.count_nonzero(np.abs(values) < LARGEST_EXACT) + column.null_count == len(values) else None
