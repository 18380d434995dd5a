"""The numbers of all input files as one table on disk, from which any stretch of any column can be read."""

import bisect
import enum
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.text import is_called

CELL_BYTES = 8
MOST_COLUMNS = 2500
INDEX = r"|index|idx|row|unnamed0|indexlevel0"


class Content(enum.Enum):
    NUMBERS = "numbers"
    DATES = "dates"  # stored as seconds since the file's first
    TEXT = "text"  # stored as hashes, which can still label trials
    EMPTY = "nothing"


class Column(NamedTuple):
    header: str = ""  # empty where the input has none
    unit: str = ""  # from further rows of the header
    content: Content = Content.NUMBERS
    flaw: str = ""  # the error to raise if the column is needed as numbers

    def is_called(self, pattern: str) -> bool:
        return is_called(self.header, pattern)


class Part(NamedTuple):
    """What one file or array holds."""

    where: str  # what messages call it
    columns: list[Column]
    rows: int
    blocks: Iterable[np.ndarray]  # each on (row, column)
    lines: np.ndarray | None = None  # each row's line in a text file
    trial_length: int = 0  # the rows in each trial, if the shape of an array says so
    interchangeable: bool = False  # the columns have no names of their own, so they may be trials


class Sheet:
    """Parts that follow one another in a temporary file. Within a part, each column lies in one piece."""

    def __init__(self, file: IO[bytes], where: str) -> None:
        self.file, self.where = file, where
        self.columns: list[Column] = []
        self.rows = 0
        self.interchangeable = True
        self.recording = np.empty(0, np.int32)  # for each row, the number of its file or of its trial in a 3-D array
        self._sources: list[str] = []  # what messages call each recording
        self._lengths: list[int] = []
        self._unit = "row"  # what `lines` counts
        self._bounds = [0]  # the rows at which parts start and end

    @property
    def names(self) -> list[str]:
        """What the store and messages call the columns. No two are the same."""
        headers = [column.header for column in self.columns]
        return [
            f"{header} (column {number})" if header and headers.count(header) > 1 else header or f"column {number}"
            for number, header in enumerate(headers, 1)
        ]

    def fill(self, parts: Iterable[Part]) -> None:
        """Copy the parts, which must have the same columns."""
        for part in parts:
            if part.rows:
                self._append(part)
        if not self.rows:
            raise EprflowError(f"{self.where}: holds no rows of numbers")
        self.recording = np.repeat(np.arange(len(self._lengths), dtype=np.int32), self._lengths)

    def _append(self, part: Part) -> None:
        places, row = self._places(part), self.rows
        self._bounds.append(row + part.rows)
        self._write(len(self.columns), row, np.arange(1, part.rows + 1) if part.lines is None else part.lines)
        for block in part.blocks:
            for place, values in zip(places, block.T, strict=True):
                self._write(place, row, values)
            row += len(block)
        self._unit = "row" if part.lines is None else "line"
        trials = part.rows // part.trial_length if part.trial_length else 1
        self._sources += [part.where] * trials
        self._lengths += [part.rows // trials] * trials
        self.rows, self.interchangeable = row, self.interchangeable and part.interchangeable

    def _places(self, part: Part) -> list[int]:
        """Return where each of the part's columns belongs, and take over what the part shows about them."""
        if len(part.columns) > MOST_COLUMNS:
            raise EprflowError(f"{part.where}: has {len(part.columns):,} columns; the limit is {MOST_COLUMNS:,}")
        self.columns = self.columns or list(part.columns)
        expected, given = ([column.header for column in columns] for columns in (self.columns, part.columns))
        if given != expected and (sorted(given) != sorted(expected) or len(set(given)) < len(given)):
            raise EprflowError(
                f"{part.where}: has {_described(given)}, but {self._sources[0]} has {_described(expected)}."
                " Files that are read together need the same columns"
            )
        places = list(range(len(given))) if given == expected else [expected.index(header) for header in given]
        for place, column in zip(places, part.columns, strict=True):
            self.columns[place] = _merged(self.columns[place], column, part.where)
        return places

    def _pieces(self, column: int, start: int, values: np.ndarray) -> Iterator[memoryview]:
        """Cut `values`, which start at row `start`, where the parts end, and move to each piece's place in the file."""
        part, row, stop = bisect.bisect_right(self._bounds, start) - 1, start, start + len(values)
        while row < stop:
            first, end = self._bounds[part : part + 2]
            self.file.seek(CELL_BYTES * (first * (len(self.columns) + 1) + column * (end - first) + row - first))
            yield values[row - start : end - start].data
            part, row = part + 1, end

    def _write(self, column: int, start: int, values: np.ndarray) -> None:
        for piece in self._pieces(column, start, np.where(np.isinf(values), np.nan, values.astype(float, copy=False))):
            self.file.write(piece)

    def read(self, column: int, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return a column's values from row `start` to row `stop`, with NaN where they are missing or infinite."""
        values = np.empty(min(self.rows, self.rows if stop is None else stop) - start)
        for piece in self._pieces(column, start, values):
            self.file.readinto(piece)  # type: ignore[attr-defined]
        return values

    def read_many(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Return a stretch of several columns, on (column, row)."""
        return np.stack([self.read(column, start, stop) for column in columns])

    def lines(self) -> np.ndarray:
        """Return each row's line in its text file, or else its number in its array."""
        return self.read(len(self.columns))

    def locate(self, row: int) -> str:
        """Say where a row came from, for a message."""
        return f"{self._sources[self.recording[row]]}, {self._unit} {self.lines()[row]:.0f}"

    def keep(self, rows: np.ndarray) -> None:
        """Keep only the rows with these numbers, in this order."""
        if np.array_equal(rows, np.arange(self.rows)):
            return
        for column in range(len(self.columns) + 1):
            self._write(column, 0, self.read(column)[rows])
        self.rows, self.recording = len(rows), self.recording[rows]

    def digest(self) -> str:
        """Return a digest of the names and the values."""
        total = hashlib.sha256(repr((self.columns, self._lengths)).encode())
        for column in range(len(self.columns)):
            total.update(self.read(column).data)
        return total.hexdigest()


def _described(headers: Sequence[str]) -> str:
    return f"the columns {', '.join(headers)[:200]}" if any(headers) else f"{len(headers)} columns without names"


def _merged(earlier: Column, later: Column, where: str) -> Column:
    """Describe a column that runs through two files."""
    if Content.EMPTY in (earlier.content, later.content):
        return later if earlier.content is Content.EMPTY else earlier
    if earlier.content is not later.content:
        clash = f"{where}: {later.header or 'a column'} holds {later.content.value}, unlike in the files before it"
        return earlier._replace(flaw=earlier.flaw or later.flaw or clash)
    return earlier._replace(flaw=earlier.flaw or later.flaw)
