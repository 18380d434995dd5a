"""Recognising from names and values which columns are trials of one channel, angles, or velocities.

Throughout, `consecutive` says for each row but the last whether the next row is the following frame.
"""

import functools
import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.frame import note
from eprflow.reading.series.rows import is_whole
from eprflow.reading.series.sheet import Column, Sheet

JUDGED_VALUES = 2**14  # from which medians are taken
OUTLIER = 10.0  # times the median step

# Trials
FEWEST_TRIALS = 8
FEWEST_STEPS = 200  # in each column; with fewer, even a strong coupling could pass unseen
SAME_STEP, SAME_SPREAD = 0.1, 0.2  # logarithms of the factors by which alike columns may differ, beyond chance
CHANCE = 5.0  # standard errors
FALSE_ALARM = 1e-4  # the chance that any pair of independent columns seems coupled
EXCESS = 0.2  # rare hops can raise the mean square of all pairs by this much above 1
LARGEST_STEP = 5.0  # in units of the typical step; larger ones, as where an angle wraps, are cut to this
FEWEST_FREQUENCIES = 16  # in a sum
SEGMENT_CELLS = 2**20  # the values that are transformed at once

# Angles
ANGLE = r"\b(theta|phi|psi|angles?|phases?|heading|orientation|azimuth|dihedral|yaw|[θφϕψ])\b"
# A rate of turning is no angle, and nor is a temperature.
DEGREES = r"(\bdeg(ree)?s?\b|°)(?! ?[cfk]\b| ?celsius| ?fahrenheit| ?/| (per )?s\b)"
RADIANS = r"\brad(ian)?s?\b(?! ?/| (per )?s\b)"
TURN, TURN_IN_DEGREES = 2 * math.pi, 360.0
ROUNDING = 1.002  # the factor by which printed angles may exceed a turn
LEAST_SPAN = 1.0  # radians; a phi that moves less may be a volume fraction, and gains nothing from a period
MOST_VALUES = 2**19  # the search for a favoured phase takes so many values, from the starts of all trials
FEWEST_WELLS = 3  # the turns in which an unwrapped angle must dwell
RARELY_VISITED = 0.1  # a turn with a smaller share of the median turn's count is not judged
LARGEST_CONTRAST = 5.0  # the ratio of the counts in a well and on its barriers is cut to this
LEAST_CONTRAST = 5.5  # the sum, over wells, of the logarithm of that contrast
MOSTLY = 0.8  # the share of the wells that must then hold more than both their barriers
MANY_WELLS = 20  # among so many wells, a slight excess over the barriers counts too
SIGNIFICANT_EXCESS, LEAST_EXCESS = 6.0, 0.05  # in standard errors, and as a share of the counts
LARGEST_SLIP = 0.025  # the share of a turn by which the favoured phase may move from one turn to the next

# Velocities
VELOCITY = r"\b(v ?[xyz]|[xyz]?vel(o|ocity|ocities)?[xyz]?|speed ?[xyz]|[xyz] ?speed|momentum|momenta)\b"
VELOCITY += r"|\b([xyzq]|theta|phi)( \d+)? ?dot\b|^d ?\w+( \d+)? dt$"
PERHAPS_VELOCITY = r"[vp][xyz]?\d*|omega[xyz]?\d*|[vp](theta|phi)\d*|speed\d*|ω\d*"
VOLTS = r"[(\[]\s*[mµu]?V\s*[)\]]|^[mµu]?V$"
# Correlations between a channel's value at the middle of a step and another channel's step.
CONVINCING, WITH_A_FITTING_NAME, SUSPICIOUS = 0.9, 0.4, 0.65
# A true derivative explains its position's steps far better than the position explains the derivative's.
LEAST_ASYMMETRY = 2.0
FEWEST_CORRELATED = 20  # steps
JUDGED_CELLS, FEWEST_JUDGED_ROWS = 2**20, 2000


class Summary(NamedTuple):
    """A few numbers that describe a column, so that it need not be read again for each question."""

    least: float
    greatest: float
    mean: float
    median: float
    spread: float  # the standard deviation
    step: float  # the mean size of the steps that are not zero, with outliers cut down; 0 if there are none
    steps: int  # the number of steps between consecutive frames
    falls: int  # the number of those that go down

    @property
    def span(self) -> float:
        return self.greatest - self.least


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // JUDGED_VALUES + 1]


def _present(values: np.ndarray) -> np.ndarray:
    return values[~missing] if (missing := np.isnan(values)).any() else values


