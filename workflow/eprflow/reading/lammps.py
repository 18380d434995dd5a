"""LAMMPS text dumps. The format is a few header lines over a table."""

import io
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.atom_lines import AtomLines
from eprflow.reading.columns import Layout, layout
from eprflow.reading.frame import Stack, note, require_size, single_frame
from eprflow.reading.lines import CutOff, Lines, encoding

LONGEST_HEADER = 32  # lines
LARGE = 10_000  # rows, from which on a file is worth loading the compiled parser for

Items = dict[str, list[list[str]]]  # each item's lines, split into words, with the rest of its title first


class _Header(NamedTuple):
    where: str
    step: int
    time: float | None
    atoms: int
    box: np.ndarray
    origin: np.ndarray
    bounded: tuple[str, ...]
    columns: list[str]


def recognises(start: bytes) -> bool:
    """Whether a file that starts with these bytes can be a dump, perhaps one cut off in its first word."""
    return "ITEM:".startswith(start.decode(encoding(start), "replace").lstrip()[:5])


def _items(first: str, lines: Iterator[str], where: str) -> tuple[Items, list[str]]:
    """The items of a header, and the names of the columns."""
    items: Items = {}
    for line in itertools.islice(itertools.chain([first], lines), LONGEST_HEADER):
        if not line.endswith("\n") and (items or "ITEM:".startswith(line.strip()[:5])):
            raise CutOff
        if title := re.match(r"\s*ITEM:\s+(TIMESTEP|NUMBER OF ATOMS|BOX BOUNDS|ATOMS|\S+)(.*)", line):
            if title[1] == "ATOMS":
                return items, title[2].split()
            rows = items[title[1]] = [title[2].split()]
        elif items:
            rows.append(line.split())
        else:
            raise EprflowError(f"{where}: expected 'ITEM: TIMESTEP' of a LAMMPS text dump, not {line.strip()[:40]!r}")
    if next(lines, None) is not None:
        raise EprflowError(f"{where}: the header has no 'ITEM: ATOMS' line")
    raise CutOff


def _box(rows: list[list[str]], where: str) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The sides, the origin, and the axes that are not periodic."""
    flags, bounds = rows[0], np.array(rows[1:], float)
    if "abc" in flags or bounds[:, 2:].any():
        raise EprflowError(f"{where}: the box is tilted (triclinic); only rectangular boxes are supported")
    boundaries = [flag for flag in flags if re.fullmatch("[pfsm]{2}", flag)][:2]
    bounded = tuple(axis for axis, flag in zip("xy", boundaries, strict=False) if flag != "pp")
    return bounds[:2, 1] - bounds[:2, 0], bounds[:2, 0], bounded


def _header(first: str, lines: Iterator[str], where: str) -> _Header:
    items, columns = _items(first, lines, where)
    try:
        step, count = int(items["TIMESTEP"][1][0]), int(items["NUMBER OF ATOMS"][1][0])
        where = f"{where} (timestep {step})"
        time = float(items["TIME"][1][0]) if "TIME" in items else None
        box = _box(items["BOX BOUNDS"], where)
    except EprflowError:
        raise
    except (KeyError, IndexError, ValueError) as error:
        raise EprflowError(f"{where}: the header is malformed ({error})") from None
    require_size(count, where, least=0)  # one processor's share may be empty
    return _Header(where, step, time, count, *box, columns)


def _renamed_id(header: _Header, rows: list[str], where: Layout) -> int | None:
    """The column that holds ids under another name: the only spare one with a different whole number in each row."""
    taken, words = (
        {*where.position, *where.orientation, *where.force, *where.torque, where.type},
        [row.split() for row in rows],
    )
    candidates = []
    for number in set(range(len(header.columns))) - taken:
        values = {row[number] for row in words if number < len(row)}
        if len(values) == len(rows) > 1 and all(value.isdecimal() for value in values):
            candidates.append(number)
    if len(candidates) > 1:
        names = " or ".join(header.columns[number] for number in sorted(candidates))
        raise EprflowError(f"{header.where}: the particle ids could be in {names}; name the column in `data.id`")
    if candidates:
        note(f"the column {header.columns[candidates[0]]!r} was taken for the particle ids")
        return candidates[0]
    note("the dump has no column `id`, so its rows were taken to keep their order; LAMMPS does not promise that")
    return None


def _frame(header: _Header, atoms: AtomLines, where: Layout, direction_only: bool) -> Stack:
    groups = (where.position, where.orientation, where.velocity, where.force, where.torque)
    used = [*itertools.chain(*groups), *([] if where.id is None else [where.id])]
    x, g, p, force, torque, ids = np.split(atoms.numbers(used), np.cumsum([*map(len, groups)]), axis=1)
    # Without its newline, the last number may lack digits. Only the length of a direction can vouch for it.
    if atoms.unfinished and (last := len(header.columns) - 1) in used:
        lengths = np.linalg.norm(g, axis=1)
        if not (last in where.orientation and g.shape[1] > 1 and np.ptp(lengths) < 3e-6 * lengths.max()):
            raise CutOff
    x[:, :2] = x[:, :2] * header.box if where.scaled else x[:, :2] - header.origin
    return single_frame(
        header.where,
        step=header.step,
        time=header.time,
        x=x,
        orientation=g,
        box=header.box,
        origin=header.origin,
        ids=None if where.id is None else ids[:, 0].astype(np.int64),
        direction_only=direction_only,
        bounded=header.bounded,
        stepped=True,
        velocity=p if where.velocity else None,
        force=force if where.force else None,
        torque=torque[:, 0] if where.torque else None,
    )


def _with_kinds(frame: Stack, atoms: AtomLines, where: Layout) -> Stack:
    if where.type is not None:
        frame = frame._replace(types=atoms.words(where.type))
    if where.radius is not None:
        return frame._replace(radii=atoms.numbers([where.radius])[:, 0])
    if where.diameter is not None:
        return frame._replace(radii=atoms.numbers([where.diameter])[:, 0] / 2)
    return frame


def read(stream: io.BufferedReader, name: str, settings: Data) -> Iterator[Stack]:
    text, number, rows = Lines(stream), 0, 0
    lines = (line for line in text if not line.isspace())
    columns, previous = None, math.inf  # those of the last frame that had atoms
    try:
        for first in lines:
            header = _header(first, lines, f"{name}, frame {number}")
            rows += header.atoms
            atoms = AtomLines(text, header.atoms, len(header.columns), header.where, large=rows >= LARGE)
            starts_run = header.step <= previous or header.columns != columns
            if starts_run:
                where = layout(header.columns, settings, header.where)
                if where.id is None and header.atoms:
                    where = where._replace(id=_renamed_id(header, atoms.rows, where))
            frame = _frame(header, atoms, where, direction_only=not settings.orientation)
            yield _with_kinds(frame, atoms, where) if starts_run else frame
            if header.atoms:
                columns, previous = header.columns, header.step
            number += 1
    except CutOff:
        note(f"{name}, frame {number}: the last frame is cut off, and was dropped")
