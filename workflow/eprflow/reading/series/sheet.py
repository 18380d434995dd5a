"""The numbers of all input files as one table on disk, and the columns that the settings name in it."""

import bisect
import enum
import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.frame import note
from eprflow.reading.text import is_called, plain_name

CELL_BYTES = 8
MOST_COLUMNS = 2500
KEYWORDS = ("all", "none", "auto")  # a setting may hold one of these in place of columns
# These patterns are for `Column.is_called`.
INDEX = r"|index|idx|row|unnamed0|indexlevel0"
TRIAL = r"(trial|run|replica|replicate|rep|repeat|repetition|reali[sz]ation|session|sweep|episode|experiment|segment"
TRIAL += r"|recording|movie|seed)s?(n|no|nr|num|number|id|idx|index|name|label)?"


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
        """Return whether the whole name, in lower case and without punctuation or unit, matches the pattern."""
        return is_called(self.header, pattern)

    def mentions(self, pattern: str) -> bool:
        """Return whether the words of the name, without its unit, hold the pattern."""
        return bool(re.search(pattern, " ".join(re.findall(r"\w+", _words(re.sub(r"[(\[].*", "", self.header))))))

    def has_unit(self, pattern: str) -> bool:
        """Return whether the name or a row of units holds the pattern."""
        return bool(re.search(pattern, _words(f"{self.header} {self.unit}")))


def _words(name: str) -> str:
    """Set apart the words and numbers of a name such as headAngle_2."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[^\W\d])(?=\d)|_", " ", name).lower()


class Part(NamedTuple):
    """The rows of one file or array."""

    where: str  # its name in messages
    columns: list[Column]
    rows: int
    blocks: Iterable[np.ndarray]  # each on (row, column)
    lines: np.ndarray | None = None  # each row's line in a text file
    trial_length: int = 0  # the rows in each trial, if the shape of an array says so
    interchangeable: bool = False  # the columns have no meaningful names, so they may be trials


class Sheet:
    """A table in a temporary file. Its parts follow one another, and within a part each column lies in one piece."""

    def __init__(self, file: IO[bytes], where: str) -> None:
        self.file, self.where = file, where
        self.columns: list[Column] = []
        self.rows = 0
        self.interchangeable = True
        self.recording = np.empty(0, np.int32)  # for each row, the number of its file or of its trial in a 3-D array
        self._sources: list[str] = []  # each recording's name in messages
        self._lengths: list[int] = []
        self._unit = "row"  # what `lines` counts
        self._bounds = [0]  # the rows at which parts start and end

    @property
    def names(self) -> list[str]:
        """The columns' names in the store and in messages. No two are the same."""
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
        """Return the sheet's column for each of the part's columns, and update the columns' descriptions."""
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

    def named_columns(self, setting: Sequence[str], key: str) -> list[int]:
        """Return the columns that `data.<key>` names, numbers from 1, or gives as ranges such as 1-39."""
        if not is_stated(setting) or says(setting, "all") or says(setting, "none"):
            return []
        columns: list[int] = []
        for entry in setting:
            if not (listed := self._listed(entry.strip())):
                raise EprflowError(
                    f"{self.where}: `data.{key}` names {entry!r}, but the columns are {', '.join(self.names)[:400]}."
                    f" Give their names, or their numbers from 1 to {len(self.columns)}"
                )
            columns += listed
        return list(dict.fromkeys(columns))

    def _listed(self, entry: str) -> list[int]:
        """Return the columns of a list with commas or blanks, or no columns if any of its names is unknown."""
        if entry in self.names:
            return self._matches(entry)
        if "," in entry:
            groups = [self._listed(part.strip()) for part in entry.split(",") if part.strip()]
        else:
            groups = [self._matches(word) for word in entry.split()]
        return [column for group in groups for column in group] if all(groups) else self._matches(entry)

    def _matches(self, word: str) -> list[int]:
        """Return the columns that one name, number or range stands for. Numbers come before names."""
        names = self.names
        if numbers := re.fullmatch(r"([0-9]+)(?:\s*[-–]\s*([0-9]+))?", word):
            first, last = int(numbers[1]), int(numbers[2] or numbers[1])
            if 1 <= first <= last <= len(names):
                if word in names and names.index(word) != first - 1:
                    note(f"{self.where}: {word} was taken for a column's number, not for the column of that name")
                return list(range(first - 1, last))
        if word in names:
            return [names.index(word)]
        if re.search(r"[)\]].", word) or not plain_name(word):  # `plain_name` would cut a list off at its first unit
            return []
        similar = [number for number, name in enumerate(names) if plain_name(name) == plain_name(word)]
        are_one_matrix = all(re.fullmatch(r".*\[\d+\]", names[number]) for number in similar) and "[" not in word
        if len(similar) > 1 and not are_one_matrix:
            raise EprflowError(f"{self.where}: {word!r} fits several columns; give the number of the right one")
        return similar

    def as_setting(self, columns: Sequence[int]) -> list[str]:
        """Return the entries of a setting that names these columns: their names if all have one, or else ranges."""
        names, headers = self.names, [self.columns[column].header for column in columns]
        are_usable = all(re.search(r"[^\W\d]", name) and name.lower() not in KEYWORDS for name in headers)
        return headers if are_usable and headers == [names[column] for column in columns] else as_ranges(columns)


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


def says(setting: Sequence[str], keyword: str) -> bool:
    """Return whether a setting is just this keyword."""
    return [entry.strip().lower() for entry in setting] == [keyword]


def is_stated(setting: Sequence[str]) -> bool:
    """Return whether a setting rules out inference."""
    return any(setting) and not says(setting, "auto")


def as_ranges(columns: Sequence[int]) -> list[str]:
    """Return the columns' numbers, counted from 1, with neighbours joined as in 1-39."""
    firsts = sorted(column + 1 for column in columns if column - 1 not in columns)
    lasts = sorted(column + 1 for column in columns if column + 1 not in columns)
    return [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)]
