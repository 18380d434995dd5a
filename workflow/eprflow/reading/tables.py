"""Tables of tracks: which columns hold what, as trackpy, TrackMate, FastTrack, DeepLabCut and people name them."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import arrays, cells, orientations, tracks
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

LANDMARKS = "single"  # DeepLabCut's individual that holds fixed points, and no animal
WELL_SEEN = 0.9  # a body part counts if it is seen this often, relative to the part that is seen most
REAR, FRONT = "tail|abdomen", "head|snout|nose"


class Columns:
    """Finds the numbers of columns by their names."""

    def __init__(self, names: Sequence[str], where: str = "") -> None:
        self.names, self.where = list(names), where
        self.by_plain_name = {plain_name(name): number for number, name in reversed(list(enumerate(names)))}

    @property
    def are_deeplabcut(self) -> bool:
        return self.names[:3] == ["coords", "x", "y"]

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
        return bool(has_named or columns.vector(POSITIONS) or columns.wide() or columns.are_deeplabcut)

    return layout_by_names(lines, is_header)


def recognises(file: InputFile, settings: Data) -> bool:
    is_binary_table = file.start.startswith(cells.PARQUET) or arrays.has_named_fields(file)
    return is_binary_table or header_layout(cells.top_lines(file), settings) is not None


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of a table in text, in Parquet, or in an NPY array of records."""

    def find_layout(lines: list[str]) -> Layout:
        if (layout := header_layout(lines, settings)) is None:
            raise EprflowError(f"{file.name}: no line names the columns; save the table as UTF-8")
        return layout

    if file.start.startswith(cells.PARQUET):
        table = cells.from_parquet(file)
    elif file.start.startswith(arrays.NPY):
        table = cells.from_records(arrays.mapped(file.seekable, file), file.name, file.scratch)
    else:
        table = cells.from_text(file.blocks(), file.start, find_layout, file.name, file.scratch)

    columns, named_axes = Columns(table.names, table.where), axes_named(settings.positions)
    usual = columns.vector(POSITIONS)
    if columns.are_deeplabcut:
        return tracks.stacks(_poses(table, settings), file, settings)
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


def _pose_columns(table: Table) -> dict[tuple[str, str], dict[str, int]]:
    """Return DeepLabCut's columns x, y, and any z and likelihood, by individual and body part."""
    levels = {row[0]: row for row in table.layout.above if row}
    if len(levels.get("bodyparts", ())) < len(table.names):
        raise EprflowError(f"{table.where}: DeepLabCut's row `bodyparts` is missing or too short")
    individuals = levels.get("individuals", ["0"] * len(table.names))
    columns: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for number, key in enumerate(zip(individuals, levels["bodyparts"], table.names, strict=False)):
        if number and key[0] != LANDMARKS:
            columns[key[:2]][key[2]] = number
    return columns


def _poses(table: Table, settings: Data) -> Iterator[Detections]:
    """Read DeepLabCut's table. A position is the mean of body parts and needs all of them, or else it would jump."""
    columns, where = _pose_columns(table), table.where
    individuals = list(dict.fromkeys(individual for individual, _ in columns))
    axes = "xyz" if any("z" in numbers for numbers in columns.values()) else "xy"
    if lacking := [part for (_, part), numbers in columns.items() if not set(axes) <= set(numbers)]:
        raise EprflowError(f"{where}: the body part {lacking[0]!r} should have the columns {', '.join(axes)}")

    def blocks_of_parts() -> Iterator[dict[str, np.ndarray]]:
        """Yield each body part on (individual × row, axis), with NaN where it is unlikely."""
        streams = {key: {name: table.numbers(n) for name, n in numbers.items()} for key, numbers in columns.items()}
        for rows in table.lengths:
            parts = {part: np.full((len(individuals), rows, len(axes)), np.nan) for _, part in columns}
            for (individual, part), stream in streams.items():
                values = {name: next(blocks) for name, blocks in stream.items()}
                is_likely = np.asarray(values.get("likelihood", 1.0) >= settings.likelihood)[..., None]
                x = np.stack([values[axis] for axis in axes], -1)
                parts[part][individuals.index(individual)] = np.where(is_likely, x, np.nan)
            yield {part: x.reshape(-1, len(axes)) for part, x in parts.items()}

    counts = Counter[str]()
    for parts in blocks_of_parts():
        counts.update({name: np.isfinite(x).all(-1).sum() for name, x in parts.items()})
    usual = [name for name, count in counts.items() if count >= WELL_SEEN * max(counts.values())]
    body = settings.positions or usual
    rear, front = ([name for name in usual if re.search(end, name.lower())][:1] for end in (REAR, FRONT))
    ends = () if settings.orientation == NONE else settings.orientation or (rear + front if rear and front else ())
    if len(ends) not in (0, 2):
        raise EprflowError(f"{where}: `data.orientation` should name two body parts, the rear one first")
    for key, names in (("positions", body), ("orientation", ends)):
        if not set(names) <= set(counts):
            raise EprflowError(f"{where}: `data.{key}` should name body parts, of {', '.join(counts)}")
    heading = f", heading from {ends[0]} to {ends[1]}" if ends else ""
    note(f"{where}: each position is the mean of {', '.join(body)}{heading}")
    for step, parts in zip(table.numbers(0), blocks_of_parts(), strict=True):
        detections = {"step": np.tile(step, len(individuals)), "x": np.mean([parts[name] for name in body], axis=0)}
        detections["ids"] = np.repeat(np.array(individuals if any(individuals) else [0], object), len(step))
        if ends:
            axis = parts[ends[1]] - parts[ends[0]]
            length = np.linalg.norm(axis, axis=-1, keepdims=True)
            detections["orientation"] = axis / np.where(length > 0, length, np.nan)
        yield detections
