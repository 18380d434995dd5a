"""Marks for lost points: a position such as (0, 0), or one coordinate such as −1, that stands for "not seen".

A real place is reached by ordinary steps, even on a lattice, and a mark is reached by jumps. Only the origin may be a
mark without them, as it often lies in the middle of a trap. There the sign is that it is hit exactly, time and again.
"""

import re

import numpy as np

from eprflow.reading.mending.stored import StoredRecording
from eprflow.reading.mending.windows import OWN, Histogram, Overview, Window, own_places, shifted

JUMP = 8.0  # a jump is so many times as long as the step beyond it, and as the median step
MOSTLY = 0.75  # the share of the steps to and from a mark that must be jumps
COMMON = 0.25  # the share of the longest steps that end at a value, from which on it is examined
FEWEST_SHARING = 3  # detections, unless the value is a usual mark
FEWEST_CROSSINGS = 20  # steps to or from an unusual value of one coordinate
BEYOND_CHANCE = 20.0  # the origin is a mark if it is hit this much more often than rounding explains
ALIKE = 2.0  # the largest ratio of the mean steps to and from the origin; a walker that is reset there has more
MOST_MARKS = 4  # rounds of searching, as one mark can hide another
MOST_LOST = 0.95
USUAL = re.compile(r"-?(0|10*|9{2,}(\.9+)?|32767|32768|65535)")

Mark = tuple[float | None, ...]  # None stands for any value


def _is_at(window: Window, mark: Mark) -> np.ndarray:
    return np.logical_and.reduce([x == value for x, value in zip(window.x, mark, strict=True) if value is not None])


def _candidates(overview: Overview) -> list[Mark]:
    """Return the points and single coordinates at which the longest steps end."""
    dimension, are_jumps = len(overview.low), overview.longest > JUMP * overview.lengths.median
    ends = (overview.longest_ends[are_jumps] if are_jumps.any() else overview.longest_ends).reshape(-1, dimension)
    marks: set[Mark] = {(0.0,) * dimension} if overview.n_at_origin else set()
    for axes in [list(range(dimension)), *([axis] for axis in range(dimension))] if len(ends) else ():
        values, counts = np.unique(ends[:, axes], axis=0, return_counts=True)
        chosen = [*ends[:2, axes]] if are_jumps.any() else []
        if are_jumps.any() or counts.max() > COMMON * len(ends) / 2:
            chosen.append(values[counts.argmax()])
        for value in chosen:
            by_axis = dict(zip(axes, value.tolist(), strict=True))
            marks.add(tuple(by_axis.get(axis) for axis in range(dimension)))
    return sorted(marks, key=_spelled)


def _spelled(mark: Mark) -> str:
    if None in mark:
        return next(f"{axis} = {value:g}" for axis, value in zip("xyz", mark, strict=False) if value is not None)
    return f"({', '.join(f'{value:g}' for value in mark)})"


class _Visits:
    """How the particles come to one candidate and leave it."""

    def __init__(self, mark: Mark) -> None:
        self.mark, self.n_detections = mark, 0
        self.counts, self.distances = np.zeros(2), np.zeros(2)  # of the steps to it and from it
        self.sudden, self.touching = Histogram(), Histogram()  # steps much longer than the next, and all at the mark

    def update(self, window: Window) -> None:
        if not (is_at := _is_at(window, self.mark)).any():
            return
        self.n_detections += int(np.count_nonzero(is_at[OWN]))
        self.touching.add(window.lengths[OWN][is_at[OWN] | shifted(is_at, 1)])
        rows, slots = own_places((is_at[OWN] != shifted(is_at, 1)) & ~np.isnan(window.lengths[OWN]))
        leaves, lengths = is_at[rows, slots], window.lengths[rows, slots]
        beyond = np.where(leaves, rows + 1, rows - 1)
        returns = is_at[beyond, slots] | is_at[beyond + 1, slots]
        self.sudden.add(lengths[returns | ~(JUMP * window.lengths[beyond, slots] > lengths)])
        self.counts += np.bincount(leaves, minlength=2)
        self.distances += np.bincount(leaves, lengths, minlength=2)

    def show_a_mark(self, overview: Overview) -> bool:
        elsewhere = Histogram()
        elsewhere.counts = overview.lengths.counts - self.touching.counts
        step, n_crossings = elsewhere.median, self.counts.sum()
        if not n_crossings or np.isinf(step):
            return False
        is_usual = all(USUAL.fullmatch(f"{value + 0:.15g}") for value in self.mark if value is not None)
        is_shared = self.n_detections >= FEWEST_SHARING and (None not in self.mark or n_crossings >= FEWEST_CROSSINGS)
        if (is_usual or is_shared) and self.sudden.between(JUMP * step) >= MOSTLY * n_crossings:
            return True
        if set(self.mark) != {0}:
            return False
        n_axes = np.count_nonzero(overview.widest > step / JUMP)
        by_chance = overview.n_detections * min(overview.resolution / step, 1) ** n_axes
        if self.counts.min() <= 1 + BEYOND_CHANCE * by_chance:
            return False
        means = self.distances / self.counts
        return bool(means.max() < ALIKE * means.min())


def _find_marks(recording: StoredRecording) -> list[Mark]:
    candidates = [_Visits(mark) for mark in _candidates(recording.overview)]
    for window in recording.windows() if candidates else ():
        for visits in candidates:
            visits.update(window)
    marks = [visits.mark for visits in candidates if visits.show_a_mark(recording.overview)]
    return [mark for mark in marks if None not in mark] or marks  # a point's coordinates may be real on their own


def drop_marks(recording: StoredRecording) -> None:
    """Drop the detections that only mark a lost point."""
    n_detections, n_lost = recording.overview.n_detections, 0
    found: list[Mark] = []
    while len(found) < MOST_MARKS and (marks := _find_marks(recording)):
        found += marks
        for window in recording.windows():
            rows, slots = own_places(np.logical_or.reduce([_is_at(window, mark)[OWN] for mark in marks]))
            n_lost += recording.drop(window.first + rows, slots)
    if found:
        finding = f"{n_lost:,} of {n_detections:,} detections lie at exactly {' or '.join(map(_spelled, found))}"
        if n_lost > MOST_LOST * n_detections:
            raise recording.refusal(f"{finding}, which marks a lost point", "Track the particles again")
        recording.note(f"{finding}, which marks a lost point, and were dropped")
