"""Turning detections of particles that come and go into frames of one size, without holding them all in memory.

The detections are first sorted into stretches of whole frames. Each particle then holds a slot while it is in sight,
so there are about as many slots as the fullest frame has particles, however many ids there are. A slot stays empty for
a frame before it changes hands. Whatever fills a slot in consecutive frames is therefore one particle.
"""

import itertools
import math
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import DiskList, InputFile
from eprflow.reading.stacks import ABSENT, MEASURED, Stack, in_stacks, note, require_size

STRETCH = 2**16  # about so many rows are sorted at once
SAMPLES = 2**10  # rows that are drawn from each STRETCH of rows, to tell where the stretches should end
MOST_DOUBLED = 0.2  # the share of rows that may repeat an id within a frame, as the branches of a split track do
SPARSEST = 4  # missing frames are put in as empty ones, unless that makes this many times more frames
NO_ROWS = np.empty(0, np.int64)

# Arrays with one row for each particle in each frame: `step`, `ids` and `x`, and any of `time`, `types` and the other
# MEASURED fields of a stack. An id is a number or a name, and is missing for a detection that was not linked.
Detections = dict[str, np.ndarray]


class Stretch(NamedTuple):
    """Consecutive frames, empty ones among them, and their detections in order of frame and id."""

    first: int  # the number of the first frame
    steps: np.ndarray  # of each frame
    detections: Detections
    frames: np.ndarray  # the number of each detection's frame


def stacks(
    blocks: Iterable[Detections], file: InputFile, settings: Data, named_axes: tuple[int, ...] = ()
) -> Iterator[Stack]:
    """Yield the frames of a table whose detections come in any order. `named_axes` is that field of a stack."""
    where = file.name
    timeline = _Timeline(_usable(blocks, named_axes, where), file)
    fullest, n_rows, is_linked, previous_ids = defaultdict[str, int](int), 0, False, NO_ROWS
    for first, steps, detections, frames in timeline:
        for label, rows in _by_type(detections):
            fullest[label] = max(fullest[label], np.bincount(frames[rows] - first).max())
        is_linked = is_linked or pd.Index(np.append(previous_ids, detections["ids"])).has_duplicates
        n_rows, n_frames, previous_ids = n_rows + len(frames), first + len(steps), detections["ids"]
    if n_frames > 1 and not is_linked:
        raise EprflowError(f"{where}: no id appears in two frames. Link the detections, or name the ids in `data.id`")

    # A bond joins two slots, so with bonds every id keeps its slot.
    most = {label: n_rows if settings.names_bonds else 2 * fullest[label] for label in sorted(fullest)}
    slots = {label: _Slots(timeline, label, most[label]) for label in most}
    counts = [of_type.count for of_type in slots.values()]
    n_slots, first_slot = sum(counts), dict(zip(slots, np.cumsum(counts) - counts, strict=True))
    require_size(n_slots, where)
    if settings.names_bonds:
        size = n_frames * n_slots * detections["x"][0].nbytes
        file.allowance.limit.require(size, f"{where}: with bonds, the slots for all {n_slots:,} ids take")
    types = np.repeat(list(slots), counts) if "types" in detections else None
    all_stay = n_rows == n_slots * n_frames

    for stretch in timeline:
        detections, times, places = stretch.detections, timeline.times(stretch), np.empty(len(stretch.frames), int)
        for label, rows in _by_type(detections):
            places[rows] = first_slot[label] + slots[label].assign(stretch.frames[rows], detections["ids"][rows])
        for part in in_stacks(len(stretch.steps), n_slots):
            first, steps = stretch.first + part.start, stretch.steps[part]
            rows = slice(*stretch.frames.searchsorted([first, first + len(steps)]))
            fields: dict[str, Any] = {}
            for name in {"ids", *MEASURED} & set(detections):
                shape = (len(steps), n_slots, *detections[name].shape[1:])
                fields[name] = np.full(shape, ABSENT if name == "ids" else np.nan)
                fields[name][stretch.frames[rows] - first, places[rows]] = detections[name][rows]
            fields |= {"ids": fields["ids"][0]} if all_stay else {"ids": None, "tracks": fields["ids"], "gaps": True}
            yield Stack(
                where,
                step=steps,
                label=steps,
                time=None if times is None else times[part],
                replica=zlib.crc32(os.fsencode(where)),  # each file is a separate recording, whatever its ids
                named_axes=named_axes,
                types=None if first else types,
                names=None if first else timeline.names,
                from_table=True,
                **fields,
            )


