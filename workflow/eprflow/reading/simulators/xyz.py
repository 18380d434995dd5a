"""Plain and extended XYZ, in which each frame is a count, a comment line, and a line for each particle."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES
from eprflow.reading.files import Allowance, CutOff, InputFile, as_text
from eprflow.reading.simulators import xyz_comments
from eprflow.reading.simulators.elements import MASSES
from eprflow.reading.simulators.xyz_comments import QUOTED, Clock, Comment, as_float, items
from eprflow.reading.stacks import RECORDED, Stack, axes_named, in_3d, note, require_size, single_frame
from eprflow.storage.sources import matching_files

PLAIN_PROPERTIES, PLAIN_WIDTH = "species:S:1:pos:R:3", 4
USUAL_NAMES = {
    "positions": "pos position positions",
    "orientation": "orientation g dipole dipoles dipole_orientation mu direction theta angle",
    "velocity": "velo vel velocity velocities p",
    "momenta": "momenta momentum",
    "masses": "masses mass",
    "force": "forces force",
    "torque": "torques torque",
    "id": "id",
    "types": "species type",
    "radii": "radius",
}
JUDGED_FRAMES, JUDGED_FRAMES_IF_LARGE = 8, 3  # from whose comments the step and the time are told from other numbers
LARGE = 10_000  # particles
EVEN = 1e-6  # the relative difference up to which the intervals between the numbers in names count as equal

Properties = dict[str, np.ndarray]  # text on (particle, component)


class _Text(NamedTuple):
    """A frame as it is written."""

    where: str
    comment: Comment
    rows: list[str]


def recognises(file: InputFile, settings: Data) -> bool:
    """Return whether the file starts with a count, followed by the names of its columns or by a particle."""
    names_columns = r'.*(Properties|Lattice)"?[ \t]*='
    has_long_comment = r"(?=.{900}).*=.*\Z"  # so long that the rest of it lies beyond the file's start
    has_particle = rf".*\n\s*(\w+|{QUOTED})([ \t]+[-+.\d]\S*){{3}}"
    heads_a_table = r"[ \t#]*([^\s=:]+[ \t]+){2}[^\s=:]+[ \t]*\n"
    has_short_particle = rf"(?!{heads_a_table}).*\n[ \t]*[-+.\w]+([ \t]+[-+.\d][^\s,;]*){{2}}[ \t]*\n"
    pattern = rf"\s*\d+[ \t]*\n({names_columns}|{has_long_comment}|{has_particle}|{has_short_particle})"
    return bool(re.match(pattern, file.start_as_text, re.IGNORECASE))


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of an XYZ file, one at a time."""
    texts = _texts(file)
    if not (first := list(itertools.islice(texts, JUDGED_FRAMES_IF_LARGE))):
        return
    if len(first[0].rows) < LARGE:
        first += itertools.islice(texts, JUDGED_FRAMES - len(first))
    in_names = _numbers_in_names(settings.path, file.allowance) if len(first) == 1 else {}
    is_quiet = file.path in in_names and file.path != next(iter(in_names))  # one note serves a file for each step
    clock = Clock([text.comment for text in first], settings.time, file.name, is_quiet)
    _require_positions_after_species(first)
    if not is_quiet:
        with _naming_malformed(first[0].where):
            _note_what_is_left_out(first[0], settings, file.name)
    for number, text in enumerate(itertools.chain(first, texts)):
        step, time = clock.read(text.comment, text.where)
        if step is None and file.path in in_names:  # the steps put the files in order
            step = in_names[file.path] if time is None else time
            if time is None and not is_quiet:
                note(
                    f"{settings.path}: no step or time was recognised in the comment lines, so the numbers in the"
                    f" files' names ({min(in_names.values()):g} to {max(in_names.values()):g}) were taken for the"
                    " steps. `data.dt` is the time per unit of that number"
                )
        with _naming_malformed(text.where):
            fields = _fields(text, settings)
        fields |= {"counts_timesteps": clock.counts_timesteps, "metadata": clock.metadata}
        yield single_frame(text.where, step=float(number) if step is None else step, time=time, **fields)
    clock.note_what_else_rises()


