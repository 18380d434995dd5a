"""Recognising from names and values which columns are trials of one channel, angles, or velocities."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eprflow.reading.series.sheet import Column, Sheet, is_whole, present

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
    steps: float  # the number of steps between consecutive frames
    falls: float  # the number of those that go down

    @property
    def span(self) -> float:
        return self.greatest - self.least


@dataclass
class Channel:
    columns: list[int]  # several, if each is a trial
    summary: Summary
    period: float = 0.0  # in the file's unit, if it is an angle
    is_velocity: bool = False

    @property
    def origin(self) -> float:
        return 0.0 if self.period or self.is_velocity else self.summary.median


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // JUDGED_VALUES + 1]


def summarise(sheet: Sheet, column: int) -> Summary | None:
    """Describe a column, or return None if it is empty."""
    if not (values := present(sheet.read(column))).size:
        return None
    sample, steps = _thinned(values), sheet.steps(column)
    sizes = np.abs(_thinned(steps if steps.all() else steps[steps != 0]))
    step = np.minimum(sizes, OUTLIER * np.median(sizes)).mean() if sizes.size else 0.0
    with np.errstate(over="ignore"):
        figures = values.min(), values.max(), sample.mean(), np.median(sample), sample.std(), step
    return Summary._make(map(float, (*figures, len(steps), np.count_nonzero(steps < 0))))


def pooled(summaries: Sequence[Summary]) -> Summary:
    """Describe several columns by their whole range, and by the medians of their other figures."""
    least, greatest = min(one.least for one in summaries), max(one.greatest for one in summaries)
    return Summary(*np.median(summaries, axis=0).tolist())._replace(least=least, greatest=greatest)


def _are_alike(summaries: Sequence[Summary], usual: Summary) -> bool:
    step, spread, mean, count = np.array([(one.step, one.spread, one.mean, one.steps) for one in summaries]).T
    if count.min() < FEWEST_STEPS or step.min() == 0 or spread.min() == 0:
        return False
    # A column that wanders slowly has had few independent samples of its spread and mean.
    error = max(usual.spread / usual.step, 1) / np.sqrt(count)
    return bool(
        (np.abs(np.log(step / usual.step)) < SAME_STEP + CHANCE / np.sqrt(count.clip(max=JUDGED_VALUES))).all()
        and (np.abs(np.log(spread / usual.spread)) < SAME_SPREAD + CHANCE * error).all()
        and (np.abs(mean - usual.mean) < usual.spread * (1 + 2 * CHANCE * error)).all()
    )


def _whitened_steps(values: np.ndarray, consecutive: np.ndarray, usual: Summary) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps without their usual pull to the mean, so that they are nearly white noise.

    The steps are 0 where a value is missing. The second result is the factor by which that raises each pair's variance.
    """
    pull = min(np.pi / 4 * (usual.step / usual.spread) ** 2, 1)  # as in an Ornstein-Uhlenbeck process
    scaled = (values - usual.mean) / usual.step
    steps = (scaled[:, 1:] - (1 - pull) * scaled[:, :-1]).astype(np.float32).clip(-LARGEST_STEP, LARGEST_STEP)
    valid = consecutive & ~np.isnan(steps)
    counts = np.count_nonzero(valid, axis=1, keepdims=True).clip(1)
    centred = np.where(valid, steps - steps.sum(1, where=valid, keepdims=True) / counts, 0)
    shared = valid.astype(np.float32) @ valid.T.astype(np.float32)
    return centred.astype(np.float32), steps.shape[1] * shared / (counts * counts.T)