def _rows(detections: Detections, chosen: np.ndarray) -> Detections:
    return {name: values[chosen] for name, values in detections.items()}


def _by_type(detections: Detections) -> Iterator[tuple[str, Any]]:
    """Yield each type and its rows."""
    if "types" in detections:
        yield from ((label, detections["types"] == label) for label in np.unique(detections["types"]))
    else:
        yield "", slice(None)


def _usable(blocks: Iterable[Detections], named_axes: tuple[int, ...], where: str) -> Iterator[Detections]:
    """Drop the rows that lack a frame, an id, a position or an orientation."""
    n_placed = n_kept = 0
    for block in blocks:
        is_finite = np.isfinite(block["x"][:, list(named_axes)] if len(named_axes) == 2 else block["x"])
        placed = np.isfinite(block["step"]) & is_finite[:, :2].all(-1)
        is_unlinked = pd.isna(block["ids"]) | pd.Series(block["ids"]).isin([ABSENT]).to_numpy()  # as trackers mark it
        kept = placed & is_finite.all(-1) & ~is_unlinked
        if "orientation" in block:
            kept &= np.isfinite(block["orientation"]).all(-1)
        n_placed, n_kept = n_placed + int(placed.sum()), n_kept + int(kept.sum())
        if kept.any():
            yield _rows(block, kept)
    if not n_kept:
        raise EprflowError(f"{where}: no row has all of a frame, an id, a position and any orientation")
    if n_kept < n_placed:
        lacking = "an id, a z or an orientation" if is_finite.shape[1] == 3 else "an id or an orientation"
        note(f"{where}: {n_placed - n_kept:,} of {n_placed:,} detections lack {lacking}, and were dropped")


def _are_whole_numbers(ids: np.ndarray) -> bool:
    numbers = pd.to_numeric(ids, errors="coerce")
    are_whole = np.isfinite(numbers).all() and (numbers == np.round(numbers)).all()
    return bool(are_whole and 0 <= numbers.min() <= numbers.max() < 2**63)


def _median_times(detections: Detections) -> pd.Series:
    """Return the median time of each frame that has a time, by step."""
    return pd.Series(detections["time"]).groupby(detections["step"]).median().dropna()


