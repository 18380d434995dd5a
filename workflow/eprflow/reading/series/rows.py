"""Deciding which trial and which frame each row belongs to. Times may be rounded, jittered or interrupted.

Throughout, `same_trial` says for each row but the last whether the next row belongs to the same trial.
"""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.grids import REGULAR_GAPS, Grid, fit_grid, stretches
from eprflow.reading.series.sheet import DATES, EMPTY, LINE, NUMBERS, TEXT, Sheet, is_whole, present
from eprflow.reading.tabular.text import FRAME, TIME, TRIAL, is_called

TOP_ROWS = 1000  # these rows are tested before a whole column is read
MOST_RESTARTS = 0.2  # the share of a clock's steps that may go back
FEWEST_ROWS = 5  # in which a column must rise evenly to be taken for a clock
NOTED_JITTER = 0.01
SAME_STEP = 0.01  # relative
NO_CLOCK = "To take the rows as evenly spaced, set `data.time` to none and state `data.dt`"


class Timeline(NamedTuple):
    step: float  # the time between frames
    unit_is_frame: bool
    time: list[int]  # the column of times, if there is one
    labels: list[int]  # the column that labels the trials, if there is one


def _can_label(sheet: Sheet, column: int) -> bool:
    return 0 < len(np.unique(present(sheet.read(column)))) <= sheet.rows / 2


