"""Deciding which trial and which frame each row belongs to. Times may be rounded, jittered or interrupted.

Throughout, `same_trial` says for each row but the last whether the next row belongs to the same trial.
"""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.series.sheet import DATES, EMPTY, LINE, NUMBERS, TEXT, TRIAL, Sheet, is_whole, present, stretches
from eprflow.reading.text import FRAME, TIME, is_called

TOP_ROWS = 1000  # these rows are tested before a whole column is read
MOST_RESTARTS = 0.2  # the share of a clock's steps that may go back
FEWEST_ROWS = 5  # in which a column must rise evenly to be taken for a clock
NOTED_JITTER = 0.01
SAME_STEP = 0.01  # relative
NO_CLOCK = "To take the rows as evenly spaced, set `data.time` to none and state `data.dt`"

MOST_DIGITS = 15
SINGLE_PRECISION_DIGITS = 9
JUDGED_STRETCHES = 30  # the printed digits are counted in so many stretches of so many rows
FINEST_STEPS = 200  # from which the step is first estimated
EXACT = 1e-6  # the share of a step by which times that are not rounded may be off
MOST_JITTER, MOST_MEAN_JITTER = 0.4, 0.1  # as shares of a step: the largest error, and the root mean square
SINGLE_RANGE = 1.7  # the factor by which steps may exceed the shortest ones, and yet be no gaps
LEAST_SINGLE = 1 / 3  # the share of the steps that must span one frame; the rest are gaps
MOST_PAUSES = 0.05  # the share of the steps that may be gaps of no whole number of frames
MOST_BLUR = 1.9  # steps that the last digit may be worth; coarser values are labels, not times
ROUNDING_SLACK = 0.6  # in units of the last digit: one half for rounding, and the rest for the error of the fit
# Times 0.0125 apart, printed with two decimals, look like times 0.01 apart that lack every fifth row.
REGULAR_GAPS, FEWEST_REGULAR_GAPS = 1 / 8, 10  # the share and the count from which such gaps are put down to rounding


class Grid(NamedTuple):
    step: float  # the time between frames
    advances: np.ndarray  # the frames from each row to the next, which is 1 between trials
    jitter: float = 0.0  # the root mean square error of a step, as a share of it

    @property
    def gaps(self) -> int:
        return int(np.count_nonzero(self.advances > 1))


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


def fit_grid(times: np.ndarray, same_trial: np.ndarray, jitter: bool = False) -> Grid | None:
    """Return the regular grid on which the times lie, or None if they do not rise evenly.

    The times may be rounded. With `jitter`, their steps may also vary by a tenth or so, as a computer's timestamps do.
    """
    steps = np.diff(times)[same_trial]
    if not steps.size or steps.min() < 0 or steps.max() == 0:
        return None
    exact = _stepwise_grid(times, same_trial, jitter=False)
    if exact and exact.gaps < max(REGULAR_GAPS * len(steps), FEWEST_REGULAR_GAPS):
        return exact
    rounded = _rounded_grid(times, same_trial)
    if exact:
        return rounded if rounded and 2 * rounded.gaps < exact.gaps else exact
    return rounded or (_stepwise_grid(times, same_trial, jitter=True) if jitter else None)


def _shortest(value: float, error: float) -> float:
    """Return the number with the fewest digits within `error` of `value`."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, MOST_DIGITS))
    return next((number for number in rounded if abs(number - value) <= error), value)


def _slope(frames: np.ndarray, times: np.ndarray, unbroken: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
    """Fit lines of one slope, with an offset for each unbroken stretch of rows."""
    stretch = stretches(unbroken)
    weights = np.broadcast_to(weights, times.shape)
    total = np.bincount(stretch, weights)
    frames, times = (part - (np.bincount(stretch, weights * part) / total)[stretch] for part in (frames, times))
    return float((weights * frames) @ times / max((weights * frames) @ frames, np.finfo(float).tiny))


def _usual_step(steps: np.ndarray) -> float:
    """Return the typical length of the steps that are no gaps."""
    rising = steps[steps > 0]
    return float(np.median(rising[rising <= SINGLE_RANGE * np.quantile(rising, LEAST_SINGLE / 2)]))


def _stepwise_grid(times: np.ndarray, same_trial: np.ndarray, jitter: bool) -> Grid | None:
    """Round each step to a whole number of frames."""
    steps = np.diff(times)[same_trial]
    step = _usual_step(steps)
    single = np.rint(steps / step) == 1
    step = float(steps[single].mean())
    counts = np.rint(steps / step)
    errors = steps / step - counts
    precision = 4 * float(np.spacing(np.abs(times).max()))
    off_grid = np.abs(errors) > (MOST_JITTER if jitter else EXACT + precision / step)
    if counts.min() < 1 or single.mean() < LEAST_SINGLE or off_grid[counts == 1].any():
        return None
    if np.count_nonzero(off_grid) > max(MOST_PAUSES * len(steps), 1):
        return None
    advances = np.ones(len(same_trial), np.int64)
    advances[same_trial] = counts
    if not jitter:
        pieces = 1 + np.count_nonzero(advances > 1) + np.count_nonzero(~same_trial)
        return Grid(_shortest(step, 1e-10 * step + precision * pieces / len(steps)), advances)
    # Stretches with different rates are not jitter, whose errors cancel.
    spread = float(np.sqrt(np.mean(errors[single] ** 2)))
    drift = np.abs(np.cumsum(errors[single] - errors[single].mean())).max()
    if spread > MOST_MEAN_JITTER or drift > 1 + 3 * spread * np.sqrt(len(steps)):
        return None
    return Grid(_slope(np.arange(len(times)), times, same_trial & (advances == 1)), advances, spread)


def _last_digits(times: np.ndarray) -> np.ndarray:
    """Return the place value of each time's last printed digit, for fixed decimals or fixed significant digits."""
    # The sample takes neighbouring rows, since every tenth time may well be a round number.
    starts = np.linspace(0, len(times) - 1, JUDGED_STRETCHES).astype(int)
    sample = times[np.unique((starts[:, None] + np.arange(JUDGED_STRETCHES)).clip(max=len(times) - 1))]
    printed = [f"{time:.{MOST_DIGITS - 1}e}".split("e") for time in np.abs(sample[sample != 0])]
    digits = np.array([len(mantissa.replace(".", "").rstrip("0")) for mantissa, _ in printed])
    finest = min(int(exponent) + 1 - count for count, (_, exponent) in zip(digits, printed, strict=True))
    magnitudes = np.floor(np.log10(np.abs(times), where=times != 0, out=np.full(len(times), float(finest))))
    place_values = 10.0 ** np.maximum(magnitudes + 1 - digits.max(), finest)
    if digits.max() <= SINGLE_PRECISION_DIGITS or (sample.astype(np.float32) == sample).all():
        return np.maximum(place_values, 2 * np.finfo(np.float32).eps * 2.0 ** np.frexp(times)[1])
    return np.maximum(place_values, 8 * np.spacing(np.abs(times).max()))


