"""Bonds from a LAMMPS data file or a table of pairs, and their places along a store's axis `particle`."""

import itertools
import re
import statistics
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile, as_text, plain_text
from eprflow.reading.stacks import Stack, note
from eprflow.reading.tabular.text import LONGEST_TITLE, NUMBER, SEPARATORS, is_comment, plain_name, split_line, trimmed

JUDGED_ROWS = 40  # from which a table's separator and width are judged
# The names of the two columns of ids, where a table has more. {} stands for a stem that both names share.
END_NAMES = ("source target", "from to", "first second", "{}1 {}2", "{}i {}j", "{}a {}b")
CLOCK_NAMES = ("frame", "time", "step", "timestep", "t")
AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1.000 and 1,000 may be one or a thousand
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # it starts like a comment
PANDAS_HEADER = ["", "0", "1"]  # of an index and two unnamed columns
IGNORE = "To read the data without bonds, set `data.bonds` to none"

Rows = list[tuple[int, list[str]]]  # the number and the cells of each line


def read(file: InputFile, ids: np.ndarray, names: Sequence[str]) -> Iterator[np.ndarray]:
    """Yield a file's bonds as pairs of `ids`. If the particles have `names`, each id is a place in that list."""
    text = as_text(b"".join(plain_text(file.blocks(), file.start))).rstrip("\x1a")
    if "\0" in text or text.lstrip().startswith("ITEM:"):
        raise EprflowError(f"{file.name}: `data.bonds` should name a LAMMPS data file, or a text table of pairs of ids")
    lines = text.split("\n")
    id_of = {name: number for number, name in enumerate(names)}.get if names else _whole_number
    if re.search(r"^[ \t]*\d+[ \t]+(atoms|bonds)[ \t]*(#.*)?$|^[ \t]*Bonds[ \t]*(#.*)?\n\s*\n", text, re.MULTILINE):
        rows = _lammps_rows(lines, file.name)
        if 0 in ids:
            raise EprflowError(
                f"{file.name}: LAMMPS counts atoms from 1, but the trajectory's particles are numbered from 0."
                " Dump the column `id`, or give the bonds as a table of the trajectory's ids"
            )
    else:
        rows = _table_rows(lines, id_of, file.name)
    if not rows:
        raise EprflowError(f"{file.name}: holds no bonds. {IGNORE}")
    known, pairs = set(ids.tolist()), []
    for line, cells in rows:
        pairs.append([id_of(cell) for cell in cells])
        for cell, number in zip(cells, pairs[-1], strict=True):
            if number not in known:
                examples = ", ".join(names[:3])[:80] + " and so on" if names else f"{ids.min()} to {ids.max()}"
                raise EprflowError(
                    f"{file.name}, line {line}: a bond names {cell[:40]!r}, which is the id of no particle."
                    f" The trajectory has the ids {examples}"
                )
        if pairs[-1][0] == pairs[-1][1]:
            raise EprflowError(f"{file.name}, line {line}: a bond joins the particle {cells[0]} to itself")
    yield np.array(pairs, np.int64)


def _whole_number(cell: str) -> int | None:
    """Return the id in a cell, which may be written as a float."""
    if cell.isdecimal():
        return int(cell)
    if not NUMBER.fullmatch(cell) or AMBIGUOUS.fullmatch(cell):
        return None
    value = float(cell.replace(",", ".").replace("−", "-"))
    return int(value) if value.is_integer() else None


def _lammps_rows(lines: list[str], where: str) -> Rows:
    """Return the two atoms of each line of the section `Bonds`, whose lines hold a number, a type and the atoms."""
    words = ((number, line.partition("#")[0].split()) for number, line in enumerate(lines, 1))
    filled = ((number, cells) for number, cells in words if cells)
    declared = None
    for _, cells in filled:
        if cells == ["Bonds"]:
            break
        if cells[1:] == ["bonds"] and cells[0].isdecimal():
            declared = int(cells[0])
    rows = list(itertools.takewhile(lambda row: not row[1][0][0].isalpha(), filled))
    for number, cells in rows:
        if len(cells) != 4:
            raise EprflowError(f"{where}, line {number}: a bond should have a number, a type and two atoms")
    if declared not in (None, len(rows)):
        raise EprflowError(f"{where}: the header declares {declared} bonds, but the section `Bonds` has {len(rows)}")
    return [(number, cells[2:]) for number, cells in rows]