def summarise(values: np.ndarray, consecutive: np.ndarray) -> Summary | None:
    """Describe a column, or return None if it is empty."""
    if not (present := _present(values)).size:
        return None
    steps = _present(np.diff(values) if consecutive.all() else np.diff(values)[consecutive])
    sizes = np.abs(_thinned(steps if steps.all() else steps[steps != 0]))
    step = np.minimum(sizes, OUTLIER * np.median(sizes)).mean() if sizes.size else 0.0
    sample = _thinned(present)
    with np.errstate(over="ignore"):
        figures = present.min(), present.max(), sample.mean(), np.median(sample), sample.std(), step
    least, greatest, mean, median, spread, step = map(float, figures)
    return Summary(least, greatest, mean, median, spread, step, len(steps), int(np.count_nonzero(steps < 0)))


def _are_alike(summaries: Sequence[Summary]) -> bool:
    """Compare each column's step, spread and mean with the median of all."""
    step, spread, mean, count = np.array([(one.step, one.spread, one.mean, one.steps) for one in summaries]).T
    if count.min() < FEWEST_STEPS or step.min() == 0 or spread.min() == 0:
        return False
    usual_step, usual_spread = np.median(step), np.median(spread)
    # A column that wanders slowly has had few independent samples of its spread and mean.
    error = max(usual_spread / usual_step, 1) / np.sqrt(count)
    return bool(
        (np.abs(np.log(step / usual_step)) < SAME_STEP + CHANCE / np.sqrt(count.clip(max=JUDGED_VALUES))).all()
        and (np.abs(np.log(spread / usual_spread)) < SAME_SPREAD + CHANCE * error).all()
        and (np.abs(mean - np.median(mean)) < usual_spread * (1 + 2 * CHANCE * error)).all()
    )


def _whitened_steps(
    values: np.ndarray, consecutive: np.ndarray, summaries: Sequence[Summary]
) -> tuple[np.ndarray, np.ndarray | float]:
    """Return the steps without their usual pull to the mean, so that they are nearly white noise.

    The steps are 0 where a value is missing. The second result is the factor by which that raises each pair's variance.
    """
    step, spread, mean = np.median([(one.step, one.spread, one.mean) for one in summaries], axis=0)
    pull = min(np.pi / 4 * (step / spread) ** 2, 1)  # as in an Ornstein-Uhlenbeck process
    scaled = (values - mean) / step
    steps = (scaled[:, 1:] - (1 - pull) * scaled[:, :-1]).astype(np.float32).clip(-LARGEST_STEP, LARGEST_STEP)
    present = consecutive & ~np.isnan(steps)
    if present.all():
        return steps - steps.mean(1, keepdims=True), 1.0
    counts = np.count_nonzero(present, axis=1, keepdims=True).clip(1)
    centred = np.where(present, steps - steps.sum(1, where=present, keepdims=True) / counts, 0)
    shared = present.astype(np.float32) @ present.T.astype(np.float32)
    return centred.astype(np.float32), steps.shape[1] * shared / (counts * counts.T)


