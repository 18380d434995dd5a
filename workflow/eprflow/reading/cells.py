"""A table of any length. Its columns wait on disk, and come back a block of rows at a time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.shelf import Shelf

MISSING = ["", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "None", "null", "NULL", "<NA>", "missing"]
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
GROUPED = r"-?[1-9]\d{0,2},\d{3}"  # 1,234 may be a thousand, or just over one
MOSTLY = 0.8  # of a column's cells: where that many have a comma, it is the decimal mark
NUMERIC = set("biuf")  # NumPy's letters for the types that need no parsing

Blocks = Iterator[np.ndarray]


def _floats(cells: np.ndarray | pd.Series) -> np.ndarray:
    return cells.astype(float, copy=False) if isinstance(cells, np.ndarray) else cells.to_numpy(float, na_value=np.nan)


class Table:
    """Columns go by their numbers. Whatever is judged of one is judged of all its blocks."""

    def __init__(self, names: Sequence[str], where: str, blocks: Iterable[pd.DataFrame], scratch: Path | None) -> None:
        """The index of `blocks` is each row's line in the file."""
        self.names, self.where, self.scratch = list(names), where, scratch
        self.above: list[list[str]] = []  # the lines before the header, as cells
        self.below: list[list[str]] = []  # further rows of the header, such as units
        self.lengths: list[int] = []  # of the blocks
        self.kinds: list[set[str]] = [set() for _ in names]  # NumPy's letters for the types of each column's blocks
        self._shelf: Shelf[Any] = Shelf(scratch)
        self._places: list[list[int]] = [[] for _ in names]
        self._line_places: list[int] = []
        for block in blocks:
            self.lengths.append(len(block))
            self._line_places.append(self._shelf.put(block.index))
            for (_, cells), kinds, places in zip(block.items(), self.kinds, self._places, strict=True):
                kinds.add(cells.dtype.kind)
                # A bare array is stored and fetched several times faster than a Series.
                is_plain = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in NUMERIC
                places.append(self._shelf.put(cells.to_numpy() if is_plain else cells))

    def lines(self) -> Iterator[pd.Index]:
        """Yield the line numbers of each block's rows."""
        return self._shelf.each(self._line_places)

    def cells(self, column: int) -> Iterator[pd.Series]:
        """Whole numbers stay so only if all in the column are."""
        for values, lines in zip(self._shelf.each(self._places[column]), self.lines(), strict=True):
            cells = pd.Series(values, lines, copy=False) if isinstance(values, np.ndarray) else values
            yield cells.astype(float) if cells.dtype.kind in "iu" and "f" in self.kinds[column] else cells

    def numbers(self, column: int) -> Blocks:
        """NaN where a cell is empty. A column that holds anything else is refused at once."""
        if self.kinds[column] <= NUMERIC:
            return map(_floats, self._shelf.each(self._places[column]))
        self._require_one_decimal_mark(column)
        return self._shelf.each([self._shelf.put(self._converted(column, text)) for text in self._texts(column)])

    def stacked(self, columns: Sequence[int]) -> Blocks:
        """Numbers on (row, column)."""
        if not columns:
            return (np.empty((length, 0)) for length in self.lengths)
        return (np.stack(parts, -1) for parts in zip(*map(self.numbers, columns), strict=True))

    def _texts(self, column: int) -> Iterator[pd.Series]:
        for cells in self.cells(column):
            text = cells.astype("string").str.strip().str.replace("−", "-")
            yield text.mask(text.isin(MISSING))

    def _converted(self, column: int, text: pd.Series) -> np.ndarray:
        values = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        if (wrong := values.isna() & text.notna()).any():
            raise self._error(column, text[wrong], "which is no number")
        return values.to_numpy(float, na_value=np.nan)

    def _require_one_decimal_mark(self, column: int) -> None:
        first, commas, filled, all_grouped = None, 0, 0, True
        for text in map(pd.Series.dropna, self._texts(column)):
            marked = text[text.str.contains(",", regex=False)]
            first = marked[:1] if first is None and len(marked) else first
            commas, filled = commas + len(marked), filled + len(text)
            all_grouped = all_grouped and bool(marked.str.fullmatch(GROUPED).all())
        if first is None:
            return
        dotted = (text[text.str.contains(".", regex=False)] for text in map(pd.Series.dropna, self._texts(column)))
        if (all_grouped and commas < MOSTLY * filled) or any(own.str.fullmatch(NUMBER.pattern).any() for own in dotted):
            raise self._error(column, first, "whose comma may mark thousands; save numbers without grouping")

    def _error(self, column: int, wrong: pd.Series, why: str) -> EprflowError:
        line, text = wrong.index[0], wrong.iloc[0]
        return EprflowError(f"{self.where}, line {line}: {self.names[column]!r} holds {text[:40]!r}, {why}")
