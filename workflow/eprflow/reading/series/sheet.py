"""The numbers of all input files as one table on disk, and the columns that the settings name in it."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.grids import stretches
from eprflow.reading.stacks import note
from eprflow.reading.tabular.text import is_called, plain_name

MOST_COLUMNS = 2500
KEYWORDS = ("all", "none", "auto")  # a setting may hold one of these in place of columns
# This pattern is for `Column.is_called`.
INDEX = r"|index|idx|row|unnamed0|indexlevel0"
# What a column holds. Dates are stored as seconds since the first, and text as hashes, which can still label trials.
NUMBERS, DATES, TEXT, EMPTY = "numbers", "dates", "text", "nothing"
LINE, RECORDING = -1, -2  # hidden columns: each row's line, and the number of its file or of its trial in a 3-D array


class Column(NamedTuple):
    header: str = ""  # empty where the input has none
    unit: str = ""  # from further rows of the header
    content: str = NUMBERS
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
    blocks: Iterable[np.ndarray]  # each on (row, column)
    lines: np.ndarray  # each row's line in a text file, or its number in an array
    interchangeable: bool  # the columns have no meaningful names, so they may be trials
    line_word: str = "line"  # what messages call one of the `lines`
    trials: int = 1  # of equal length, if the shape of an array says so


class Sheet:
    """Parts with the same columns, one below the other. Each column is a file in the temporary `folder`."""

    same_trial: np.ndarray  # for each row but the last, whether the next belongs to the same trial
    consecutive: np.ndarray  # likewise, whether the next is the following frame; `rows.arrange` sets this and `frames`
    frames: np.ndarray  # of each row, counted from the start of its trial

    def __init__(self, parts: Iterable[Part], settings: Data, where: str, folder: Path) -> None:
        self.settings, self.where, self.folder = settings, where, folder
        self.columns: list[Column] = []
        self.rows, self.interchangeable = 0, True
        self.inferred: dict[str, tuple[Any, str]] = {}  # the value and the reason, under keys such as "data.time"
        self._recordings: list[tuple[str, str]] = []  # the `where` and the `line_word` of each
        for part in parts:
            if len(part.lines):
                self._append(part)
        if not self.rows:
            raise self.error("holds no rows of numbers")
        self.same_trial = np.diff(self.read(RECORDING)) == 0
        headers = [column.header for column in self.columns]
        self.names = [  # in the store and in messages; no two are the same
            f"{header} (column {number})" if header and headers.count(header) > 1 else header or f"column {number}"
            for number, header in enumerate(headers, 1)
        ]

    def _append(self, part: Part) -> None:
        if len(part.columns) > MOST_COLUMNS:
            raise EprflowError(f"{part.where}: has {len(part.columns):,} columns; the limit is {MOST_COLUMNS:,}")
        self.columns = self.columns or list(part.columns)
        expected, given = ([column.header for column in columns] for columns in (self.columns, part.columns))
        if given != expected and (sorted(given) != sorted(expected) or len(set(given)) < len(given)):
            raise EprflowError(
                f"{part.where}: has {_described(given)}, but {self._recordings[0][0]} has {_described(expected)}."
                " Files that are read together need the same columns"
            )
        places = range(len(given)) if given == expected else [expected.index(header) for header in given]
        for place, column in zip(places, part.columns, strict=True):
            self.columns[place] = _merged(self.columns[place], column, part.where)
        for block in part.blocks:
            for place, values in zip(places, block.T, strict=True):
                self._write(place, np.where(np.isinf(values), np.nan, values))
        self._write(LINE, part.lines)
        recordings = len(self._recordings) + np.arange(part.trials)
        self._write(RECORDING, recordings.repeat(len(part.lines) // part.trials))
        self._recordings += [(part.where, part.line_word)] * part.trials
        self.rows += len(part.lines)
        self.interchangeable &= part.interchangeable

    def _write(self, column: int, values: np.ndarray, mode: str = "ab") -> None:
        with (self.folder / f"column{column}").open(mode) as file:
            file.write(np.ascontiguousarray(values, float))

    def read(self, column: int, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return a column's values from row `start` to row `stop`, with NaN where they are missing or infinite."""
        count = min(self.rows, self.rows if stop is None else stop) - start
        return np.fromfile(self.folder / f"column{column}", count=count, offset=start * np.float64().itemsize)

    def read_many(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Return a stretch of several columns, on (column, row)."""
        return np.stack([self.read(column, start, stop) for column in columns])

    def steps(self, column: int) -> np.ndarray:
        """Return a column's changes between consecutive frames."""
        return present(np.diff(self.read(column))[self.consecutive])

    def keep(self, rows: np.ndarray) -> None:
        """Keep only the rows with these numbers, in this order."""
        if np.array_equal(rows, np.arange(self.rows)):
            return
        for column in (LINE, RECORDING, *range(len(self.columns))):
            self._write(column, self.read(column)[rows], "wb")
        self.rows, self.same_trial = len(rows), np.diff(stretches(self.same_trial)[rows]) == 0

    def digest(self) -> str:
        total = hashlib.sha256(repr(self.columns).encode())
        for column in (RECORDING, *range(len(self.columns))):
            total.update(self.read(column).data)
        return total.hexdigest()

    def _place(self, row: int | None) -> str:
        if row is None:
            return self.where
        where, line_word = self._recordings[int(self.read(RECORDING)[row])]
        return f"{where}, {line_word} {self.read(LINE)[row]:.0f}"

    def error(self, message: str, row: int | None = None) -> EprflowError:
        return EprflowError(f"{self._place(row)}: {message}")

    def note(self, message: str, row: int | None = None) -> None:
        note(f"{self._place(row)}: {message}")

    def called(self, pattern: str) -> list[int]:
        return [number for number, column in enumerate(self.columns) if column.is_called(pattern)]

    def infer(self, key: str, columns: list[int], reason: str) -> list[int]:
        """Record why the columns have a role, and the value of `data.<key>` that would state it. Return them."""
        headers = [self.columns[column].header for column in columns]
        are_usable = all(re.search(r"[^\W\d]", name) and name.lower() not in KEYWORDS for name in headers)
        value = headers if are_usable and headers == [self.names[column] for column in columns] else as_ranges(columns)
        self.inferred[f"data.{key}"] = value[0] if key == "time" else value, reason
        return columns

    def _entries(self, key: str) -> Sequence[str]:
        return [self.settings.time or ""] if key == "time" else getattr(self.settings, key)

    def keyword(self, key: str) -> str:
        """Return the keyword that `data.<key>` holds, which is auto if it is unset, and empty if it names columns."""
        words = [entry.strip().lower() for entry in self._entries(key)] if any(self._entries(key)) else ["auto"]
        return words[0] if len(words) == 1 and words[0] in KEYWORDS else ""

    def named(self, key: str) -> list[int]:
        """Return the columns that `data.<key>` names, numbers from 1, or gives as ranges such as 1-39."""
        columns: list[int] = []
        for entry in () if self.keyword(key) else self._entries(key):
            if not (listed := self._listed(entry.strip())):
                raise self.error(
                    f"`data.{key}` names {entry!r}, but the columns are {', '.join(self.names)[:400]}."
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
                    self.note(f"{word} was taken for a column's number, not for the column of that name")
                return list(range(first - 1, last))
        if word in names:
            return [names.index(word)]
        if re.search(r"[)\]].", word) or not plain_name(word):  # `plain_name` would cut a list off at its first unit
            return []
        similar = [number for number, name in enumerate(names) if plain_name(name) == plain_name(word)]
        are_one_matrix = all(re.fullmatch(r".*\[\d+\]", names[number]) for number in similar) and "[" not in word
        if len(similar) > 1 and not are_one_matrix:
            raise self.error(f"{word!r} fits several columns; give the number of the right one")
        return similar


def _described(headers: Sequence[str]) -> str:
    return f"the columns {', '.join(headers)[:200]}" if any(headers) else f"{len(headers)} columns without names"


def _merged(earlier: Column, later: Column, where: str) -> Column:
    """Describe a column that runs through two files."""
    if EMPTY in (earlier.content, later.content):
        return later if earlier.content == EMPTY else earlier
    clash = f"{where}: {later.header or 'a column'} holds {later.content}, unlike in the files before it"
    return earlier._replace(flaw=earlier.flaw or later.flaw or (clash if earlier.content != later.content else ""))


def present(values: np.ndarray) -> np.ndarray:
    return values[~missing] if (missing := np.isnan(values)).any() else values


def is_whole(values: np.ndarray) -> bool:
    """Return whether all values that are not missing are whole numbers."""
    return not (np.abs(values - np.rint(values)) > 0).any()


def as_ranges(columns: Sequence[int]) -> list[str]:
    """Return the columns' numbers, counted from 1, with neighbours joined as in 1-39."""
    firsts = sorted(column + 1 for column in columns if column - 1 not in columns)
    lasts = sorted(column + 1 for column in columns if column + 1 not in columns)
    return [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)]
