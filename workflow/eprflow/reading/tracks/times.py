"""The columns of a table of tracks that hold its frames and its times, and reading them as numbers."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import clocks
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Blocks, Table
from eprflow.reading.tracks import guessing
from eprflow.reading.tracks.columns import ANGLES, FRAMES, TIMES, Columns
from eprflow.reading.tracks.labels import finite_range

MENTIONS_TIME = r"time|zeit|temps|tiempo|clock"
DAY = 86400.0  # seconds
FEWEST_FRAMES = 10  # over which a column must rise evenly, to be pointed out
LONG_PAUSE = 10  # usual intervals


class Clock(NamedTuple):
    """The column of frame numbers and that of times. Either list may be empty."""

    frame: list[int]
    time: list[int]

    @property
    def step(self) -> list[int]:
        """The column that puts the rows in order."""
        return self.frame or self.time

    @property
    def has_only_times(self) -> bool:
        return bool(self.time) and not self.frame


def counts_rows(settings: Data) -> bool:
    return (settings.time or "").lower() in NONE


def find_clock(table: Table, columns: Columns, settings: Data) -> Clock:
    """Return the columns that the user named, or else those whose names or units speak of frames and times."""
    if counts_rows(settings):
        return Clock([], [])
    if settings.time:
        named = columns.named([settings.time], "frames")[:1]
        return Clock(named, []) if named[0] in columns.every(FRAMES) else Clock([], named)
    frame, time = columns.one(FRAMES), columns.one(TIMES)
    if time:
        return Clock(frame, time)
    suspects = [
        column
        for column, name in enumerate(table.names)
        if column not in frame
        and (re.search(MENTIONS_TIME, name.lower()) or re.fullmatch(clocks.TIME_UNIT, table.unit(column)))
    ]
    if frame and suspects:  # a time of exposure, say, does not rise with the frames
        sample = guessing.sample_of(table)
        time = [column for column in suspects if guessing.follows(sample[column], sample[frame[0]])][:1]
    elif len(suspects) == 1:
        time = suspects
    if time:
        note(f"{table.where}: the column {table.names[time[0]]!r} was taken for the time")
    return Clock(frame, time)


def _rises_evenly(values: np.ndarray, frames: np.ndarray) -> bool:
    """Return whether the values lie on a rising line, to within the rise in one frame."""
    known = np.isfinite(values + frames)
    values, frames = values[known], frames[known]
    if len(np.unique(frames)) < FEWEST_FRAMES or not guessing.follows(values, frames):
        return False
    slope = np.ptp(values) / np.ptp(frames)
    return bool(np.ptp(values - slope * frames) < 2 * slope)


def point_out_a_time(table: Table, clock: Clock, taken: list[int]) -> None:
    """Name a column that rises evenly with the frames, if the table's own clock only counts. It may be the time."""
    taken = taken + Columns(table.names).every(ANGLES)
    free = [column for column in range(len(table.names)) if column not in taken]
    if not free or len(clock.frame + clock.time) != 1 or any(unit_of_time(table, column) for column in clock.time):
        return
    sample = guessing.sample_of(table)
    frames = sample[clock.step[0]]
    if not guessing.counts(frames):
        return
    for column in free:
        if not guessing.counts(sample[column]) and _rises_evenly(sample[column], frames):
            note(
                f"{table.where}: {table.names[column] or column + 1!r} rises evenly with the frames, and was not used."
                f" If it is the time, give {guessing.options(table.names, time=[column])}"
            )
            return


def _begins_like(table: Table, column: int, pattern: str) -> bool:
    """Return whether the first filled cell of a column is text of this pattern."""
    if table.dtypes[column] <= cells.NUMERIC:
        return False
    return bool(cells.as_iso(next(table.cells(column)).dropna()[:1]).str.fullmatch(pattern).any())


def _holds_dates(table: Table, column: int) -> bool:
    return table.dtypes[column] <= set("mM") or _begins_like(table, column, f"{cells.ISO_DATE}|{cells.TIME_OF_DAY}")


def unit_of_time(table: Table, column: int) -> str:
    return "s" if _holds_dates(table, column) else table.unit(column)


def _times_of_day(table: Table, column: int) -> Blocks:
    """Return the seconds since the first midnight. Without a column of dates, a recording may still pass midnight."""
    seconds = table.seconds(column, since_midnight=True)
    for date in Columns(table.names).one("date datum day"):
        if _begins_like(table, date, cells.ISO_DATE):
            days = (np.floor(block / DAY) for block in table.seconds(date, since_midnight=True))
            return (DAY * day + time for day, time in zip(days, seconds, strict=True))
    distinct = np.unique(np.concatenate([np.unique(block) for block in seconds]))
    distinct = distinct[np.isfinite(distinct)]
    pauses, seconds = np.diff(distinct), table.seconds(column, since_midnight=True)
    if len(pauses) < 2 or distinct[-1] >= DAY:
        return seconds
    over_midnight, start = distinct[0] + DAY - distinct[-1], distinct[pauses.argmax() + 1]
    begins_late = next(table.seconds(column, since_midnight=True))[0] >= start or pauses.max() > DAY / 2
    if not (begins_late and over_midnight < min(LONG_PAUSE * np.median(pauses), pauses.max())):
        return seconds
    note(f"{table.where}: the times of day pass midnight, so the early ones were put on the next day")
    return (np.where(block < start, block + DAY, block) for block in seconds)


def times(table: Table, column: int) -> Blocks:
    """Return a column of times as numbers. Dates and times of day become seconds."""
    if _begins_like(table, column, cells.TIME_OF_DAY):
        return _times_of_day(table, column)
    return table.seconds(column, since_midnight=True) if _holds_dates(table, column) else table.finite(column)


def fields(table: Table, clock: Clock, settings: Data) -> dict[str, Blocks]:
    """Return each row's step, which is its frame number or else its time, and its time if the table has both."""
    if not clock.frame:
        return {"step": times(table, clock.time[0])} if clock.time else {}
    found = {"step": table.numbers(clock.frame[0])}
    for column in clock.time:
        # Times that `data.dt` overrules need not be readable.
        with contextlib.suppress(*([EprflowError] if settings.states_dt else [])):
            found["time"] = times(table, column)
    return found


def interval_in_a_column(table: Table) -> Metadata:
    """Return the frame interval that a column such as `fps` or `dt` states by never changing, if one does."""
    for column, name in enumerate(table.names):
        is_interval = re.fullmatch(f"{clocks.INTERVAL}|{clocks.RATE}|interval|dt", name.strip(), re.IGNORECASE)
        if is_interval and table.dtypes[column] <= cells.NUMERIC:
            values = np.unique(finite_range(table.numbers(column)))
            if len(values) == 1:
                return clocks.stated_above([f"{name} = {values[0]}"])
    return Metadata()
