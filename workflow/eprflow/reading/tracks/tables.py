"""Tables of tracks: deciding which columns hold what, and turning the rows into detections."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import clocks, orientations
from eprflow.reading.files import InputFile
from eprflow.reading.stacks import Metadata, NoOrientation, axes_named, note, position_columns
from eprflow.reading.tabular import cells, text
from eprflow.reading.tabular.cells import Blocks, Table
from eprflow.reading.tabular.text import Layout
from eprflow.reading.trackers import poses
from eprflow.reading.tracks import columns as usual
from eprflow.reading.tracks import guessing, labels
from eprflow.reading.tracks.columns import Columns
from eprflow.reading.tracks.detections import Detections, Tracks
from eprflow.reading.tracks.labels import finite_range

# A program is told by the plain names that its tables all have.
PROGRAMS = {
    "TRex": "xwcentroid ywcentroid",
    "TrackMate": "trackid positionx positiony quality",
    "FastTrack": "xbody ybody imagenumber",
    "MTrackJ": "tid pid",
    "trackpy": "particle frame mass ecc",
}
MENTIONS_TIME = r"time|zeit|temps|tiempo|clock"


def header_layout(lines: Sequence[str], settings: Data) -> Layout | None:
    """Return the layout of a text table whose header names positions, or None if no line does."""
    stated = [name for name in settings.positions if not name.isdecimal()]

    def is_header(names: list[str]) -> bool:
        columns = Columns(names)
        return bool((stated and columns.has(stated)) or columns.positions or columns.wide() or poses.are_poses(names))

    return text.layout_by_names(lines, is_header)


def layout(lines: Sequence[str], settings: Data, where: str) -> Layout | None:
    """Return the layout of a text table, by the names of its positions or else by the shape of its rows."""
    if by_names := header_layout(lines, settings):
        return by_names
    by_rows = text.layout_by_rows(lines, where)
    if by_rows and by_rows.first_row and not any(name for name in by_rows.names if name != "index"):
        numbers = text.split_line(lines[by_rows.first_row - 1], by_rows.separator)
        if len(numbers) == len(by_rows.names) and "".join(numbers).isdecimal():  # pandas numbers unnamed columns
            return by_rows._replace(names=numbers)
    return by_rows


def from_text(file: InputFile, settings: Data) -> Table | None:
    """Return the table in a text file, or None if the file is no text or holds no table."""
    if (found := layout(cells.top_lines(file), settings, file.name)) is None:
        return None
    return cells.from_text(file.blocks(), file.start, lambda _: found, file.name, file.scratch)


def tracks_in(table: Table, settings: Data, is_one_of_several: bool) -> Tracks:
    """Return the detections in a table. One of several tables needs no column of frames, if it is a single frame."""
    if not table.lengths:
        raise cells.NoRows(f"{table.where}: the table has no rows")
    if poses.are_poses(table.names) and not poses.names_columns(table.names, settings):
        table = poses.centres(table, settings)
        settings = settings.model_copy(update={"positions": (), "orientation": ()})
    columns, named_axes = Columns(table.names, table.where), axes_named(settings.positions)
    frame, time = _clock_columns(table, columns, settings)
    clock, ids = frame or time, labels.id_columns(table, columns, settings)
    is_wide = bool(columns.wide() and (named_axes or not settings.positions))

    def refusal(what: str, expected: str, positions: Sequence[int]) -> EprflowError:
        return guessing.with_advice(columns.missing(what, expected), table, clock, ids, positions)

    if is_wide:
        particles = _wide_columns(table, columns)
        position, ids = [*itertools.chain(*particles.values())], []
    else:
        position, named_axes = _position_columns(table, columns, settings)
    if not position:
        raise refusal("positions", "x and y", [])
    if not (clock or is_wide or _counts_rows(settings) or (is_one_of_several and _is_one_frame(table, ids))):
        raise refusal("frames", "frame or time; with --time none, each track's rows count as its frames", position)

    movies = labels.movie_columns(table, settings, clock[0] if clock else None, ids, [*position, *frame, *time, *ids])
    fields = _clock(table, frame, time, settings)
    if clock and not (ids or movies or is_wide or _has_one_row_a_frame(table, frame, time, settings)):
        raise refusal("ids", "particle, track or id. The detections must be linked", position)
    if movies:
        fields["movie"] = labels.joined(table, movies)
    if is_wide:
        own_clocks = [columns.repeats_of(column) for column in (*frame, *time)]
        if not all(len(repeats) == len(particles) for repeats in own_clocks):
            own_clocks = []
        clock_of_each = [
            _clock(table, each[: len(frame)], each[len(frame) :], settings)
            for each in map(list, zip(*own_clocks, strict=True))
        ]
        blocks = _wide(table, particles, fields, clock_of_each)
    else:
        fields["ids"] = labels.joined(table, ids) if ids else map(np.zeros, table.lengths)
        blocks = _long(table, columns, position, fields, settings)
    if not clock and (is_wide or _counts_rows(settings)):
        if not _counts_rows(settings):
            note(f"{table.where}: has no column of frames, so each row was taken for one frame")
        blocks = _with_counted_frames(blocks)
    metadata = _metadata(table, columns, position[0], time)
    return Tracks(
        table.where, blocks, metadata, named_axes, step_is_time=not frame and bool(time), has_ids=bool(ids) or is_wide
    )


def _counts_rows(settings: Data) -> bool:
    return (settings.time or "").lower() in NONE


def _varies(blocks: Blocks) -> bool:
    return len(np.unique(finite_range(blocks))) > 1


def _are_distinct(blocks: Blocks) -> bool:
    seen = []
    for block in blocks:
        if pd.Index(block).has_duplicates:  # stopping here keeps a table of many particles out of memory
            return False
        seen.append(block)
    return not pd.Index(np.concatenate(seen)).has_duplicates


def _is_one_frame(table: Table, ids: list[int]) -> bool:
    return bool(ids) and _are_distinct(labels.joined(table, ids))


def _has_one_row_a_frame(table: Table, frame: list[int], time: list[int], settings: Data) -> bool:
    """Return whether the rows can be those of one particle. Its times may repeat if they are rounded."""
    if _are_distinct(_clock(table, frame, time, settings)["step"]):
        return True
    return not frame and clocks.frame_numbers(next(_times(table, time[0])), allows_jitter=False) is not None


def _unit(table: Table, column: int) -> str:
    """Return the unit in a column's name, or in the last row of its header."""
    below = [row[column] for row in table.layout.below if column < len(row) and text.UNIT.fullmatch(row[column])]
    return text.unit_in(table.names[column]) or "".join(below[-1:]).strip("()[]-=")


