"""Tables of tracks: which columns hold what, as trackpy, TrackMate, FastTrack, DeepLabCut and people name them."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import cells, orientations, poses, table_files, tracks
from eprflow.reading.cells import Blocks, Table
from eprflow.reading.files import InputFile
from eprflow.reading.stacks import NoOrientation, Stack, axes_named, note, position_columns
from eprflow.reading.text import Layout, layout_by_names, plain_name
from eprflow.reading.tracks import Detections

# Plain names are compared, and the first that is there wins. {} stands for the axis.
POSITIONS = "{} position{} pos{} {}pos {}position {}body centroid{} {}centroid center{} {}center centre{} {}centre"
POSITIONS += " {}coord {}coordinate coord{} location{} locationcenter{} {}m {}u r{}"
IDS = "trackid particle particleid track trackn trackno tracknumber trackindex trajectory trajectoryid id cellid"
IDS += " animal animalid individual identity fish agent objectid label"
FRAMES = "frame imagenumber framenumber frameid frameindex frameno slice slicen timestep step"
TIMES = "time positiont t timestamp"
ANGLES = "tbody theta angle orientation heading phi"
DIRECTIONS, QUATERNIONS = "g{} mu{} n{} orientation{} heading{}", "q{} quat{} orientation{}"
RECORDED = {"velocity": "v{} velocity{} p{}", "force": "f{} force{}", "torque": "tq{} torque{}"}
PLANAR_TORQUES, TYPES = "torque tqz", "type species"


class Columns:
    """Finds the numbers of columns by their names."""

    def __init__(self, names: Sequence[str], where: str = "") -> None:
        self.names, self.where = list(names), where
        self.by_plain_name = {plain_name(name): number for number, name in reversed(list(enumerate(names)))}

    def has(self, names: Sequence[str]) -> bool:
        return all(plain_name(name) in self.by_plain_name for name in names)

    def named(self, names: Sequence[str], what: str) -> list[int]:
        if not self.has(names):
            raise self.missing(what, ", ".join(names))
        return [self.names.index(n) if n in self.names else self.by_plain_name[plain_name(n)] for n in names]

    def missing(self, what: str, expected: str) -> EprflowError:
        listed = ", ".join(self.names)[:400]
        return EprflowError(f"{self.where}: the {what} are missing: expected {expected}, but found {listed}")

    def one(self, usual: str) -> list[int]:
        """Return the column with the first of the usual names that is there, or no column."""
        return [self.by_plain_name[name] for name in usual.split() if name in self.by_plain_name][:1]

    def vector(self, usual: str, axes: str = "xy") -> list[int]:
        """Return the columns of the first usual form that is there for all these axes, or no columns."""
        choices = ([self.by_plain_name.get(form.format(axis), -1) for axis in axes] for form in usual.split())
        return next((columns for columns in choices if -1 not in columns), [])

    def wide(self, axes: str = "xy") -> dict[str, list[int]]:
        """Return each particle's position columns, if the particles stand side by side, as in x1, y1, x2, y2."""
        labels = [match[1] for name in self.by_plain_name if (match := re.fullmatch(r"x(\d+)", name))]
        return {label: columns for label in labels if (columns := self.vector("{}" + label, axes))}


def header_layout(lines: Sequence[str], settings: Data) -> Layout | None:
    """Return the layout of a text table whose header names positions, or None if no line does."""

    def is_header(names: list[str]) -> bool:
        columns = Columns(names)
        has_named = settings.positions and columns.has(settings.positions)
        return bool(has_named or columns.vector(POSITIONS) or columns.wide() or poses.are_poses(names))

    return layout_by_names(lines, is_header)


def recognises(file: InputFile, settings: Data) -> bool:
    return table_files.recognises(file) or header_layout(cells.top_lines(file), settings) is not None


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of a table in text, in Parquet, or in an NPY array of records."""

    def find_layout(lines: list[str]) -> Layout:
        if (layout := header_layout(lines, settings)) is None:
            raise EprflowError(f"{file.name}: no line names the columns; save the table as UTF-8")
        return layout

    if table_files.recognises(file):
        table = table_files.table(file, settings)
    else:
        table = cells.from_text(file.blocks(), file.start, find_layout, file.name, file.scratch)

    if poses.are_poses(table.names):
        table, settings = (
            poses.centres(table, settings),
            settings.model_copy(update={"positions": (), "orientation": ()}),
        )
    columns, named_axes = Columns(table.names, table.where), axes_named(settings.positions)
    usual = columns.vector(POSITIONS)
    if columns.wide() and not usual and (named_axes or not settings.positions):
        return tracks.stacks(_wide(table, columns, settings), file, settings, named_axes)
    if not (usual or settings.positions):
        raise columns.missing("positions", "x and y, or columns named in `data.positions`")
    named = columns.named(settings.positions, "positions")
    position, named_axes = position_columns(named, usual, next(iter(columns.vector(POSITIONS, "z")), None))
    if len(position) == 3 and 2 not in named_axes[:2] and not _varies(table.numbers(position[2])):
        position = position[:2]
    return tracks.stacks(_long(table, columns, position, settings), file, settings, named_axes)


def _range(blocks: Blocks) -> np.ndarray:
    """Return the least and the greatest of the finite values, or an empty array if there are none."""
    ends = [[finite.min(), finite.max()] for finite in (block[np.isfinite(block)] for block in blocks) if finite.size]
    return np.array([np.min(ends), np.max(ends)] if ends else [])


def _varies(blocks: Blocks) -> bool:
    return len(np.unique(_range(blocks))) > 1


def _clock(table: Table, columns: Columns, settings: Data) -> dict[str, Blocks]:
    """Return each row's step, and its time if the table has that too and `data.dt` does not overrule it."""
    frame = columns.named([settings.time], "frames") if settings.time else columns.one(FRAMES)
    time = [] if settings.time else columns.one(TIMES)
    if not (frame or time):
        raise columns.missing("frames", "frame, time, or a column named in `data.time`")
    clock = {"step": table.numbers((frame or time)[0])}
    return clock | ({"time": table.numbers(time[0])} if frame and time and settings.dt == 1 else {})


