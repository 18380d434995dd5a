"""Reading channels against time, from files, arrays or DataFrames.

`sources` copies the input into a `sheet` of numbers. `rows` parts the rows into trials and numbers their frames.
`channels` decides what each column is, with the tests in `roles`. This module then writes the store.
"""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import read_files
from eprflow.reading.frame import note
from eprflow.reading.series import sources
from eprflow.reading.series.channels import Channel, choose, stated_columns
from eprflow.reading.series.recognising import is_series, refuse_tracks
from eprflow.reading.series.roles import TURN
from eprflow.reading.series.rows import Timeline, arrange
from eprflow.reading.series.sheet import Sheet
from eprflow.storage.atomic import fingerprint
from eprflow.storage.digests import digest
from eprflow.storage.sources import Limit, matching_files
from eprflow.storage.stores import StoreWriter, per_chunk
from eprflow.storage.trajectories import DIMS
from eprflow.storage.workspace import Workspace

__all__ = ["import_series", "is_series"]

MOST_FRAMES_PER_ROW = 4  # if pauses give a trial more frames for each row, they are shortened
SHORTENED_PAUSE = 16  # frames
MOST_PADDING, SMALL_STORE_BYTES = 10, 2**26  # the factor by which padding may enlarge a store, unless that stays small


class Trial(NamedTuple):
    rows: np.ndarray  # of the sheet
    frames: np.ndarray  # of the store, one for each of the rows


def import_series(
    settings: Data, physics: Mapping[str, Any], path: str | Path, source: Limit | np.ndarray | pd.DataFrame
) -> dict[str, tuple[Any, str]]:
    """Read channels against time into a store, with each file or trial as a replica. The units are the input's.

    The store's `x` lies on (replica, frame, particle, axis), with one particle, and an axis for each channel. It is NaN
    where a row is missing or incomplete. Angles are in [0, 2π), and other channels are measured from `origin`.

    Parameters
    ----------
    settings
        The files, and the roles of their columns. Roles that are not stated are inferred.
    physics
        Attributes for the store.
    path
        Where the store is written.
    source
        The limit on the size of the files of `settings.path`; or an array, a DataFrame or a Series in their place.

    Returns
    -------
    For each key that was inferred, such as "data.time", its value and the reason. Stating them gives the same store.
    """
    if settings.names_bonds or settings.rigid:
        raise EprflowError("a time series has no particles, so leave out `data.bonds` and `data.rigid`")
    from_files = isinstance(source, Limit)
    where = settings.path if from_files else "the array" if isinstance(source, np.ndarray) else "the table"
    workspace = Workspace(path)
    with workspace.discarded_on_failure(), tempfile.TemporaryFile(dir=workspace.folder) as file:
        sheet = Sheet(file, where)
        if isinstance(source, Limit):
            scratch = workspace.folder
            sheet.fill(read_files(where, source, scratch, "a time series", lambda f: [sources.from_file(f, settings)]))
        else:
            sheet.fill([sources.from_memory(source, where, workspace.folder)])
        contents = [digest(name) for name in matching_files(settings.path)] if from_files else [sheet.digest()]
        _require_time_along_rows(sheet, settings)
        stated = stated_columns(sheet, settings)
        refuse_tracks(sheet, settings)
        timeline = arrange(sheet, settings, {column for columns in stated.values() for column in columns})
        channels, choices = choose(sheet, settings, stated, timeline)
        writer = StoreWriter(workspace, {})
        length, has_gaps = _write(writer, sheet, channels, _trials(timeline, settings.stride, where))

    dt = timeline.step * settings.stride
    attributes = {"seed": 0, **physics, "system": "series", "evidence": "increments", "n_particles": 1}
    attributes |= {
        "dimension": len(channels),
        "channels": [channel.name for channel in channels],
        "angles": [axis for axis, channel in enumerate(channels) if channel.period],
        "velocities": [axis for axis, channel in enumerate(channels) if channel.is_velocity],
        "origin": [channel.origin for channel in channels],
        "dt": dt,
        "resolution": 0.0,
        "fingerprint": fingerprint(dict(physics), settings.model_dump(exclude_defaults=True), contents),
    }
    flags = {"has_gaps": has_gaps, "time_unit_is_frame": timeline.unit_is_frame}
    writer.describe(attributes | {name: True for name, is_set in flags.items() if is_set})
    writer.put("time", ["frame"], settings.skip * timeline.step + dt * np.arange(length), coordinate=True)
    writer.finish()

    choices = {"time": timeline.time, **choices} | ({"trials": timeline.labels} if timeline.labels.columns else {})
    values = {key: sheet.as_setting(choice.columns) for key, choice in choices.items() if choice.reason}
    return {f"data.{key}": (value[0] if key == "time" else value, choices[key].reason) for key, value in values.items()}


def _require_time_along_rows(sheet: Sheet, settings: Data) -> None:
    unexplained = sheet.interchangeable and not (settings.time or settings.trials or settings.channels)
    if unexplained and sheet.rows < len(sheet.columns) and not any(column.header for column in sheet.columns):
        raise EprflowError(
            f"{sheet.where}: has {len(sheet.columns)} columns but only {sheet.rows} rows. Save it with one row for each"
            " time; or, if it is so already, set `data.channels` or `data.trials` to all"
        )