def _metadata(table: Table, columns: Columns, x: int, time: list[int]) -> Metadata:
    """Add to what the file states outside its table what the header shows, and a frame interval in a column."""
    stated = table.metadata
    for column, name in enumerate(table.names):
        is_interval = re.fullmatch(f"{clocks.INTERVAL}|{clocks.RATE}|dt", name.strip(), re.IGNORECASE)
        is_numeric = table.dtypes[column] <= cells.NUMERIC
        values = np.unique(finite_range(table.numbers(column))) if is_interval and is_numeric else np.empty(0)
        if len(values) == 1 and stated.frame_interval is None:
            interval = clocks.stated_above([f"{name} {values[0]}"])
            stated = stated._replace(time_unit=interval.time_unit, frame_interval=interval.frame_interval)
    program = next((name for name, marks in PROGRAMS.items() if len(columns.every(marks)) == len(marks.split())), "")
    time_unit = "s" if time and _holds_dates(table, time[0]) else _unit(table, time[0]) if time else ""
    return stated._replace(
        program=stated.program or program,
        length_unit=_unit(table, x) or stated.length_unit,
        time_unit=time_unit or stated.time_unit,
    )


def _clock_columns(table: Table, columns: Columns, settings: Data) -> tuple[list[int], list[int]]:
    """Return the column of frame numbers and that of times. Either may be missing."""
    if _counts_rows(settings):
        return [], []
    frame, time = columns.one(usual.FRAMES), columns.one(usual.TIMES)
    if settings.time:
        named = columns.named([settings.time], "frames")[:1]
        return (named, []) if named[0] in columns.every(usual.FRAMES) else ([], named)
    if time:
        return frame, time
    suspects = [
        column
        for column, name in enumerate(table.names)
        if column not in frame
        and (re.search(MENTIONS_TIME, name.lower()) or re.fullmatch(clocks.TIME_UNIT, _unit(table, column)))
    ]
    if frame and suspects:  # a time of exposure, say, does not rise with the frames
        sample = guessing.sample_of(table)
        suspects = [column for column in suspects if guessing.follows(sample[column], sample[frame[0]])]
    if suspects := suspects[:1] if frame or len(suspects) == 1 else []:
        note(f"{table.where}: the column {table.names[suspects[0]]!r} was taken for the time")
    return frame, suspects