def _frames_within_rounding(
    times: np.ndarray, slack: np.ndarray, unbroken: np.ndarray, step: float
) -> np.ndarray | None:
    """Number the rows so that each time is within `slack` of the grid, and skip a frame only where that is needed."""
    frames = np.empty(len(times))
    starts = np.flatnonzero(np.concatenate([[True], ~unbroken]))
    for start, stop in zip(starts, [*starts[1:], len(times)], strict=True):
        rows = np.arange(stop - start)
        offsets = times[start:stop] - times[start] - rows * step
        earliest, latest = offsets - slack[start:stop], offsets + slack[start:stop]
        skipped = np.maximum.accumulate(np.ceil((earliest - latest.min()) / step).clip(0))
        if (earliest - skipped * step).max() > (latest - skipped * step).min():
            return None
        frames[start:stop] = rows + skipped
    return frames


def _rounded_grid(times: np.ndarray, same_trial: np.ndarray) -> Grid | None:
    """Fit the times that have the finest digits first, and carry their grid on to the coarser ones.

    With five digits, late times repeat although their rows are evenly spaced.
    """
    place_values, steps = _last_digits(times), np.diff(times)
    blur = np.maximum(place_values[1:], place_values[:-1])  # the rounding error of each step
    finest = same_trial & (blur <= np.quantile(blur[same_trial], min(FINEST_STEPS / same_trial.sum(), 1)))
    if not (steps[finest] > 0).any():
        return None
    step = float(steps[finest & (steps <= (1 + MOST_JITTER / 2) * _usual_step(steps[finest]) + blur)].mean())
    if not blur[same_trial].min() < MOST_BLUR * step:
        return None
    if blur[same_trial].min() > step / 2 and 0 < np.count_nonzero(steps[same_trial] == 0) < FEWEST_REGULAR_GAPS:
        return None  # a row was written twice
    unbroken = same_trial & (steps <= (1 + MOST_MEAN_JITTER) * step + (1 + EXACT) * blur)
    if np.count_nonzero(unbroken) < np.count_nonzero(same_trial) / 2:
        return None
    stretch = stretches(unbroken)
    levels = np.unique(np.maximum(place_values, max(step / 4, blur[finest].min())))
    for level in levels:
        rows = np.flatnonzero(place_values <= level)
        joined, weights = np.diff(stretch[rows]) == 0, (step / np.maximum(place_values[rows], step / 100)) ** 2
        slack = ROUNDING_SLACK * place_values[rows] + min(ROUNDING_SLACK * level, step / 4) / 10 + EXACT * step
        if not (gapless_step := _slope(rows, times[rows], joined, weights)) > 0:
            return None
        numbered = _frames_within_rounding(times[rows], slack, joined, gapless_step)
        if numbered is not None and (np.diff(numbered)[joined] == 1).all():
            step = gapless_step
        elif level == levels[0] or (numbered := _frames_within_rounding(times[rows], slack, joined, step)) is None:
            return None  # only finer times could have shown the step, and so the rows that are missing among these
        frames = numbered
    advances = np.where(unbroken, np.diff(frames), np.rint(steps / step).clip(2))
    error = min(float(place_values.max()), step) / len(times) / 10
    return Grid(_shortest(step, error), np.where(same_trial, advances, 1).astype(np.int64))
