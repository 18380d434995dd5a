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
import pyarrow as pa
from pyarrow import csv as arrow_csv

from eprflow.errors import EprflowError
from eprflow.reading.cells import MISSING, NUMBER, Table
from eprflow.reading.frame import note
from eprflow.reading.shelf import Shelf

BLANKS = " "  # as a separator, any run of white space
SEPARATORS = ("\t", ";", ",", "|", BLANKS)
LONGEST_TITLE = 200  # lines above the header
MOST_HEADERS = 4  # rows of names or units under the header
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
# Arrow reads quotes, comments, units and hexadecimal numbers otherwise than the rest of this module does.
NOT_PLAIN = ('"', "#", "%", "(", "[", "\0")
HEXADECIMAL = re.compile("0[xX]")
LARGEST_EXACT = 2**53  # of the whole numbers that a float holds
# pandas must round as Arrow does, or one time could read as two in neighbouring blocks. From 3.1 on it does so unasked.
PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
EXACT_FLOATS = {"float_precision": "round_trip"} if PANDAS_VERSION < (3, 1) else {}


class Lines(NamedTuple):
    first: int  # the number in the file of the first
    text: list[str]
    unfinished: bool = False  # no line break follows the last


class Layout(NamedTuple):
    """How the top of a file is arranged."""

    separator: str
    names: list[str]
    first_row: int  # the number of lines above it
    above: list[list[str]]  # the lines before the header, as cells
    below: list[list[str]]  # further rows of the header, such as units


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


