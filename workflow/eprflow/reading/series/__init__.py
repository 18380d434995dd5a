"""Reading channels against time, from files, arrays or DataFrames.

`sources` copies the input into a `sheet` of numbers. `rows` parts the rows into trials and numbers their frames.
`channels` decides what each column is, with the tests in `roles`. This module then writes the store.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import read_files
from eprflow.reading.series import sources
from eprflow.reading.series.channels import choose, stated_columns
from eprflow.reading.series.recognising import is_series, refuse_tracks
from eprflow.reading.series.roles import TURN, Channel
from eprflow.reading.series.rows import arrange
from eprflow.reading.series.sheet import Sheet, as_ranges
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
    workspace = Workspace(path)
    with workspace.discarded_on_failure():
        sheet, contents = _read(settings, source, workspace.folder)
        stated = stated_columns(sheet)
        refuse_tracks(sheet)
        timeline = arrange(sheet, {column for columns in stated.values() for column in columns})
        channels = choose(sheet, stated, timeline)
        writer = StoreWriter(workspace, {})
        length, has_gaps = _write(writer, sheet, channels)

    dt = timeline.step * settings.stride
    attributes = {"seed": 0, **physics, "system": "series", "evidence": "increments", "n_particles": 1}
    attributes |= {
        "dimension": len(channels),
        "channels": [_name(sheet, channel) for channel in channels],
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
    return sheet.inferred


def _read(settings: Data, source: Limit | np.ndarray | pd.DataFrame, folder: Path) -> tuple[Sheet, list[str]]:
    """Return the sheet, and the digests of its input."""
    if isinstance(source, Limit):
        parts = read_files(settings.path, source, folder, "a time series", lambda f: [sources.from_file(f, settings)])
        sheet = Sheet(parts, settings, settings.path, folder)
        digests = [digest(name) for name in matching_files(settings.path)]
    else:
        where = "the array" if isinstance(source, np.ndarray) else "the table"
        sheet = Sheet([sources.from_memory(source, where, folder)], settings, where, folder)
        digests = [sheet.digest()]
    unexplained = sheet.interchangeable and not (settings.time or settings.trials or settings.channels)
    if unexplained and sheet.rows < len(sheet.columns) and not any(column.header for column in sheet.columns):
        raise sheet.error(
            f"has {len(sheet.columns)} columns but only {sheet.rows} rows. Save it with one row for each time; or, if"
            " it is so already, set `data.channels` or `data.trials` to all"
        )
    return sheet, digests


def _name(sheet: Sheet, channel: Channel) -> str:
    columns = channel.columns
    return sheet.names[columns[0]] if len(columns) == 1 else f"columns {', '.join(as_ranges(columns))}"


def _trials(sheet: Sheet) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each trial's rows, and their frames in the store. Pauses are shortened if a trial would be mostly NaN."""
    trials, shortened, stride = [], 0, sheet.settings.stride
    every = np.split(np.arange(sheet.rows), np.flatnonzero(~sheet.same_trial) + 1)
    for rows in every:
        rows = rows[sheet.frames[rows] % stride == 0]
        frames = sheet.frames[rows] // stride
        if len(rows) and frames[-1] > MOST_FRAMES_PER_ROW * len(rows):
            advances = np.diff(frames, prepend=0)
            shortened += int(np.count_nonzero(advances > SHORTENED_PAUSE + 1))
            frames = np.cumsum(np.minimum(advances, SHORTENED_PAUSE + 1))
        if len(rows) > 1:
            trials.append((rows, frames))
    if not trials:
        raise sheet.error("no trial has two frames; check `data.skip` and `data.stride`")
    if too_short := len(every) - len(trials):
        sheet.note(f"dropped {too_short:,} trials that have fewer than two frames")
    if shortened:
        sheet.note(f"{shortened:,} long pauses were shortened to {SHORTENED_PAUSE} empty frames each")
    return trials


def _stored(sheet: Sheet, channel: Channel, repeat: int, rows: np.ndarray) -> np.ndarray:
    """Return these rows of an angle in [0, 2π), and of any other channel as measured from its origin."""
    values = sheet.read(channel.columns[repeat], rows[0], rows[-1] + 1)[rows - rows[0]] if len(rows) else np.empty(0)
    if not channel.period:
        return (values - channel.origin).astype(np.float32)
    angles = (values * (TURN / channel.period) % TURN).astype(np.float32)
    return np.where(angles >= np.float32(TURN), np.float32(0), angles)


def _write(writer: StoreWriter, sheet: Sheet, channels: Sequence[Channel]) -> tuple[int, bool]:
    """Write `x`, a chunk at a time. Return its number of frames, and whether it holds NaN."""
    replicas = [(*trial, repeat) for trial in _trials(sheet) for repeat in range(len(channels[0].columns))]
    lengths, width = [int(frames[-1]) + 1 for _, frames, _ in replicas], len(channels)
    length, frame_bytes = max(lengths), width * np.float32().itemsize
    padded = len(replicas) * length
    if padded > MOST_PADDING * sum(lengths) and padded * frame_bytes > SMALL_STORE_BYTES:
        raise sheet.error(
            f"the longest of the {len(lengths):,} trials has {length:,} frames, and a typical one"
            f" {np.median(lengths):,.0f}, so the store would be nearly all padding. Cut the long trials into pieces"
        )
    # The chunks have equal lengths, since a last chunk that is nearly empty takes its full size on disk.
    chunk = math.ceil(length / math.ceil(length / per_chunk(frame_bytes, length)))
    x = writer.array("x", DIMS, (len(replicas), length, 1, width), (1, chunk, 1, width), np.float32)
    lacking, incomplete, has_gaps, has_steps = np.zeros(width, int), 0, False, False
    for replica, (rows, frames, repeat) in enumerate(replicas):
        for first in range(0, length, chunk):
            chosen = slice(*np.searchsorted(frames, [first, first + chunk]))
            measured = np.stack([_stored(sheet, channel, repeat, rows[chosen]) for channel in channels])
            missing = np.isnan(measured)
            measured[:, missing.any(0)] = np.nan
            values = np.full((min(chunk, length - first), width), np.nan, np.float32)
            values[frames[chosen] - first] = measured.T
            x[replica, first : first + len(values)] = values[:, None]
            filled = ~np.isnan(values[:, 0])
            has_gaps |= not filled.all()
            has_steps |= bool((filled[1:] & filled[:-1]).any())
            lacking += np.count_nonzero(missing, axis=1)
            incomplete += int(np.count_nonzero(missing.any(0)))
    worst = f"{_name(sheet, channels[int(lacking.argmax())])!r} lacks {lacking.max():,}"
    if not has_steps:
        cause = f" ({worst} values); choose the columns in `data.channels`" if incomplete else ""
        raise sheet.error(f"no two consecutive frames have all channels{cause}")
    if incomplete:
        sheet.note(f"{incomplete:,} rows lack a value, and count as gaps in all channels ({worst})")
    return length, has_gaps
