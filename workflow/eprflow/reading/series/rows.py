"""Which trial and which frame each row belongs to."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.frame import note
from eprflow.reading.series import names
from eprflow.reading.series.clock import REGULAR_GAPS, Grid, fit_grid
from eprflow.reading.series.sheet import Content, Sheet

TOP_ROWS = 1000  # that are looked at before a whole column is
MOST_RESTARTS = 0.2  # the share of a clock's steps that may go back
FEWEST_ROWS = 5  # in which a column must rise evenly to be taken for a clock
NOTED_JITTER = 0.01
SAME_STEP = 0.01  # relative
NO_CLOCK = "To take the rows as evenly spaced, set `data.time` to none and state `data.dt`"


class Choice(NamedTuple):
    """Columns that have a role, and the reason if the role was inferred."""

    columns: list[int]
    reason: str = ""


class Timeline(NamedTuple):
    frames: np.ndarray  # of each row, counted from the start of its trial
    same_trial: np.ndarray  # for each row but the last, whether the next belongs to the same trial
    step: float  # the time between frames
    unit_is_frame: bool
    time: Choice
    labels: Choice

    @property
    def consecutive(self) -> np.ndarray:
        """For each row but the last, whether the next is the following frame."""
        return self.same_trial & (np.diff(self.frames) == 1)

    @property
    def trials(self) -> list[tuple[int, int]]:
        """The rows at which each trial starts and stops."""
        ends = (np.flatnonzero(~self.same_trial) + 1).tolist()
        return list(zip([0, *ends], [*ends, len(self.frames)], strict=True))


def is_whole(values: np.ndarray) -> bool:
    """Return whether all values that are not missing are whole numbers."""
    return not (np.abs(values - np.rint(values)) > 0).any()


def _can_label(sheet: Sheet, column: int) -> bool:
    values = sheet.read(column)
    labels = np.unique(values[~np.isnan(values)])
    return 0 < len(labels) <= sheet.rows / 2


def _labels(sheet: Sheet, settings: Data, taken: Collection[int]) -> Choice:
    """Find the column whose values part the rows into trials."""
    if names.is_stated(settings.trials):
        stated = names.named_columns(sheet, settings.trials, "trials")
        if len(stated) == 1 and not _can_label(sheet, stated[0]):
            raise EprflowError(
                f"{sheet.where}: the values of {sheet.names[stated[0]]!r} hardly repeat, so they cannot label trials."
                " In `data.trials`, name one column of labels, or several columns that are each a trial"
            )
        return Choice(stated if len(stated) == 1 else [])
    changes = {}
    for number, column in enumerate(sheet.columns):
        if number not in taken and names.is_called(column, names.TRIAL) and _can_label(sheet, number):
            values = sheet.read(number)
            if is_whole(values) and np.nanmin(values) < np.nanmax(values):
                changes[number] = np.count_nonzero(np.diff(values))
    if not changes:
        return Choice([])
    finest = max(changes, key=changes.__getitem__)  # of a session and a trial, the trial
    return Choice([finest], f"the column is called {sheet.columns[finest].header}")


def _drop_rows_without(sheet: Sheet, column: int, what: str) -> None:
    present = np.flatnonzero(~np.isnan(sheet.read(column)))
    if not present.size:
        raise EprflowError(f"{sheet.where}: {sheet.names[column]!r} is empty, so no row has a {what}")
    if lacking := sheet.rows - len(present):
        note(f"{sheet.where}: dropped {lacking:,} rows that have no {what} in {sheet.names[column]!r}")
        sheet.keep(present)


def _gather_interleaved(sheet: Sheet, column: int) -> bool:
    """If the trials take turns from row to row, bring each one's rows together. Return whether they did."""
    labels = sheet.read(column)
    run_lengths = np.diff(np.flatnonzero(np.diff(labels, prepend=np.nan, append=np.nan)))
    if np.median(run_lengths) > 1:
        return False
    _, first_rows, numbers = np.unique(labels, return_index=True, return_inverse=True)
    sheet.keep(np.lexsort((first_rows[numbers], sheet.recording)))
    return True


def _same_trial(sheet: Sheet, labels: Choice) -> np.ndarray:
    same = np.diff(sheet.recording) == 0
    for column in labels.columns:
        same &= np.diff(sheet.read(column)) == 0
    return same


def mostly_rises(values: np.ndarray, same_trial: np.ndarray) -> bool:
    """Return whether the values go back as rarely as a clock that restarts does."""
    steps = np.diff(values)[same_trial[: len(values) - 1]]
    return bool(np.count_nonzero(steps < 0) <= MOST_RESTARTS * np.count_nonzero(np.abs(steps) > 0))


