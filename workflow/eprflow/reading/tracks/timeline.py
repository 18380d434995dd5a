"""The detections of one recording in order of their frames, with the time of each frame."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import clocks
from eprflow.reading.files import DiskList
from eprflow.reading.stacks import note
from eprflow.reading.tracks import branches
from eprflow.reading.tracks.detections import Detections, Numbering, StoredRows, Tracks, rows_of

STRETCH = 2**16  # about so many rows are sorted at once
SAMPLES = 2**10  # rows that are drawn from each STRETCH of rows, to tell where the stretches should end
MOST_DOUBLED = 0.2  # the share of rows that may repeat an id within a frame, and be dropped for it
SPARSEST = 4  # missing frames are put in as empty ones, unless that makes this many times more frames
FEWEST_JUDGED = 20  # steps along tracks, to tell that the particles do not share their times
NO_UNIT = ("", "frame", "frames")


class Stretch(NamedTuple):
    """Consecutive frames, empty ones among them, and their detections in order of frame and id."""

    first: int  # the number of the first frame
    steps: np.ndarray  # of each frame
    detections: Detections
    frames: np.ndarray  # the number of each detection's frame


def _in_order(detections: Detections) -> Detections:
    return rows_of(detections, np.lexsort((detections["ids"], detections["step"])))


def _sorted(blocks: Iterable[Detections], numbering: Numbering, disk: DiskList[Detections]) -> Iterator[Detections]:
    """Sample the rows' steps in one pass, and deal the rows out in another. The sample affects only the speed."""
    random, per_stretch = np.random.default_rng(0), min(SAMPLES, STRETCH)
    sample = [random.choice(block["step"], math.ceil(len(block["step"]) * per_stretch / STRETCH)) for block in blocks]
    first_steps = np.sort(np.concatenate(sample))[per_stretch::per_stretch]  # of the stretches after the first

    parts_of = defaultdict[int, StoredRows](lambda: StoredRows(disk))
    for block in blocks:
        block["ids"] = numbering.numbered(block["ids"])
        stretches = pd.Series(first_steps.searchsorted(block["step"], "right"))
        for stretch, rows in stretches.groupby(stretches).indices.items():
            parts_of[stretch].append(rows_of(block, rows))
    for stretch in sorted(parts_of):
        parts = list(parts_of[stretch])
        yield _in_order({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _repeats(detections: Detections) -> np.ndarray:
    """Return whether each row has the step and the id of the row before it."""
    return np.append(False, (np.diff(detections["step"]) == 0) & (np.diff(detections["ids"]) == 0))


def _earlier_repeats(detections: Detections) -> np.ndarray:
    """Return how many rows before each have its step and its id."""
    rows = np.arange(len(detections["step"]))
    return rows - np.maximum.accumulate(np.where(_repeats(detections), 0, rows))


class Timeline:
    """A recording's detections, sorted on disk. Iterating gives the stretches in their order, as often as wanted.

    Times that jitter are kept as they are, unless the recording `has_replicas`, with which it must share its times.
    """

    def __init__(
        self, tracks: Tracks, numbering: Numbering, settings: Data, has_replicas: bool, disk: DiskList[Detections]
    ) -> None:
        self.where, self.metadata = tracks.where, tracks.metadata
        self._numbering, self._settings, self._has_replicas = numbering, settings, has_replicas
        self._stretches = StoredRows(disk, _sorted(tracks.blocks, numbering, disk))
        self._step_is_time = tracks.step_is_time
        if self._has_repeats():
            self._rewrite(self._without_copies())
        if tracks.step_is_time:
            self._number_the_frames()
        if self._has_repeats():
            if divided := branches.split(self._stretches, numbering, self.metadata.program, self.where):
                self._rewrite(map(_in_order, divided))
            self._rewrite(self._without_doubles())
        self._spacing = self._regular_spacing()
        self._times = self._stated_times()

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

    def times(self, steps: np.ndarray) -> np.ndarray | None:
        """Return the time of these frames, if the table's own times count. Past its end, they run on evenly."""
        if self._times is None:
            return steps if self._step_is_time else None
        known, times = self._times
        rate = (times[-1] - times[0]) / (known[-1] - known[0]) if len(known) > 1 else 0.0
        return np.interp(steps, known, times) + rate * (steps - steps.clip(known[0], known[-1]))

    def _rewrite(self, stretches: Iterable[Detections]) -> None:
        self._stretches = StoredRows(self._stretches.disk, stretches)

    def _has_repeats(self) -> bool:
        return any(_repeats(detections).any() for detections in self._stretches)

    def _without_copies(self) -> Iterator[Detections]:
        n_copies = 0
        for detections in self._stretches:
            is_copy = _repeats(detections) & np.append(False, (np.diff(detections["x"], axis=0) == 0).all(-1))
            n_copies += int(is_copy.sum())
            yield rows_of(detections, ~is_copy)
        if n_copies:
            note(f"{self.where}: {n_copies:,} rows repeat another's frame, id and position, and were dropped")

    def _number_the_frames(self) -> None:
        """Give frame numbers to a table that has only times, wherever those cannot serve as they are."""
        most = pd.concat(pd.Series(_earlier_repeats(rows)).groupby(rows["step"]).max() for rows in self._stretches)
        times, counts = most.index.to_numpy(), most.to_numpy() + 1  # how often one track has each time, at most
        if len(times) < 2:
            return
        self._require_shared_times()
        if self._times_count_steps(times):
            self._step_is_time = False
        elif (
            counts.max() > 1 and (frames := clocks.frame_numbers(times.repeat(counts), self._has_replicas)) is not None
        ):
            # The times are rounded so coarsely that several frames share one. Those are in the order of their rows.
            first = np.cumsum(counts) - counts
            self._renumber(lambda rows: frames[first[times.searchsorted(rows["step"])] + _earlier_repeats(rows)])
        elif (numbers := self._frames_of(times)) is not None:
            self._renumber(lambda rows: numbers[times.searchsorted(rows["step"])])

    def _require_shared_times(self) -> None:
        """Refuse times that were stamped on each detection, so that no track is in two successive frames."""
        rows = next(iter(self._stretches))
        frames = pd.Series(np.unique(rows["step"], return_inverse=True)[1])
        advances = frames.groupby(rows["ids"]).diff().dropna()
        if len(advances) >= FEWEST_JUDGED and advances.min() > 1:
            raise EprflowError(
                f"{self.where}: the particles have different times, so no track is in two successive frames. Add a"
                " column of frames; or, if no track has gaps and all begin together, give --time none and --dt"
            )

    def _times_count_steps(self, times: np.ndarray) -> bool:
        """Return whether the times are whole numbers without a unit, which count frames or steps of `data.dt`."""
        if (times % 1).any() or self.metadata.time_unit.lower() not in NO_UNIT:
            return False
        usual = np.median(np.diff(times))
        if usual != 1 and self._settings.states_dt:
            note(
                f"{self.where}: the times are whole numbers, {usual:g} apart, and were taken for steps of"
                f" `data.dt`. So the frames are {usual * self._settings.dt:g} apart"
            )
        return usual == 1 or self._settings.states_dt

    def _frames_of(self, times: np.ndarray) -> np.ndarray | None:
        """Return the frame of each distinct time, or None if the times are to stay: they are even, or on no grid."""
        if self._settings.states_dt:
            frames = clocks.frame_numbers(times, allows_jitter=True)
            return np.arange(len(times), dtype=float) if frames is None else frames
        intervals = np.diff(times)
        are_even = np.allclose(intervals, intervals[0], rtol=clocks.SAME_SPACING, atol=0)
        return None if are_even else clocks.frame_numbers(times, self._has_replicas)

    def _renumber(self, frames_of: Callable[[Detections], np.ndarray]) -> None:
        """Make each row's step a frame number, and keep its time beside that."""
        self._rewrite(_in_order(rows | {"step": frames_of(rows), "time": rows["step"]}) for rows in self._stretches)
        self._step_is_time = False

    def _without_doubles(self) -> Iterator[Detections]:
        where, names, n_rows, n_dropped, example = self.where, self._numbering.names, 0, 0, None
        for detections in self._stretches:
            repeats = _repeats(detections)
            doubled = repeats | np.roll(repeats, -1)
            n_rows, n_dropped = n_rows + len(doubled), n_dropped + int(doubled.sum())
            if example is None and repeats.any():
                example = detections["ids"][doubled][0], detections["step"][doubled][0]
            if not doubled.all():
                yield rows_of(detections, ~doubled)
        if example and n_dropped > MOST_DOUBLED * n_rows:
            raise EprflowError(
                f"{where}: the id {names[example[0]] if names else example[0]} appears more than once in frame"
                f" {example[1]:g}, as do many others. Name the columns of the tracks in `data.id`, and any column of"
                " the recordings in `data.trials`; or save each recording in a separate file"
            )
        if n_dropped:
            note(f"{where}: {n_dropped:,} detections share their id with another in the same frame, and were dropped")

    def _stated_times(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the frames that have a time beside their number, and those times, unless `data.dt` overrules them."""
        timed = (rows for rows in self._stretches if "time" in rows)
        if not (by_frame := [pd.Series(rows["time"]).groupby(rows["step"]).agg(["median", "std"]) for rows in timed]):
            return None
        stated = pd.concat(by_frame).dropna(subset="median")
        steps, times = stated.index.to_numpy(), stated["median"].to_numpy()
        if len(steps) < 2:
            return (steps, times) if len(steps) and not self._settings.states_dt else None
        interval = self._interval_along_tracks()
        if interval and stated["std"].max() > abs(interval) * np.diff(steps).min():
            note(f"{self.where}: each track has its own clock, so only their {interval:.6g} for each frame was taken")
            times = steps * interval
        if not np.ptp(times):
            note(f"{self.where}: the column of times never changes, so it was left out")
            return None
        if np.array_equal(times, steps) and self.metadata.time_unit.lower() in NO_UNIT:
            return None
        if self._settings.states_dt:
            self.metadata = self.metadata._replace(frame_interval=np.polyfit(steps - steps[0], times, 1)[0].item())
            return None
        if np.array_equal(times, steps):
            return steps, times
        return steps, clocks.evened(steps, times, self._has_replicas, self.where)

    def _interval_along_tracks(self) -> float:
        """Return the time per frame from the first to the last detection of the tracks in the first stretch."""
        rows = next(iter(self._stretches))
        tracks = pd.DataFrame({"step": rows["step"], "time": rows["time"]}).dropna().groupby(pd.Series(rows["ids"]))
        spans = (tracks.last() - tracks.first()).sum()
        return float(spans["time"] / spans["step"]) if spans["step"] else 0.0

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
