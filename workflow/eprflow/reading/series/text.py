"""Finding the separator, the header and the first row of a text table whose names are unknown, or absent."""

import re
import statistics
import unicodedata
from collections.abc import Sequence

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.cells import MISSING
from eprflow.reading.delimited import BLANKS, LONGEST_TITLE, MOST_HEADERS, SEPARATORS, Layout, split_line
from eprflow.reading.frame import note
from eprflow.reading.series.names import FRAME, TIME, is_called
from eprflow.reading.series.sheet import Column

SAMPLE_ROWS = 40  # from which the layout is judged
FAR = 5  # times the largest later step, and the fewest steps from which that is judged
SEARCHED_LINES = 2 * LONGEST_TITLE
NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[iI]nf)")
UNIT = re.compile(r"[(\[].*[)\]]|[-=]+|.+/.+|[pnuµμmck]?([smVAN]|Hz)|sec|min|rad|deg(rees)?|°C?|px|pixels?|a\.?u\.?")
PREAMBLE = re.compile(r"^[#%!\s]*(FIELDS|(?i:columns?|fields):)")  # that some programs put before the names


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "@")) and not line.startswith("#N/A")


def _has_number(cells: Sequence[str]) -> bool:
    """Full-width digits count too, so that their row is refused and not taken for a header."""
    return any(NUMBER.fullmatch(unicodedata.normalize("NFKC", cell)) for cell in cells)


def _trimmed(cells: Sequence[str]) -> list[str]:
    """Drop the empty cells at the end."""
    return list(cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)])


def _separator(rows: Sequence[str]) -> str:
    """Choose the separator that yields the largest share of numbers. Commas may be decimal, so they come last."""

    def share_of_numbers(separator: str) -> float:
        cells = [cell for row in rows for cell in split_line(row, separator) if cell not in MISSING]
        return round(sum(1 for cell in cells if NUMBER.fullmatch(cell)) / max(len(cells), 1), 1)

    def is_usual(separator: str) -> bool:
        return statistics.median_high(len(split_line(row, separator)) for row in rows) > 1

    candidates = list(filter(is_usual, ("\t", ";", "|"))) or list(filter(is_usual, ","))
    candidates += [BLANKS] if is_usual(BLANKS) else []
    return max(candidates, key=share_of_numbers, default="\t")