def even_grid(sheet: Sheet, column: int, same_trial: np.ndarray, sign: int = 1) -> Grid | None:
    """Return the grid of a column that rises evenly, up to rounding, gaps and restarts. With `sign` -1 it falls."""
    if not mostly_rises(sign * sheet.read(column, 0, TOP_ROWS), same_trial):
        return None
    values = sign * sheet.read(column)
    present = np.flatnonzero(~np.isnan(values))
    if len(present) < max(FEWEST_ROWS, sheet.rows / 2) or not mostly_rises(values, same_trial):
        return None
    trial = np.concatenate([[0], np.cumsum(~same_trial)])[present]
    grid = fit_grid(values[present], (np.diff(trial) == 0) & (np.diff(values[present]) >= 0))
    return grid if grid and 2 * grid.gaps < len(present) else None


def _time(sheet: Sheet, settings: Data, taken: Collection[int], same_trial: np.ndarray) -> Choice:
    """Find the column of times. Names come first, and a column that only counts rows comes last."""
    if names.is_stated(setting := [settings.time or ""]):
        stated = names.named_columns(sheet, setting, "time")
        if len(stated) != 1 and not names.says(setting, names.NONE):
            raise EprflowError(f"{sheet.where}: `data.time` should name one column, or be none")
        return Choice(stated)
    free = {n: column for n, column in enumerate(sheet.columns) if n not in taken and column.content != Content.EMPTY}
    for pattern in (names.TIME, names.FRAME):
        called = [number for number, column in free.items() if names.is_called(column, pattern)]
        doubtful = [number for number in called if names.is_doubtful_clock(free[number])]
        certain = [number for number in called if number not in doubtful]
        if chosen := certain or [number for number in doubtful if even_grid(sheet, number, same_trial)]:
            return Choice(chosen[:1], f"the column is called {free[chosen[0]].header}")
        if dated := [number for number, column in free.items() if column.content is Content.DATES]:
            finest = max(dated, key=lambda number: len(np.unique(sheet.read(number, 0, TOP_ROWS))))
            if len(np.unique(sheet.read(finest))) > sheet.rows / 2 or even_grid(sheet, finest, same_trial):
                return Choice([finest], "the column holds dates or times of day")
    numeric = [number for number, column in free.items() if column.content is Content.NUMBERS and not column.flaw]
    grids = {number: grid for number in numeric if (grid := even_grid(sheet, number, same_trial))}
    if not grids:
        return Choice([])
    return Choice([max(grids, key=lambda n: (grids[n].step != 1, grids[n].gaps))], "the column increases evenly")


def _uneven(sheet: Sheet, column: int, times: np.ndarray, same_trial: np.ndarray) -> EprflowError:
    steps, name = np.diff(times), sheet.names[column]
    if (repeats := np.flatnonzero(same_trial & (steps == 0))).size:
        return EprflowError(
            f"{sheet.locate(repeats[0] + 1)}: the time {times[repeats[0]]:.10g} in {name!r} repeats"
            f" ({len(repeats):,} rows do), and no regular grid fits. If the rows are different trials, name"
            f" their labels in `data.trials`. {NO_CLOCK}"
        )
    usual = np.median(steps[same_trial])
    row = np.flatnonzero(same_trial)[np.argmax(np.abs(np.log(steps[same_trial] / usual)))]
    return EprflowError(
        f"{sheet.locate(row + 1)}: the times in {name!r} are uneven: this step is {steps[row]:.4g}, and the median is"
        f" {usual:.4g}. A series needs a regular grid, though rows may be missing from it. {NO_CLOCK}"
    )


def _require_one_rate(sheet: Sheet, grid: Grid, same_trial: np.ndarray) -> None:
    """A trial that was sampled more slowly than the others would be nothing but gaps."""
    trial = np.cumsum(~same_trial)[same_trial]
    steps, single = np.bincount(trial), np.bincount(trial, grid.advances[same_trial] == 1)
    if (slower := np.flatnonzero((steps >= 2 * FEWEST_ROWS) & (single == 0))).size:
        row = np.flatnonzero(same_trial)[np.searchsorted(trial, slower[0])]
        raise EprflowError(
            f"{sheet.locate(row)}: the trial that starts here is sampled more slowly than the others, whose rows are"
            f" {grid.step:.4g} apart. Analyse it separately"
        )


