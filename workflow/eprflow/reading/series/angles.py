"""Recognising angles, and their unit."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.series import names
from eprflow.reading.series.rows import is_whole
from eprflow.reading.series.sheet import Sheet
from eprflow.reading.series.summary import Summary

TURN, TURN_IN_DEGREES = 2 * math.pi, 360.0
ROUNDING = 1.002  # the factor by which printed angles may exceed a turn
LEAST_SPAN = 1.0  # radians; a phi that moves less may be a volume fraction, and gains nothing from a period
MOST_VALUES = 2**19  # that are searched for dwelling; they come from the starts of all trials in columns
FEWEST_WELLS = 3  # the turns in which an unwrapped angle must dwell
RARELY_VISITED = 0.1  # of the median turn's count; such a turn is not judged
LARGEST_CONTRAST = 5.0  # between a well and its barriers, that counts as evidence
LEAST_EVIDENCE = 5.5  # the sum, over wells, of the logarithm of that contrast
MOSTLY = 0.8  # the share of the wells that must then hold more than both their barriers
MANY_WELLS, CHANCE, LEAST_EXCESS = 20, 6.0, 0.05  # among so many, a slight excess counts from so many standard errors
LARGEST_SLIP = 0.025  # of a turn: how far the dwelling phase may move from one turn to the next


def _stand_out(wells: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    """Return whether a few wells hold far more values than the barriers beside them, or many hold somewhat more."""
    contrast = np.log((wells / np.maximum(before, after)).clip(1 / LARGEST_CONTRAST, LARGEST_CONTRAST))
    if contrast.sum() > LEAST_EVIDENCE and np.mean(contrast > 0) >= MOSTLY:
        return True
    excess = (2 * wells - before - after) / (2 * wells + before + after)
    error = excess.std() / math.sqrt(len(excess))
    return len(excess) >= MANY_WELLS and bool(excess.mean() > max(CHANCE * error, LEAST_EXCESS))


class Candidate:
    """A channel that may be an angle. It has several columns if each of them is a trial."""

    def __init__(self, sheet: Sheet, summaries: dict[int, Summary], consecutive: np.ndarray) -> None:
        self.sheet, self.columns, self.consecutive = sheet, list(summaries), consecutive
        self.described = sheet.columns[self.columns[0]]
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
        described = self.described
        in_degrees = angle_unit == "degrees" or (angle_unit == "auto" and names.has_unit(described, names.DEGREES))
        if names.mentions(described, names.ANGLE):
            states = is_whole(self._sample) and self.span < 2 * TURN  # as of a phase that is 1, 2 or 3
            if self.span > (math.degrees(LEAST_SPAN) if in_degrees else LEAST_SPAN) and not states:
                return f"the column is called {described.header}"
        if not in_degrees and self.wraps(TURN):
            return "the values wrap around with a period of 2π"
        if self.wraps(TURN_IN_DEGREES):
            return "the values wrap around with a period of 360"
        if self.dwells(TURN_IN_DEGREES if in_degrees else TURN):
            return "the values dwell at the same phase on each turn"
        return ""

    def in_degrees(self, angle_unit: str) -> bool:
        """Return whether an angle is in degrees. One that only looks so is refused."""
        if angle_unit != "auto":
            return angle_unit == "degrees"
        if names.has_unit(self.described, names.DEGREES):
            return True
        if names.has_unit(self.described, names.RADIANS) or self.span <= 2 * ROUNDING * TURN or self.dwells(TURN):
            return False
        within_one_turn = self.least >= -180 and self.greatest <= 360 and self.span > 120
        if within_one_turn or self.step > math.pi / 2 or self.dwells(TURN_IN_DEGREES):
            raise EprflowError(
                f"{self.sheet.where}: the angles in {self.sheet.names[self.columns[0]]!r} span {self.least:.4g} to"
                f" {self.greatest:.4g}, which looks like degrees. Set `data.angle_unit` to degrees, or to radians if"
                " they are unwrapped; or set `data.angles` to none if they are no angles"
            )
        return False


def wrapped(radians: np.ndarray) -> np.ndarray:
    """Return the angles in [0, 2π), as float32."""
    angles = (radians % TURN).astype(np.float32)
    return np.where(angles >= np.float32(TURN), np.float32(0), angles)


def shortest_steps(angles: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Return the steps of values on (channel, row), the short way round for channels whose period is not 0."""
    steps = np.diff(angles)
    for channel, period in enumerate(periods):
        if period:
            steps[channel] -= period * np.rint(steps[channel] / period)
    return steps
