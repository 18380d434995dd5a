"""Finding the separator, the header and the first row of a text table, as people and spreadsheets save them.

A table of tracks is found by the names of its columns (`layout_by_names`). The names of a time series are unknown or
absent, so its table is found by the shape of its rows (`layout_by_rows`).
"""

import csv
import itertools
import re
import statistics
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.stacks import note

BLANKS = " "  # as a separator, any run of white space
SEPARATORS = ("\t", ";", ",", "|", BLANKS)
MISSING = ["", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "None", "null", "NULL", "<NA>", "missing"]
MISSING += ["-"]  # EthoVision's mark
LONGEST_TITLE = 200  # lines above the header
MOST_HEADERS = 4  # rows of names or units under the header
SAMPLE_ROWS = 40  # from which a layout is judged
FAR = 5  # times the largest later step: a first number so far from the next is a header

NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[iI]nf)")
GROUPED_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")  # it may have marks of thousands too
NOTHING_BUT_NUMBERS = re.compile(r"([\d\W]|(?<=[\d.])[eE])*")
UNIT = re.compile(r"[(\[].*[)\]]|[-=]+|.+/.+|[pnuµμmck]?([smVAN]|Hz)|sec|min|rad|deg(rees)?|°C?|px|pixels?|a\.?u\.?")
UNIT_IN_NAME = r"\s*[(\[].*|[\s_/]+(px|pix(els?)?|[nuµμmc]?m|microns?|m?s|sec(onds)?|min|deg(rees)?|rad(ians)?)$"
PREAMBLE = re.compile(r"^[#%!\s]*(FIELDS|(?i:columns?|fields):)")  # some programs put this before the names
# These patterns are for `is_called`.
TIME = r"(elapsed|rel|relative|sim)?time(stamps?|s|ms|us|ns|ps|secs?|elapsed)?|t(sec)?|positiont|datetime"
TIME += r"|elapsed|sec(ond)?s?"
FRAME = r"(frame|sample)s?(n|no|nr|num|number|id|idx|index)?|imagenumber|slicen?|(time)?step|iter(ation)?"
CLOCK = f"{TIME}|{FRAME}"
TRIAL = r"(trial|run|replica|replicate|rep|repeat|repetition|reali[sz]ation|session|sweep|episode|experiment|segment"
TRIAL += r"|recording|movie|seed)s?(n|no|nr|num|number|id|idx|index|name|label)?"
SUMMARY = r"(grand)?totals?|sum|mean|average|avg|median|sd|std|stdev|sem|min(imum)?|max(imum)?|count"


class Layout(NamedTuple):
    """How the top of a text table is arranged."""

    separator: str
    names: list[str]  # empty texts if there is no header
    first_row: int  # the number of lines above the first row
    above: Sequence[list[str]] = ()  # the cells of the lines before the header
    below: Sequence[list[str]] = ()  # further rows of the header, such as units


def plain_name(name: str) -> str:
    """Return a column's name in lower case, without its punctuation or its unit."""
    return re.sub(r"[\W_]", "", re.sub(UNIT_IN_NAME, "", unicodedata.normalize("NFKC", name).strip().lower()))


def unit_in(name: str) -> str:
    """Return the unit that a column's name ends in, as in "x [µm]" or "time_s", or an empty text."""
    match = re.search(UNIT_IN_NAME, name.strip(), re.IGNORECASE)
    return match[0].strip(" _/()[]") if match else ""


def is_called(name: str, pattern: str) -> bool:
    """Return whether the whole plain name matches a pattern."""
    return bool(re.fullmatch(pattern, plain_name(name)))


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without any comment mark before them."""
    line = line.lstrip("#% ")[: csv.field_size_limit() // 2]
    if separator == BLANKS:  # a unit stays with its name
        line = re.sub(r"\s+(?=[(\[])", "", line.strip()).replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def trimmed(cells: Sequence[str]) -> list[str]:
    """Drop the empty cells at the end."""
    return list(cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)])


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "@")) and not line.startswith("#N/A")


def _has_number(cells: Sequence[str], number: re.Pattern[str] = GROUPED_NUMBER) -> bool:
    """Count full-width digits too, so that their row is refused and not taken for a header."""
    return any(number.fullmatch(unicodedata.normalize("NFKC", cell)) for cell in cells)


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(cell in MISSING or NUMBER.fullmatch(cell) for cell in cells)


def layout_by_names(lines: Sequence[str], is_header: Callable[[list[str]], bool]) -> Layout | None:
    """Return the layout under the line whose cells `is_header` accepts. If a title has those names too, skip it."""
    top, separator, names = 0, "", list[str]()
    for number, line in enumerate(lines[:LONGEST_TITLE]):
        if names and _has_number(split_line(line, separator)):
            break
        if NOTHING_BUT_NUMBERS.fullmatch(line):
            continue
        splits = {mark: split_line(line, mark) for mark in SEPARATORS}
        mark = next((mark for mark, cells in splits.items() if is_header(cells)), None)
        if mark and len(splits[mark]) != len(names):  # a row of the same width only repeats the header, as in TrackMate
            top, separator, names = number, mark, splits[mark]
    if not names:
        return None
    above = [split_line(line, separator) for line in lines[:top]]
    further = [split_line(line, separator) for line in lines[top + 1 : top + 1 + MOST_HEADERS]]
    below = list(itertools.takewhile(lambda cells: not _has_number(cells), further))
    names, first_row = trimmed(names), top + 1 + len(below)
    if _have_row_names(lines[first_row : first_row + 3], separator, len(names)):
        names = ["", *names]
    return Layout(separator, names, first_row, above, below)


def _have_row_names(rows: Sequence[str], separator: str, width: int) -> bool:
    """Return whether the rows begin with a quoted number that has no name above it, as R's write.table has them."""
    return bool(rows) and all(re.match(r'"\d+"', row) and len(split_line(row, separator)) == width + 1 for row in rows)