def _grid_of_times(sheet: Sheet, column: int, same_trial: np.ndarray) -> tuple[Grid, np.ndarray]:
    """Return the grid, and `same_trial` with a new trial wherever the time starts again."""
    times, name = sheet.read(column), sheet.names[column]
    restarts = np.flatnonzero(same_trial & (np.diff(times) < 0))
    if not mostly_rises(times, same_trial):
        raise EprflowError(
            f"{sheet.locate(restarts[0] + 1)}: the time in {name!r} runs backwards, here and in {len(restarts) - 1:,}"
            " more rows. Sort the rows by time, or name the right column in `data.time`"
        )
    if restarts.size:
        note(f"{sheet.locate(restarts[0] + 1)}: the time starts again ({len(restarts):,} in all), as a new trial")
        same_trial = same_trial & (np.diff(times) >= 0)
    if not same_trial.any():
        raise EprflowError(f"{sheet.where}: no trial has more than one row")
    if (grid := fit_grid(times, same_trial, jitter=True)) is None:
        raise _uneven(sheet, column, times, same_trial)
    _require_one_rate(sheet, grid, same_trial)
    if grid.jitter > NOTED_JITTER:
        note(f"{sheet.where}: the steps of {name!r} vary by {grid.jitter:.0%}, and were all taken as {grid.step:.6g}")
    if grid.gaps:
        doubt = f". That is many: perhaps the times are only rounded. {NO_CLOCK}"
        note(
            f"{sheet.where}: {name!r} shows {grid.gaps:,} gaps, of {(grid.advances - 1).sum():,} frames in all"
            + (doubt if grid.gaps > REGULAR_GAPS * len(times) else "")
        )
    return grid, same_trial


def _grid_of_lines(sheet: Sheet, same_trial: np.ndarray) -> Grid:
    """Without a clock, an empty line may stand for a missing row, so no step is taken across it."""
    spacing = np.diff(sheet.lines())
    usual = np.quantile(spacing[same_trial], 0.25, method="lower") if same_trial.any() else 1  # 2 if double-spaced
    grid = Grid(1.0, np.where(same_trial, np.ceil(spacing / usual), 1).astype(np.int64))
    if grid.gaps:
        first = sheet.locate(int(np.argmax(grid.advances > 1)))
        note(f"{first}: is followed by an empty line or a comment, which was taken for a gap ({grid.gaps:,} in all)")
    return grid


def _require_times(sheet: Sheet, column: int) -> None:
    if flaw := sheet.columns[column].flaw:
        raise EprflowError(flaw)
    if sheet.columns[column].content is Content.TEXT:
        raise EprflowError(
            f"{sheet.where}: the times in {sheet.names[column]!r} are neither numbers nor written as"
            f" 2024-12-31 23:59:59.5 or 23:59:59.5. {NO_CLOCK}"
        )


def _counts_frames(sheet: Sheet, column: int, grid: Grid) -> bool:
    described = sheet.columns[column]
    if names.is_called(described, names.TIME) or described.content is Content.DATES:
        return False
    return (names.is_called(described, names.FRAME) or grid.step == 1) and is_whole(sheet.read(column))


def arrange(sheet: Sheet, settings: Data, taken: Collection[int]) -> Timeline:
    """Put the sheet's rows in order of trial, drop those that `data.skip` covers, and number the frames.

    Parameters
    ----------
    sheet
        The input, whose rows are rearranged in place.
    settings
        Its `time`, `trials`, `dt` and `skip` are used.
    taken
        The columns that the settings give another role, and that are therefore neither times nor labels.
    """
    labels, interleaved = _labels(sheet, settings, taken), False
    for column in labels.columns:
        _drop_rows_without(sheet, column, "label")
        interleaved = _gather_interleaved(sheet, column)
    time = _time(sheet, settings, {*taken, *labels.columns}, _same_trial(sheet, labels))
    if time.columns:
        column = time.columns[0]
        _require_times(sheet, column)
        _drop_rows_without(sheet, column, "time")
        grid, same_trial = _grid_of_times(sheet, column, _same_trial(sheet, labels))
        unit_is_frame = _counts_frames(sheet, column, grid)
        if settings.dt != 1 and not unit_is_frame and not math.isclose(settings.dt, grid.step, rel_tol=SAME_STEP):
            name = sheet.names[column]
            note(f"{sheet.where}: `data.dt` = {settings.dt:g} overrules {name!r}, whose step is {grid.step:.6g}")
    else:
        same_trial, unit_is_frame = _same_trial(sheet, labels), True
        grid = Grid(1.0, np.ones(sheet.rows - 1, np.int64)) if interleaved else _grid_of_lines(sheet, same_trial)

    frames = np.concatenate([[0], np.cumsum(grid.advances)])
    trial = np.concatenate([[0], np.cumsum(~same_trial)])
    frames -= frames[np.flatnonzero(np.diff(trial, prepend=-1))][trial] + settings.skip
    if not (kept := np.flatnonzero(frames >= 0)).size:
        raise EprflowError(f"{sheet.where}: `data.skip` = {settings.skip} leaves no frames")
    sheet.keep(kept)
    step = grid.step if settings.dt == 1 else settings.dt
    return Timeline(frames[kept], np.diff(trial[kept]) == 0, step, unit_is_frame and settings.dt == 1, time, labels)
