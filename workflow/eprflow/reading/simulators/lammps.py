"""LAMMPS text dumps, in which each frame is a few header lines over a table."""

import functools
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES
from eprflow.reading.files import CutOff, InputFile, as_text
from eprflow.reading.stacks import (
    Metadata,
    NoOrientation,
    Stack,
    box_edges,
    in_3d,
    note,
    position_columns,
    require_size,
    single_frame,
)

LONGEST_HEADER = 32  # lines
LARGE = 10_000  # rows, from which on a file repays loading the compiled parser
PRINTED_LENGTH = 3e-6  # the relative spread that printing six digits gives to the lengths of unit vectors

# `dump_modify colname` can rename any column. Names are compared in lower case and without punctuation.
POSITIONS = ("{}", "{}u", "{}s", "{}su", "pos{}", "position{}", "{}pos", "r{}")  # {} stands for the axis
SCALED = ("xs", "xsu", "ys", "ysu", "zs", "zsu")
ORIENTATIONS = (
    "mux muy muz",
    "mux muy",
    "quatw quati quatj quatk",
    "qw qx qy qz",
    "orientationw orientationx orientationy orientationz",
    "dipolex dipoley dipolez",
    "dipolex dipoley",
    "dipoleorientationx dipoleorientationy dipoleorientationz",
)
LAST_ORIENTATIONS = ("q0 q1 q2 q3", "theta", "angle", "vtheta", "vangle")  # these come after computes like c_q[1]
RECORDED = {"velocity": ("vx vy vz", "vx vy"), "force": ("fx fy fz", "fx fy"), "torque": ("tqx tqy tqz", "tqz")}
PROPERTIES = {
    "ids": ("id", "atomid", "particleid", "particleidentifier", "tag"),
    "types": ("type", "typelabel", "atomtype", "particletype"),
    "radius": ("radius",),
    "diameter": ("diameter",),
    "molecule": ("mol", "molecule", "moleculeid", "moleculeidentifier"),
}

# The units of length and time in each style that `ITEM: UNITS` may name.
UNITS = {"lj": ("σ", "τ"), "real": ("Å", "fs"), "metal": ("Å", "ps"), "si": ("m", "s"), "cgs": ("cm", "s")}
UNITS |= {"electron": ("Bohr", "fs"), "micro": ("µm", "µs"), "nano": ("nm", "ns")}


class _Header(NamedTuple):
    where: str
    step: int
    time: float | None
    n_atoms: int
    columns: list[str]
    units: str  # the style, which only the first frame of a run states
    box: np.ndarray
    origin: np.ndarray
    bounded: tuple[str, ...]


class _Layout(NamedTuple):
    """The numbers of the columns that hold each quantity. A quantity that the dump lacks has no entry."""

    vectors: dict[str, list[int]]  # by the fields of a stack
    properties: dict[str, int]  # by the keys of PROPERTIES
    named_axes: tuple[int, ...]
    is_scaled: list[bool]  # for each component of the positions, whether it is in units of the box


