"""The table of one frame of a LAMMPS dump. A large, regular one is parsed by compiled code, and any other by NumPy."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.lines import CutOff, Lines, split


class AtomLines:
    def __init__(self, lines: Lines, count: int, width: int, where: str, large: bool) -> None:
        """Takes `count` rows from `lines`. `large` says that it pays to load the compiled parser."""
        self.count, self.width, self.where = count, width, where
        self.text, self.parsed = lines.take(count), None
        if large:
            from eprflow.reading import decimals

            self.parsed = decimals.parse(self.text, count, width)
        if self.parsed is None:
            self.rows += itertools.islice((line for line in lines if not line.isspace()), count - len(self.rows))
            self._require_whole()

    @functools.cached_property
    def rows(self) -> list[str]:
        return [line for line in split(self.text) if not line.isspace()]

    @property
    def unfinished(self) -> bool:
        """Whether the last row lacks its newline."""
        return self.parsed is None and bool(self.rows) and not self.rows[-1].endswith("\n")

    def _require_whole(self) -> None:
        if any("ITEM:" in row for row in self.rows):
            raise EprflowError(f"{self.where}: has fewer atom lines than the {self.count} that its header states")
        if len(self.rows) < self.count or (self.unfinished and len(self.rows[-1].split()) < self.width):
            raise CutOff

    def _loaded(self, columns: Sequence[int], dtype: type) -> np.ndarray:
        if not self.rows:
            return np.empty((0, len(columns)), dtype)
        try:
            if len(self.rows[0].split()) != self.width:
                raise ValueError(f"{len(self.rows[0].split())} values under {self.width} column names")
            return np.loadtxt(self.rows, dtype, usecols=columns, ndmin=2, comments=None)
        except ValueError as error:
            if self.unfinished:
                raise CutOff from None
            raise EprflowError(f"{self.where}: the atom lines are malformed ({error})") from None

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """On (row, column)."""
        if self.parsed is not None and not np.isnan(chosen := self.parsed[list(columns)]).any():
            return chosen.T
        return self._loaded(columns, float)

    def words(self, column: int) -> np.ndarray:
        """Rows that have the same number are taken to write it in the same way."""
        if self.parsed is None or np.isnan(self.parsed[column]).any():
            return self._loaded([column], str)[:, 0]
        _, first, kinds = np.unique(self.parsed[column], return_index=True, return_inverse=True)
        lines = self.text.split(b"\n", first.max() + 1)
        return np.array([lines[row].split()[column].decode() for row in first])[kinds]