def _are_independent(sheet: Sheet, columns: list[int], usual: Summary) -> bool:
    """Test the columns for any coupling, through the Fourier transforms F of their steps.

    Summed over frequencies, the real part of F_a F_b* is the correlation of two columns' steps, and the imaginary part
    is their circulation x_a dx_b − x_b dx_a. Summing only up to ever lower frequencies also reveals slow couplings.
    For independent columns each sum, divided by its standard error, is a complex Gaussian whose mean square is 1.
    """
    consecutive = sheet.consecutive
    longest = max(SEGMENT_CELLS // len(columns), FEWEST_STEPS)
    padded = 2 ** math.ceil(math.log2(min(longest, len(consecutive))))
    length = min(padded, len(consecutive))
    octaves = int(np.log2(min(len(consecutive) / FEWEST_FREQUENCIES, length / 4)))
    edges = [1 + padded // 2**octave for octave in range(1, octaves + 1)] + [1]
    pairs = np.triu_indices(len(columns), 1)
    sums, variances = np.zeros((octaves, len(pairs[0])), complex), np.zeros((octaves, len(pairs[0])))
    for start in range(0, len(consecutive), length):
        values = sheet.read_many(columns, start, start + length + 1)
        steps, inflation = _whitened_steps(values, consecutive[start : start + length], usual)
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


def are_trials(sheet: Sheet, columns: list[int], summaries: Sequence[Summary]) -> bool:
    """Return whether the summarised columns are many, statistically alike, and mutually independent."""
    usual = pooled(summaries)
    return len(columns) >= FEWEST_TRIALS and _are_alike(summaries, usual) and _are_independent(sheet, columns, usual)


def _stand_out(wells: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    """Return whether a few wells hold far more values than the barriers beside them, or many hold somewhat more."""
    contrast = np.log((wells / np.maximum(before, after)).clip(1 / LARGEST_CONTRAST, LARGEST_CONTRAST))
    if contrast.sum() > LEAST_CONTRAST and np.mean(contrast > 0) >= MOSTLY:
        return True
    excess = (2 * wells - before - after) / (2 * wells + before + after)
    error = excess.std() / math.sqrt(len(excess))
    return len(excess) >= MANY_WELLS and bool(excess.mean() > max(SIGNIFICANT_EXCESS * error, LEAST_EXCESS))


def _sample(sheet: Sheet, channel: Channel) -> np.ndarray:
    return present(sheet.read_many(channel.columns, 0, MOST_VALUES // len(channel.columns)).ravel())


def _wraps(sheet: Sheet, channel: Channel, period: float) -> bool:
    """Return whether the values leave one end of a period and come back at the other, in an ordinary step."""
    if not 0.9 * period < channel.summary.span <= ROUNDING * period:
        return False
    sizes = (np.abs(sheet.steps(column)) / period for column in channel.columns)
    jumps = np.concatenate([size[size > 3 / 8] for size in sizes])  # in turns
    crossings, halfway = (1 - jumps[jumps > 3 / 4]) * period, np.count_nonzero(jumps < 5 / 8)
    return bool(len(crossings) > 3 * halfway and np.median(crossings) < 4 * channel.summary.step)


def _dwells(sheet: Sheet, channel: Channel, period: float) -> bool:
    """Return whether the values cover several periods, and linger at the same phase of each."""
    if not FEWEST_WELLS - 1 <= channel.summary.span / period <= MOST_VALUES or channel.summary.step > period / 6:
        return False
    if not (turns := _sample(sheet, channel) / period).size:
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


def why_an_angle(sheet: Sheet, channel: Channel) -> str:
    """Say why the channel is an angle, or return an empty text if nothing shows that it is one."""
    column, span, unit = sheet.columns[channel.columns[0]], channel.summary.span, sheet.settings.angle_unit
    in_degrees = unit == "degrees" or (unit == "auto" and column.has_unit(DEGREES))
    if column.mentions(ANGLE):
        are_labels = is_whole(_sample(sheet, channel)) and span < 2 * TURN  # such as a protocol's phases 1, 2 and 3
        if span > (math.degrees(LEAST_SPAN) if in_degrees else LEAST_SPAN) and not are_labels:
            return f"the column is called {column.header}"
    if not in_degrees and _wraps(sheet, channel, TURN):
        return "the values wrap around with a period of 2π"
    if _wraps(sheet, channel, TURN_IN_DEGREES):
        return "the values wrap around with a period of 360"
    if _dwells(sheet, channel, TURN_IN_DEGREES if in_degrees else TURN):
        return "the values dwell at the same phase on each turn"
    return ""


def period_of_angle(sheet: Sheet, channel: Channel) -> float:
    """Return a turn in the unit of the angle. An angle that only looks like degrees is refused."""
    column, summary, unit = sheet.columns[channel.columns[0]], channel.summary, sheet.settings.angle_unit
    if unit == "degrees" or (unit == "auto" and column.has_unit(DEGREES)):
        return TURN_IN_DEGREES
    says_radians = unit == "radians" or column.has_unit(RADIANS)
    if says_radians or summary.span <= 2 * ROUNDING * TURN or _dwells(sheet, channel, TURN):
        return TURN
    within_one_turn = summary.least >= -180 and summary.greatest <= 360 and summary.span > 120
    if within_one_turn or summary.step > math.pi / 2 or _dwells(sheet, channel, TURN_IN_DEGREES):
        raise sheet.error(
            f"the angles in {sheet.names[channel.columns[0]]!r} span {summary.least:.4g} to {summary.greatest:.4g},"
            " which looks like degrees. Set `data.angle_unit` to degrees, or to radians if they are unwrapped; or set"
            " `data.angles` to none if they are no angles"
        )
    return TURN


def is_called_velocity(column: Column) -> bool:
    """Return whether the name is that of a velocity. The Vx of a photodiode is a voltage."""
    return column.mentions(VELOCITY) and not any(re.search(VOLTS, text) for text in (column.header, column.unit))


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), np.finfo(float).tiny)


def _correlations(sheet: Sheet, columns: Sequence[int], periods: Sequence[float]) -> np.ndarray:
    """Correlate each channel's midpoint values (first axis) with each channel's steps (second axis)."""
    rows = max(JUDGED_CELLS // len(columns), FEWEST_JUDGED_ROWS)
    for start in range(0, sheet.rows - 1, rows):
        values = sheet.read_many(columns, start, start + rows + 1)
        steps = np.diff(values)
        for channel in np.flatnonzero(periods).tolist():  # an angle goes the short way round
            steps[channel] -= periods[channel] * np.rint(steps[channel] / periods[channel])
        usable = sheet.consecutive[start : start + rows] & ~np.isnan(steps).any(0)
        if np.count_nonzero(usable) >= FEWEST_CORRELATED:
            midpoints = (values[:, 1:] + values[:, :-1])[:, usable]
            return _standardised(midpoints) @ _standardised(steps[:, usable]).T
    return np.zeros((len(columns), len(columns)))


def derivatives(sheet: Sheet, channels: Sequence[Channel]) -> dict[int, int]:
    """Find the channels that are time derivatives of others, and return the column of which each is the derivative.

    A velocity that is taken for even in time would fake an EPR. The derivative of a velocity is even, and is left out.
    """
    columns, periods = [channel.columns[0] for channel in channels], [channel.period for channel in channels]
    known = {channel.columns[0] for channel in channels if channel.is_velocity}
    correlation, labels = _correlations(sheet, columns, periods), sheet.names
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
            sheet.note(
                f"{labels[column]!r} follows the steps of {labels[source]!r} (correlation {value:.2f}),"
                " but was taken for even in time. If it is a velocity, name it in `data.velocities`"
            )
    return {column: source for column, source in sources.items() if is_odd(column)}
