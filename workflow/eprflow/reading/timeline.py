"""The frames of a table: their steps, with the missing ones put in, and their times.

They are worked out a stretch of rows at a time, so the memory needed does not grow with the number of frames.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.reading.sightings import Ordered, Sightings

SPARSEST = 4  # missing frames are put in as empty ones, unless that makes this many times more


class Stretch(NamedTuple):
    """Consecutive frames, empty ones among them, and their rows."""

    first: int  # the number of the first frame
    steps: np.ndarray  # of each frame
    seen: Sightings
    frames: np.ndarray  # the number of each row's frame


def _intervals(ordered: Ordered) -> Iterator[np.ndarray]:
    """Yield the steps from each frame that has rows to the next."""
    step_before = np.empty(0)
    for seen in ordered:
        intervals = np.diff(seen.step, prepend=step_before)
        yield intervals[intervals > 0]
        step_before = seen.step[-1:]


def _regular_spacing(ordered: Ordered) -> int | None:
    """Return the steps between frames, if all steps are whole numbers and few enough frames are missing."""
    if any((seen.step != np.round(seen.step)).any() for seen in ordered):
        return None
    spacing = math.gcd(*(np.gcd.reduce(intervals.astype(np.int64)) for intervals in _intervals(ordered)))
    count, regular, duration = 0, 0, 0.0
    for intervals in _intervals(ordered):
        count += len(intervals)
        regular += int(np.count_nonzero(intervals == spacing))
        duration += intervals.sum()
    return spacing if 2 * regular > count and duration / spacing < SPARSEST * (count + 1) else None


def _stated_times(seen: Sightings) -> pd.Series:
    """Return the median time of each frame that has one, by step."""
    return pd.Series(seen.time).groupby(seen.step).median().dropna()


class Timeline:
    """Iterating gives the stretches in their order, as often as wanted."""

    def __init__(self, ordered: Ordered) -> None:
        self.ordered, self.spacing = ordered, _regular_spacing(ordered)
        stated = (_stated_times(seen) for seen in ordered if seen.time is not None)
        # A frame without a time may have to be interpolated from the first or the last time of another stretch.
        ends = [times.iloc[[0, -1]] for times in stated if len(times)]
        self.end_times = pd.concat(ends) if ends else None

    def __iter__(self) -> Iterator[Stretch]:
        first, steps = 0, np.empty(0)
        for seen in self.ordered:
            if self.spacing is None:
                steps = np.unique(seen.step)
            else:
                start = steps[-1] + self.spacing if first else seen.step[0]
                steps = np.arange(start, seen.step[-1] + self.spacing, self.spacing)
            yield Stretch(first, steps, seen, first + steps.searchsorted(seen.step))
            first += len(steps)

    def times(self, stretch: Stretch) -> np.ndarray | None:
        """Return the time of each frame, if the table states any."""
        if self.end_times is None:
            return None
        known = pd.concat([self.end_times, _stated_times(stretch.seen)])
        steps, places = np.unique(known.index.to_numpy(), return_index=True)
        return np.interp(stretch.steps, steps, known.to_numpy()[places])
