"""Tables of tracks: deciding which columns hold what, and turning the rows into detections."""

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
from eprflow.reading.tracks import guessing, labels, times
from eprflow.reading.tracks.columns import Columns
from eprflow.reading.tracks.detections import Detections, Tracks
from eprflow.reading.tracks.labels import finite_range
from eprflow.reading.tracks.times import Clock

# A program is told by the plain names that its tables all have.
PROGRAMS = {
    "TRex": "xwcentroid ywcentroid",
    "TrackMate": "trackid positionx positiony quality",
    "FastTrack": "xbody ybody imagenumber",
    "MTrackJ": "tid pid",
    "trackpy": "particle frame mass ecc",
}
FEWEST_SUMMED = 8  # rows above a row of totals; fewer may add up by chance
SAME_TOTAL = 1e-3  # the error of a total that was rounded, as a share of its column's range
NO_FRAMES = "With --time none, each track's rows count as its frames"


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
    columns = Columns(table.names, table.where)
    clock = times.find_clock(table, columns, settings)
    if not settings.positions and (corners := _corners_of_boxes(table, columns)):
        note(f"{table.where}: each position is the centre of the box in {', '.join(map(columns.label, corners))}")
        table = _with_centres(table, corners)
        columns = Columns(table.names, table.where)
    if (columns.wide() or columns.numbered()) and (axes_named(settings.positions) or not settings.positions):
        return _side_by_side(table, columns, clock, settings)
    return _one_below_another(table, columns, clock, settings, is_one_of_several)


def _corners_of_boxes(table: Table, columns: Columns) -> list[int]:
    """Return the least and the greatest x and y of each track's bounding box, if the table has no other positions."""
    corners = [column for names in usual.CORNERS for column in columns.vector(names)]
    if len(corners) < 4 or columns.positions or not columns.one(usual.IDS) or len(columns.wide()) > 2:
        return []
    is_inside_out = any((block[:, :2] > block[:, 2:]).any() for block in table.stacked(corners))
    return [] if is_inside_out else corners


def _with_centres(table: Table, corners: list[int]) -> Table:
    """Return the table with the columns x and y added at its end."""

    def blocks() -> Iterator[pd.DataFrame]:
        for box, *others in zip(table.stacked(corners), *map(table.cells, range(len(table.names))), strict=True):
            x, y = (box[:, :2] + box[:, 2:]).T / 2
            yield pd.concat(others, axis=1, ignore_index=True).assign(x=x, y=y)

    centred = Table([*table.names, "x", "y"], table.where, blocks(), table.scratch)
    centred.layout, centred.metadata = table.layout, table.metadata
    return centred


def _one_below_another(table: Table, columns: Columns, clock: Clock, settings: Data, is_one_of_several: bool) -> Tracks:
    """Read a table that has a row for each particle in each frame."""
    ids = labels.id_columns(table, columns, settings)
    position, named_axes = _position_columns(table, columns, settings)

    def refusal(problem: object, known_ids: Sequence[int]) -> EprflowError:
        return guessing.with_advice(str(problem), table, clock.step, known_ids, position)

    if not position:
        raise refusal(columns.missing("positions", "x and y"), ids)
    if not (clock.step or times.counts_rows(settings) or (is_one_of_several and _ids_never_recur(table, ids))):
        raise refusal(f"{columns.missing('frames', 'frame or time')}. {NO_FRAMES}", ids)
    _drop_totals(table, clock, position, settings)
    if clock.step and _ids_never_recur(table, ids) and _varies(times.fields(table, clock, settings)["step"]):
        guessed = guessing.guess_in(table, clock.step, [])
        if guessed and guessed.id is not None:
            name = columns.label(ids[-1])
            raise refusal(f"{table.where}: no id appears in two frames, so {name!r} does not link the detections", [])

    fields = _clock_and_movie(table, clock, ids, position, settings)
    if clock.step and not (ids or "movie" in fields or _has_one_row_a_frame(table, clock, settings)):
        raise refusal(f"{columns.missing('ids', 'particle, track or id')}. The detections must be linked", [])
    fields["ids"] = labels.joined(table, ids) if ids else map(np.zeros, table.lengths)
    blocks = _long(table, columns, position, fields, settings)
    if times.counts_rows(settings):
        blocks = _with_counted_frames(blocks)
    metadata = _metadata(table, columns, position[0], clock)
    return Tracks(table.where, blocks, metadata, named_axes, step_is_time=clock.has_only_times, has_ids=bool(ids))


def _side_by_side(table: Table, columns: Columns, clock: Clock, settings: Data) -> Tracks:
    """Read a table that has a row for each frame, and columns for each particle."""
    particles = _wide_columns(table, columns)
    position = [*itertools.chain(*particles.values())]
    _drop_totals(table, clock, position, settings)
    shared = _clock_and_movie(table, clock, [], position, settings)
    own_clocks = [times.fields(table, own, settings) for own in _own_clocks(columns, clock, len(particles))]
    blocks = _wide(table, particles, shared, own_clocks)
    if not clock.step:
        if not times.counts_rows(settings):
            note(f"{table.where}: has no column of frames, so each row was taken for one frame")
        blocks = _with_counted_frames(blocks)
    metadata = _metadata(table, columns, position[0], clock)
    return Tracks(table.where, blocks, metadata, axes_named(settings.positions), step_is_time=clock.has_only_times)