def summary_lines(lines: Sequence[str], separator: str) -> list[int]:
    """Return the places of the last lines that begin with a word such as Total, which no other line has."""
    places = []
    for place in reversed(range(len(lines))):
        if not (filled := [cell for cell in split_line(lines[place], separator) if cell]):
            continue
        if not is_called(filled[0], SUMMARY) or sum(1 for line in lines if filled[0] in line) > 1:
            break
        places.append(place)
    is_a_name = len(places) == 1 and "Max" in lines[places[0]]  # an animal may be called so
    return [] if is_a_name else places[::-1]


def layout_by_rows(lines: Sequence[str], where: str) -> Layout | None:
    """Return the layout of the table of numbers in a file's first lines, or None if they hold no such table."""
    lines = lines[: 2 * LONGEST_TITLE]
    rows = [line for line in lines if re.search(r"(?<![^\W\d])\d", line) and not is_comment(line)]
    if not (rows := rows[len(rows) // 2 :][-SAMPLE_ROWS:]):  # titles come first
        return None
    separator = _separator(rows)
    if (first := _first_row(lines, separator, [split_line(row, separator) for row in rows])) is None:
        return None
    above = [line for line in lines[:first] if line.strip(f"{separator} \t#")]
    if separator == "," and _commas_are_decimal([line for line in lines[first:] if not is_comment(line)], above, where):
        separator = "\t"
        first = _first_row(lines, separator, [[row.strip()] for row in rows]) or 0
        above = [line for line in lines[:first] if line.strip()]
    body = [split_line(line, separator) for line in lines[first : first + SAMPLE_ROWS] if not is_comment(line)]
    body = [cells for cells in body if any(cells)]
    _require_no_rows_above(above, where)
    names, units = _names_and_units(above, separator, body)
    if not names and len(body) > 1 and _is_numeric_header(body[0], body[1:]):
        note(f"{where}, line {first + 1}: its whole numbers are unlike the rows below, and were taken for a header")
        return Layout(separator, ["" if cell else "index" for cell in body[0]], first + 1)
    if not names and len(body[0]) > 1 and all(cells[0] == str(row) for row, cells in enumerate(body, 1)):
        names = _names_and_units(above, separator, [cells[1:] for cells in body])[0]  # R leaves row numbers unnamed
        names = ["", *names] if len(names) > 1 else []
    return Layout(separator, names or _empty_names(above, separator, body, where), first, below=units)


def _separator(rows: Sequence[str]) -> str:
    """Choose the separator that yields the largest share of numbers. Commas may be decimal, so they come last."""

    def share_of_numbers(separator: str) -> float:
        cells = [cell for row in rows for cell in split_line(row, separator) if cell not in MISSING]
        return round(sum(1 for cell in cells if NUMBER.fullmatch(cell)) / max(len(cells), 1), 1)

    usual = [mark for mark in SEPARATORS if statistics.median_high(len(split_line(row, mark)) for row in rows) > 1]
    if set(usual) - {",", BLANKS}:
        usual = [mark for mark in usual if mark != ","]
    return max(usual, key=share_of_numbers, default="\t")


def _commas_are_decimal(rows: Sequence[str], above: Sequence[str], where: str) -> bool:
    """Tell one column with decimal commas from two columns of whole numbers."""
    numeric = [row.strip() for row in rows if row.strip('" \t') not in MISSING]
    if not all(re.fullmatch(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?", row) for row in numeric):
        return False
    if above and not is_comment(above[-1]):
        return len(split_line(above[-1], ",")) == 1
    if any(re.search(r",0\d|^-0,|[eE]", row) for row in numeric):
        return True
    firsts = [int(row.split(",")[0].replace("−", "-")) for row in numeric]
    if firsts == sorted(set(firsts)):  # the first column counts the rows
        return False
    raise EprflowError(
        f"{where}: a row such as {numeric[0]!r} may be one number with a decimal comma, or two whole numbers."
        " Add a line that names the columns"
    )


def _is_mostly_numeric(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell not in MISSING]
    return 2 * sum(1 for cell in filled if NUMBER.fullmatch(cell)) > len(filled)


def _first_row(lines: Sequence[str], separator: str, sample: Sequence[list[str]]) -> int | None:
    """Return the place of the first line that is like the rows of the sample."""
    width = statistics.mode(map(len, sample))
    columns = zip(*(row for row in sample if len(row) == width), strict=True)
    numeric = [place for place, cells in enumerate(columns) if _is_mostly_numeric(cells)]
    is_wide = statistics.mode(len(trimmed(row)) for row in sample) > 2
    first_flawed = None  # lines with both numbers and text are rows, unless a header follows them
    for place, line in enumerate(lines):
        if not any(cells := split_line(line, separator)):
            continue
        values = [cells[column] for column in numeric if column < len(cells)]
        # A spreadsheet pads a title with separators. A time without any measurements is a row, though.
        is_padded = is_wide and len(trimmed(cells)) == 1 and not re.fullmatch(r"0|.*[.,]\d+", cells[0])
        if is_comment(line) or len(cells) < width or is_padded or is_called(cells[0], TIME) or not any(values):
            first_flawed = None
        elif _are_numbers(values):
            return place if first_flawed is None else first_flawed
        elif not _has_number(values, NUMBER):
            first_flawed = None
        elif first_flawed is None:
            first_flawed = place
    return None


def _stands_apart(first: str, later: Sequence[str]) -> bool:
    """Return whether a number lies far from those below it, in units of their steps."""
    cells = [cell for cell in (first, *later) if NUMBER.fullmatch(cell)]
    steps = np.abs(np.diff([float(cell.replace(",", ".").replace("−", "-")) for cell in cells]))
    return len(steps) > FAR and bool(steps[0] > FAR * steps[1:].max())


def _is_numeric_header(cells: Sequence[str], rows: Sequence[list[str]]) -> bool:
    """Return whether whole numbers above decimal ones count the columns, as pandas writes them, or stand apart."""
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
    """Refuse a row of numbers that passed for a title because it is wider or narrower than the rest."""
    last = above[-1] if above and not is_comment(above[-1]) else ""
    if "." in last and any(_are_numbers(split_line(last, separator)) for separator in SEPARATORS):
        raise EprflowError(
            f"{where}: the row {last.strip()[:60]!r} has another number of cells than those below it. Fill short rows"
            " with NaN, or start the line with # if it is a title"
        )


def _as_header(line: str, separator: str, width: int) -> list[str]:
    """Return one name for each column, or no names. A header that was typed by hand may have another separator."""
    if line.startswith("@"):  # a plotting command, as GROMACS writes them
        return []
    line = PREAMBLE.sub("", line)
    if separator != BLANKS and len(cells := trimmed(split_line(line, separator))) >= width:
        return cells
    splits = [split_line(line, other) for other in SEPARATORS if other != BLANKS]
    if separator in (BLANKS, "\t") or is_comment(line):
        splits += [split_line(line, BLANKS), line.lstrip("#% ").split(), re.split(r"\s\s+", line.strip("#% "))]
    return next((cells for cells in map(trimmed, splits) if len(cells) == width), [])


def _names_and_units(
    above: Sequence[str], separator: str, sample: Sequence[list[str]]
) -> tuple[list[str], list[list[str]]]:
    """Return the names, and the rows of units below them. There are no names if no line fits the columns."""
    least, most = max(len(trimmed(row)) for row in sample[:3]), max(map(len, sample))
    fitting = [_as_header(line, separator, least) for line in above[-MOST_HEADERS - 1 :]]
    fitting = [cells for cells in fitting if 0 < len(cells) <= most]
    if not fitting:
        return [], []
    timed = [cells for cells in fitting if any(is_called(cell, CLOCK) for cell in cells)]
    named = [cells for cells in fitting if 2 * sum(1 for cell in cells if not cell or UNIT.fullmatch(cell)) <= least]
    names = ([cells for cells in timed if cells in named] or timed or named or fitting)[-1]
    below = above[max(place for place, line in enumerate(above) if _as_header(line, separator, least) == names) + 1 :]
    return names, [_as_header(line, separator, least) or split_line(line, separator) for line in below]


def _empty_names(above: Sequence[str], separator: str, sample: Sequence[list[str]], where: str) -> list[str]:
    """Return an empty name for each column, once sure that the line above the rows is no header for fewer columns."""
    width = max(len(trimmed(sample[0])), statistics.mode(map(len, sample)))
    if above and not is_comment(above[-1]):
        count = len(trimmed(split_line(above[-1], separator)))
        if separator == "," and count > 1 and not any("." in cell for row in sample for cell in row):
            raise EprflowError(
                f"{where}: the rows have {width} cells under {count} names. If the commas are decimal marks too,"
                " save the table with another separator"
            )
        note(f"{where}: {above[-1].strip()[:60]!r} does not name {width} columns, so it was taken for a title")
    return [""] * width