def _has_one_row_a_frame(steps: Blocks) -> bool:
    blocks = []
    for block in map(np.sort, steps):
        if (block[1:] == block[:-1]).any():  # stopping here keeps a table of many particles out of memory
            return False
        blocks.append(block)
    joined = np.concatenate([[], *blocks])
    joined.sort()
    return not (joined[1:] == joined[:-1]).any()


def _ids(table: Table, columns: Columns, settings: Data) -> Blocks:
    if not (chosen := columns.named([settings.id], "ids") if settings.id else columns.one(IDS)):
        if not _has_one_row_a_frame(_clock(table, columns, settings)["step"]):
            raise columns.missing("ids", "particle, track or id. Link the detections, or name the column in `data.id`")
        return map(np.zeros, table.lengths)
    if table.dtypes[chosen[0]] <= set("iu"):  # as floats, long ids would run together
        return (block.to_numpy() for block in table.cells(chosen[0]))
    try:
        span = _range(table.numbers(chosen[0]))
    except EprflowError:  # the ids are names
        return (block.str.strip().to_numpy(object, na_value=None) for block in table.cells(chosen[0]))
    if (np.abs(span) > cells.LARGEST_EXACT).any():
        raise EprflowError(f"{table.where}: ids of over 15 digits need a column of whole numbers, without blanks")
    return table.numbers(chosen[0])


def _orientation(table: Table, columns: Columns, settings: Data, has_z: bool) -> Blocks | None:
    if settings.orientation == NONE:
        return None
    chosen = columns.named(settings.orientation, "orientations")
    if has_z:
        chosen = chosen or columns.vector(QUATERNIONS, "wxyz") or columns.vector(DIRECTIONS, "xyz")
    chosen = chosen or columns.one(ANGLES) or columns.vector(DIRECTIONS)
    if len(chosen) != 1:
        return table.stacked(chosen) if chosen else None
    name, span = table.names[chosen[0]], _range(table.numbers(chosen[0]))
    if not span.size:
        raise NoOrientation(f"{table.where}: the orientations are missing: {name!r} is empty")
    says_degrees = settings.angle_unit == "auto" and re.search("deg|°", f"{name} {table.units(chosen[0])}".lower())
    angles = table.numbers(chosen[0])
    if says_degrees or orientations.in_degrees(span[None], settings, table.where):
        angles = map(np.radians, angles)
    # FastTrack's angles turn anticlockwise on the screen, whose y points down.
    sign = -1 if name in ("tBody", "tHead", "tTail") and not settings.mirrored else 1
    return (np.stack([np.cos(block), sign * np.sin(block)], -1) for block in angles)


def _long(table: Table, columns: Columns, position: list[int], settings: Data) -> Iterator[Detections]:
    """Read a table that has a row for each particle in each frame."""
    fields, has_z = _clock(table, columns, settings) | {"x": table.stacked(position)}, len(position) == 3
    if orientation := _orientation(table, columns, settings, has_z):
        fields["orientation"] = orientation
    for name, usual in RECORDED.items():
        if (wanted := getattr(settings, name)) == AUTO:
            planar = columns.one(PLANAR_TORQUES) if name == "torque" else columns.vector(usual)
            chosen = (columns.vector(usual, "xyz") if has_z else []) or planar
        else:
            chosen = columns.named(() if wanted == NONE else wanted[:3], f"{name} columns")
        if chosen:
            fields[name] = table.stacked(chosen)
    fields["ids"] = _ids(table, columns, settings)
    for column in columns.one(TYPES):
        fields["types"] = (block.astype(str).to_numpy(str, na_value="") for block in table.cells(column))
    for values in zip(*fields.values(), strict=True):
        yield dict(zip(fields, values, strict=True))


def _wide(table: Table, columns: Columns, settings: Data) -> Iterator[Detections]:
    """Read a table that has a row for each frame."""
    particles = columns.wide()
    if len(with_z := columns.wide("xyz")) == len(particles):
        heights = itertools.chain.from_iterable(table.numbers(z) for *_, z in with_z.values())
        particles = with_z if _varies(heights) else particles
    if settings.time or columns.one(f"{FRAMES} {TIMES}"):
        clock = _clock(table, columns, settings)
    else:
        note(f"{table.where}: has no column of frames, so each row was taken for one frame")
        bounds = itertools.pairwise(itertools.accumulate(table.lengths, initial=0))
        clock = {"step": (np.arange(first, end, dtype=float) for first, end in bounds)}
    for positions in zip(*map(table.stacked, particles.values()), strict=True):
        detections = {name: np.tile(next(blocks), len(particles)) for name, blocks in clock.items()}
        ids = np.repeat([float(label) for label in particles], len(positions[0]))
        yield detections | {"ids": ids, "x": np.concatenate(positions)}