def _trials(timeline: Timeline, stride: int, where: str) -> list[Trial]:
    """Keep every `stride`-th frame, and shorten the pauses of a trial that would be mostly NaN."""
    trials, shortened = [], 0
    for start, stop in timeline.trials:
        rows = start + np.flatnonzero(timeline.frames[start:stop] % stride == 0)
        frames = timeline.frames[rows] // stride
        if len(rows) and frames[-1] > MOST_FRAMES_PER_ROW * len(rows):
            advances = np.diff(frames, prepend=0)
            shortened += int(np.count_nonzero(advances > SHORTENED_PAUSE + 1))
            frames = np.cumsum(np.minimum(advances, SHORTENED_PAUSE + 1))
        if len(rows) > 1:
            trials.append(Trial(rows, frames))
    if not trials:
        raise EprflowError(f"{where}: no trial has two frames; check `data.skip` and `data.stride`")
    if too_short := len(timeline.trials) - len(trials):
        note(f"{where}: dropped {too_short:,} trials that have fewer than two frames")
    if shortened:
        note(f"{where}: {shortened:,} long pauses were shortened to {SHORTENED_PAUSE} empty frames each")
    return trials


def _require_little_padding(trials: Sequence[Trial], columns: int, where: str) -> None:
    lengths = [int(trial.frames[-1]) + 1 for trial in trials]
    padded = len(lengths) * max(lengths)
    if padded > MOST_PADDING * sum(lengths) and padded * columns * np.float32().itemsize > SMALL_STORE_BYTES:
        raise EprflowError(
            f"{where}: the longest of the {len(lengths):,} trials has {max(lengths):,} frames, and a typical one"
            f" {np.median(lengths):,.0f}, so the store would be nearly all padding. Cut the long trials into pieces"
        )


def _stored(values: np.ndarray, channel: Channel) -> np.ndarray:
    """Return an angle in [0, 2π), and any other channel as measured from its origin."""
    if not channel.period:
        return values - channel.origin
    angles = (values * (TURN / channel.period) % TURN).astype(np.float32)
    return np.where(angles >= np.float32(TURN), np.float32(0), angles)


def _chunks(
    sheet: Sheet, channels: Sequence[Channel], repeat: int, trial: Trial, length: int, chunk: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each chunk's first frame, its values on (frame, channel), and which rows each channel lacks."""
    for first in range(0, length, chunk):
        values = np.full((min(chunk, length - first), len(channels)), np.nan, np.float32)
        chosen = slice(*np.searchsorted(trial.frames, [first, first + chunk]))
        rows = trial.rows[chosen]
        measured = np.empty((len(channels), len(rows)), np.float32)
        for axis, channel in enumerate(channels if len(rows) else ()):
            stretch = sheet.read(channel.columns[repeat], rows[0], rows[-1] + 1)
            measured[axis] = _stored(stretch if len(stretch) == len(rows) else stretch[rows - rows[0]], channel)
        missing = np.isnan(measured)
        measured[:, missing.any(0)] = np.nan
        values[trial.frames[chosen] - first] = measured.T
        yield first, values, missing


def _write(writer: StoreWriter, sheet: Sheet, channels: Sequence[Channel], trials: Sequence[Trial]) -> tuple[int, bool]:
    """Write `x`. Return its number of frames, and whether it holds NaN."""
    repeats, width = len(channels[0].columns), len(channels)
    _require_little_padding(trials, repeats * width, sheet.where)
    length = max(int(trial.frames[-1]) for trial in trials) + 1
    # The chunks have equal lengths, since a last chunk that is nearly empty takes its full size on disk.
    chunk = math.ceil(length / math.ceil(length / per_chunk(width * np.float32().itemsize, length)))
    replicas = [(trial, repeat) for trial in trials for repeat in range(repeats)]
    x = writer.array("x", DIMS, (len(replicas), length, 1, width), (1, chunk, 1, width), np.float32)
    lacking, incomplete, has_gaps, has_steps = np.zeros(width, int), 0, False, False
    for replica, (trial, repeat) in enumerate(replicas):
        for first, values, missing in _chunks(sheet, channels, repeat, trial, length, chunk):
            x[replica, first : first + len(values)] = values[:, None]
            present = ~np.isnan(values[:, 0])
            has_gaps |= not present.all()
            has_steps |= bool((present[1:] & present[:-1]).any())
            lacking += np.count_nonzero(missing, axis=1)
            incomplete += int(np.count_nonzero(missing.any(0)))
    worst = f"{channels[int(lacking.argmax())].name!r} lacks {lacking.max():,}"
    if not has_steps:
        cause = f" ({worst} values); choose the columns in `data.channels`" if incomplete else ""
        raise EprflowError(f"{sheet.where}: no two consecutive frames have all channels{cause}")
    if incomplete:
        note(f"{sheet.where}: {incomplete:,} rows lack a value, and count as gaps in all channels ({worst})")
    return length, has_gaps