def _holds_dates(table: Table, column: int) -> bool:
    if table.dtypes[column] <= cells.NUMERIC:
        return False
    first = cells.stripped(next(table.cells(column))).dropna()[:1]
    return table.dtypes[column] <= set("mM") or first.str.fullmatch(f"{cells.ISO_DATE}|{cells.TIME_OF_DAY}").any()


def _times(table: Table, column: int) -> Blocks:
    return table.seconds(column, since_midnight=True) if _holds_dates(table, column) else _finite(table, column)


def _finite(table: Table, column: int) -> Blocks:
    """Return a column's numbers, with NaN for the infinities by which some trackers mark a lost point."""
    return (np.where(np.isinf(block), np.nan, block) for block in table.numbers(column))


def _clock(table: Table, frame: list[int], time: list[int], settings: Data) -> dict[str, Blocks]:
    """Return each row's step, which is its frame number or else its time, and its time if the table has both."""
    if not frame:
        return {"step": _times(table, time[0])} if time else {}
    clock = {"step": table.numbers(frame[0])}
    for column in time:
        # Times that `data.dt` overrules need not be readable.
        with contextlib.suppress(*([EprflowError] if settings.states_dt else [])):
            clock["time"] = _times(table, column)
    return clock


def _with_counted_frames(blocks: Iterator[Detections]) -> Iterator[Detections]:
    """Number the rows of each track in their order."""
    counts = Counter[object]()
    for block in blocks:
        keys = [block[name] for name in ("movie", "ids") if name in block]
        step = np.full(len(block["ids"]), np.nan)
        for track, rows in pd.Series(step).groupby(keys).indices.items():
            step[rows] = counts[track] + np.arange(len(rows))
            counts[track] += len(rows)
        yield block | {"step": step}


def _position_columns(table: Table, columns: Columns, settings: Data) -> tuple[list[int], tuple[int, ...]]:
    """Return the columns of the positions, if any are known, and the components among them that the user named."""
    by_name = columns.positions
    are_letters = by_name and axes_named(settings.positions) and not columns.has(settings.positions)
    if are_letters and max(axes_named(settings.positions)) < len(by_name):
        named = [by_name[axis] for axis in axes_named(settings.positions)]
    else:
        named = columns.named(settings.positions, "positions")
    if not (named or by_name):
        if columns.lone_x:
            note(f"{table.where}: has no y among {columns.listed}, so the data were read as 1D")
        return columns.lone_x, ()
    z = by_name[2:] or columns.vector(usual.POSITIONS, "z")
    position, named_axes = position_columns(named, by_name[:2], z[0] if z else None)
    if len(position) == 3 and 2 not in named_axes[:2] and not _varies(table.numbers(position[2])):
        position = position[:2]
    if not named and "#" in table.names[position[0]]:
        note(f"{table.where}: the positions are those in {table.names[position[0]]!r}, which is the body's centre")
    return position, named_axes