def _texts(file: InputFile) -> Iterator[_Text]:
    lines, number = map(as_text, file.lines()), 0
    try:
        for first in (line for line in lines if line.strip("\x1a \t\n")):
            where = f"{file.name}, frame {number}"
            if not first.strip().isdecimal():
                raise EprflowError(f"{where}: expected the number of particles, not {first.strip()[:40]!r}")
            require_size(int(first), where)
            comment, rows = next(lines, ""), list(itertools.islice(lines, int(first)))
            is_unfinished = rows and not rows[-1].endswith("\n") and len(_cells(rows[-1])) < len(_cells(rows[0]))
            if len(rows) < int(first) or is_unfinished:
                raise CutOff
            yield _Text(where, xyz_comments.parse(comment), rows)
            number += 1
    except CutOff:
        note(f"{file.name}, frame {number}: the last frame is cut off, and was dropped")


@contextlib.contextmanager
def _naming_malformed(where: str) -> Iterator[None]:
    try:
        yield
    except EprflowError:
        raise
    except (ValueError, IndexError, OverflowError) as error:
        raise EprflowError(f"{where}: the lines are malformed ({error})") from None


@functools.lru_cache(maxsize=1)
def _numbers_in_names(pattern: str, reading: Allowance) -> dict[Path, float]:
    """Return the number that differs most among the names of a glob's files, or nothing if none differs.

    A point between digits is taken for a decimal point only if the numbers are then evenly spaced. All files of one
    `reading` share the result.
    """
    paths, best = matching_files(pattern), np.zeros(1)
    for number in (r"\d+\.\d+", r"\d+"):
        for column in zip(*(re.findall(number, str(path)) for path in paths), strict=False):
            values = np.array(column, float)
            intervals = np.diff(np.unique(values))
            is_even = intervals.size > 1 and np.ptp(intervals) <= EVEN * intervals.max()
            if intervals.size and (is_even or column[0].isdecimal()) and intervals.size + 1 >= len(set(best)):
                best = values
    return dict(zip(paths, best.tolist(), strict=True)) if len(best) > 1 else {}


def _cells(row: str) -> list[str]:
    """Split a row at its blanks, but not within a quoted string."""
    if '"' not in row:
        return row.split()
    return [cell.strip('"') for cell in re.findall(rf"{QUOTED}(?!\S)|\S+", row)]


def _plain_properties(rows: list[str]) -> str:
    """Return the columns of a frame that names none. People's own programs often leave out the species or z."""
    if len(_cells(rows[0])) != PLAIN_WIDTH - 1:
        return PLAIN_PROPERTIES
    has_species = all(re.match(r"\s*(\d+\s|[^-+.\d\s])", row) for row in rows)
    return "species:S:1:pos:R:2" if has_species else "pos:R:3"


def _require_positions_after_species(first: list[_Text]) -> None:
    """Refuse unnamed columns in which an id or a type stands in the place of x."""
    if "properties" in first[0].comment.structure or len(_cells(first[0].rows[0])) <= PLAIN_WIDTH:
        return
    rows = [cells for text in first for cells in map(_cells, text.rows) if len(cells) > PLAIN_WIDTH]
    if (
        len(first) > 1
        and all(cells[1].isdecimal() for cells in rows)
        and not all(cells[2].isdecimal() for cells in rows)
    ):
        raise EprflowError(
            f"{first[0].where}: the second column holds whole numbers, such as ids or types, where XYZ has x. Name all"
            " columns in each comment line, as in Properties=species:S:1:id:I:1:pos:R:3"
        )


def _properties(text: _Text) -> Properties:
    declared = text.comment.structure.get("properties")
    words = "".join(items(declared or _plain_properties(text.rows))).split(":")
    if len(words) % 3 or not all(map(str.isdecimal, words[2::3])):
        raise ValueError("`Properties` should list a name, a type and a count for each, as in species:S:1:pos:R:3")
    ends = [0, *itertools.accumulate(map(int, words[2::3]))]
    rows = [_cells(row)[: None if declared else PLAIN_WIDTH] for row in text.rows]
    for place, cells in enumerate(rows, 1):
        if len(cells) != ends[-1]:
            raise ValueError(f"{len(cells)} values stand under {ends[-1]} names in row {place}")
    table = np.array(rows)
    return {name.lower(): table[:, start:end] for name, start, end in zip(words[::3], ends, ends[1:], strict=False)}


def _usual(properties: Properties, role: str) -> np.ndarray | None:
    return next((properties[name] for name in USUAL_NAMES[role].split() if name in properties), None)


def _floats(text: Any) -> np.ndarray:
    try:
        return np.asarray(text).astype(float)
    except ValueError:
        return np.vectorize(as_float, [float])(text)


