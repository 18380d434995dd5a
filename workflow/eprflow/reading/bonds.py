"""Bonds from a LAMMPS data file or a table of pairs, and their places along a store's axis `particle`."""

import itertools
import re
import statistics
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile, as_text, plain_text
from eprflow.reading.frame import Stack, note
from eprflow.reading.text import LONGEST_TITLE, SEPARATORS, is_comment, plain_name, split_line, trimmed

JUDGED_ROWS = 40  # at the end of a table, from which its separator is chosen
# The names of the two columns of ids, where a table has more. {} stands for a stem that both names share.
END_NAMES = ("source target", "from to", "first second", "{}1 {}2", "{}i {}j", "{}a {}b")
CLOCK_NAMES = ("frame", "time", "step", "timestep", "t")
# An id may be written as a float, but 1.000 and 1,000 may be thousands.
WHOLE_NUMBER = re.compile(r"(?!\d{1,3}[.,]\d{3}$)(\d+)([.,]0*)?|(\d\.\d+[eE]\+?\d\d?)")
IGNORE = "To read the data without bonds, set `data.bonds` to none"

Rows = list[tuple[int, list[str]]]  # the number and the cells of each line


def read(file: InputFile, ids: np.ndarray, names: Sequence[str]) -> Iterator[np.ndarray]:
    """Yield the bonds in a file, as pairs of ids on (bond, end).

    Parameters
    ----------
    file
        A LAMMPS data file, or a text table with a row for each bond.
    ids
        The ids of the particles.
    names
        The text that each id stands for, if the particles have names.
    """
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
    match = WHOLE_NUMBER.fullmatch(cell)
    if match is None or (match[3] and not float(match[3]).is_integer()):
        return None
    return int(float(match[3])) if match[3] else int(match[1])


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


def _end_columns(header: list[str], width: int, where: str) -> list[int]:
    """Return the two columns that hold the ids."""
    names = [plain_name(name) for name in header]
    if width == 2 or (width == 3 and header[:1] == [""]):  # pandas writes its index first, without a name
        return [width - 2, width - 1]
    for first, second in map(str.split, END_NAMES):
        pairs = [(name, second.format(name[:-1])) for name in names if name == first.format(name[:-1])]
        pairs = [pair for pair in pairs if pair[1] in names and not re.search("type|species", pair[0])]
        if len(pairs) == 1:
            return [names.index(name) for name in pairs[0]]
    raise EprflowError(
        f"{where}: has {width} columns, and a table of bonds needs two that hold ids. Save only those two, or name"
        " them id1 and id2 in a header"
    )


def _table_rows(lines: list[str], id_of: Callable[[str], int | None], where: str) -> Rows:
    """Return the two ids in each row of a table, which may stand under titles and a header."""

    def count_ids(cells: list[str]) -> int:
        return sum(1 for cell in cells if id_of(cell) is not None)

    sample = [line for line in lines if line.strip() and not is_comment(line)][-JUDGED_ROWS:]
    separator = max(SEPARATORS, key=lambda mark: sum(min(count_ids(split_line(line, mark)), 2) for line in sample))
    filled = [(n, cells) for n, line in enumerate(lines, 1) if (cells := trimmed(split_line(line, separator)))]
    rows = [(number, cells) for number, cells in filled if not is_comment(lines[number - 1])]
    if not rows:
        return []
    width = statistics.mode(len(cells) for _, cells in reversed(rows[-JUDGED_ROWS:]))
    first = next((n for n, (_, cells) in enumerate(rows[:LONGEST_TITLE]) if cells[0] and count_ids(cells) > 1), None)
    first = min(1, len(rows) - 1) if first is None else first
    while first and rows[first - 1][1][0] and count_ids(rows[first - 1][1]) and len(rows[first - 1][1]) <= width:
        first -= 1  # a row with a single id is a faulty bond, and no title
    above = [cells for number, cells in filled if number < rows[first][0] and len(cells) == width]
    header, rows = above[-1] if above else [], rows[first:]
    ends = _end_columns(header, width, where)
    clock = next((column for column, name in enumerate(header) if plain_name(name) in CLOCK_NAMES), None)
    by_time: dict[str, Rows] = {}
    for number, cells in rows:
        if len(cells) <= max(*ends, clock or 0) or len(cells) > width:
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

    Parameters
    ----------
    pairs
        The ids that each bond joins.
    ids
        The id of the particle at each place.
    body_of
        For each place, the place of its rigid body. Bonds within a body are dropped.
    where
        The source of the bonds, for messages.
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