def _orientation(table: Table, columns: Columns, settings: Data, has_z: bool) -> Blocks | None:
    if settings.orientation == NONE:
        return None
    chosen = columns.named(settings.orientation, "orientations")
    if has_z:
        chosen = chosen or columns.vector(usual.QUATERNIONS, "wxyz") or columns.vector(usual.DIRECTIONS, "xyz")
    chosen = chosen or columns.one(usual.ANGLES) or columns.vector(usual.DIRECTIONS)
    if len(chosen) != 1:
        return table.stacked(chosen) if chosen else None
    name, span = table.names[chosen[0]], finite_range(table.numbers(chosen[0]))
    if not span.size:
        raise NoOrientation(f"{table.where}: the orientations are missing: {name!r} is empty")
    says_degrees = settings.angle_unit == "auto" and re.search("deg|°", f"{name} {table.units(chosen[0])}".lower())
    angles = _finite(table, chosen[0])
    if says_degrees or orientations.in_degrees(span[None], settings, table.where):
        angles = map(np.radians, angles)
    # FastTrack's angles turn anticlockwise on the screen, whose y points down. `data.mirrored` says just that.
    sign = -1 if name in ("tBody", "tHead", "tTail") and not settings.mirrored else 1
    return (np.stack([np.cos(block), sign * np.sin(block)], -1) for block in angles)


def _long(
    table: Table, columns: Columns, position: list[int], fields: dict[str, Blocks], settings: Data
) -> Iterator[Detections]:
    """Read a table that has a row for each particle in each frame. `fields` holds its clock and its labels."""
    fields, has_z = fields | {"x": table.stacked(position)}, len(position) == 3
    if orientation := _orientation(table, columns, settings, has_z):
        fields["orientation"] = orientation
    for name, usual_names in usual.RECORDED.items():
        if (wanted := getattr(settings, name)) == AUTO:
            planar = columns.one(usual.PLANAR_TORQUES) if name == "torque" else columns.vector(usual_names)
            chosen = (columns.vector(usual_names, "xyz") if has_z else []) or planar
        else:
            chosen = columns.named(() if wanted == NONE else wanted[:3], f"{name} columns")
        if chosen:
            fields[name] = table.stacked(chosen)
    for column in columns.one(usual.TYPES):
        fields["types"] = (block.astype(str).to_numpy(str, na_value="") for block in table.cells(column))
    flags = list(labels.unseen(table, columns)) if settings.mend else []
    for values in zip(*fields.values(), strict=True):
        detections = dict(zip(fields, values, strict=True))
        for is_unseen in flags:
            detections["x"][next(is_unseen)] = np.nan
        yield detections


def _wide_columns(table: Table, columns: Columns) -> dict[str, list[int]]:
    particles = columns.wide()
    if len(with_z := columns.wide("xyz")) < len(particles):
        return particles
    heights = itertools.chain.from_iterable(table.numbers(z) for *_, z in with_z.values())
    return with_z if _varies(heights) else particles


def _wide(
    table: Table, particles: dict[str, list[int]], shared: dict[str, Blocks], own_clocks: list[dict[str, Blocks]]
) -> Iterator[Detections]:
    """Read a table that has a row for each frame. Its particles share a clock and labels, unless each has a clock."""
    for positions in zip(*map(table.stacked, particles.values()), strict=True):
        detections = {name: np.tile(next(blocks), len(particles)) for name, blocks in shared.items()}
        for name in own_clocks[0] if own_clocks else ():
            detections[name] = np.concatenate([next(clock[name]) for clock in own_clocks])
        ids = np.repeat([float(label) for label in particles], len(positions[0]))
        yield detections | {"ids": ids, "x": np.concatenate(positions)}
