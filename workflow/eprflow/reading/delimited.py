"""Text tables as people save them: any usual encoding, separator and decimal mark, under any titles and units."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.frame import note

BLANKS = " "  # as a separator, any run of white space
SEPARATORS = ("\t", ";", ",", "|", BLANKS)
LONGEST_TITLE = 200  # lines above the header
MOST_HEADERS = 4  # rows of names or units under the header
MISSING = ["", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "None", "null", "NULL", "<NA>", "missing"]
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
GROUPED = r"-?[1-9]\d{0,2},\d{3}"  # 1,234 may be a thousand, or just over one


class Table(NamedTuple):
    """`cells` has a column for each of `names`, by its number. Its index is each row's line in the file."""

    names: list[str]
    cells: pd.DataFrame
    above: list[list[str]]  # the lines before the header, as cells
    below: list[list[str]]  # further rows of the header, such as units
    where: str

    def numbers(self, column: int) -> np.ndarray:
        """NaN where a cell is empty."""
        cells = self.cells[column]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float, na_value=np.nan)
        text = cells.astype("string").str.strip().str.replace("−", "-")
        text = text.mask(text.isin(MISSING))
        self._require_one_decimal_mark(column, text.dropna())
        values = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        if (wrong := values.isna() & text.notna()).any():
            raise self._error(column, text, wrong, "which is no number")
        return values.to_numpy(float, na_value=np.nan)

    def _require_one_decimal_mark(self, column: int, text: pd.Series) -> None:
        commas = text.str.contains(",", regex=False)
        if not commas.any():
            return
        grouping = text[commas].str.fullmatch(GROUPED).all() and commas.mean() < 0.8
        if grouping or (text.str.contains(".", regex=False) & text.str.fullmatch(NUMBER.pattern)).any():
            raise self._error(column, text, commas, "whose comma may mark thousands; save numbers without grouping")

    def _error(self, column: int, text: pd.Series, wrong: pd.Series, why: str) -> EprflowError:
        line = wrong.idxmax()
        return EprflowError(f"{self.where}, line {line}: {self.names[column]!r} holds {text[line][:40]!r}, {why}")


def lines_of(content: bytes) -> list[str]:
    """None of what is no text. Old code pages differ only in letters, which no number needs."""
    encoding = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8-sig", "replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return [] if "\0" in text[:4096] else re.split("\r\n|\r|\n", text.rstrip("\x1a"))


def _cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% ")[: csv.field_size_limit() // 2]
    if separator == BLANKS:  # a unit stays with its name
        line = re.sub(r"\s+(?=[(\[])", "", line.strip()).replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _holds_numbers(cells: Sequence[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def header(lines: Sequence[str], is_header: Callable[[list[str]], bool]) -> tuple[int, str] | None:
    """Its place, and the separator. Of a title that names the columns and the header below it, the latter."""
    found = None
    for number, line in enumerate(lines[:LONGEST_TITLE]):
        split = {separator: _cells(line, separator) for separator in SEPARATORS}
        if found and _holds_numbers(split[found[1]]):
            break
        separator = next((separator for separator, cells in split.items() if is_header(cells)), None)
        # Rows of the same width below a header only say it again, as TrackMate's do.
        if separator and not (found and len(split[separator]) == len(_cells(lines[found[0]], found[1]))):
            found = number, separator
    return found


def _rows(lines: list[str], first: int, separator: str, width: int, where: str) -> dict[int, str]:
    """By line number. A row with too few or too many cells may have its values under the wrong names."""
    rows = {number: line for number, line in enumerate(lines[first:], first + 1) if line.strip(f"{separator} \t")}
    rows = {number: line for number, line in rows.items() if line[0] != "#" or line.startswith("#N/A")}
    for number, line in list(rows.items()):
        if separator != BLANKS and '"' not in line and line.count(separator) == width - 1:
            continue
        cells = _cells(line.replace("#N/A", "NA"), separator)
        if len(cells) < width and number == len(lines):
            note(f"{where}, line {number}: the last row is cut off, and was dropped")
            del rows[number]
        elif any(cells[width:]) or (len(cells) < width and separator == BLANKS):
            raise EprflowError(f"{where}, line {number}: has {len(cells)} cells under {width} names")
    return rows


def parse(lines: list[str], is_header: Callable[[list[str]], bool], where: str) -> Table:
    if (found := header(lines, is_header)) is None:
        raise EprflowError(f"{where}: no line names the columns; save the table as UTF-8")
    top, separator = found
    names = _cells(lines[top], separator)
    while not names[-1]:
        names.pop()
    further = [_cells(line, separator) for line in lines[top + 1 : top + 1 + MOST_HEADERS]]
    skipped = next((n for n, cells in enumerate(further) if _holds_numbers(cells)), len(further))
    if not (rows := _rows(lines, top + 1 + skipped, separator, len(names), where)):
        raise EprflowError(f"{where}: the table has no rows")
    cells = pd.read_csv(
        io.StringIO("\n".join([separator.join(map(str, range(len(names)))), *rows.values()])),
        sep=r"\s+" if separator == BLANKS else separator,
        usecols=range(len(names)),
        index_col=False,
        na_values=MISSING,
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
    )
    if len(cells) != len(rows):
        raise EprflowError(f"{where}: a quotation mark is left open, or a cell holds a line break")
    cells = cells.set_axis(list(rows)).set_axis(range(len(names)), axis=1)
    return Table(names, cells, [_cells(line, separator) for line in lines[:top]], further[:skipped], where)
