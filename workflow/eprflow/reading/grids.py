"""Finding the regular grid behind times that were rounded, that jitter, or that skip frames.

Throughout, `same_trial` says for each time but the last whether the next one belongs to the same trial.
"""

from typing import NamedTuple

import numpy as np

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


def stretches(joined: np.ndarray) -> np.ndarray:
    """Number the unbroken stretches of rows, given for each row but the last whether it is joined to the next."""
    return np.concatenate([[0], np.cumsum(~joined)])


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


def last_digits(times: np.ndarray) -> np.ndarray:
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
    place_values, steps = last_digits(times), np.diff(times)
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