def _commas_are_decimal(rows: Sequence[str], above: Sequence[str], where: str) -> bool:
    """Tell one column with decimal commas from two columns of whole numbers."""
    numeric = [row.strip() for row in rows if row.strip('" \t') not in MISSING]
    if not all(re.fullmatch(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?", row) for row in numeric):
        return False
    if above and not _is_comment(above[-1]):
        return len(split_line(above[-1], ",")) == 1
    if any(re.search(r",0\d|^-0,|[eE]", row) for row in numeric):
        return True
    firsts = [int(row.split(",")[0].replace("−", "-")) for row in numeric]
    if firsts == sorted(set(firsts)):  # a counter
        return False
    raise EprflowError(
        f"{where}: a row such as {numeric[0]!r} may be one number with a decimal comma, or two whole numbers."
        " Add a line that names the columns"
    )


def _is_padded_title(cells: Sequence[str]) -> bool:
    """A spreadsheet pads a title with separators. A time of 0 without measurements is a row."""
    return len(_trimmed(cells)) == 1 and not re.fullmatch(r"0|.*[.,]\d+", cells[0])


def _first_row(lines: Sequence[str], separator: str, sample: Sequence[list[str]]) -> int | None:
    """Return the place of the first line that is like the rows of the sample."""
    width = statistics.mode(map(len, sample))
    columns = [[row[place] for row in sample if len(row) == width] for place in range(width)]
    numeric = [place for place, cells in enumerate(columns) if _is_numeric(cells)]
    is_wide = statistics.mode(len(_trimmed(row)) for row in sample) > 2
    first_flawed = None  # lines with both numbers and text are rows, unless a header follows them
    for place, line in enumerate(lines):
        if not any(cells := split_line(line, separator)):
            continue
        values = [cells[column] for column in numeric if column < len(cells)]
        is_title = _is_comment(line) or len(cells) < width or (is_wide and _is_padded_title(cells))
        if is_title or is_called(Column(cells[0]), TIME) or not any(values):
            first_flawed = None
        elif all(value in MISSING or NUMBER.fullmatch(value) for value in values):
            return place if first_flawed is None else first_flawed
        elif not _has_number(values):
            first_flawed = None
        elif first_flawed is None:
            first_flawed = place
    return None


def _is_numeric(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell not in MISSING]
    return 2 * sum(1 for cell in filled if NUMBER.fullmatch(cell)) > len(filled)


def _stands_apart(first: str, later: Sequence[str]) -> bool:
    """Return whether a number lies far from those below it, in units of their own steps."""
    cells = [cell for cell in (first, *later) if NUMBER.fullmatch(cell)]
    steps = np.abs(np.diff([float(cell.replace(",", ".").replace("−", "-")) for cell in cells]))
    return len(steps) > FAR and bool(steps[0] > FAR * steps[1:].max())


def _is_numeric_header(cells: Sequence[str], rows: Sequence[list[str]]) -> bool:
    """Recognise whole numbers above decimal ones that count the columns, as pandas writes them, or that stand apart."""
    numbers = list(cells if cells[0] else cells[1:])
    if not all(re.fullmatch("[0-9]+", number) for number in numbers):
        return False
    counts = [str(number) for number in range(len(numbers) + 1)]
    is_count = numbers == counts[:-1] or (numbers == counts[1:] and len(numbers) > 2)
    if is_count and not cells[0]:
        return True
    columns = zip(cells, zip(*rows, strict=False), strict=False)
    decimal = [(first, later) for first, later in columns if all(re.search("[.,]|^$", cell) for cell in later)]
    return any(first and (is_count or _stands_apart(first, later)) for first, later in decimal)


def _require_no_rows_above(above: Sequence[str], where: str) -> None:
    """Rows that are wider or narrower than the rest must not pass for a title."""
    if above and "." in above[-1] and not _is_comment(above[-1]):
        splits = [_trimmed(split_line(above[-1], separator)) for separator in SEPARATORS]
        if any(all(cell in MISSING or NUMBER.fullmatch(cell) for cell in cells) for cells in splits):
            raise EprflowError(
                f"{where}: the row {above[-1].strip()[:60]!r} has another number of cells than those below it. Fill"
                " short rows with NaN, or start the line with # if it is a title"
            )


def _as_header(line: str, separator: str, width: int) -> list[str]:
    """Return one name for each column, or none. A header that was typed by hand may have another separator."""
    if line.startswith("@"):  # a plotting command, as GROMACS writes them
        return []
    line = PREAMBLE.sub("", line)
    if separator != BLANKS and len(cells := _trimmed(split_line(line, separator))) >= width:
        return cells
    splits = [split_line(line, other) for other in SEPARATORS if other != BLANKS]
    if separator in (BLANKS, "\t") or _is_comment(line):
        splits += [split_line(line, BLANKS), line.lstrip("#% ").split(), re.split(r"\s\s+", line.strip("#% "))]
    return next((cells for cells in map(_trimmed, splits) if len(cells) == width), [])


def _header(above: Sequence[str], separator: str, sample: Sequence[list[str]]) -> tuple[list[str], list[list[str]]]:
    """Return the names, and the rows of units below them. There are no names if no line fits the columns."""
    least, most = max(len(_trimmed(row)) for row in sample[:3]), max(map(len, sample))
    fitting = [_as_header(line, separator, least) for line in above[-MOST_HEADERS - 1 :]]
    fitting = [cells for cells in fitting if 0 < len(cells) <= most]
    timed = [cells for cells in fitting if any(is_called(Column(cell), f"{TIME}|{FRAME}") for cell in cells)]
    named = [cells for cells in fitting if 2 * sum(1 for cell in cells if not cell or UNIT.fullmatch(cell)) <= least]
    names = ([cells for cells in timed if cells in named] or timed or named or fitting or [[]])[-1]
    if not names:
        return [], []
    below = above[max(place for place, line in enumerate(above) if _as_header(line, separator, least) == names) + 1 :]
    return names, [_as_header(line, separator, least) or split_line(line, separator) for line in below]


def _without_header(above: Sequence[str], separator: str, sample: Sequence[list[str]], where: str) -> list[str]:
    """Return empty names, once sure that the line above the rows is no header for fewer columns."""
    width = max(len(_trimmed(sample[0])), statistics.mode(map(len, sample)))
    if not above or _is_comment(above[-1]):
        return [""] * width
    cells = _trimmed(split_line(above[-1], separator))
    has_points = any("." in cell for row in sample for cell in row)
    if separator == "," and len(cells) > 1 and not has_points:
        raise EprflowError(
            f"{where}: the rows have {width} cells under {len(cells)} names. If the commas are decimal marks too,"
            " save the table with another separator"
        )
    note(f"{where}: {above[-1].strip()[:60]!r} does not name {width} columns, so it was taken for a title")
    return [""] * width


def find_layout(lines: Sequence[str], where: str) -> Layout | None:
    """Work out how a table is arranged from the look of its rows.

    Parameters
    ----------
    lines
        The first few hundred lines of the file.
    where
        What messages call the file.

    Returns
    -------
    The layout, whose names are empty if there is no header; or None if the lines hold no table of numbers.
    """
    lines = lines[:SEARCHED_LINES]
    rows = [line for line in lines if re.search(r"(?<![^\W\d])\d", line) and not _is_comment(line)]
    rows = rows[len(rows) // 2 :][-SAMPLE_ROWS:]  # titles come first
    if not rows:
        return None
    separator = _separator(rows)
    first = _first_row(lines, separator, [split_line(row, separator) for row in rows])
    if first is None:
        return None
    above = [line for line in lines[:first] if line.strip(f"{separator} \t#")]
    if separator == "," and _commas_are_decimal(
        [line for line in lines[first:] if not _is_comment(line)], above, where
    ):
        separator = "\t"
        first = _first_row(lines, separator, [[row.strip()] for row in rows]) or 0
        above = [line for line in lines[:first] if line.strip()]
    body = [split_line(line, separator) for line in lines[first : first + SAMPLE_ROWS] if not _is_comment(line)]
    body = [cells for cells in body if any(cells)]
    _require_no_rows_above(above, where)
    names, units = _header(above, separator, body)
    if not names and len(body) > 1 and _is_numeric_header(body[0], body[1:]):
        note(f"{where}, line {first + 1}: its whole numbers are unlike the rows below, and were taken for a header")
        return Layout(separator, ["" if cell else "index" for cell in body[0]], first + 1, [], [])
    if not names and len(body[0]) > 1 and all(cells[0] == str(row) for row, cells in enumerate(body, 1)):
        names = _header(above, separator, [cells[1:] for cells in body])[0]  # R gives the rows' numbers no name
        names = ["", *names] if len(names) > 1 else []
    return Layout(separator, names or _without_header(above, separator, body, where), first, [], units)
