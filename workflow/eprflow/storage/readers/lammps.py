"""LAMMPS text dumps, plain or gzipped. The format is a few header lines over a table, which NumPy parses."""

import codecs
import contextlib
import gzip
import io
import itertools
import re
import warnings
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import numpy as np

from eprflow.errors import EprflowError
from eprflow.storage.readers.frame import Frame, require_size

POSITION_SUFFIXES = ("", "u", "s", "su")  # wrapped, unwrapped, scaled, and scaled unwrapped
LONGEST_LINE = 2**16


class _CutOff(Exception):
    """The file ends within a frame."""


def _lines(path: Path) -> Generator[str]:
    """The lines that hold anything, whatever the compression, byte-order mark and line endings."""
    with path.open("rb") as raw:
        binary = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        try:
            wide = binary.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            text = io.TextIOWrapper(binary, "utf-16" if wide else "utf-8-sig", errors="replace")
            yield from (line for line in iter(lambda: text.readline(LONGEST_LINE), "") if not line.isspace())
        except EOFError:
            raise _CutOff from None


def _header(first: str, lines: Iterator[str], where: str) -> tuple[dict[str, list[list[str]]], list[str]]:
    """Each item's lines, split into words, with the rest of its title first; and the names of the columns."""
    items: dict[str, list[list[str]]] = {}
    for line in itertools.islice(itertools.chain([first], lines), 32):
        if not line.endswith("\n") and (items or "ITEM: TIMESTEP".startswith(line.strip())):
            raise _CutOff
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
    raise _CutOff


def _box(rows: list[list[str]], where: str) -> tuple[np.ndarray, np.ndarray]:
    flags, bounds = rows[0], np.array(rows[1:], float)
    if "abc" in flags or bounds[:, 2:].any():
        raise EprflowError(f"{where}: the box is tilted (triclinic); only rectangular boxes are supported")
    boundaries = [flag for flag in flags if re.fullmatch("[pfsm]{2}", flag)][:2]
    if set(boundaries) - {"pp"}:
        raise EprflowError(f"{where}: the box is not periodic in x and y (boundaries {' '.join(boundaries)})")
    return bounds[:2, 1] - bounds[:2, 0], bounds[:2, 0]


def _orientation_columns(columns: list[str], named: Sequence[str], where: str) -> list[str]:
    computed = [c[:-3] for c in columns if re.fullmatch(r"c_\w*(q|orient)\w*\[4\]", c, re.IGNORECASE)]
    usual = [["mux", "muy", "muz"], ["mux", "muy"], ["quatw", "quati", "quatj", "quatk"], ["qw", "qx", "qy", "qz"]]
    usual += [[f"{name}[{i}]" for i in (1, 2, 3, 4)] for name in computed]
    for choice in [list(named)] if named else usual:
        if set(choice) <= set(columns):
            return choice
    wanted = f"the columns {' '.join(named)}" if named else "'mux muy', a quaternion, or columns named in `orientation`"
    raise EprflowError(f"{where}: the orientations are missing: expected {wanted}, but found {' '.join(columns)}")


def _frame(first: str, lines: Iterator[str], where: str, named: Sequence[str]) -> Frame:
    items, columns = _header(first, lines, where)
    try:
        step, count = int(items["TIMESTEP"][1][0]), int(items["NUMBER OF ATOMS"][1][0])
        where = f"{where} (timestep {step})"
        box, origin = _box(items["BOX BOUNDS"], where)
    except EprflowError:
        raise
    except (KeyError, IndexError, ValueError) as error:
        raise EprflowError(f"{where}: the header is malformed ({error})") from None
    require_size(count, where)
    suffix = next((s for s in POSITION_SUFFIXES if {f"x{s}", f"y{s}"} <= set(columns)), None)
    if suffix is None:
        raise EprflowError(f"{where}: no positions (x y, xu yu, xs ys or xsu ysu) among {' '.join(columns)}")
    position = [f"x{suffix}", f"y{suffix}", *[f"z{s}" for s in POSITION_SUFFIXES if f"z{s}" in columns][:1]]
    orientation = _orientation_columns(columns, named, where)
    used = [*position, *orientation, *(["id"] if "id" in columns else [])]

    rows = list(itertools.islice(lines, count))
    unfinished = not rows or not rows[-1].endswith("\n")
    if any("ITEM:" in row for row in rows):
        raise EprflowError(f"{where}: has fewer atom lines than the {count} that its header states")
    if len(rows) < count or (unfinished and len(rows[-1].split()) < len(columns)):
        raise _CutOff
    try:
        if len(rows[0].split()) != len(columns):
            raise ValueError(f"{len(rows[0].split())} values under {len(columns)} column names")
        table = np.loadtxt(rows, usecols=[columns.index(name) for name in used], ndmin=2, comments=None)
    except ValueError as error:
        if unfinished:
            raise _CutOff from None
        raise EprflowError(f"{where}: the atom lines are malformed ({error})") from None
    x, g, ids = np.split(table, [len(position), len(position) + len(orientation)], axis=1)
    # Without its newline, the last number may lack digits. Only the length of a direction can vouch for it.
    if unfinished and columns[-1] in used:
        lengths = np.linalg.norm(g, axis=1)
        if not (columns[-1] in orientation and g.shape[1] > 1 and np.ptp(lengths) < 3e-6 * lengths.max()):
            raise _CutOff
    x[:, :2] = x[:, :2] * box if "s" in suffix else x[:, :2] - origin
    return Frame(where, step, x, g, box, origin, ids[:, 0].astype(np.int64) if ids.size else None, not named)


def read(path: Path, orientation: Sequence[str]) -> Iterator[Frame]:
    number = 0
    with contextlib.closing(_lines(path)) as lines:
        try:
            for first in lines:
                yield _frame(first, lines, f"{path}, frame {number}", orientation)
                number += 1
        except _CutOff:
            warnings.warn(f"{path}, frame {number}: the last frame is cut off, and was dropped", stacklevel=2)


def first_step(path: Path) -> float:
    with contextlib.closing(_lines(path)) as lines, contextlib.suppress(_CutOff, KeyError, IndexError, ValueError):
        return int(_header(next(lines, ""), lines, str(path))[0]["TIMESTEP"][1][0])
    return np.inf  # `read` will say what is wrong with it
