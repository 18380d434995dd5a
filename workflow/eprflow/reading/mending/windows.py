"""What a pass over a recording sees at a time, and the statistics that it gathers in constant memory."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from eprflow.reading.stacks import Stack

MARGIN = 9  # frames that a window shows on either side of its own
OWN = slice(MARGIN, -MARGIN)  # the rows of a window's own frames
LONGEST_KEPT = 256  # steps, at whose ends marks are sought
ROUNDOFF = 1e-13  # relative to the largest coordinate
DROPPED_BITS = 50  # of a double. The rest number its bin, so that there are four bins to a factor of two
EDGES = (np.arange(int(np.array(np.inf).view(np.int64)) >> DROPPED_BITS) << DROPPED_BITS).view(np.float64)
VOID, WELL_FILLED = 8, 5  # empty bins, and sizes in a bin

Runs = dict[str, np.ndarray]  # each array has one entry for each run


class Histogram:
    """Counts sizes in logarithmic bins. NaN is ignored, and zero is counted apart."""

    def __init__(self) -> None:
        self.counts, self.zeros = np.zeros(len(EDGES), np.int64), 0

    def add(self, sizes: np.ndarray) -> None:
        counts = np.bincount(np.abs(sizes).ravel().view(np.int64) >> DROPPED_BITS, minlength=len(EDGES))
        self.zeros += int(counts[0])
        self.counts[1:] += counts[1 : len(EDGES)]

    def between(self, low: float, high: float = np.inf) -> int:
        """Return the number of sizes in the bins that start from `low` on and below `high`."""
        return int(self.counts[EDGES.searchsorted(low) : EDGES.searchsorted(high)].sum())

    @property
    def total(self) -> int:
        return self.zeros + int(self.counts.sum())

    def spacing(self, roundoff: float) -> float:
        """Return a little more than the spacing of the grid on which the sizes lie, or than the least of them.

        A grid that was scaled and rounded again has errors too. Its spacing is a well-filled bin with a void below it.
        """
        filled = np.flatnonzero((self.counts[:-1] > 0) & (EDGES[:-1] >= roundoff))
        if not len(filled):
            return np.inf
        with_next = self.counts[filled] + self.counts[filled + 1]
        after_void = filled[(np.diff(filled, prepend=filled[0]) > VOID) & (with_next >= WELL_FILLED)]
        return float(EDGES[after_void.max(initial=filled[0]) + 1])

    @property
    def median(self) -> float:
        """The median of the sizes other than zero, to about 10%. It is infinite if there are none."""
        below = self.counts.cumsum()
        middle = int(below.searchsorted(below[-1] / 2))
        return float(EDGES[middle : middle + 2].mean()) if below[-1] else np.inf


@dataclasses.dataclass
class Window:
    """Consecutive frames between two margins. Whatever is absent, dropped or beyond the recording is NaN.

    The step in a row leads from that row's frame to the next.
    """

    first: int  # the number of the frame in row 0, counted on from band to band; it is negative at the start
    values: np.ndarray  # (component, row, slot): the positions, then any orientations that were asked for
    dimension: int
    clock: np.ndarray  # (row,): the times, or else the frame numbers
    ids: np.ndarray  # (row, slot)
    fates: np.ndarray  # (row, slot): what earlier passes have decided

    @property
    def x(self) -> np.ndarray:
        return self.values[: self.dimension]

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """On (axis, row, slot)."""
        steps = np.empty_like(self.x)
        np.subtract(self.x[:, 1:], self.x[:, :-1], out=steps[:, :-1])
        steps[:, -1] = np.nan
        return steps

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """The lengths of the steps, on (row, slot)."""
        return norm(self.steps)

    @functools.cached_property
    def bends(self) -> np.ndarray:
        """The size of the change of the step at each detection, on (axis, row, slot)."""
        bends = np.empty_like(self.x)
        np.subtract(self.steps[:, 1:], self.steps[:, :-1], out=bends[:, 1:])
        bends[:, 0] = np.nan
        return np.abs(bends, out=bends)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the scalar products of vectors whose components lie along the first axis."""
    return np.einsum("a...,a...->...", first, second)


def norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def shifted(values: np.ndarray, rows: int) -> np.ndarray:
    """Return the values on (..., row, slot) that lie so many rows after each of the window's own."""
    return values[..., MARGIN + rows : values.shape[-2] - MARGIN + rows, :]