class _Timeline:
    """A table's detections, sorted on disk. Iterating gives the stretches in their order, as often as wanted."""

    def __init__(self, blocks: Iterable[Detections], file: InputFile) -> None:
        self._file = file
        self._numbers: dict[Any, int] | None = None  # of ids that are not whole numbers, counted as they appear
        self._stretches = DiskList(file.scratch, self._without_doubles(self._sorted(blocks)))
        self._spacing = self._regular_spacing()
        # A frame without a time may have to be interpolated from the first or the last time of another stretch.
        stated = (_median_times(detections) for detections in self._stretches if "time" in detections)
        self._end_times = [times.iloc[[0, -1]] for times in stated if len(times)]
        self._end_times = [pd.concat(self._end_times)] if self._end_times else []

    @property
    def names(self) -> list[str] | None:
        """The text that each id stands for, unless the ids are whole numbers."""
        return [f"{name:.15g}" if isinstance(name, float) else str(name) for name in self._numbers or ()] or None

    def __iter__(self) -> Iterator[Stretch]:
        first, steps = 0, np.empty(0)
        for detections in self._stretches:
            if self._spacing is None:
                steps = np.unique(detections["step"])
            else:
                start = steps[-1] + self._spacing if first else detections["step"][0]
                steps = np.arange(start, detections["step"][-1] + self._spacing, self._spacing)
            yield Stretch(first, steps, detections, first + steps.searchsorted(detections["step"]))
            first += len(steps)

    def times(self, stretch: Stretch) -> np.ndarray | None:
        """Return the time of each frame, if the table states any times."""
        if not self._end_times:
            return None
        known = pd.concat([*self._end_times, _median_times(stretch.detections)])
        steps, places = np.unique(known.index.to_numpy(), return_index=True)
        return np.interp(stretch.steps, steps, known.to_numpy()[places])

    def _numbered(self, ids: np.ndarray) -> np.ndarray:
        if self._numbers is None:
            return pd.to_numeric(ids).astype(np.int64)
        codes, names = pd.factorize(ids)
        return np.array([self._numbers.setdefault(name, len(self._numbers)) for name in names.tolist()])[codes]

    def _sorted(self, blocks: Iterable[Detections]) -> Iterator[Detections]:
        """Sample the rows' steps in one pass, and deal the rows out in another. The sample affects only the speed."""
        unsorted, dealt = DiskList[Detections](self._file.scratch), DiskList[Detections](self._file.scratch)
        random, per_stretch, sample = np.random.default_rng(0), min(SAMPLES, STRETCH), []
        for block in blocks:
            unsorted.append(block)
            sample.append(random.choice(block["step"], math.ceil(len(block["step"]) * per_stretch / STRETCH)))
            if self._numbers is None and not _are_whole_numbers(block["ids"]):
                self._numbers = {}
        first_steps = np.sort(np.concatenate(sample))[per_stretch::per_stretch]  # of the stretches after the first

        parts_of = defaultdict[int, list[int]](list)
        for block in unsorted:
            block["ids"] = self._numbered(block["ids"])
            stretches = pd.Series(first_steps.searchsorted(block["step"], "right"))
            for stretch, rows in stretches.groupby(stretches).indices.items():
                parts_of[stretch].append(len(dealt))
                dealt.append(_rows(block, rows))
        unsorted.close()
        for stretch in sorted(parts_of):
            parts = [dealt[index] for index in parts_of[stretch]]
            joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            yield _rows(joined, np.lexsort((joined["ids"], joined["step"])))

    def _without_doubles(self, stretches: Iterable[Detections]) -> Iterator[Detections]:
        where, n_rows, n_dropped, example = self._file.name, 0, 0, None
        for detections in stretches:
            steps, ids = detections["step"], detections["ids"]
            repeats = (steps[1:] == steps[:-1]) & (ids[1:] == ids[:-1])
            doubled = np.append(repeats, False) | np.append(False, repeats)
            n_rows, n_dropped = n_rows + len(doubled), n_dropped + int(doubled.sum())
            if example is None and repeats.any():
                example = ids[doubled][0], steps[doubled][0]
            if not doubled.all():
                yield _rows(detections, ~doubled)
        if example and n_dropped > MOST_DOUBLED * n_rows:
            raise EprflowError(
                f"{where}: the id {self.names[example[0]] if self.names else example[0]} appears more than once in"
                f" frame {example[1]:g}, as do many others. Name the column of the tracks in `data.id`, and save each"
                " recording in a separate file"
            )
        if n_dropped:
            note(f"{where}: {n_dropped:,} detections share their id with another in the same frame, and were dropped")

    def _regular_spacing(self) -> int | None:
        """Return the steps between frames, if all steps are whole numbers and few enough frames are missing."""
        tally, previous = defaultdict[int, int](int), np.empty(0)
        for detections in self._stretches:
            if (detections["step"] != np.round(detections["step"])).any():
                return None
            intervals, previous = np.diff(detections["step"], prepend=previous), detections["step"][-1:]
            for interval, count in zip(*np.unique(intervals[intervals > 0], return_counts=True), strict=True):
                tally[int(interval)] += count
        spacing, n_intervals = math.gcd(*tally), sum(tally.values())
        duration = sum(interval * count for interval, count in tally.items())
        is_regular = 2 * tally[spacing] > n_intervals and duration < SPARSEST * spacing * (n_intervals + 1)
        return spacing if is_regular else None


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

    def __init__(self, timeline: _Timeline, label: str, most: int) -> None:
        def rows_of_the_type() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for _, _, detections, frames in timeline:
                rows: Any = detections["types"] == label if "types" in detections else slice(None)
                if len(frames[rows]):
                    yield frames[rows], detections["ids"][rows]

        self._most, self._ids = most, NO_ROWS
        for _, ids in rows_of_the_type():
            if len(self._ids) <= most:
                self._ids = np.sort(pd.unique(np.append(self._ids, ids)))  # several times faster than `union1d`
        self._held = NO_ROWS, NO_ROWS, NO_ROWS  # the frames, ids and slots in the last frame of the previous stretch
        self.count = 1 + max(int(self.assign(*rows).max()) for rows in rows_of_the_type())
        self._held = NO_ROWS, NO_ROWS, NO_ROWS

    def assign(self, frames: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Return each row's slot, which is the lowest that was free. Call this for the stretches in their order."""
        if len(self._ids) <= self._most:
            return self._ids.searchsorted(ids)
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
