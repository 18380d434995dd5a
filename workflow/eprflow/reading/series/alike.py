"""Telling trials of one channel, which are alike and independent, from the channels of one system.

The test for independence works on the Fourier transforms F of the columns' steps. Summed over frequencies, the real
part of F_a F_b* is the correlation of the two columns' steps, and the imaginary part is their circulation
x_a dx_b − x_b dx_a. Summing only up to ever lower frequencies also reveals a coupling that acts slowly, as springs do.
For independent columns each sum, divided by its standard error, is a complex Gaussian whose mean square is 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from eprflow.reading.series.sheet import Sheet
from eprflow.reading.series.summary import JUDGED_VALUES, Summary

FEWEST_TRIALS = 8
FEWEST_STEPS = 200  # in each column; with fewer, even a strong coupling could pass unseen
SAME_STEP, SAME_SPREAD = 0.1, 0.2  # logarithms of the factors by which alike columns may differ, beyond chance
CHANCE = 5.0  # standard errors
FALSE_ALARM = 1e-4  # the chance that any pair of independent columns seems coupled
EXCESS = 0.2  # by which the mean square of all pairs may exceed 1, as rare hops make it do
LARGEST_STEP = 5.0  # in units of the typical step; larger ones, as where an angle wraps, are cut to this
FEWEST_FREQUENCIES = 16  # in a sum
SEGMENT_CELLS = 2**20  # that are transformed at once


def _are_alike(summaries: Sequence[Summary]) -> bool:
    """Compare each column's step, spread and mean with the median of all."""
    step, spread, mean, count = np.array([(one.step, one.spread, one.mean, one.steps) for one in summaries]).T
    if count.min() < FEWEST_STEPS or step.min() == 0 or spread.min() == 0:
        return False
    usual_step, usual_spread = np.median(step), np.median(spread)
    # A column that wanders slowly has had few independent looks at its own spread and mean.
    error = max(usual_spread / usual_step, 1) / np.sqrt(count)
    return bool(
        (np.abs(np.log(step / usual_step)) < SAME_STEP + CHANCE / np.sqrt(count.clip(max=JUDGED_VALUES))).all()
        and (np.abs(np.log(spread / usual_spread)) < SAME_SPREAD + CHANCE * error).all()
        and (np.abs(mean - np.median(mean)) < usual_spread * (1 + 2 * CHANCE * error)).all()
    )


def _surprises(
    values: np.ndarray, consecutive: np.ndarray, summaries: Sequence[Summary]
) -> tuple[np.ndarray, np.ndarray | float]:
    """Return the steps without their usual pull to the mean, which makes them nearly white noise.

    They are 0 where a value is missing. The second result is the factor by which that raises each pair's variance.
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
        steps, inflation = _surprises(values, consecutive[start : start + length], list(summaries.values()))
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
    # The links of a chain add up, where each alone is too weak to be seen.
    neighbours = np.abs(scores[:, pairs[1] - pairs[0] == 1].sum(1)) ** 2 / (len(columns) - 1)
    chain = neighbours.max() > np.log(octaves / FALSE_ALARM)
    any_pair = squares.max() > np.log(squares.size / FALSE_ALARM)
    all_pairs = squares.mean(1).max() > 1 + EXCESS + CHANCE / np.sqrt(len(pairs[0]))
    return not (any_pair or chain or all_pairs)


def are_trials(sheet: Sheet, summaries: dict[int, Summary], consecutive: np.ndarray) -> bool:
    """Return whether there are many columns, all statistically alike and mutually independent.

    Parameters
    ----------
    sheet
        The input.
    summaries
        Those of the columns in question, by their number.
    consecutive
        For each row but the last, whether the next is the following frame.
    """
    if len(summaries) < FEWEST_TRIALS or not _are_alike(list(summaries.values())):
        return False
    return _are_independent(sheet, summaries, consecutive)