def own_places(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and slots of a window at which a mask of its own frames is true."""
    rows, slots = np.divmod(np.flatnonzero(chosen), chosen.shape[1])
    return rows + MARGIN, slots


def position_axes(stack: Stack) -> list[int]:
    """Return the components that count. If the user names two, a third may be missing."""
    return list(stack.named_axes if len(stack.named_axes) == 2 else range(stack.x.shape[2]))


class Overview:
    """The statistics of one pass, from which most rules can tell that a clean recording needs no other."""

    def __init__(self, windows: Iterable[Window], dimension: int) -> None:
        self.lengths = Histogram()  # of the steps
        self.bends = Histogram()  # the largest component, wherever the particle moves
        self.low, self.high = np.full(dimension, np.inf), np.full(dimension, -np.inf)
        self.widest = np.zeros(dimension)  # the longest step along each axis
        self.n_detections = self.n_at_origin = 0
        self.longest_ends = np.empty((0, 2, dimension))  # (step, end, axis), the longest step first
        self.longest = np.empty(0)
        components = Histogram()
        for window in windows:
            x, bends = window.x[:, OWN], window.bends[:, OWN]
            self.n_detections += x[0].size - int(np.count_nonzero(np.isnan(x[0])))
            self.n_at_origin += int(np.count_nonzero((x == 0).all(0)))
            self.low = np.fmin(self.low, np.fmin.reduce(x, (1, 2)))
            self.high = np.fmax(self.high, np.fmax.reduce(x, (1, 2)))
            self.widest = np.fmax(self.widest, np.fmax.reduce(np.abs(window.steps[:, OWN]), (1, 2)))
            self.lengths.add(window.lengths[OWN])
            self.bends.add(bends.max(0)[moves_through(window)[OWN]])
            components.add(bends)
            self._keep_longest(window)
        self.magnitude = float(np.abs([self.low, self.high]).max())
        # The spacing of the grid to which positions were rounded. Without rounding it is merely very small.
        self.resolution = components.spacing(ROUNDOFF * self.magnitude)

    def _keep_longest(self, window: Window) -> None:
        lengths = window.lengths[OWN]
        least = self.longest[-1] * (1 - 1e-6) if len(self.longest) == LONGEST_KEPT else 0
        rows, slots = own_places(lengths > least)
        ends = np.stack([window.x[:, rows, slots].T, window.x[:, rows + 1, slots].T], 1)
        # Equal lengths are ranked by their place, since ranking them by their time would prefer one direction.
        place = (ends[:, 0] + ends[:, 1]) @ np.sqrt(np.arange(2, 2 + window.dimension))
        ranks = np.append(self.longest, window.lengths[rows, slots] * (1 + 1e-9 * np.sin(place)))
        kept = np.argpartition(-ranks, min(LONGEST_KEPT, len(ranks) - 1))[:LONGEST_KEPT]
        kept = kept[np.argsort(-ranks[kept])]
        self.longest, self.longest_ends = ranks[kept], np.concatenate([self.longest_ends, ends])[kept]


def moves_through(window: Window) -> np.ndarray:
    """Return whether a step of some length leads both to and from each detection."""
    moves = window.lengths > 0
    return moves & np.roll(moves, 1, axis=0)


def runs(
    windows: Iterable[Window],
    belongs: Callable[[Window], np.ndarray],
    describe: Callable[[Window, np.ndarray, np.ndarray, int], np.ndarray],
) -> Iterator[Runs]:
    """Yield the runs of consecutive rows of a slot for which `belongs` is true, however many windows they span.

    `describe(window, rows, slots, outwards)` gives numbers on (run, ...) for the ends of runs, where `outwards` is −1
    at the first row and 1 at the last. A run has a `slot`, the frames `first` and `last`, and those numbers as `before`
    and `after`.
    """
    unfinished: Runs = {}
    for window in windows:
        inside = belongs(window)
        rows, slots = own_places(inside[OWN] & ~shifted(inside, -1))
        begun = {"slot": slots, "first": window.first + rows, "before": describe(window, rows, slots, -1)}
        begun = {name: np.concatenate([unfinished.get(name, new[:0]), new]) for name, new in begun.items()}
        order = np.argsort(begun["slot"], kind="stable")
        is_last_of_slot = np.diff(begun["slot"][order], append=-1) != 0
        goes_on = is_last_of_slot & (inside[-MARGIN - 1] & inside[-MARGIN])[begun["slot"][order]]
        unfinished = {name: values[order[goes_on]] for name, values in begun.items()}

        rows, slots = own_places(inside[OWN] & ~shifted(inside, 1))
        by_slot = np.argsort(slots, kind="stable")
        rows, slots = rows[by_slot], slots[by_slot]
        finished = {name: values[order[~goes_on]] for name, values in begun.items()}
        yield finished | {"last": window.first + rows, "after": describe(window, rows, slots, 1)}