def recognises(file: InputFile, settings: Data) -> bool:
    """Return whether the file starts like a dump. It may be cut off within its first word."""
    return bool(file.start) and "ITEM:".startswith(file.start_as_text.lstrip()[:5])


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of a dump, one at a time."""
    lines, number, rows = file.lines(), 0, 0
    filled_lines = _filled(lines)
    last_columns, last_step = None, math.inf  # of the last frame that had atoms
    metadata = Metadata("LAMMPS")
    try:
        for first in filled_lines:
            header = _header(first, filled_lines, f"{file.name}, frame {number}")
            rows += header.n_atoms
            atoms = _Atoms(lines, header, is_large=rows >= LARGE)
            starts_run = header.step <= last_step or header.columns != last_columns
            if starts_run:
                layout = _layout(header, atoms, settings)
            if header.units in UNITS:
                metadata = Metadata("LAMMPS", *UNITS[header.units])
            frame = _frame(header, atoms, layout)._replace(direction_only=not settings.orientation, metadata=metadata)
            yield _with_properties(frame, atoms, layout.properties) if starts_run else frame
            if header.n_atoms:
                last_columns, last_step = header.columns, header.step
            number += 1
    except CutOff:
        note(f"{file.name}, frame {number}: the last frame is cut off, and was dropped")


def _filled(lines: Iterable[bytes]) -> Iterator[str]:
    return itertools.filterfalse(str.isspace, map(as_text, lines))


def _items(first: str, lines: Iterator[str], where: str) -> dict[str, list[list[str]]]:
    """Return the words of each line of each item of a header. An item's first line is the rest of its title."""
    items: dict[str, list[list[str]]] = {}
    for line in itertools.islice(itertools.chain([first], lines), LONGEST_HEADER):
        if not line.endswith("\n") and (items or "ITEM:".startswith(line.strip()[:5])):
            raise CutOff
        if title := re.match(r"\s*ITEM:\s+(TIMESTEP|NUMBER OF ATOMS|BOX BOUNDS|ATOMS|\S+)(.*)", line):
            rows = items[title[1]] = [title[2].split()]
            if title[1] == "ATOMS":
                return items
        elif items:
            rows.append(line.split())
        else:
            raise EprflowError(f"{where}: expected 'ITEM: TIMESTEP' of a LAMMPS text dump, not {line.strip()[:40]!r}")
    if next(lines, None) is not None:
        raise EprflowError(f"{where}: the header has no 'ITEM: ATOMS' line")
    raise CutOff


def _box(rows: list[list[str]]) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return the edges, the origin and the axes that are not periodic."""
    flags, numbers = rows[0], np.array(rows[1:4], float)
    boundaries = [flag for flag in flags if re.fullmatch("[pfsm]{2}", flag)]
    bounded = tuple(axis for axis, flag in zip(AXES, boundaries, strict=False) if flag != "pp")
    if "abc" in flags:  # each line of a general box holds an edge and a component of the origin
        return numbers[:, :3].reshape(3, 3), numbers[:, 3], bounded
    # The lines of a restricted box hold the bounds of the cuboid around it, and then xy, xz and yz.
    xy, xz, yz = tilt = in_3d(numbers[:, 2:3].ravel())
    low = in_3d(numbers[:, 0]) - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = in_3d(numbers[:, 1]) - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return box_edges(high - low, tilt), low, bounded


def _header(first: str, lines: Iterator[str], where: str) -> _Header:
    items = _items(first, lines, where)
    try:
        step, n_atoms = int(items["TIMESTEP"][1][0]), int(items["NUMBER OF ATOMS"][1][0])
        where = f"{where} (timestep {step})"
        time = float(items["TIME"][1][0]) if "TIME" in items else None
        units = items["UNITS"][1][0] if "UNITS" in items else ""
        box = _box(items["BOX BOUNDS"])
    except (KeyError, IndexError, ValueError) as error:
        raise EprflowError(f"{where}: the header is malformed ({error})") from None
    require_size(n_atoms, where, least=0)  # one processor's share may be empty
    return _Header(where, step, time, n_atoms, items["ATOMS"][0], units, *box)


class _Atoms:
    """The table of one frame. A large, regular table is parsed by compiled code, and any other by NumPy."""

    def __init__(self, lines: Iterator[bytes], header: _Header, is_large: bool) -> None:
        count, self.width, self.where = header.n_atoms, len(header.columns), header.where
        text = io.BytesIO()  # unlike `join`, it does not keep an object for each line
        text.writelines(itertools.islice(lines, count))
        self.text, self.parsed = text.getvalue(), None
        if is_large:
            from eprflow.reading.simulators import decimals  # slow to import

            self.parsed = decimals.parse(self.text, count, self.width)
        if self.parsed is not None:
            return
        self.rows += itertools.islice(_filled(lines), count - len(self.rows))
        if any("ITEM:" in row for row in self.rows):
            raise EprflowError(f"{self.where}: has fewer atom lines than the {count} that its header states")
        if len(self.rows) < count or (self.lacks_newline and len(self.rows[-1].split()) < self.width):
            raise CutOff

    @functools.cached_property
    def rows(self) -> list[str]:
        return [line for line in io.StringIO(as_text(self.text), newline="\n") if not line.isspace()]

    @property
    def lacks_newline(self) -> bool:
        return self.parsed is None and bool(self.rows) and not self.rows[-1].endswith("\n")

    def _loaded(self, columns: Sequence[int], dtype: type) -> np.ndarray:
        if not self.rows:
            return np.empty((0, len(columns)), dtype)
        try:
            if len(self.rows[0].split()) != self.width:
                raise ValueError(f"{len(self.rows[0].split())} values under {self.width} column names")
            return np.loadtxt(self.rows, dtype, usecols=columns, ndmin=2, comments=None)
        except ValueError as error:
            if self.lacks_newline:
                raise CutOff from None
            raise EprflowError(f"{self.where}: the atom lines are malformed ({error})") from None

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return these columns on (row, column)."""
        if self.parsed is not None and not np.isnan(chosen := self.parsed[list(columns)]).any():
            return chosen.T
        return self._loaded(columns, float)

    def words(self, column: int) -> np.ndarray:
        """Return a column as text. Rows that hold the same number are assumed to write it in the same way."""
        if self.parsed is None or np.isnan(self.parsed[column]).any():
            return self._loaded([column], str)[:, 0]
        _, first_rows, inverse = np.unique(self.parsed[column], return_index=True, return_inverse=True)
        lines = self.text.split(b"\n", first_rows.max() + 1)
        return np.array([lines[row].split()[column].decode() for row in first_rows])[inverse]


