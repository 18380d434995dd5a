"""Tables of tracks: which columns hold what, as trackpy, TrackMate, FastTrack and people name them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import deeplabcut, delimited, orientations, tracks
from eprflow.reading.compression import Allowance
from eprflow.reading.delimited import Table
from eprflow.reading.frame import Frame, NoOrientation, note

PARQUET = b"PAR1"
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


LONGEST_ID = 2**53  # that a float holds exactly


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


def _stacked(table: Table, columns: Sequence[int]) -> np.ndarray:
    return np.stack([table.numbers(column) for column in columns], -1) if columns else np.empty((len(table.cells), 0))


def _orientation(table: Table, columns: _Columns, settings: Data) -> np.ndarray:
    if settings.orientation == NONE:
        return _stacked(table, [])
    chosen = columns.named(settings.orientation, "orientations") or columns.one(ANGLES) or columns.vector(DIRECTIONS)
    values = _stacked(table, chosen)
    if len(chosen) != 1:
        return values
    name, angles = table.names[chosen[0]], values[:, 0]
    if not np.isfinite(angles).any():
        raise NoOrientation(f"{table.where}: the orientations are missing: {name!r} is empty")
    labels = " ".join([name, *(row[chosen[0]] for row in table.below if chosen[0] < len(row))]).lower()
    said = settings.angle_unit == "auto" and re.search("deg|°", labels)
    if said or orientations.in_degrees(angles[None], settings, table.where):
        angles = np.radians(angles)
    # FastTrack's angles turn anticlockwise on the screen, whose y points down.
    sign = -1 if name in ("tBody", "tHead", "tTail") and not settings.mirrored else 1
    return np.stack([np.cos(angles), sign * np.sin(angles)], -1)


def _clock(table: Table, columns: _Columns, settings: Data) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's frame, and its time if the table has that too and `data.dt` does not overrule it."""
    frame = columns.named([settings.time], "frames") if settings.time else columns.one(FRAMES)
    time = [] if settings.time else columns.one(TIMES)
    if not (frame or time):
        raise columns.missing("frames", "frame, time, or a column named in `data.time`")
    timed = frame and time and settings.dt == 1
    return table.numbers((frame or time)[0]), table.numbers(time[0]) if timed else None


def _ids(table: Table, columns: _Columns, settings: Data, step: np.ndarray) -> np.ndarray:
    if chosen := columns.named([settings.id], "ids") if settings.id else columns.one(IDS):
        if (cells := table.cells[chosen[0]]).dtype.kind in "iu":  # as floats, long ones would run together
            return cells.to_numpy()
        try:
            numbers = table.numbers(chosen[0])
        except EprflowError:  # they are names
            return cells.str.strip().to_numpy(object, na_value=None)
        if (np.abs(numbers) > LONGEST_ID).any():
            raise EprflowError(f"{table.where}: ids of over 15 digits need a column of whole numbers, without blanks")
        return numbers
    if pd.Series(step).dropna().duplicated().any():
        raise columns.missing("ids", "particle, track or id. Link the spots, or name the column in `data.id`")
    return np.zeros(len(step))


def _recorded(table: Table, columns: _Columns, settings: Data) -> Iterator[tuple[str, np.ndarray]]:
    for name in ("velocity", "force", "torque"):
        wanted = getattr(settings, name)
        if wanted == AUTO:
            chosen = columns.one(TORQUES) if name == "torque" else columns.vector(RECORDED[name])
        else:
            chosen = columns.named(() if wanted == NONE else wanted[:2], f"{name} columns")
        if chosen:
            values = _stacked(table, chosen)
            yield name, values[:, -1] if name == "torque" else values


def _long(table: Table, columns: _Columns, position: list[int], settings: Data) -> tracks.Sightings:
    """A row for each particle in each frame."""
    step, time = _clock(table, columns, settings)
    x = _stacked(table, position + (columns.vector(POSITIONS, "z") if len(position) == 2 else []))
    x = x[:, :2] if np.isnan(x[:, 2:]).all() else x
    vectors = {"x": x, "orientation": _orientation(table, columns, settings)} | dict(
        _recorded(table, columns, settings)
    )
    types = [table.cells[column].astype(str).to_numpy(str, na_value="") for column in columns.one(TYPES)]
    return tracks.Sightings(step, time, _ids(table, columns, settings, step), next(iter(types), None), vectors)


def _wide(table: Table, columns: _Columns, settings: Data) -> tracks.Sightings:
    """A row for each frame."""
    each, rows = columns.wide(), len(table.cells)
    if settings.time or columns.one(f"{FRAMES} {TIMES}"):
        step, time = _clock(table, columns, settings)
    else:
        note(f"{table.where}: has no column of frames, so each row was taken for one")
        step, time = np.arange(rows, dtype=float), None
    x = np.concatenate([_stacked(table, own) for own in each.values()])
    ids, times = np.repeat([float(label) for label in each], rows), None if time is None else np.tile(time, len(each))
    return tracks.Sightings(np.tile(step, len(each)), times, ids, None, {"x": x, "orientation": x[:, :0]})


def frames(table: Table, settings: Data) -> Iterator[Frame]:
    columns = _Columns(table.names, table.where)
    if deeplabcut.is_header(table.names):
        seen = deeplabcut.sightings(table, settings)
    elif position := columns.named(settings.positions, "positions") or columns.vector(POSITIONS):
        seen = _long(table, columns, position, settings)
    elif columns.wide():
        seen = _wide(table, columns, settings)
    else:
        raise columns.missing("positions", "x and y, or columns named in `data.positions`")
    return tracks.frames(seen, table.where)


def has_header(top: bytes, settings: Data) -> bool:
    return delimited.header(delimited.lines_of(top), lambda names: _is_header(names, settings)) is not None


def of_text(content: bytes, name: str, settings: Data) -> Table:
    return delimited.parse(delimited.lines_of(content), lambda names: _is_header(names, settings), name)


def of_columns(columns: pd.DataFrame, name: str) -> Table:
    cells = columns.set_axis(range(columns.shape[1]), axis=1).set_axis(range(1, len(columns) + 1))
    return Table([str(column) for column in columns], cells, [], [], name)


def of_parquet(path: Path, name: str, allowance: Allowance) -> Table:
    from pyarrow import parquet  # slow to import

    with parquet.ParquetFile(path) as file:
        allowance.spend(8 * file.metadata.num_rows * file.metadata.num_columns, f"{name}: the table declares")
        # Without pandas' own notes, an index such as trackpy's `frame` is a column like any other.
        return of_columns(file.read().to_pandas(ignore_metadata=True), name)
