"""Detections on a straight line: because a tracker interpolated them, or because the particle runs straight.

An interpolated line cuts the corners of the true path, so it is slower than the steps beside it. A real run is not.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from eprflow.reading.mending.stored import StoredRecording
from eprflow.reading.mending.windows import ROUNDOFF, Overview, Runs, Window, dot, moves_through, runs

CLEAR = 3.0  # standard errors
ROUNDING = 1.25  # the largest bend that rounding gives a straight line, in units of the resolution
EXACT = 0.1  # the least share of interpolated detections that rounding leaves without any bend
WORTH_WIDENING = 0.03  # the share of straight detections that a wider tolerance must add
SHARP = 0.7  # the mean cosine at the corners, below which they may be collisions or tumbles
FEWEST_ENDS = 10  # of lines, from which their slowing is believed where most of the motion is straight
COARSEST = 2e-4  # relative to the largest coordinate: what printing five digits does to a second difference
# Straight detections stand out if there are so many, and far fewer have a bend of up to so many tolerances.
STANDING_OUT = ((12, 4), (4, 16), (2, 128))
CORNER = 4.0  # tolerances; a line must have such a bend at one of its ends
USUAL = 0.45  # the share of straight detections from which on they are the usual way of moving
REGULAR, FEWEST_REGULAR = 0.8, 12  # the share of lines of one length, and their number, that show a regular grid
NOTICEABLE = 0.01  # the share of straight detections from which on single lines are examined
UNLIKELY = 0.01  # the chance of finding such a line anywhere in a clean recording
LEAST_SCATTER = 0.1  # added to the sum of squares of the slowing, since a few ends may agree by chance
SAME_SPEED = 0.05  # the logarithm of a squared ratio of steps


def _tolerance(overview: Overview) -> float | None:
    """Return the bend below which there are far more detections than the larger bends suggest, if there is one."""
    bends, tolerance = overview.bends, ROUNDING * overview.resolution
    coarsest = max(tolerance, COARSEST * overview.magnitude)
    n_exact = bends.zeros + bends.between(0, ROUNDOFF * overview.magnitude)
    found = None
    while tolerance <= coarsest and bends.between(CORNER * tolerance):
        n_straight = bends.zeros + bends.between(0, tolerance)
        if tolerance > 2 * overview.resolution and n_exact < EXACT * n_straight:  # these merely move slowly
            break
        stands_out = any(
            n_straight >= fewest and n_straight > 2 * bends.between(tolerance, width * tolerance)
            for fewest, width in STANDING_OUT
        )
        # If a file has so many digits in all, its larger numbers are rounded more coarsely than the resolution tells.
        if stands_out and (found is None or bends.between(found, tolerance) > WORTH_WIDENING * n_straight):
            found = tolerance
        tolerance *= 2
    return found


def _lines(recording: StoredRecording, tolerance: float) -> Iterator[Runs]:
    """Yield the runs of detections that lie midway between their neighbours, and that end in corners.

    Each end has the bend and the cosine of its corner, the logarithm of the squared ratio of the steps inside and
    outside it, and the bend at the next detection outside.
    """

    def is_straight(window: Window) -> np.ndarray:
        return (window.bends.max(0) <= tolerance) & moves_through(window)

    def describe(window: Window, rows: np.ndarray, slots: np.ndarray, outwards: int) -> np.ndarray:
        inner = rows if outwards > 0 else rows - 1
        inside, outside = window.lengths[inner, slots], window.lengths[inner + outwards, slots]
        outside = np.where((outside > 0) & (inside > tolerance), outside, np.nan)
        cosine = dot(window.steps[:, inner, slots], window.steps[:, inner + outwards, slots]) / (inside * outside)
        corner, next_bend = (window.bends[:, rows + distance * outwards, slots].max(0) for distance in (1, 2))
        return np.stack([corner, cosine, 2 * np.log(inside / outside), next_bend], -1)

    for lines in runs(recording.windows(), is_straight, describe):
        has_corner = np.fmax(lines["before"][:, 0], lines["after"][:, 0]) > CORNER * tolerance
        yield {name: values[has_corner] for name, values in lines.items()}


def _has_unlikely_line(recording: StoredRecording, tolerance: float) -> bool:
    """Return whether some line is too long and too straight for chance, though straight detections do not stand out."""
    bends = recording.overview.bends
    n_straight = bends.zeros + bends.between(0, tolerance)
    if not NOTICEABLE * bends.total < n_straight < USUAL * bends.total:
        return False
    for lines in _lines(recording, tolerance):
        lengths = lines["last"] - lines["first"] + 1
        corners = np.minimum(lines["before"][:, 0], lines["after"][:, 0])
        chance_of_one = np.maximum(tolerance / np.maximum(corners, tolerance), (n_straight - lengths) / bends.total)
        if (bends.total * chance_of_one**lengths < UNLIKELY).any():
            return True
    return False


def _are_interpolated(recording: StoredRecording, tolerance: float) -> bool:
    """Return whether the straight lines were drawn by a tracker, and not run by a swimmer or a free particle."""
    sums = np.zeros(4)  # over the ends that lead to a measured step: 1, the cosine, the slowing and its square
    n_straight, speed_changes, by_length = 0, False, Counter[int]()
    for lines in _lines(recording, tolerance):
        _, cosine, slowing, next_bend = np.concatenate([lines["before"], lines["after"]]).T
        known = ~np.isnan(slowing) & (next_bend > tolerance)
        sums += [known.sum(), cosine[known].sum(), slowing[known].sum(), slowing[known] @ slowing[known]]
        lengths = lines["last"] - lines["first"] + 1
        n_straight += lengths.sum()
        by_length.update(lengths.tolist())
        speed_changes = speed_changes or bool((np.abs(slowing) > SAME_SPEED).any())
    are_usual = n_straight > USUAL * recording.overview.bends.total
    if are_usual and by_length.total() >= FEWEST_REGULAR and max(by_length.values()) > REGULAR * by_length.total():
        return speed_changes  # only every so many frames were measured
    if sums[0] < (FEWEST_ENDS if are_usual else 1):
        return False
    cosine, slowing, square = sums[1:] / sums[0]
    error = np.sqrt((max(square - slowing**2, 0) + LEAST_SCATTER / sums[0]) / sums[0])
    halfway = np.log(max(1 + cosine, ROUNDOFF) / 2) / 2  # to the slowing of a line that cuts one such corner
    if are_usual and cosine < SHARP:  # as in a dilute gas, which has the benefit of the doubt
        return bool(slowing + CLEAR * error < halfway)
    return bool(slowing - CLEAR * error < halfway)


def drop_interpolated(recording: StoredRecording) -> None:
    """Drop the detections that were put on a straight line between two real ones."""
    n_detections, tolerance = recording.overview.n_detections, _tolerance(recording.overview)
    if tolerance is None:
        tolerance = ROUNDING * recording.overview.resolution
        if not _has_unlikely_line(recording, tolerance):
            return
    if not _are_interpolated(recording, tolerance):
        return
    n_filled = sum(
        recording.drop_runs(lines["first"], lines["last"], lines["slot"]) for lines in _lines(recording, tolerance)
    )
    finding = "lie exactly on a straight line between two others, as when a tracker interpolates"
    recording.report_filled(n_filled, n_detections, finding)