def _layout(header: _Header, atoms: _Atoms, settings: Data) -> _Layout:
    plain = [re.sub(r"[\W_]", "", name).lower() for name in header.columns]

    def missing(key: str, expected: str) -> str:
        what = {"velocity": "velocities", "positions": "positions"}.get(key, f"{key}s")
        return f"{header.where}: the {what} are missing: expected {expected}, but found {' '.join(header.columns)}"

    def named(key: str, names: Sequence[str]) -> list[int]:
        if not set(names) <= set(header.columns):
            raise EprflowError(missing(key, f"the columns {' '.join(names)}"))
        return [header.columns.index(name) for name in names]

    def usual(choices: Iterable[str]) -> list[int]:
        """Return the columns of the first choice whose names are all there."""
        complete = (names for names in map(str.split, choices) if set(names) <= set(plain))
        return [plain.index(name) for name in next(complete, [])]

    xy = usual(f"{form.format('x')} {form.format('y')}" for form in POSITIONS)
    if not (xy or settings.positions):
        raise EprflowError(missing("positions", "x y, xu yu, xs ys, xsu ysu, or columns named in `data.positions`"))
    z = next(iter(usual(form.format("z") for form in POSITIONS)), None)
    position, named_axes = position_columns(named("positions", settings.positions), xy, z)
    if any(plain[column] == form.format("z") for column in position[:2] for form in POSITIONS):
        raise EprflowError(
            f"{header.where}: `data.positions` puts z in the place of x or y, where it would not fit the box. For a"
            " projection, dump all three axes, and name two by their letters, as in x z"
        )
    vectors = {"x": position}

    if settings.orientation not in ((), NONE):
        vectors["orientation"] = named("orientation", settings.orientation)
    elif not (settings.orientation or settings.rigid):
        stems = (re.fullmatch(r"(c\w*(?:q|orient)\w*|q|quat|quaternion|orient|orientation)4", name) for name in plain)
        computes = [" ".join(f"{stem[1]}{number}" for number in "1234") for stem in stems if stem]
        vectors["orientation"] = usual([*ORIENTATIONS, *computes, *LAST_ORIENTATIONS])
        if not vectors["orientation"]:
            expected = "mux muy, a quaternion, theta, or columns named in `data.orientation`"
            raise NoOrientation(missing("orientation", expected))
    for key, choices in RECORDED.items():
        if (wanted := getattr(settings, key)) != NONE:
            vectors[key] = usual(choices) if wanted == AUTO else named(key, wanted[:3])

    properties = {key: columns[0] for key, names in PROPERTIES.items() if (columns := usual(names))}
    if settings.id:
        properties["ids"] = named("id", [settings.id])[0]
    elif "ids" not in properties and header.n_atoms:
        others = [columns for key, columns in vectors.items() if key != "velocity"]
        properties |= _renamed_ids(header, atoms, {*itertools.chain(*others), properties.get("types")})
    vectors = {key: columns for key, columns in vectors.items() if columns}
    return _Layout(vectors, properties, named_axes, [plain[column] in SCALED for column in position])


