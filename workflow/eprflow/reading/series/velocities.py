"""Recognising channels that are the time derivatives of others. Taken for even in time, they would fake an EPR."""

from collections.abc import Collection, Sequence

import numpy as np

from eprflow.reading.frame import note
from eprflow.reading.series import names
from eprflow.reading.series.angles import shortest_steps
from eprflow.reading.series.sheet import Sheet

# Correlations between a channel's value at the middle of a step and another channel's step.
PLAIN, WITH_A_FITTING_NAME, SUSPICIOUS = 0.9, 0.4, 0.65
# A true derivative explains its position's steps far better than the position explains the derivative's.
LEAST_ASYMMETRY = 2.0
FEWEST_STEPS = 20
JUDGED_CELLS, FEWEST_JUDGED_ROWS = 2**20, 2000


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
        steps = shortest_steps(values, periods)
        usable = consecutive[start : start + rows] & ~np.isnan(steps).any(0)
        if np.count_nonzero(usable) >= FEWEST_STEPS:
            midpoints = (values[:, 1:] + values[:, :-1])[:, usable]
            return _standardised(midpoints) @ _standardised(steps[:, usable]).T
    return np.zeros((len(columns), len(columns)))


def derivatives(
    sheet: Sheet, columns: Sequence[int], periods: Sequence[float], consecutive: np.ndarray, known: Collection[int]
) -> dict[int, int]:
    """Find the velocities among the channels, and return the column of which each is the derivative.

    Parameters
    ----------
    sheet, columns
        The input, and the columns of its channels.
    periods
        That of each channel if it is an angle, or else 0.
    consecutive
        For each row but the last, whether the next is the following frame.
    known
        The columns that are already known to be velocities. Their derivatives are accelerations, which are even.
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
        suggestive = names.is_called(sheet.columns[column], names.PERHAPS_VELOCITY)
        named_alike = names.is_called(sheet.columns[columns[source]], names.PERHAPS_VELOCITY)
        if (forward > PLAIN and not rotates) or (forward > WITH_A_FITTING_NAME and suggestive and not named_alike):
            sources[column] = columns[source]
        elif forward > (PLAIN if rotates else SUSPICIOUS):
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