def opening_lines(blocks: Iterator[Lines]) -> Lines:
    """Join enough blocks to hold the header. The result has no lines if the file is not text."""
    text: list[str] = []
    for lines in blocks:
        if len(text := text + lines.text) > LONGEST_TITLE + MOST_HEADERS:
            break
    return Lines(1, [] if "\0" in "\n".join(text[:LONGEST_TITLE])[:4096] else text, lines.unfinished)


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without any comment mark before them."""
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
        split = {separator: split_line(line, separator) for separator in SEPARATORS}
        if found and _holds_numbers(split[found[1]]):
            break
        separator = next((separator for separator, cells in split.items() if is_header(cells)), None)
        # Rows of the same width below a header only say it again, as TrackMate's do.
        if separator and not (found and len(split[separator]) == len(split_line(lines[found[0]], found[1]))):
            found = number, separator
    return found


def has_header(top: bytes, is_header: Callable[[list[str]], bool]) -> bool:
    return _header(opening_lines(lines_of(top)).text, is_header) is not None


def _rows(lines: Lines, separator: str, width: int, where: str) -> dict[int, str]:
    """By line number. A row with too few or too many cells may have its values under the wrong names."""
    rows = {number: line for number, line in enumerate(lines.text, lines.first) if line.strip(f"{separator} \t")}
    rows = {number: line for number, line in rows.items() if line[0] != "#" or line.startswith("#N/A")}
    for number, line in list(rows.items()):
        if separator != BLANKS and '"' not in line and line.count(separator) == width - 1:
            continue
        cells = split_line(line.replace("#N/A", "NA"), separator)
        if len(cells) < width and lines.unfinished and number == lines.first + len(lines.text) - 1:
            note(f"{where}, line {number}: the last row is cut off, and was dropped")
            del rows[number]
        elif any(cells[width:]) or (len(cells) < width and separator == BLANKS):
            raise EprflowError(f"{where}, line {number}: has {len(cells)} cells under {width} names")
    return rows


class _Block(NamedTuple):
    """Rows of a table, with their line numbers."""

    content: bytes
    lines: pd.Index

    def cells(
        self, layout: Layout, where: str, as_text: Sequence[int] = (), columns: Sequence[int] = ()
    ) -> pd.DataFrame:
        """Parse these `columns`, or else all, from rows that have been checked."""
        numbers = [str(column) for column in range(len(layout.names))]
        cells = pd.read_csv(
            io.BytesIO(f"{layout.separator.join(numbers)}\n".encode() + self.content),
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
        if len(cells) != len(self.lines):
            raise EprflowError(f"{where}: a quotation mark is left open, or a cell holds a line break")
        return cells.set_axis(self.lines)


def _plain_block(lines: Lines, separator: str) -> _Block | None:
    """Return the rows if all that is left to check is their number of cells."""
    rows = lines.text
    numbers: pd.Index = pd.RangeIndex(lines.first, lines.first + len(rows))
    padding = f"{separator} \t"
    if not all(filled := [bool(row.strip(padding)) for row in rows]):
        rows, numbers = list(itertools.compress(rows, filled)), numbers[filled]
    text = "\n".join(rows)
    if not text or not text.isascii() or any(mark in text for mark in NOT_PLAIN):
        return None
    if ("x" in text or "X" in text) and HEXADECIMAL.search(text):
        return None
    if separator == BLANKS:  # to Arrow, two blanks in a row would enclose an empty cell
        text = "\n".join([" ".join(row.split()) for row in rows])
    return _Block(text.encode(), numbers)


def _finite_numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """Return the column, with NaN for missing cells, if pandas would read the same values from it."""
    if column.type not in (pa.int64(), pa.float64()):
        return None
    values = column.to_numpy()
    ordinary = np.count_nonzero(np.abs(values) < LARGEST_EXACT)
    return values if ordinary + column.null_count == len(values) else None


def _plain_cells(block: _Block, layout: Layout, where: str) -> pd.DataFrame | None:
    """Parse numbers with Arrow, which is several times faster. Return None if the rows differ in length."""
    names = [str(column) for column in range(len(layout.names))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block.content),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block.content) + 1),
            arrow_csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(null_values=MISSING),
        )
    except pa.ArrowInvalid:
        return None
    columns = {name: _finite_numbers(table[name]) for name in names}
    if others := [int(name) for name, values in columns.items() if values is None]:
        columns |= dict(block.cells(layout, where, columns=others).items())
    return pd.DataFrame(columns, index=block.lines, copy=False)


def _parsed_blocks(blocks: Iterable[Lines], layout: Layout, where: str) -> Iterator[tuple[_Block, pd.DataFrame]]:
    for lines in blocks:
        block = _plain_block(lines, layout.separator)
        if block and (cells := _plain_cells(block, layout, where)) is not None:
            yield block, cells
        elif rows := _rows(lines, layout.separator, len(layout.names), where):
            block = _Block("\n".join(rows.values()).encode(), pd.Index(list(rows)))
            yield block, block.cells(layout, where)


def read_rows(opening: Lines, more: Iterable[Lines], layout: Layout, where: str, scratch: Path | None) -> Table:
    """Parse a table whose layout is known.

    Parameters
    ----------
    opening, more
        The file's first lines, from `opening_lines`, and the blocks that follow them.
    layout
        The separator, the names, and where the rows start.
    where
        What messages call the file.
    scratch
        The folder for temporary files.
    """
    body = Lines(layout.first_row + 1, opening.text[layout.first_row :], opening.unfinished)
    shelf: Shelf[_Block] = Shelf(scratch)
    places: list[int] = []

    def first_reading() -> Iterator[pd.DataFrame]:
        for block, cells in _parsed_blocks(itertools.chain([body], more), layout, where):
            places.append(shelf.put(block))
            yield cells

    table = Table(layout.names, where, first_reading(), scratch)
    if not places:
        raise EprflowError(f"{where}: the table has no rows")
    # A column that holds any text is text throughout, or the id 007 would be another in a block without letters.
    if mixed := [column for column, kinds in enumerate(table.kinds) if len(kinds) > 1 and not kinds <= set("iuf")]:
        table = Table(layout.names, where, (block.cells(layout, where, mixed) for block in shelf.each(places)), scratch)
    table.above, table.below = layout.above, layout.below
    return table


def parse(blocks: Iterator[Lines], is_header: Callable[[list[str]], bool], where: str, scratch: Path | None) -> Table:
    """Parse the table below the line whose cells `is_header` accepts. The other arguments are those of `read_rows`."""
    opening = opening_lines(blocks)
    if (header := _header(opening.text, is_header)) is None:
        raise EprflowError(f"{where}: no line names the columns; save the table as UTF-8")
    top, separator = header
    names = split_line(opening.text[top], separator)
    while not names[-1]:
        names.pop()
    above = [split_line(line, separator) for line in opening.text[:top]]
    further = [split_line(line, separator) for line in opening.text[top + 1 : top + 1 + MOST_HEADERS]]
    below = list(itertools.takewhile(lambda cells: not _holds_numbers(cells), further))
    return read_rows(opening, blocks, Layout(separator, names, top + 1 + len(below), above, below), where, scratch)