def _renamed_ids(header: _Header, atoms: _Atoms, taken: set[int | None]) -> dict[str, int]:
    """Find ids under another name: they are in the only spare column with a different whole number in each row."""
    rows, candidates = [row.split() for row in atoms.rows], []
    for number in range(len(header.columns)):
        values = {row[number] for row in rows if number < len(row)}
        if number not in taken and len(values) == len(rows) > 1 and all(map(str.isdecimal, values)):
            candidates.append(number)
    if len(candidates) > 1:
        names = " or ".join(header.columns[number] for number in candidates)
        raise EprflowError(f"{header.where}: the particle ids could be in {names}; name the column in `data.id`")
    if not candidates:
        note("the dump has no column `id`, so its rows were taken to keep their order; LAMMPS does not promise that")
        return {}
    note(f"the column {header.columns[candidates[0]]!r} was taken for the particle ids")
    return {"ids": candidates[0]}


def _last_number_is_whole(name: str, values: np.ndarray) -> bool:
    """Return whether the last number of a file without a final newline shows that it has lost no digits."""
    if name == "orientation" and values.shape[1] > 1:
        lengths = np.linalg.norm(values, axis=1)
        return bool(np.ptp(lengths) < PRINTED_LENGTH * lengths.max())
    return name in ("velocity", "force") and values.shape[1] == 3 and not values[:, 2].any()  # as in any 2D run


def _frame(header: _Header, atoms: _Atoms, layout: _Layout) -> Stack:
    groups = layout.vectors | ({"ids": [layout.properties["ids"]]} if "ids" in layout.properties else {})
    table = atoms.numbers([*itertools.chain(*groups.values())])
    fields = dict(zip(groups, np.split(table, np.cumsum([*map(len, groups.values())])[:-1], axis=1), strict=True))
    for name, columns in groups.items() if atoms.lacks_newline else ():
        if atoms.width - 1 in columns and not _last_number_is_whole(name, fields[name]):
            raise CutOff
    if "ids" in fields:
        fields["ids"] = fields["ids"][:, 0].astype(np.int64)

    x = fields["x"]
    size = min(x.shape[1], 3)
    if size < 3 and header.box[2, :2].any():
        raise EprflowError(f"{header.where}: the box is tilted along z, but the dump has no column z. Dump z too")
    if any(layout.is_scaled) and not all(layout.is_scaled) and np.tril(header.box, -1).any():
        raise EprflowError(f"{header.where}: the box is tilted, and only some axes are scaled. Dump x y z or xs ys zs")
    if any(layout.is_scaled):
        scaled = x[:, :size] @ header.box[:size, :size]
        x[:, :size] = np.where(layout.is_scaled[:size], scaled, x[:, :size] - header.origin[:size])
    else:
        x[:, :size] -= header.origin[:size]
    return single_frame(
        header.where,
        step=header.step,
        time=header.time,
        box=header.box,
        origin=header.origin,
        bounded=header.bounded,
        named_axes=layout.named_axes,
        counts_timesteps=True,
        **fields,
    )


def _with_properties(frame: Stack, atoms: _Atoms, columns: dict[str, int]) -> Stack:
    if "types" in columns:
        frame = frame._replace(types=atoms.words(columns["types"]))
    if "molecule" in columns:  # LAMMPS gives the number 0 to atoms outside any molecule
        frame = frame._replace(bodies=atoms.numbers([columns["molecule"]])[:, 0].astype(np.int64) - 1)
    if "radius" in columns:
        return frame._replace(radii=atoms.numbers([columns["radius"]])[:, 0])
    if "diameter" in columns:
        return frame._replace(radii=atoms.numbers([columns["diameter"]])[:, 0] / 2)
    return frame
