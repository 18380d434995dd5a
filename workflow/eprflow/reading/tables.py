"""Tables of tracks: which columns hold what, as trackpy, TrackMate, FastTrack and people name them."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import deeplabcut, delimited, orientations, tracks
from eprflow.reading.cells import Blocks, Table
from eprflow.reading.compression import Allowance
from eprflow.reading.frame import NoOrientation, Stack, note
from eprflow.reading.sightings import Sightings

PARQUET = b"PAR1"
LONGEST_ID = 2**53  # that a float holds exactly
BLOCK_BYTES, PARQUET_BUFFER = 2**22, 2**16  # of a table that are read at once, and of each of its columns
LONGEST_BLOCK = 2**16  # rows; longer blocks of a narrow table take more memory, and are no faster
# Names are compared in lower case, without punctuation or units, and the first that is there wins. {} is the axis.
POSITIONS = "{} position{} pos{} {}pos {}position {}body centroid{} {}centroid center{} {}center centre{} {}centre"
POSITIONS += " {}coord {}coordinate coord{} location{} locationcenter{} {}m {}u r{}"
IDS = "trackid particle particleid track trackn trackno tracknumber trackindex trajectory trajectoryid id cellid"
IDS += " animal animalid individual identity fish agent objectid label"
FRAMES = "frame imagenumber framenumber frameid frameindex frameno slice slicen timestep step"
TIMES = "time positiont t timestamp"
ANGLES = "tbody theta angle orientation heading phi"
DIRECTIONS = "g{} mu{} n{} orientation{} heading{}"
RECORDED = {"velocity": "v{} velocity{} p{}", "force": "f{} force{}"}
TORQUES, TYPES = "torque tqz", "type species"
UNIT = r"\s*[(\[].*|[\s_/]+(px|pix(els?)?|[nuµμmc]?m|microns?|m?s|sec(onds)?|min|deg(rees)?|rad(ians)?)$"


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(UNIT, "", name.strip().lower()))


# Each row's frame, and its time if the table has that too and `data.dt` does not overrule it.
Clock = tuple[np.ndarray, np.ndarray | None]


class _Columns:
    def __init__(self, names: Sequence[str], where: str = "") -> None:
        self.names, self.where = list(names), where
        self.known = {_plain(name): number for number, name in reversed(list(enumerate(names)))}

    def named(self, names: Iterable[str], what: str) -> list[int]:
        found = [self.names.index(name) if name in self.names else self.known.get(_plain(name)) for name in names]
        if None in found:
            raise self.missing(what, ", ".join(names))
        return [number for number in found if number is not None]

    def missing(self, what: str, expected: str) -> EprflowError:
        found = ", ".join(self.names)[:400]
        return EprflowError(f"{self.where}: the {what} are missing: expected {expected}, but found {found}")

    def one(self, usual: str) -> list[int]:
        return [self.known[name] for name in usual.split() if name in self.known][:1]

    def vector(self, usual: str, axes: str = "xy") -> list[int]:
        for form in usual.split():
            if all(form.format(axis) in self.known for axis in axes):
                return [self.known[form.format(axis)] for axis in axes]
        return []

    def wide(self) -> dict[str, list[int]]:
        """The positions of each particle, if each has columns of its own, such as x1 and y1."""
        labels = [match[1] for name in self.known if (match := re.fullmatch(r"x(\d+)", name))]
        return {label: own for label in labels if (own := self.vector("{}" + label))}


def _is_header(names: list[str], settings: Data) -> bool:
    columns = _Columns(names)
    if settings.positions and all(_plain(name) in columns.known for name in settings.positions):
        return True
    return bool(columns.vector(POSITIONS) or columns.wide()) or deeplabcut.is_header(names)


def _range(blocks: Blocks) -> np.ndarray:
    """The least and the greatest of the finite values, or nothing if there are none."""
    ends = [[own.min(), own.max()] for own in (block[np.isfinite(block)] for block in blocks) if own.size]
    return np.array([np.min(ends), np.max(ends)] if ends else [])


def _orientation(table: Table, columns: _Columns, settings: Data) -> Blocks:
    if settings.orientation == NONE:
        return table.stacked([])
    chosen = columns.named(settings.orientation, "orientations") or columns.one(ANGLES) or columns.vector(DIRECTIONS)
    if len(chosen) != 1:
        return table.stacked(chosen)
    name, span = table.names[chosen[0]], _range(table.numbers(chosen[0]))
    if not span.size:
        raise NoOrientation(f"{table.where}: the orientations are missing: {name!r} is empty")
    labels = " ".join([name, *(row[chosen[0]] for row in table.below if chosen[0] < len(row))]).lower()
    said = settings.angle_unit == "auto" and re.search("deg|°", labels)
    angles = table.numbers(chosen[0])
    if said or orientations.in_degrees(span[None], settings, table.where):
        angles = map(np.radians, angles)
    # FastTrack's angles turn anticlockwise on the screen, whose y points down.
    sign = -1 if name in ("tBody", "tHead", "tTail") and not settings.mirrored else 1
    return (np.stack([np.cos(own), sign * np.sin(own)], -1) for own in angles)


def _clock(table: Table, columns: _Columns, settings: Data) -> Iterator[Clock]:
    frame = columns.named([settings.time], "frames") if settings.time else columns.one(FRAMES)
    time = [] if settings.time else columns.one(TIMES)
    if not (frame or time):
        raise columns.missing("frames", "frame, time, or a column named in `data.time`")
    timed = frame and time and settings.dt == 1
    times: Iterator[Any] = table.numbers(time[0]) if timed else itertools.repeat(None)
    return zip(table.numbers((frame or time)[0]), times, strict=False)


def _has_one_row_a_frame(clock: Iterator[Clock]) -> bool:
    blocks = []
    for step, _ in clock:
        blocks.append(step := np.sort(step))
        if (step[1:] == step[:-1]).any():  # so a table of many particles is not held in memory
            return False
    steps = np.concatenate([[], *blocks])
    steps.sort()
    return not (steps[1:] == steps[:-1]).any()


def _ids(table: Table, columns: _Columns, settings: Data) -> Blocks:
    if not (chosen := columns.named([settings.id], "ids") if settings.id else columns.one(IDS)):
        if not _has_one_row_a_frame(_clock(table, columns, settings)):
            raise columns.missing("ids", "particle, track or id. Link the spots, or name the column in `data.id`")
        return map(np.zeros, table.lengths)
    if table.kinds[chosen[0]] <= set("iu"):  # as floats, long ones would run together
        return (cells.to_numpy() for cells in table.cells(chosen[0]))
    try:
        span = _range(table.numbers(chosen[0]))
    except EprflowError:  # they are names
        return (cells.str.strip().to_numpy(object, na_value=None) for cells in table.cells(chosen[0]))
    if (np.abs(span) > LONGEST_ID).any():
        raise EprflowError(f"{table.where}: ids of over 15 digits need a column of whole numbers, without blanks")
    return table.numbers(chosen[0])


def _types(table: Table, columns: _Columns) -> Iterator[np.ndarray | None]:
    if not (chosen := columns.one(TYPES)):
        return (None for _ in table.lengths)
    return (cells.astype(str).to_numpy(str, na_value="") for cells in table.cells(chosen[0]))


def _recorded(table: Table, columns: _Columns, settings: Data) -> Iterator[tuple[str, Blocks]]:
    for name in ("velocity", "force", "torque"):
        wanted = getattr(settings, name)
        if wanted == AUTO:
            chosen = columns.one(TORQUES) if name == "torque" else columns.vector(RECORDED[name])
        else:
            chosen = columns.named(() if wanted == NONE else wanted[:2], f"{name} columns")
        if chosen:
            yield name, table.numbers(chosen[-1]) if name == "torque" else table.stacked(chosen)


def _long(table: Table, columns: _Columns, position: list[int], settings: Data) -> Iterator[Sightings]:
    """A row for each particle in each frame."""
    clock = _clock(table, columns, settings)
    height = position[2:] or columns.vector(POSITIONS, "z")
    flat = all(np.isnan(block).all() for block in table.stacked(height))
    vectors = {"x": table.stacked(position[:2] + ([] if flat else height))}
    vectors |= {"orientation": _orientation(table, columns, settings)} | dict(_recorded(table, columns, settings))
    rows = zip(clock, _ids(table, columns, settings), _types(table, columns), *vectors.values(), strict=True)
    for (step, time), ids, types, *values in rows:
        yield Sightings(step, time, ids, types, dict(zip(vectors, values, strict=True)))


def _wide(table: Table, columns: _Columns, settings: Data) -> Iterator[Sightings]:
    """A row for each frame."""
    each = columns.wide()
    if settings.time or columns.one(f"{FRAMES} {TIMES}"):
        clock = _clock(table, columns, settings)
    else:
        note(f"{table.where}: has no column of frames, so each row was taken for one")
        bounds = itertools.pairwise(itertools.accumulate(table.lengths, initial=0))
        clock = ((np.arange(first, end, dtype=float), None) for first, end in bounds)
    for (step, time), *places in zip(clock, *map(table.stacked, each.values()), strict=True):
        x, ids = np.concatenate(places), np.repeat([float(label) for label in each], len(step))
        times = None if time is None else np.tile(time, len(each))
        yield Sightings(np.tile(step, len(each)), times, ids, None, {"x": x, "orientation": x[:, :0]})


def frames(table: Table, settings: Data) -> Iterator[Stack]:
    columns = _Columns(table.names, table.where)
    if deeplabcut.is_header(table.names):
        seen = deeplabcut.sightings(table, settings)
    elif position := columns.named(settings.positions, "positions") or columns.vector(POSITIONS):
        seen = _long(table, columns, position, settings)
    elif columns.wide():
        seen = _wide(table, columns, settings)
    else:
        raise columns.missing("positions", "x and y, or columns named in `data.positions`")
    return tracks.stacks(seen, table.where, table.scratch)


def has_header(top: bytes, settings: Data) -> bool:
    return delimited.has_header(top, lambda names: _is_header(names, settings))


def of_text(top: bytes, rest: IO[bytes], name: str, settings: Data, scratch: Path | None) -> Table:
    lines = delimited.lines_of(top, iter(lambda: rest.read(BLOCK_BYTES), b""))
    return delimited.parse(lines, lambda names: _is_header(names, settings), name, scratch)


def rows_in_a_block(columns: int) -> int:
    return min(max(BLOCK_BYTES // (8 * max(columns, 1)), 1), LONGEST_BLOCK)


def of_columns(names: Sequence[str], blocks: Iterable[pd.DataFrame], name: str, scratch: Path | None) -> Table:
    def numbered() -> Iterator[pd.DataFrame]:
        done = 0
        for block in blocks:
            yield block.set_axis(range(done + 1, (done := done + len(block)) + 1))

    return Table(names, name, numbered(), scratch)


def of_parquet(path: Path, name: str, allowance: Allowance, scratch: Path | None) -> Table:
    from pyarrow import default_memory_pool, parquet  # slow to import

    with parquet.ParquetFile(path, buffer_size=PARQUET_BUFFER, pre_buffer=False) as file:
        allowance.spend(8 * file.metadata.num_rows * file.metadata.num_columns, f"{name}: the table declares")
        batches = file.iter_batches(rows_in_a_block(file.metadata.num_columns), use_threads=False)
        # Without pandas' own notes, an index such as trackpy's `frame` is a column like any other.
        blocks = (batch.to_pandas(ignore_metadata=True) for batch in batches)
        table = of_columns(file.schema_arrow.names, blocks, name, scratch)
    default_memory_pool().release_unused()  # or else Arrow keeps tens of megabytes for itself
    return table