def _are_independent(sheet: Sheet, summaries: dict[int, Summary], consecutive: np.ndarray) -> bool:
    """Test the columns for any coupling, through the Fourier transforms F of their steps.

    Summed over frequencies, the real part of F_a F_b* is the correlation of two columns' steps, and the imaginary part
    is their circulation x_a dx_b − x_b dx_a. Summing only up to ever lower frequencies also reveals slow couplings.
    For independent columns each sum, divided by its standard error, is a complex Gaussian whose mean square is 1.
    """
    columns = list(summaries)
    longest = max(SEGMENT_CELLS // len(columns), FEWEST_STEPS)
    padded = 2 ** math.ceil(math.log2(min(longest, len(consecutive))))
    length = min(padded, len(consecutive))
    octaves = int(np.log2(min(len(consecutive) / FEWEST_FREQUENCIES, length / 4)))
    edges = [1 + padded // 2**octave for octave in range(1, octaves + 1)] + [1]
    pairs = np.triu_indices(len(columns), 1)
    sums, variances = np.zeros((octaves, len(pairs[0])), complex), np.zeros((octaves, len(pairs[0])))
    for start in range(0, len(consecutive), length):
        values = sheet.read_many(columns, start, start + length + 1)
        steps, inflation = _whitened_steps(values, consecutive[start : start + length], list(summaries.values()))
        spectrum = np.fft.rfft(steps, padded)
        inflation = inflation * padded / steps.shape[1]  # padding makes neighbouring frequencies alike, as gaps do
        for octave in range(octaves):
            band = spectrum[:, edges[octave + 1] : edges[octave]]
            power = np.abs(band) ** 2
            sums[octave] += (band @ band.conj().T)[pairs]
            variances[octave] += (inflation * (power @ power.T))[pairs]
    sums, variances = (np.cumsum(part[::-1], axis=0) for part in (sums, variances))
    scores = sums / np.sqrt(np.maximum(variances, np.finfo(float).tiny))
    squares = np.abs(scores) ** 2
    # The couplings along a chain add up, even if each alone is too weak to be seen.
    neighbours = np.abs(scores[:, pairs[1] - pairs[0] == 1].sum(1)) ** 2 / (len(columns) - 1)
    chain = neighbours.max() > np.log(octaves / FALSE_ALARM)
    any_pair = squares.max() > np.log(squares.size / FALSE_ALARM)
    all_pairs = squares.mean(1).max() > 1 + EXCESS + CHANCE / np.sqrt(len(pairs[0]))
    return not (any_pair or chain or all_pairs)


def are_trials(sheet: Sheet, summaries: dict[int, Summary], consecutive: np.ndarray) -> bool:
    """Return whether the summarised columns are many, statistically alike, and mutually independent."""
    if len(summaries) < FEWEST_TRIALS or not _are_alike(list(summaries.values())):
        return False
    return _are_independent(sheet, summaries, consecutive)


def _stand_out(wells: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    """Return whether a few wells hold far more values than the barriers beside them, or many hold somewhat more."""
    contrast = np.log((wells / np.maximum(before, after)).clip(1 / LARGEST_CONTRAST, LARGEST_CONTRAST))
    if contrast.sum() > LEAST_CONTRAST and np.mean(contrast > 0) >= MOSTLY:
        return True
    excess = (2 * wells - before - after) / (2 * wells + before + after)
    error = excess.std() / math.sqrt(len(excess))
    return len(excess) >= MANY_WELLS and bool(excess.mean() > max(SIGNIFICANT_EXCESS * error, LEAST_EXCESS))


class PossibleAngle:
    """A channel that may be an angle. It has several columns if each of them is a trial."""

    def __init__(self, sheet: Sheet, summaries: dict[int, Summary], consecutive: np.ndarray) -> None:
        self.sheet, self.columns, self.consecutive = sheet, list(summaries), consecutive
        self.column = sheet.columns[self.columns[0]]
        self.least = min(summary.least for summary in summaries.values())
        self.greatest = max(summary.greatest for summary in summaries.values())
        self.span = self.greatest - self.least
        self.step = float(np.median([summary.step for summary in summaries.values()]))

    @functools.cached_property
    def _sample(self) -> np.ndarray:
        values = self.sheet.read_many(self.columns, 0, MOST_VALUES // len(self.columns))
        return values[~np.isnan(values)]

    def wraps(self, period: float) -> bool:
        """Return whether the values leave one end of a period and come back at the other, in an ordinary step."""
        if not 0.9 * period < self.span <= ROUNDING * period:
            return False
        jumps, halfway = [], 0
        for column in self.columns:
            sizes = np.abs(np.diff(self.sheet.read(column))[self.consecutive]) / period
            jumps.append(1 - sizes[sizes > 3 / 4])
            halfway += int(np.count_nonzero(np.abs(sizes - 1 / 2) < 1 / 8))
        crossings = np.concatenate(jumps) * period
        return len(crossings) > 3 * halfway and bool(np.median(crossings) < 4 * self.step)

    def dwells(self, period: float) -> bool:
        """Return whether the values cover several periods, and linger at the same phase of each."""
        if self.span < (FEWEST_WELLS - 1) * period or self.step > period / 6 or self.span > period * MOST_VALUES:
            return False
        if not (turns := self._sample / period).size:
            return False
        phases = (TURN * (turns % 1)).astype(np.float32)
        turns = turns - math.atan2(np.sin(phases).sum(), np.cos(phases).sum()) / TURN
        turns -= math.floor(turns.min()) - 1
        # Even half turns are centred on the favoured phase, and odd ones lie between them.
        halves = np.rint(2 * turns).astype(int)
        counts = np.bincount(halves, minlength=2 * (halves.max() // 2) + 2)
        before, wells, after = counts[1:-1:2], counts[2::2], counts[3::2]
        # The outermost turns may have been entered only in part.
        visited = np.flatnonzero((wells > RARELY_VISITED * np.median(wells)) & (before + after > 0))
        if len(visited) < FEWEST_WELLS:
            return False
        offsets = np.bincount(halves, turns - halves / 2, len(counts))[2::2][visited] / wells[visited]
        slip = np.polyfit(visited, offsets, 1, w=np.sqrt(wells[visited]))[0]
        return bool(abs(slip) < LARGEST_SLIP) and _stand_out(wells[visited], before[visited], after[visited])

    def reason(self, angle_unit: str) -> str:
        """Say why the channel is an angle, or return an empty text if nothing shows that it is one."""
        in_degrees = angle_unit == "degrees" or (angle_unit == "auto" and self.column.has_unit(DEGREES))
        if self.column.mentions(ANGLE):
            are_labels = is_whole(self._sample) and self.span < 2 * TURN  # such as the phases 1, 2 and 3 of a protocol
            if self.span > (math.degrees(LEAST_SPAN) if in_degrees else LEAST_SPAN) and not are_labels:
                return f"the column is called {self.column.header}"
        if not in_degrees and self.wraps(TURN):
            return "the values wrap around with a period of 2π"
        if self.wraps(TURN_IN_DEGREES):
            return "the values wrap around with a period of 360"
        if self.dwells(TURN_IN_DEGREES if in_degrees else TURN):
            return "the values dwell at the same phase on each turn"
        return ""

    def in_degrees(self, angle_unit: str) -> bool:
        """Return whether an angle is in degrees. An angle that only looks like degrees is refused."""
        if angle_unit != "auto":
            return angle_unit == "degrees"
        if self.column.has_unit(DEGREES):
            return True
        if self.column.has_unit(RADIANS) or self.span <= 2 * ROUNDING * TURN or self.dwells(TURN):
            return False
        within_one_turn = self.least >= -180 and self.greatest <= 360 and self.span > 120
        if within_one_turn or self.step > math.pi / 2 or self.dwells(TURN_IN_DEGREES):
            raise EprflowError(
                f"{self.sheet.where}: the angles in {self.sheet.names[self.columns[0]]!r} span {self.least:.4g} to"
                f" {self.greatest:.4g}, which looks like degrees. Set `data.angle_unit` to degrees, or to radians if"
                " they are unwrapped; or set `data.angles` to none if they are no angles"
            )
        return False


def is_called_velocity(column: Column) -> bool:
    """Return whether the name is that of a velocity. The Vx of a photodiode is a voltage."""
    return column.mentions(VELOCITY) and not any(re.search(VOLTS, text) for text in (column.header, column.unit))


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), np.finfo(float).tiny)


def _correlations(
    sheet: Sheet, columns: Sequence[int], periods: Sequence[float], consecutive: np.ndarray
) -> np.ndarray:
    """Correlate each channel's midpoint values (first axis) with each channel's steps (second axis)."""
    rows = max(JUDGED_CELLS // len(columns), FEWEST_JUDGED_ROWS)
    for start in range(0, sheet.rows - 1, rows):
        values = sheet.read_many(columns, start, start + rows + 1)
        steps = np.diff(values)
        for channel in np.flatnonzero(periods).tolist():  # an angle goes the short way round
            steps[channel] -= periods[channel] * np.rint(steps[channel] / periods[channel])
        usable = consecutive[start : start + rows] & ~np.isnan(steps).any(0)
        if np.count_nonzero(usable) >= FEWEST_CORRELATED:
            midpoints = (values[:, 1:] + values[:, :-1])[:, usable]
            return _standardised(midpoints) @ _standardised(steps[:, usable]).T
    return np.zeros((len(columns), len(columns)))


def derivatives(
    sheet: Sheet, columns: Sequence[int], periods: Sequence[float], consecutive: np.ndarray, known: Collection[int]
) -> dict[int, int]:
    """Find the channels that are time derivatives of others, and return the column of which each is the derivative.

    A velocity that is taken for even in time would fake an EPR. `periods` is 0 for a channel that is no angle. The
    `known` columns are velocities already, so their derivatives are accelerations, which are even.
    """
    correlation, labels = _correlations(sheet, columns, periods, consecutive), sheet.names
    np.fill_diagonal(correlation, 0)
    sources, doubts = {}, {}
    for channel, column in enumerate(columns):
        source = int(correlation[channel].argmax())
        forward, backward = correlation[channel, source], correlation[source, channel]
        if periods[channel] or column in known:
            continue
        rotates = backward < 0 and 1 - backward**2 < LEAST_ASYMMETRY * (1 - forward**2)
        suggestive = sheet.columns[column].is_called(PERHAPS_VELOCITY)
        named_alike = sheet.columns[columns[source]].is_called(PERHAPS_VELOCITY)
        if (forward > CONVINCING and not rotates) or (forward > WITH_A_FITTING_NAME and suggestive and not named_alike):
            sources[column] = columns[source]
        elif forward > (CONVINCING if rotates else SUSPICIOUS):
            doubts[column] = columns[source], forward

    def is_odd(column: int, visited: frozenset[int] = frozenset()) -> bool:
        if column not in sources or column in visited:
            return column in known
        return not is_odd(sources[column], visited | {column})

    for column, (source, value) in doubts.items():
        if not is_odd(source):
            note(
                f"{sheet.where}: {labels[column]!r} follows the steps of {labels[source]!r} (correlation {value:.2f}),"
                " but was taken for even in time. If it is a velocity, name it in `data.velocities`"
            )
    return {column: source for column, source in sources.items() if is_odd(column)}