def _labels(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Find the column whose values part the rows into trials."""
    if sheet.keyword("trials") != "auto":
        stated = sheet.named("trials")
        if len(stated) == 1 and not _can_label(sheet, stated[0]):
            raise sheet.error(
                f"the values of {sheet.names[stated[0]]!r} hardly repeat, so they cannot label trials."
                " In `data.trials`, name one column of labels, or several columns that are each a trial"
            )
        return stated if len(stated) == 1 else []
    changes = {}
    for column in sheet.called(TRIAL):
        values = sheet.read(column)
        if column not in taken and _can_label(sheet, column) and is_whole(values) and np.ptp(present(values)):
            changes[column] = np.count_nonzero(np.diff(values))
    if not changes:
        return []
    finest = max(changes, key=changes.__getitem__)  # of a session and a trial, the trial
    return sheet.infer("trials", [finest], f"the column is called {sheet.columns[finest].header}")


def _drop_rows_without(sheet: Sheet, column: int, what: str) -> None:
    filled = np.flatnonzero(~np.isnan(sheet.read(column)))
    if not filled.size:
        raise sheet.error(f"{sheet.names[column]!r} is empty, so no row has a {what}")
    if lacking := sheet.rows - len(filled):
        sheet.note(f"dropped {lacking:,} rows that have no {what} in {sheet.names[column]!r}")
        sheet.keep(filled)


def _part_by_labels(sheet: Sheet, column: int) -> bool:
    """Begin a trial at each new label. Return whether the trials took turns from row to row, and had to be sorted."""
    _drop_rows_without(sheet, column, "label")
    labels = sheet.read(column)
    run_lengths = np.diff(np.flatnonzero(np.diff(labels, prepend=np.nan, append=np.nan)))
    if interleaved := bool(np.median(run_lengths) == 1):
        _, first_rows, numbers = np.unique(labels, return_index=True, return_inverse=True)
        sheet.keep(np.lexsort((first_rows[numbers], stretches(sheet.same_trial))))
    sheet.same_trial &= np.diff(sheet.read(column)) == 0
    return interleaved


def mostly_rises(values: np.ndarray, same_trial: np.ndarray) -> bool:
    """Return whether the values go back as rarely as a clock that restarts does."""
    steps = np.diff(values)[same_trial[: len(values) - 1]]
    return bool(np.count_nonzero(steps < 0) <= MOST_RESTARTS * np.count_nonzero(np.abs(steps) > 0))


def even_grid(sheet: Sheet, column: int, sign: int = 1) -> Grid | None:
    """Return the grid of a column that rises evenly, up to rounding, gaps and restarts. With `sign` -1 it falls."""
    if not mostly_rises(sign * sheet.read(column, 0, TOP_ROWS), sheet.same_trial):
        return None
    values = sign * sheet.read(column)
    filled = np.flatnonzero(~np.isnan(values))
    if len(filled) < max(FEWEST_ROWS, sheet.rows / 2) or not mostly_rises(values, sheet.same_trial):
        return None
    same_trial = np.diff(stretches(sheet.same_trial)[filled]) == 0
    grid = fit_grid(values[filled], same_trial & (np.diff(values[filled]) >= 0))
    return grid if grid and 2 * grid.gaps < len(filled) else None


def _is_doubtful_clock(name: str) -> bool:
    """Return whether a name that fits a clock may mean something else, as T does for a temperature."""
    return bool(re.fullmatch(r"T([\W_].*)?", name)) or is_called(name, "steps?|samples?|seconds?|sec|ts")


def _time(sheet: Sheet, taken: Collection[int]) -> list[int]:
    """Find the column of times. Names come first, and a column that only counts rows comes last."""
    if sheet.keyword("time") != "auto":
        if len(stated := sheet.named("time")) != 1 and sheet.keyword("time") != "none":
            raise sheet.error("`data.time` should name one column, or be none")
        return stated
    free = {n: column for n, column in enumerate(sheet.columns) if n not in taken and column.content != EMPTY}
    for pattern in (TIME, FRAME):
        called = [number for number in sheet.called(pattern) if number in free]
        doubtful = [number for number in called if _is_doubtful_clock(free[number].header)]
        certain = [number for number in called if number not in doubtful]
        if chosen := certain or [number for number in doubtful if even_grid(sheet, number)]:
            return sheet.infer("time", chosen[:1], f"the column is called {free[chosen[0]].header}")
        if dated := [number for number, column in free.items() if column.content == DATES]:
            finest = max(dated, key=lambda number: len(np.unique(sheet.read(number, 0, TOP_ROWS))))
            if len(np.unique(sheet.read(finest))) > sheet.rows / 2 or even_grid(sheet, finest):
                return sheet.infer("time", [finest], "the column holds dates or times of day")
    numeric = [number for number, column in free.items() if column.content == NUMBERS and not column.flaw]
    if not (grids := {number: grid for number in numeric if (grid := even_grid(sheet, number))}):
        return []
    best = max(grids, key=lambda number: (grids[number].step != 1, grids[number].gaps))
    return sheet.infer("time", [best], "the column increases evenly")


def _uneven(sheet: Sheet, name: str, times: np.ndarray) -> EprflowError:
    rows = np.flatnonzero(sheet.same_trial) + 1
    steps = times[rows] - times[rows - 1]
    if (repeats := rows[steps == 0]).size:
        finding = f"the time {times[repeats[0]]:.10g} in {name!r} repeats ({len(repeats):,} rows do), and no grid fits"
        advice = "If the rows are different trials, name their labels in `data.trials`"
        return sheet.error(f"{finding}. {advice}. {NO_CLOCK}", repeats[0])
    usual = np.median(steps)
    worst = np.argmax(np.abs(np.log(steps / usual)))
    finding = f"the times in {name!r} are uneven: this step is {steps[worst]:.4g}, and the median is {usual:.4g}"
    return sheet.error(f"{finding}. A series needs a regular grid, though rows may be missing. {NO_CLOCK}", rows[worst])


def _require_one_rate(sheet: Sheet, grid: Grid) -> None:
    """Refuse a trial that was sampled more slowly than the others, since it would be nothing but gaps."""
    rows = np.flatnonzero(sheet.same_trial)
    trial = stretches(sheet.same_trial)[rows]
    steps, single = np.bincount(trial), np.bincount(trial, grid.advances[rows] == 1)
    if (slower := rows[((steps >= 2 * FEWEST_ROWS) & (single == 0))[trial]]).size:
        finding = f"the trial that starts here is sampled more slowly than the others, whose step is {grid.step:.4g}"
        raise sheet.error(f"{finding}. Analyse it separately", slower[0])


def _grid_of_times(sheet: Sheet, column: int) -> Grid:
    """Return the grid, and begin a new trial wherever the time starts again."""
    name = sheet.names[column]
    if flaw := sheet.columns[column].flaw:
        raise EprflowError(flaw)
    if sheet.columns[column].content == TEXT:
        forms = "2024-12-31 23:59:59.5 or 23:59:59.5"
        raise sheet.error(f"the times in {name!r} are neither numbers nor written as {forms}. {NO_CLOCK}")
    _drop_rows_without(sheet, column, "time")
    times = sheet.read(column)
    restarts = np.flatnonzero(sheet.same_trial & (np.diff(times) < 0))
    if not mostly_rises(times, sheet.same_trial):
        finding = f"the time in {name!r} runs backwards, here and in {len(restarts) - 1:,} more rows"
        raise sheet.error(f"{finding}. Sort the rows by time, or name the right column in `data.time`", restarts[0] + 1)
    if restarts.size:
        sheet.note(f"the time starts again, so a new trial begins ({len(restarts):,} in all)", restarts[0] + 1)
        sheet.same_trial[restarts] = False
    if not sheet.same_trial.any():
        raise sheet.error("no trial has more than one row")
    if (grid := fit_grid(times, sheet.same_trial, jitter=True)) is None:
        raise _uneven(sheet, name, times)
    _require_one_rate(sheet, grid)
    if grid.jitter > NOTED_JITTER:
        sheet.note(f"the steps of {name!r} vary by {grid.jitter:.0%}, and were all taken as {grid.step:.6g}")
    if grid.gaps:
        finding = f"{name!r} shows {grid.gaps:,} gaps, of {(grid.advances - 1).sum():,} frames in all"
        doubt = f". That is many: perhaps the times are only rounded. {NO_CLOCK}"
        sheet.note(finding + doubt if grid.gaps > REGULAR_GAPS * len(times) else finding)
    return grid


def _grid_of_lines(sheet: Sheet) -> Grid:
    """Number the rows by their lines. Without a clock, an empty line may stand for a missing row, so it is a gap."""
    spacing, same_trial = np.diff(sheet.read(LINE)), sheet.same_trial
    usual = np.quantile(spacing[same_trial], 0.25, method="lower") if same_trial.any() else 1  # 2 if double-spaced
    grid = Grid(1.0, np.where(same_trial, np.ceil(spacing / usual), 1).astype(np.int64))
    if grid.gaps:
        first = int(np.argmax(grid.advances > 1))
        sheet.note(f"an empty line or a comment follows, and was taken for a gap ({grid.gaps:,} in all)", first)
    return grid


def arrange(sheet: Sheet, taken: Collection[int]) -> Timeline:
    """Put the sheet's rows in order of trial, drop those that `data.skip` covers, and number the frames.

    The sheet is changed in place. The settings give the `taken` columns other roles than those of times or labels.
    """
    dt, skip, labels = sheet.settings.dt, sheet.settings.skip, _labels(sheet, taken)
    interleaved = labels and _part_by_labels(sheet, labels[0])
    if time := _time(sheet, {*taken, *labels}):
        grid, clock = _grid_of_times(sheet, time[0]), sheet.columns[time[0]]
        has_unit = clock.is_called(TIME) or clock.content == DATES
        unit_is_frame = not has_unit and (clock.is_called(FRAME) or grid.step == 1) and is_whole(sheet.read(time[0]))
        if dt != 1 and not unit_is_frame and not math.isclose(dt, grid.step, rel_tol=SAME_STEP):
            sheet.note(f"`data.dt` = {dt:g} overrules {sheet.names[time[0]]!r}, whose step is {grid.step:.6g}")
    else:
        unit_is_frame = True
        grid = Grid(1.0, np.ones(sheet.rows - 1, np.int64)) if interleaved else _grid_of_lines(sheet)

    frames, trial = np.concatenate([[0], np.cumsum(grid.advances)]), stretches(sheet.same_trial)
    frames -= frames[np.flatnonzero(np.diff(trial, prepend=-1))][trial] + skip
    if not (kept := np.flatnonzero(frames >= 0)).size:
        raise sheet.error(f"`data.skip` = {skip} leaves no frames")
    sheet.keep(kept)
    sheet.frames = frames[kept]
    sheet.consecutive = sheet.same_trial & (np.diff(sheet.frames) == 1)
    return Timeline(grid.step if dt == 1 else dt, unit_is_frame and dt == 1, time, labels)