def _named_ends(header: list[str]) -> list[int]:
    """Return the two columns whose names say that they hold a bond's ends, or no columns."""
    names = [plain_name(name) for name in header]
    for first, second in map(str.split, END_NAMES):
        pairs = [(name, second.format(name[:-1])) for name in names if name == first.format(name[:-1])]
        pairs = [pair for pair in pairs if pair[1] in names and not re.search("type|species", pair[0])]
        if len(pairs) == 1:
            return [names.index(name) for name in pairs[0]]
    return []


def _table_rows(lines: list[str], id_of: Callable[[str], int | None], where: str) -> Rows:
    """Return the two ids in each row of a table, which may stand under titles and a header."""

    def count_ids(cells: list[str]) -> int:
        return 0 if cells == PANDAS_HEADER else sum(1 for cell in cells if id_of(cell) is not None)

    comments = {n for n, line in enumerate(lines, 1) if is_comment(line) and not SPREADSHEET_ERROR.match(line)}
    sample = [line for n, line in enumerate(lines, 1) if line.strip() and n not in comments][-JUDGED_ROWS:]
    separator = max(SEPARATORS, key=lambda mark: sum(min(count_ids(split_line(line, mark)), 2) for line in sample))
    filled = [(n, cells) for n, line in enumerate(lines, 1) if (cells := trimmed(split_line(line, separator)))]
    rows = [(number, cells) for number, cells in filled if number not in comments]
    first = next((n for n, (_, cells) in enumerate(rows[:LONGEST_TITLE]) if count_ids(cells) > 1), None)
    if first is None:
        raise EprflowError(f"{where}: holds no bonds, as no row has the ids of two particles. {IGNORE}")
    width = statistics.mode(len(cells) for _, cells in rows[first : first + JUDGED_ROWS])
    while first and count_ids(rows[first - 1][1]) and len(rows[first - 1][1]) <= width:
        first -= 1  # a row with a single id is a faulty bond, and no title
    above, rows = [cells for number, cells in filled if number < rows[first][0] and len(cells) >= width], rows[first:]
    header = next((cells for cells in reversed(above) if max(_named_ends(cells), default=width) < width), [])
    has_index = any(len(cells) == width and not cells[0] for cells in above)  # pandas gives its index no name
    if not (header or width == 2 or (width == 3 and has_index)):
        raise EprflowError(
            f"{where}: has {width} columns, and a table of bonds needs two that hold ids. Save only those two, or name"
            " them id1 and id2 in a header"
        )
    ends = _named_ends(header) or [width - 2, width - 1]
    clock = next((column for column, name in enumerate(header) if plain_name(name) in CLOCK_NAMES), None)
    by_time: dict[str, Rows] = {}
    for number, cells in rows:
        if len(cells) <= max(*ends, clock or 0) or len(cells) > max(width, len(header)):
            raise EprflowError(f"{where}, line {number}: has {len(cells)} cells, but the other bonds have {width}")
        by_time.setdefault("" if clock is None else cells[clock], []).append((number, [cells[end] for end in ends]))
    if len({frozenset(frozenset(pair) for _, pair in group) for group in by_time.values()}) > 1:
        raise EprflowError(f"{where}: the bonds change in time, and only fixed bonds can be read. {IGNORE}")
    return next(iter(by_time.values()))


def require_fixed(stack: Stack, first: Stack) -> None:
    """Refuse frames whose bonds differ from those of the first frame. Their order does not matter."""
    if np.array_equal(stack.bonds, first.bonds):
        return
    now, then = (None if f.bonds is None else np.unique(np.sort(f.bonds), axis=0) for f in (stack, first))
    if not np.array_equal(now, then):  # type: ignore[arg-type]
        raise EprflowError(
            f"{stack.where}: the bonds differ from those in {first.where}, and bonds that change in time cannot be"
            f" read. {IGNORE}"
        )


def as_places(pairs: np.ndarray, ids: np.ndarray, body_of: np.ndarray | None, where: str) -> np.ndarray | None:
    """Return the distinct bonds in their given order, as places along the axis `particle`.

    `ids` holds the id at each place, and `body_of` the place of its rigid body. Bonds within a body are dropped.
    """
    if (loops := pairs[pairs[:, 0] == pairs[:, 1]]).size:
        raise EprflowError(f"{where}: a bond joins the particle {loops[0, 0]} to itself. {IGNORE}")
    order = np.argsort(ids)
    places = order[ids.searchsorted(pairs, sorter=order)]
    if body_of is not None:
        places = body_of[places]
        places = places[places[:, 0] != places[:, 1]]
    firsts = np.sort(np.unique(np.sort(places) @ [len(ids), 1], return_index=True)[1])
    if len(firsts) < len(places):
        note(f"{where}: {len(places) - len(firsts):,} bonds repeat others, and were dropped")
    return places[firsts].astype(np.int32) if firsts.size else None
