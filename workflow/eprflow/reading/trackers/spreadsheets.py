"""Workbooks from Excel and LibreOffice. Each sheet is written out as delimited text, and then read as any text is."""

import contextlib
import csv
import datetime
import functools
import io
import itertools
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import files
from eprflow.reading.files import ZIP, InputFile
from eprflow.reading.stacks import note
from eprflow.reading.tabular import cells, text
from eprflow.reading.tabular.cells import Table
from eprflow.reading.tabular.text import Layout
from eprflow.reading.trackers import several
from eprflow.reading.tracks import tables

OLD_OFFICE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # the start of an .xls file, and of an .xlsx file with a password
TOO_LARGE = "Cell limit exceeded"  # calamine refuses to fill a rectangle of over 10⁸ cells


def recognises(file: InputFile) -> bool:
    if not file.start.startswith(ZIP):
        return file.start.startswith(OLD_OFFICE)
    if not zipfile.is_zipfile(file.seekable):
        return False
    with zipfile.ZipFile(file.seekable) as archive:
        return files.is_workbook(archive)


def table(file: InputFile, settings: Data) -> Table:
    """Return the table in a workbook. Its line numbers are those of the sheet's rows."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    if file.start.startswith(ZIP):
        with zipfile.ZipFile(file.seekable) as archive:
            size = sum(member.file_size for member in archive.infolist())
        file.allowance.limit.require(size, f"{file.name} unpacks to")
    with _naming_damage(file.name), file.seekable.open("rb") as stream:
        workbook = CalamineWorkbook.from_filelike(stream)  # from a path, it would go by the file's ending
        titles = [sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        candidates, without_table, faults = [], [], []
        for title in titles:
            where = f"{file.name}, sheet {title!r}" if len(titles) > 1 else file.name
            sheet = workbook.get_sheet_by_name(title)
            if sheet.end is None:
                continue
            file.allowance.spend(8 * sheet.height * sheet.width, f"{file.name}: the sheets hold")
            try:
                layout = tables.layout(next(_pieces(sheet)).splitlines(), settings, where)
            except EprflowError as fault:
                faults.append(fault)
                layout = None
            if layout is None or layout.first_row > sheet.end[0]:
                without_table.append(title)
            else:
                load = functools.partial(_loaded, sheet, layout, where, file)
                candidates.append(several.Candidate(title, text.trimmed(layout.names) or layout.names, load))
        if not candidates:
            raise faults[0] if faults else EprflowError(f"{file.name}: no sheet holds a table of numbers")
        if without_table:
            note(f"{file.name}: left out the sheets in which no table was found: {several.listed(without_table)}")
        return several.one_table(candidates, "sheets", file, settings)


@contextlib.contextmanager
def _naming_damage(where: str) -> Iterator[None]:
    from python_calamine import CalamineError

    try:
        yield
    except BaseException as error:
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":  # that is Rust's
            raise
        if TOO_LARGE in str(error):
            raise EprflowError(
                f"{where}: a sheet spans too many cells. Delete any stray cell far from the table, or save it as CSV"
            ) from error
        raise EprflowError(
            f"{where}: cannot be opened as a spreadsheet. It may be damaged, have a password, or be another kind of"
            " Office file. Save it again as .xlsx or CSV"
        ) from error


def _word(value: Any) -> str:
    """Return a cell as text. A number keeps all its digits, however the sheet shows it."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(value).split())


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """Yield the rows from the sheet's first on. A cell that is merged over several rows gives its value to each."""
    merged_from = defaultdict[int, list[tuple[int, int]]](list)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if bottom > top and 0 <= left - sheet.start[1] < sheet.width:
            merged_from[top].append((left - sheet.start[1], bottom))
    held: list[tuple[int, int, Any]] = []
    for number, row in enumerate(sheet.iter_rows()):
        held = [(column, bottom, value) for column, bottom, value in held if number <= bottom]
        for column, _, value in held:
            row[column] = value
        held += [(column, bottom, row[column]) for column, bottom in merged_from.get(number, ())]
        yield row


def _pieces(sheet: Any) -> Iterator[str]:
    """Yield a sheet as lines of text with tabs, a block of rows at a time."""
    rows = _rows(sheet)
    while block := list(itertools.islice(rows, max(cells.rows_in_a_block(sheet.width) // 8, 2 * text.LONGEST_TITLE))):
        lines = io.StringIO()
        csv.writer(lines, delimiter="\t", lineterminator="\n").writerows(map(_word, row) for row in block)
        yield lines.getvalue()


def _loaded(sheet: Any, layout: Layout, where: str, file: InputFile) -> Table:
    """Return a sheet's table. Cells to the right of its named columns are remarks, and cannot have slipped there."""
    names = text.trimmed(layout.names) or layout.names
    n_remarks = sheet.width - len(names) if layout.separator == "\t" else 0
    whole = layout._replace(names=names + [""] * n_remarks)
    result = cells.from_text(map(str.encode, _pieces(sheet)), b"", lambda _: whole, where, file.scratch)
    if n_remarks <= 0:
        return result
    if n_filled := sum(int(block.notna().sum()) for n in range(len(names), sheet.width) for block in result.cells(n)):
        note(f"{where}: left out {n_filled:,} cells to the right of the named columns")
    blocks = (pd.concat(columns, axis=1) for columns in zip(*map(result.cells, range(len(names))), strict=True))
    named = Table(names, where, blocks, file.scratch)
    named.layout, named.metadata = result.layout._replace(names=names), result.metadata
    return named
