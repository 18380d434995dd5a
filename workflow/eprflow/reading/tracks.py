"""From sightings of particles that come and go, to frames of one size.

Each particle holds a slot while it is in sight, so there are about as many slots as particles in the fullest frame,
however many ids there are. A slot stays empty for a frame before it changes hands. So whatever fills a slot in
consecutive frames is one particle.
"""

import itertools
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.frame import ABSENT, Stack, in_stacks, require_size
from eprflow.reading.sightings import Ordered, Sightings
from eprflow.reading.timeline import Stretch, Timeline

NOBODY = np.empty(0, np.int64)


def _by_type(seen: Sightings) -> Iterator[tuple[str, Any]]:
    """Each type, and its rows. A slot keeps its type."""
    if seen.types is None:
        yield "", slice(None)
    else:
        yield from ((label, seen.types == label) for label in np.unique(seen.types))


def _one_type(timeline: Timeline, label: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The frames and the ids of this type's rows, in each stretch that has any."""
    for stretch in timeline:
        rows: Any = slice(None) if stretch.seen.types is None else stretch.seen.types == label
        if len(frames := stretch.frames[rows]):
            yield frames, stretch.seen.ids[rows]


class _Held(NamedTuple):
    """Rows whose slots are known."""

    frames: np.ndarray = NOBODY
    ids: np.ndarray = NOBODY
    slots: np.ndarray = NOBODY


def _visits(frames: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group rows, which are in order of frame and id, into visits: one id's sightings in consecutive frames.

    Return each row's visit, and each visit's first and last frame. Visits are numbered in order of their first rows.
    """
    by_id = np.argsort(ids, kind="stable")
    interrupted = (np.diff(ids[by_id]) != 0) | (np.diff(frames[by_id]) != 1)
    begins, ends = np.append(True, interrupted), np.append(interrupted, True)
    first_rows, last_rows = by_id[begins], by_id[ends]
    by_arrival = np.argsort(first_rows)
    visits = np.empty(len(ids), int)
    visits[by_id] = np.repeat(np.argsort(by_arrival), np.diff(np.flatnonzero(begins), append=len(ids)))
    return visits, frames[first_rows[by_arrival]], frames[last_rows[by_arrival]]


class _Slots:
    """Those of one type. Where there are few ids, each keeps its own."""

    def __init__(self, timeline: Timeline, label: str, fullest: int) -> None:
        self.most, self.known = 2 * fullest, NOBODY
        for _, ids in _one_type(timeline, label):
            if len(self.known) <= self.most:
                self.known = np.sort(pd.unique(np.append(self.known, ids)))  # several times faster than `union1d`
        self.latest = _Held()  # the last frame of the stretch before
        self.count = 1 + max(int(self.assign(*rows).max()) for rows in _one_type(timeline, label))
        self.latest = _Held()

    def assign(self, frames: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Return each row's slot. Call this for the stretches in their order."""
        if len(self.known) <= self.most:
            return self.known.searchsorted(ids)
        visits, arrivals, departures = _visits(np.append(self.latest.frames, frames), np.append(self.latest.ids, ids))
        slots = self._handed_on(arrivals, departures)[visits[len(self.latest.ids) :]]
        last = frames == frames[-1]
        self.latest = _Held(frames[last], ids[last], slots[last])
        return slots

    def _handed_on(self, arrivals: np.ndarray, departures: np.ndarray) -> np.ndarray:
        """Give each visit the lowest slot that is free. The first visits have theirs from the stretch before."""
        held = len(self.latest.slots)
        slots, free_from = np.empty(len(arrivals), int), np.zeros(self.most, int)
        slots[:held] = self.latest.slots
        vacated = departures + 2  # a slot stays empty for the frame after a visit's last
        free_from[self.latest.slots] = vacated[:held]
        firsts = held + np.flatnonzero(np.diff(arrivals[held:], prepend=-1))  # of the visits that begin together
        for first, end in itertools.pairwise([*firsts.tolist(), len(arrivals)]):
            slots[first:end] = taken = (free_from <= arrivals[first]).nonzero()[0][: end - first]
            free_from[taken] = vacated[first:end]
        return slots


class _Layout:
    """What must be known of all the frames before the first is made."""

    def __init__(self, timeline: Timeline) -> None:
        fullest = defaultdict[str, int](int)
        self.rows, self.linked, before = 0, False, NOBODY
        for first, steps, seen, frames in timeline:
            for label, rows in _by_type(seen):
                fullest[label] = max(fullest[label], np.bincount(frames[rows] - first).max())
            self.linked = self.linked or pd.Index(np.append(before, seen.ids)).has_duplicates
            self.rows, before = self.rows + len(seen.step), seen.ids
            self.n_frames = first + len(steps)
        self.slots = {label: _Slots(timeline, label, fullest[label]) for label in sorted(fullest)}
        counts = [slots.count for slots in self.slots.values()]
        self.count, self.first_slot = sum(counts), dict(zip(self.slots, np.cumsum(counts) - counts, strict=True))
        self.types = None if seen.types is None else np.repeat(list(self.slots), counts)

    def assign(self, stretch: Stretch) -> np.ndarray:
        """Return each row's slot among those of all types. Call this for the stretches in their order."""
        slots = np.empty(len(stretch.frames), int)
        for label, rows in _by_type(stretch.seen):
            among_its_type = self.slots[label].assign(stretch.frames[rows], stretch.seen.ids[rows])
            slots[rows] = self.first_slot[label] + among_its_type
        return slots

    def filled(self, n_frames: int, frames: np.ndarray, slots: np.ndarray, seen: Sightings) -> dict[str, Any]:
        """Return the fields of a stack that has these rows in these frames and slots."""
        ids = np.full((n_frames, self.count), ABSENT)
        ids[frames, slots] = seen.ids
        all_stay = self.rows == self.count * self.n_frames
        fields: dict[str, Any] = {"ids": ids[0]} if all_stay else {"tracks": ids, "gaps": True}
        for name, values in seen.vectors.items():
            fields[name] = np.full((*ids.shape, *values.shape[1:]), np.nan)
            fields[name][frames, slots] = values
        return fields


def stacks(blocks: Iterable[Sightings], where: str, scratch: Path | None = None) -> Iterator[Stack]:
    ordered = Ordered(blocks, where, scratch)
    timeline = Timeline(ordered)
    layout = _Layout(timeline)
    if layout.n_frames > 1 and not layout.linked:
        raise EprflowError(f"{where}: no id appears in two frames. Link the spots, or name the column in `data.id`")
    require_size(layout.count, where)
    for stretch in timeline:
        slots, times = layout.assign(stretch), timeline.times(stretch)
        for part in in_stacks(len(stretch.steps), layout.count):
            first, steps = stretch.first + part.start, stretch.steps[part]
            rows = slice(*stretch.frames.searchsorted([first, first + len(steps)]))
            yield Stack(
                where,
                label=steps,
                step=steps,
                box=None,
                origin=np.zeros(2),
                direction_only=False,
                time=None if times is None else times[part],
                replica=zlib.crc32(os.fsencode(where)),  # each file is a recording of its own, whatever its ids
                types=None if first else layout.types,
                tabled=True,
                names=None if first else ordered.names,
                **layout.filled(len(steps), stretch.frames[rows] - first, slots[rows], stretch.seen.rows(rows)),
            )
