"""From sightings of particles that come and go, to frames of one size.

Each particle holds a slot while it is in sight, so there are about as many slots as particles in the fullest frame,
however many ids there are. A slot stays empty for a frame before it changes hands. So whatever fills a slot in
consecutive frames is one particle.
"""

import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.frame import ABSENT, Stack, in_stacks, require_size
from eprflow.reading.sightings import Ordered, Sightings

SPARSEST = 4  # missing frames are put in as empty ones, unless that makes this many times more
NOBODY = np.empty(0, np.int64)


def _with_missing(steps: np.ndarray) -> np.ndarray:
    if len(steps) < 2 or (steps != np.round(steps)).any():
        return steps
    spacing = np.gcd.reduce(np.diff(steps).astype(np.int64))
    regular = np.ptp(steps) / spacing < SPARSEST * len(steps) and spacing == np.median(np.diff(steps))
    return np.arange(steps[0], steps[-1] + 1, spacing) if regular else steps


def _by_type(seen: Sightings) -> Iterator[tuple[str, Any]]:
    """Each type, and its rows. A slot keeps its type."""
    if seen.types is None:
        yield "", slice(None)
    else:
        yield from ((label, seen.types == label) for label in np.unique(seen.types))


def _one_type(ordered: Ordered, label: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The steps and the ids in each stretch that has any."""
    for seen in ordered:
        rows: Any = slice(None) if seen.types is None else seen.types == label
        if len(step := seen.step[rows]):
            yield step, seen.ids[rows]


class _Slots:
    """Those of one type. Where there are few ids, each keeps its own."""

    def __init__(self, ordered: Ordered, label: str, steps: np.ndarray, fullest: int) -> None:
        self.steps, self.most, self.known = steps, 2 * fullest, NOBODY
        for _, ids in _one_type(ordered, label):
            if len(self.known) <= self.most:
                self.known = np.union1d(self.known, ids)
        self.last = -2, NOBODY, NOBODY  # the latest frame's number, its ids and their slots
        self.count = 1 + max(int(self.of(*rows).max()) for rows in _one_type(ordered, label))
        self.last = -2, NOBODY, NOBODY

    def of(self, step: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Each row's slot. Call this for the stretches in their order."""
        if len(self.known) <= self.most:
            return self.known.searchsorted(ids)
        starts = np.flatnonzero(np.diff(step, prepend=-np.inf))
        return np.concatenate([*map(self._handed_on, self.steps.searchsorted(step[starts]), np.split(ids, starts[1:]))])

    def _handed_on(self, frame: int, ids: np.ndarray) -> np.ndarray:
        before, held = self.last[1:] if self.last[0] == frame - 1 else (NOBODY, NOBODY)
        staying, slots, free = np.isin(ids, before, True), np.empty(len(ids), int), np.ones(self.most, bool)
        free[held] = False
        slots[staying] = held[before.searchsorted(ids[staying])]
        slots[~staying] = np.flatnonzero(free)[: np.sum(~staying)]
        self.last = frame, ids, slots
        return slots


class _Layout:
    """What must be known of all the frames before the first is made."""

    def __init__(self, ordered: Ordered) -> None:
        steps, timed, fullest = [], [], defaultdict[str, int](int)
        self.rows, self.linked, before = 0, False, NOBODY
        for seen in ordered:
            steps.append(np.unique(seen.step))
            timed += [] if seen.time is None else [pd.Series(seen.time).groupby(seen.step).median().dropna()]
            for label, rows in _by_type(seen):
                fullest[label] = max(fullest[label], np.unique(seen.step[rows], return_counts=True)[1].max())
            self.linked = self.linked or pd.Index(np.append(before, seen.ids)).has_duplicates
            self.rows, before = self.rows + len(seen.step), seen.ids
        self.steps = _with_missing(np.concatenate(steps))
        known = pd.concat(timed) if timed else pd.Series()
        self.times = None if known.empty else np.interp(self.steps, known.index, known)
        self.slots = {label: _Slots(ordered, label, self.steps, fullest[label]) for label in sorted(fullest)}
        counts = [own.count for own in self.slots.values()]
        self.count, self.first_slot = sum(counts), dict(zip(self.slots, np.cumsum(counts) - counts, strict=True))
        self.types = None if seen.types is None else np.repeat(list(self.slots), counts)

    def placed(self, ordered: Ordered) -> Iterator[tuple[slice, Sightings, np.ndarray]]:
        """Yield each stack's frames, empty ones among them, with their rows and the rows' slots."""
        done = 0
        for seen in ordered:
            slots = np.empty(len(seen.step), int)
            for label, rows in _by_type(seen):
                slots[rows] = self.first_slot[label] + self.slots[label].of(seen.step[rows], seen.ids[rows])
            end = int(self.steps.searchsorted(seen.step[-1], "right"))
            for frames in in_stacks(range(done, end), self.count):
                steps = self.steps[frames]
                rows = slice(seen.step.searchsorted(steps[0]), seen.step.searchsorted(steps[-1], "right"))
                yield frames, seen.rows(rows), slots[rows]
            done = end


def stacks(blocks: Iterable[Sightings], where: str, scratch: Path | None = None) -> Iterator[Stack]:
    ordered = Ordered(blocks, where, scratch)
    layout = _Layout(ordered)
    if len(layout.steps) > 1 and not layout.linked:
        raise EprflowError(f"{where}: no id appears in two frames. Link the spots, or name the column in `data.id`")
    require_size(layout.count, where)
    steady = layout.rows == layout.count * len(layout.steps)
    for frames, seen, slots in layout.placed(ordered):
        steps = layout.steps[frames]
        shape, places = (len(steps), layout.count), (steps.searchsorted(seen.step), slots)
        ids = np.full(shape, ABSENT)
        ids[places] = seen.ids
        parts: dict[str, Any] = {"ids": ids[0]} if steady else {"tracks": ids, "gaps": True}
        for name, values in seen.vectors.items():
            parts[name] = np.full((*shape, *values.shape[1:]), np.nan)
            parts[name][places] = values
        yield Stack(
            where,
            label=steps,
            step=steps,
            box=None,
            origin=np.zeros(2),
            direction_only=False,
            time=None if layout.times is None else layout.times[frames],
            replica=zlib.crc32(os.fsencode(where)),  # each file is a recording of its own, whatever its ids
            types=None if frames.start else layout.types,
            tabled=True,
            names=None if frames.start else ordered.names,
            **parts,
        )
