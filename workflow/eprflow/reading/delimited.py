"""Text tables as people save them: any usual encoding, separator and decimal mark, under any titles and units."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.cells import MISSING, NUMBER, Table
from eprflow.reading.frame import note
from eprflow.reading.shelf import Shelf

BLANKS = " "  # as a separator, any run of white space
SEPARATORS = ("\t", ";", ",", "|", BLANKS)
LONGEST_TITLE = 200  # lines above the header
MOST_HEADERS = 4  # rows of names or units under the header
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


class Lines(NamedTuple):
    first: int  # the number in the file of the first
    text: list[str]
    unfinished: bool = False  # no line break follows the last


def _wide_encoding(start: bytes) -> str | None:
    encoding = next((name for mark, name in MARKS.items() if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return encoding


def _as_meant(latin: str) -> str:
    """Old code pages differ only in letters, which no number needs."""
    content = latin.encode("latin-1").removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def lines_of(top: bytes, more: Iterable[bytes] = ()) -> Iterator[Lines]:
    """A file that comes in pieces, as blocks of whole lines."""
    wide = _wide_encoding(top)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(wide or "latin-1")("replace"), translate=True)
    meant = str if wide else _as_meant
    number, begun = 1, list[str]()
    for piece in itertools.chain([top], more):
        whole, newline, rest = decoder.decode(piece).rpartition("\n")
        if newline:
            yield (lines := Lines(number, meant("".join([*begun, whole])).split("\n")))
            number, begun = number + len(lines.text), []
        begun.append(rest)
    last = "".join([*begun, decoder.decode(b"", final=True)]).rstrip("\x1a")
    yield Lines(number, meant(last).split("\n"), unfinished=True)


def _opening(blocks: Iterator[Lines]) -> Lines:
    """Enough of them, as one, to hold the header. It is empty if they are no text."""
    text: list[str] = []
    for lines in blocks:
        if len(text := text + lines.text) > LONGEST_TITLE + MOST_HEADERS:
            break
    return Lines(1, [] if "\0" in "\n".join(text[:LONGEST_TITLE])[:4096] else text, lines.unfinished)


def _cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% ")[: csv.field_size_limit() // 2]
    if separator == BLANKS:  # a unit stays with its name
        line = re.sub(r"\s+(?=[(\[])", "", line.strip()).replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _holds_numbers(cells: Sequence[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _header(lines: Sequence[str], is_header: Callable[[list[str]], bool]) -> tuple[int, str] | None:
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


def has_header(top: bytes, is_header: Callable[[list[str]], bool]) -> bool:
    return _header(_opening(lines_of(top)).text, is_header) is not None


def _rows(lines: Lines, separator: str, width: int, where: str) -> dict[int, str]:
    """By line number. A row with too few or too many cells may have its values under the wrong names."""
    rows = {number: line for number, line in enumerate(lines.text, lines.first) if line.strip(f"{separator} \t")}
    rows = {number: line for number, line in rows.items() if line[0] != "#" or line.startswith("#N/A")}
    for number, line in list(rows.items()):
        if separator != BLANKS and '"' not in line and line.count(separator) == width - 1:
            continue
        cells = _cells(line.replace("#N/A", "NA"), separator)
        if len(cells) < width and lines.unfinished and number == lines.first + len(lines.text) - 1:
            note(f"{where}, line {number}: the last row is cut off, and was dropped")
            del rows[number]
        elif any(cells[width:]) or (len(cells) < width and separator == BLANKS):
            raise EprflowError(f"{where}, line {number}: has {len(cells)} cells under {width} names")
    return rows


class _Block(NamedTuple):
    """Rows that have been checked, under a header of the columns' numbers."""

    text: str
    lines: np.ndarray

    @classmethod
    def of(cls, rows: dict[int, str], separator: str, width: int) -> "_Block":
        return cls("\n".join([separator.join(map(str, range(width))), *rows.values()]), np.array(list(rows)))

    def cells(self, separator: str, width: int, where: str, as_text: Sequence[int] = ()) -> pd.DataFrame:
        cells = pd.read_csv(
            io.BytesIO(self.text.encode()),
            sep=r"\s+" if separator == BLANKS else separator,
            usecols=range(width),
            dtype=dict.fromkeys(map(str, as_text), str),
            index_col=False,
            na_values=MISSING,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
        )
        if len(cells) != len(self.lines):
            raise EprflowError(f"{where}: a quotation mark is left open, or a cell holds a line break")
        return cells.set_axis(self.lines)


def parse(blocks: Iterator[Lines], is_header: Callable[[list[str]], bool], where: str, scratch: Path | None) -> Table:
    opening = _opening(blocks)
    if (found := _header(opening.text, is_header)) is None:
        raise EprflowError(f"{where}: no line names the columns; save the table as UTF-8")
    top, separator = found
    names = _cells(opening.text[top], separator)
    while not names[-1]:
        names.pop()
    further = [_cells(line, separator) for line in opening.text[top + 1 : top + 1 + MOST_HEADERS]]
    skipped = next((n for n, cells in enumerate(further) if _holds_numbers(cells)), len(further))
    body = Lines(top + 2 + skipped, opening.text[top + 1 + skipped :], opening.unfinished)

    shelf: Shelf[_Block] = Shelf(scratch)
    checked = (_rows(lines, separator, len(names), where) for lines in itertools.chain([body], blocks))
    if not (places := [shelf.put(_Block.of(rows, separator, len(names))) for rows in checked if rows]):
        raise EprflowError(f"{where}: the table has no rows")

    def parsed(as_text: Sequence[int] = ()) -> Table:
        cells = (block.cells(separator, len(names), where, as_text) for block in shelf.each(places))
        return Table(names, where, cells, scratch)

    table = parsed()
    # A column that holds any text is text throughout, or the id 007 would be another in a block without letters.
    if mixed := [column for column, kinds in enumerate(table.kinds) if len(kinds) > 1 and not kinds <= set("iuf")]:
        table = parsed(mixed)
    table.above, table.below = [_cells(line, separator) for line in opening.text[:top]], further[:skipped]
    return table
