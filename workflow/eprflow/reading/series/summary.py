"""A few numbers that describe a column, so that it need not be read again for each question."""

from typing import NamedTuple

import numpy as np

JUDGED_VALUES = 2**14  # from which medians are taken
OUTLIER = 10.0  # times the median step


class Summary(NamedTuple):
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
    """Describe a column, or return None if it is empty. `consecutive` marks the rows that the next frame follows."""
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
