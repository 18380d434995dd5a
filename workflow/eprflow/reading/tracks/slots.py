"""Turning detections of particles that come and go into frames of one size, without holding them all in memory.

Each particle holds a slot while it is in sight, so there are about as many slots as the fullest frame has particles,
however many ids there are. A slot stays empty for a frame before it changes hands. Whatever fills a slot in consecutive
frames is therefore one particle.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import DiskList
from eprflow.reading.stacks import ABSENT, MEASURED, Stack, in_stacks, note, require_size
from eprflow.reading.tracks.detections import Detections, Numbering, Tracks, rows_of
from eprflow.reading.tracks.timeline import Stretch, Timeline
from eprflow.storage.sources import Limit

NO_ROWS = np.empty(0, np.int64)
BYTES_PER_SLOT = 24  # in each frame, at the least: two coordinates and an id


def stacks(
    recordings: Sequence[Tracks], settings: Data, limit: Limit, disk: DiskList[Detections]
) -> list[Iterator[Stack]]:
    """Return the frames of each recording, as replicas that have the same slots and the same names for their ids."""
    numbering = Numbering(block["ids"] for tracks in recordings for block in tracks.blocks)
    timelines = [Timeline(tracks, numbering, settings, len(recordings) > 1, disk) for tracks in recordings]
    slotted = [_SlottedRecording(timeline, settings) for timeline in timelines]
    labels = sorted({label for recording in slotted for label in recording.slots})
    counts = {label: max(each.slots[label].count for each in slotted if label in each.slots) for label in labels}
    n_slots, lengths = sum(counts.values()), [recording.n_frames for recording in slotted]
    require_size(n_slots, settings.path)

    # Without any gaps, the data may serve estimators that allow none. So a few frames are rather cut off later.
    is_full = all(recording.n_rows == n_slots * recording.n_frames for recording in slotted)
    if min(lengths) < max(lengths) and not (is_full and 2 * min(lengths) >= max(lengths)):
        note(
            f"{settings.path}: its {len(lengths):,} recordings have {min(lengths):,} to {max(lengths):,} frames, so the"
            " shorter ones were filled up with empty frames"
        )
        lengths, is_full = [max(lengths)] * len(lengths), False
    all_stay = is_full and all(np.array_equal(recording.ids, slotted[0].ids) for recording in slotted)
    what = f"with bonds, the slots for all {n_slots:,} ids" if settings.names_bonds else "the frames with their gaps"
    limit.require(sum(lengths) * n_slots * BYTES_PER_SLOT, f"{settings.path}: {what} take")
    return [
        recording.stacks(counts, length, all_stay, replica=number, named_axes=tracks.named_axes, names=numbering.names)
        for number, (recording, tracks, length) in enumerate(zip(slotted, recordings, lengths, strict=True))
    ]


class _SlottedRecording:
    """A recording with the slots that each type of its particles needs."""

    def __init__(self, timeline: Timeline, settings: Data) -> None:
        self.timeline, self.n_rows = timeline, 0
        fullest, is_linked, previous_ids = defaultdict[str, int](int), False, NO_ROWS
        for first, steps, detections, frames in timeline:
            for label, rows in _by_type(detections):
                fullest[label] = max(fullest[label], np.bincount(frames[rows] - first).max())
            is_linked = is_linked or pd.Index(np.append(previous_ids, detections["ids"])).has_duplicates
            self.n_rows, self.n_frames, previous_ids = self.n_rows + len(frames), first + len(steps), detections["ids"]
        if self.n_frames > 1 and not is_linked:
            raise EprflowError(
                f"{timeline.where}: no id appears in two frames. Link the detections, or name the ids in `data.id`"
            )
        # A bond joins two slots, so with bonds every id keeps its slot.
        most = {label: self.n_rows if settings.names_bonds else 2 * count for label, count in fullest.items()}
        self.slots = {label: _Slots(timeline, label, most[label]) for label in sorted(most)}
        self.ids = np.concatenate([of_type.ids for of_type in self.slots.values()])  # all of them, unless they are many

    def _stretches(self, length: int) -> Iterator[Stretch]:
        """Yield the recording, and then empty frames up to this length."""
        interval = 1.0
        for stretch in self.timeline:
            interval = float(np.median(np.diff(stretch.steps))) if len(stretch.steps) > 1 else interval
            yield stretch
        if added := length - self.n_frames:
            steps = stretch.steps[-1] + interval * np.arange(1, added + 1)
            yield Stretch(self.n_frames, steps, rows_of(stretch.detections, NO_ROWS), NO_ROWS)

    def stacks(
        self, counts: Mapping[str, int], length: int, all_stay: bool, names: list[str] | None, **constant: Any
    ) -> Iterator[Stack]:
        """Yield `length` frames with so many slots for each type.

        If `all_stay`, each slot holds the same id in every frame. `constant` holds further fields of every stack.
        """
        timeline, sizes = self.timeline, list(counts.values())
        n_slots, first_slot = sum(sizes), dict(zip(counts, np.cumsum(sizes) - sizes, strict=True))
        for stretch in self._stretches(length):
            detections, places = stretch.detections, np.empty(len(stretch.frames), int)
            types = np.repeat(list(counts), sizes) if "types" in detections else None
            for label, rows in _by_type(detections) if len(places) else ():
                places[rows] = first_slot[label] + self.slots[label].assign(
                    stretch.frames[rows], detections["ids"][rows]
                )
            if all_stay:  # frames without gaps are sorted by id later on, so those that gain gaps must be so too
                order = np.argsort(self.ids, kind="stable")
                places, types = np.argsort(order)[places], None if types is None else types[order]
            for part in in_stacks(len(stretch.steps), n_slots):
                first, steps = stretch.first + part.start, stretch.steps[part]
                rows = slice(*stretch.frames.searchsorted([first, first + len(steps)]))
                fields: dict[str, Any] = {}
                for name in {"ids", *MEASURED} & set(detections):
                    shape = (len(steps), n_slots, *detections[name].shape[1:])
                    fields[name] = np.full(shape, ABSENT if name == "ids" else np.nan)
                    fields[name][stretch.frames[rows] - first, places[rows]] = detections[name][rows]
                fields |= (
                    {"ids": fields["ids"][0]} if all_stay else {"ids": None, "tracks": fields["ids"], "gaps": True}
                )
                yield Stack(
                    timeline.where,
                    step=steps,
                    label=steps,
                    time=timeline.times(steps),
                    types=None if first else types,
                    names=None if first else names,
                    metadata=timeline.metadata,
                    from_table=True,
                    **fields,
                    **constant,
                )


def _by_type(detections: Detections) -> Iterator[tuple[str, Any]]:
    """Yield each type and its rows."""
    if "types" in detections:
        yield from ((label, detections["types"] == label) for label in np.unique(detections["types"]))
    else:
        yield "", slice(None)


def _visits(frames: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group rows, which are in order of frame and id, into visits: one id's detections in consecutive frames.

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
    """The slots of one type, of which there may be `most`. If there are no more ids than that, each keeps its slot."""

    def __init__(self, timeline: Timeline, label: str, most: int) -> None:
        def rows_of_the_type() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for _, _, detections, frames in timeline:
                rows: Any = detections["types"] == label if "types" in detections else slice(None)
                if len(frames[rows]):
                    yield frames[rows], detections["ids"][rows]

        self._most, self.ids = most, NO_ROWS
        for _, ids in rows_of_the_type():
            if len(self.ids) <= most:
                self.ids = np.sort(pd.unique(np.append(self.ids, ids)))  # several times faster than `union1d`
        self._held = NO_ROWS, NO_ROWS, NO_ROWS  # the frames, ids and slots in the last frame of the previous stretch
        self.count = 1 + max(int(self.assign(*rows).max()) for rows in rows_of_the_type())
        self._held = NO_ROWS, NO_ROWS, NO_ROWS

    def assign(self, frames: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Return each row's slot, which is the lowest that was free. Call this for the stretches in their order."""
        if len(self.ids) <= self._most:
            return self.ids.searchsorted(ids)
        held_frames, held_ids, held_slots = self._held
        visits, arrivals, departures = _visits(np.append(held_frames, frames), np.append(held_ids, ids))
        n_held, vacated = len(held_slots), departures + 2  # a slot stays empty for the frame after a visit's last
        slots, free_from = np.empty(len(arrivals), int), np.zeros(self._most, int)
        slots[:n_held], free_from[held_slots] = held_slots, vacated[:n_held]
        firsts = n_held + np.flatnonzero(np.diff(arrivals[n_held:], prepend=-1))  # of the visits that begin together
        for first, end in itertools.pairwise([*firsts.tolist(), len(arrivals)]):
            slots[first:end] = taken = (free_from <= arrivals[first]).nonzero()[0][: end - first]
            free_from[taken] = vacated[first:end]
        slots, is_last = slots[visits[n_held:]], frames == frames[-1]
        self._held = frames[is_last], ids[is_last], slots[is_last]
        return slots