def _own_clocks(columns: Columns, clock: Clock, n_particles: int) -> list[Clock]:
    """Return each particle's clock if the clock's columns repeat for each, and otherwise none."""
    frames, stated = ([*itertools.chain(*map(columns.repeats_of, chosen))] for chosen in clock)
    if {len(frames), len(stated)} - {0} != {n_particles}:
        return []
    return [Clock(frames[n : n + 1], stated[n : n + 1]) for n in range(n_particles)]


def _clock_and_movie(
    table: Table, clock: Clock, ids: list[int], position: list[int], settings: Data
) -> dict[str, Blocks]:
    """Return the fields that say when each row was seen, and in which recording."""
    taken = [*position, *clock.frame, *clock.time, *ids]
    steps = times.fields(table, clock, settings).get("step")
    movies = labels.movie_columns(table, settings, None if steps is None else next(steps), ids, taken)
    if not (settings.states_dt or settings.time or table.metadata.frame_interval):
        times.point_out_a_time(table, clock, [*taken, *movies])
    return times.fields(table, clock, settings) | ({"movie": labels.joined(table, movies)} if movies else {})


def _drop_totals(table: Table, clock: Clock, position: list[int], settings: Data) -> None:
    """Drop the last row if its step and its position are the sums, or the means, of those above it."""
    if not clock.step:
        return
    kinds = _last_value_sums_up(times.fields(table, clock, settings)["step"])
    for column in position[:2]:
        kinds = kinds and kinds & _last_value_sums_up(table.finite(column))
    if kinds:
        note(f"{table.where}: the last row holds the {min(kinds)} of the rows above it, and was dropped")
        table.drop_last_row()


def _last_value_sums_up(blocks: Blocks) -> set[str]:
    """Return "sums" and "means", each if a column's last value is that of the values above it."""
    total, count, ends = 0.0, 0, list[float]()
    for block in blocks:
        total, count = total + np.nansum(block), count + int(np.isfinite(block).sum())
        ends.extend(finite_range(iter([block])))
    if count <= FEWEST_SUMMED:
        return set()
    last, tolerance = block[-1], SAME_TOTAL * np.ptp(ends)
    above = {"sums": total - last, "means": (total - last) / (count - 1)}
    return {kind for kind, value in above.items() if abs(last - value) < tolerance}


def _varies(blocks: Blocks) -> bool:
    return len(np.unique(finite_range(blocks))) > 1


def _are_distinct(blocks: Blocks) -> bool:
    seen = []
    for block in blocks:
        if pd.Index(block).has_duplicates:  # stopping here keeps a table of many particles out of memory
            return False
        seen.append(block)
    return not pd.Index(np.concatenate(seen)).has_duplicates


def _ids_never_recur(table: Table, ids: list[int]) -> bool:
    return bool(ids) and _are_distinct(labels.joined(table, ids))


def _has_one_row_a_frame(table: Table, clock: Clock, settings: Data) -> bool:
    """Return whether the rows can be those of one particle. Its times may repeat if they are rounded."""
    if _are_distinct(times.fields(table, clock, settings)["step"]):
        return True
    if clock.frame:
        return False
    return clocks.frame_numbers(next(times.times(table, clock.time[0])), allows_jitter=False) is not None


def _metadata(table: Table, columns: Columns, x: int, clock: Clock) -> Metadata:
    """Add to what the file states outside its table what the header shows, and a frame interval in a column."""
    stated = table.metadata
    if stated.frame_interval is None and (in_a_column := times.interval_in_a_column(table)).frame_interval:
        stated = stated._replace(time_unit=in_a_column.time_unit, frame_interval=in_a_column.frame_interval)
    program = next((name for name, marks in PROGRAMS.items() if len(columns.every(marks)) == len(marks.split())), "")
    time_unit = times.unit_of_time(table, clock.time[0]) if clock.time else ""
    return stated._replace(
        program=stated.program or program,
        length_unit=table.unit(x) or stated.length_unit,
        time_unit=time_unit or stated.time_unit,
    )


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
    angles = table.finite(chosen[0])
    if says_degrees or orientations.in_degrees(span[None], settings, table.where):
        angles = map(np.radians, angles)
    # FastTrack's angles turn anticlockwise on the screen, whose y points down. `data.mirrored` says just that.
    sign = -1 if name in ("tBody", "tHead", "tTail") and not settings.mirrored else 1
    return (np.stack([np.cos(block), sign * np.sin(block)], -1) for block in angles)


def _long(
    table: Table, columns: Columns, position: list[int], fields: dict[str, Blocks], settings: Data
) -> Iterator[Detections]:
    """Yield the detections of a long table. `fields` holds its clock and its labels."""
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
    particles = columns.wide() or columns.numbered()
    if len(with_z := columns.wide("xyz") or columns.numbered("xyz")) < len(particles):
        return particles
    heights = itertools.chain.from_iterable(table.numbers(z) for *_, z in with_z.values())
    return with_z if _varies(heights) else particles


def _wide(
    table: Table, particles: dict[str, list[int]], shared: dict[str, Blocks], own_clocks: list[dict[str, Blocks]]
) -> Iterator[Detections]:
    """Yield the detections of a wide table. Its particles share a clock and labels, unless each has a clock."""
    for positions in zip(*map(table.stacked, particles.values()), strict=True):
        detections = {name: np.tile(next(blocks), len(particles)) for name, blocks in shared.items()}
        for name in own_clocks[0] if own_clocks else ():
            detections[name] = np.concatenate([next(clock[name]) for clock in own_clocks])
        ids = np.repeat([float(label) for label in particles], len(positions[0]))
        yield detections | {"ids": ids, "x": np.concatenate(positions)}
