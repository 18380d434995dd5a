"""Deciding which trial and which frame each row belongs to. Times may be rounded, jittered or interrupted.

Throughout, `same_trial` says for each row but the last whether the next row belongs to the same trial.
"""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.frame import note
from eprflow.reading.series.sheet import TRIAL, Column, Content, Sheet, is_stated, says
from eprflow.reading.text import FRAME, TIME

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
    if is_stated(settings.trials):
        stated = sheet.named_columns(settings.trials, "trials")
        if len(stated) == 1 and not _can_label(sheet, stated[0]):
            raise EprflowError(
                f"{sheet.where}: the values of {sheet.names[stated[0]]!r} hardly repeat, so they cannot label trials."
                " In `data.trials`, name one column of labels, or several columns that are each a trial"
            )
        return Choice(stated if len(stated) == 1 else [])
    changes = {}
    for number, column in enumerate(sheet.columns):
        if number not in taken and column.is_called(TRIAL) and _can_label(sheet, number):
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


def _is_doubtful_clock(column: Column) -> bool:
    """Return whether a name that fits a clock may mean something else, as T does for a temperature."""
    return bool(re.fullmatch(r"T([\W_].*)?", column.header)) or column.is_called("steps?|samples?|seconds?|sec|ts")


def _time(sheet: Sheet, settings: Data, taken: Collection[int], same_trial: np.ndarray) -> Choice:
    """Find the column of times. Names come first, and a column that only counts rows comes last."""
    if is_stated(setting := [settings.time or ""]):
        stated = sheet.named_columns(setting, "time")
        if len(stated) != 1 and not says(setting, "none"):
            raise EprflowError(f"{sheet.where}: `data.time` should name one column, or be none")
        return Choice(stated)
    free = {n: column for n, column in enumerate(sheet.columns) if n not in taken and column.content != Content.EMPTY}
    for pattern in (TIME, FRAME):
        called = [number for number, column in free.items() if column.is_called(pattern)]
        doubtful = [number for number in called if _is_doubtful_clock(free[number])]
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
    """Refuse a trial that was sampled more slowly than the others, since it would be nothing but gaps."""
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
        note(
            f"{sheet.locate(restarts[0] + 1)}: the time starts again, so a new trial begins ({len(restarts):,} in all)"
        )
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
    """Number the rows by their lines. Without a clock, an empty line may stand for a missing row, so it is a gap."""
    spacing = np.diff(sheet.lines())
    usual = np.quantile(spacing[same_trial], 0.25, method="lower") if same_trial.any() else 1  # 2 if double-spaced
    grid = Grid(1.0, np.where(same_trial, np.ceil(spacing / usual), 1).astype(np.int64))
    if grid.gaps:
        first = sheet.locate(int(np.argmax(grid.advances > 1)))
        note(f"{first}: an empty line or a comment follows, and was taken for a gap ({grid.gaps:,} in all)")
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
    if described.is_called(TIME) or described.content is Content.DATES:
        return False
    return (described.is_called(FRAME) or grid.step == 1) and is_whole(sheet.read(column))


def arrange(sheet: Sheet, settings: Data, taken: Collection[int]) -> Timeline:
    """Put the sheet's rows in order of trial, drop those that `data.skip` covers, and number the frames.

    The sheet is rearranged in place. The settings give the `taken` columns other roles than those of times or labels.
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
    stretch = np.concatenate([[0], np.cumsum(~unbroken)])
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
        stretches = 1 + np.count_nonzero(advances > 1) + np.count_nonzero(~same_trial)
        return Grid(_shortest(step, 1e-10 * step + precision * stretches / len(steps)), advances)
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
    stretch = np.concatenate([[0], np.cumsum(~unbroken)])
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