def _box(structure: dict[str, str]) -> dict[str, Any]:
    """Return the box as fields of a stack. An edge of length 0 stands for an open axis, as in ASE."""
    lattice = _floats(items(structure.get("lattice", "")))
    if not lattice.any():
        return {}
    if lattice.size not in (2, 3, 4, 9):
        raise ValueError(f"`Lattice` has {lattice.size} numbers, and should have three edges of three components")
    given = np.diag(lattice) if lattice.size < 4 else lattice.reshape(round(lattice.size**0.5), -1)
    edges = np.pad(given, (0, 3 - len(given)))
    periodic = xyz_comments.booleans(structure.get("pbc", "T"))
    periodic = periodic * 3 if len(periodic) == 1 else [*periodic, True, True, True]
    return {
        "box": edges,
        "origin": in_3d(_floats(items(structure.get("origin", ""))[:3])),
        "bounded": tuple(
            axis for axis, flag, edge in zip(AXES, periodic, edges, strict=False) if not (flag and edge.any())
        ),
    }


def _note_what_is_left_out(first: _Text, settings: Data, where: str) -> None:
    if "properties" not in first.comment.structure and (extra := len(_cells(first.rows[0])) - PLAIN_WIDTH) > 0:
        note(
            f"{where}: the {extra} columns after z have no names, and were not read. To read them, name all columns in"
            f" each comment line, as in Properties={PLAIN_PROPERTIES}:velo:R:3"
        )
    properties = _properties(first)
    if _needs_momenta(properties, settings) and _usual(properties, "masses") is None:
        advice = "Save `masses` too; or, if the masses are 1, name the momenta in `data.velocity`"
        if _masses(properties) is None:
            note(f"{where}: has momenta but no masses, so no velocities were read. {advice}")
        else:
            note(f"{where}: has no masses, so the momenta were divided by the elements' masses, as in ASE. {advice}")


def _needs_momenta(properties: Properties, settings: Data) -> bool:
    has_momenta = _usual(properties, "momenta") is not None
    return settings.velocity == AUTO and has_momenta and _usual(properties, "velocity") is None


def _masses(properties: Properties) -> np.ndarray | None:
    """Return the stated masses on (particle, 1), or else those of the elements if all species are elements."""
    if (cells := _usual(properties, "masses")) is not None:
        return _floats(cells[:, :1])
    species = properties.get("species")
    if species is None or not set(species[:, 0]) <= set(MASSES):
        return None
    return np.array([[MASSES[symbol]] for symbol in species[:, 0]])


def _fields(text: _Text, settings: Data) -> dict[str, Any]:
    properties, fields = _properties(text), _box(text.comment.structure)

    def values_of(role: str, named: Sequence[str] = ()) -> np.ndarray | None:
        if named in ((), AUTO):
            return _usual(properties, role)
        if not all(name.lower() in properties for name in named):
            raise EprflowError(f"{text.where}: `data.{role}` should name some of {', '.join(properties)}")
        return np.concatenate([properties[name.lower()] for name in named], -1)

    names_axes = axes_named(settings.positions) and not set(settings.positions) <= set(properties)
    if (cells := values_of("positions", () if names_axes else settings.positions)) is None:
        raise EprflowError(
            f"{text.where}: the positions are missing: expected `pos`, but found {', '.join(properties)}"
        )
    x = fields["x"] = _floats(cells)
    x[:, :3] -= fields.get("origin", np.zeros(3))[: x.shape[1]]
    for role in ("orientation", *RECORDED):
        named = getattr(settings, role)
        is_wanted = named != NONE and (named or role == "orientation")
        if is_wanted and (cells := values_of(role, named)) is not None:
            fields[role] = _floats(cells)
    if _needs_momenta(properties, settings) and (masses := _masses(properties)) is not None:
        if not (masses > 0).all():
            raise EprflowError(f"{text.where}: some masses are not positive, so the momenta give no velocities")
        fields["velocity"] = _floats(values_of("momenta")) / masses
    if (cells := values_of("id", (settings.id,) if settings.id else ())) is not None:
        fields["ids"] = cells[:, 0].astype(np.int64)
    if (cells := values_of("types")) is not None:
        fields["types"] = cells[:, 0].astype(str)
    if (cells := values_of("radii")) is not None:
        fields["radii"] = _floats(cells[:, 0])
    return fields
