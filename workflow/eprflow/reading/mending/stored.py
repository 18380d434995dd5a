"""A recording that waits on disk for several passes, with a record of what is to be dropped or turned round."""

import bisect
import functools
import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.files import IN_MEMORY_BYTES, DiskList
from eprflow.reading.mending.windows import MARGIN, Overview, Window, position_axes
from eprflow.reading.stacks import ABSENT, MEASURED, Stack, note

WINDOW_SIZE = 2**15  # the slots times the frames of a window, whose arrays then fit a processor's cache
FEWEST_FRAMES = 32  # of a window, or else its margins would take most of the time
WIDEST = 2**12  # slots of a window
LARGEST = 1e100  # coordinates are capped here, so that their squares do not overflow
KEPT, TURNED, DROPPED, JUMPED = range(4)  # the fates of a detection; one that jumped is dropped too
MOST_FILLED = 0.5  # the share of the detections beyond which a recording is refused
KEEP = "`data.mend: false` keeps the values"


class StoredRecording:
    """The stacks of one recording. Each pass sees them without the detections that were dropped before it.

    Many slots are cut into bands of equal `width`, so that a window stays small. The passes see the bands one after
    another, as if they were further frames, and no window reaches from one band into the next.
    """

    def __init__(self, stacks: Iterable[Stack], scratch: Path | None) -> None:
        self._stacks, self._scratch = DiskList[Stack](scratch), scratch
        self._bounds = [0]  # the frames at which the stacks start and end
        for stack in stacks:
            self._stacks.append(stack)
            self._bounds.append(self._bounds[-1] + stack.n_frames)
        self.n_frames, self.start = self._bounds[-1], self._stacks[0].take_frames([0])
        self._n_bands = math.ceil(self.start.n_particles / WIDEST)
        self.width = math.ceil(self.start.n_particles / max(self._n_bands, 1))
        self._parts = DiskList(scratch, self._cut_into_bands()) if self._n_bands > 1 else self._stacks
        self._load = functools.lru_cache(maxsize=3)(self._parts.__getitem__)
        self.has_dropped = self.has_turned = False
        self.keeps_orientation = True
        self.half_turn = np.pi  # in the unit of the angles
        self._overview: Overview | None = None

    def _cut_into_bands(self) -> Iterator[Stack]:
        """Yield each band of the first stack, then each of the second, and so on."""
        slots = np.arange(self.start.n_particles)
        for stack in self._stacks:
            for first in slots[:: self.width]:
                yield stack._replace(names=None).take_particles(slots[first : first + self.width])

    def close(self) -> None:
        self._stacks.close()
        self._parts.close()

    @property
    def overview(self) -> Overview:
        if self._overview is None:
            self._overview = Overview(self.windows(), len(position_axes(self.start)))
        return self._overview

    @functools.cached_property
    def _fates(self) -> np.ndarray:
        """One byte for each frame and slot, with the bands one below another."""
        shape = self._n_bands * self.n_frames, self.width
        if np.prod(shape) <= IN_MEMORY_BYTES:
            return np.zeros(shape, np.uint8)
        with tempfile.TemporaryFile(dir=self._scratch) as file:
            return np.memmap(file, np.uint8, "w+", shape=shape)

    def windows(self, with_orientation: bool = False) -> Iterator[Window]:
        """Yield all frames. What is dropped meanwhile stays in sight until the next pass."""
        length = max(WINDOW_SIZE // max(self.width, 1), FEWEST_FRAMES)
        for band in range(self._n_bands):
            earlier = None
            for first in range(0, self.n_frames, length):
                window = self._window(
                    band, first - MARGIN, min(first + length, self.n_frames) + MARGIN, with_orientation
                )
                if earlier is not None:
                    window.values[:, : 2 * MARGIN], window.fates[: 2 * MARGIN] = earlier
                earlier = window.values[:, -2 * MARGIN :], window.fates[-2 * MARGIN :]
                yield window

    def _window(self, band: int, first: int, end: int, with_orientation: bool) -> Window:
        axes, shape, before = position_axes(self.start), (end - first, self.width), band * self.n_frames
        n_components = self.start.orientation_width if with_orientation else 0
        values, clock = np.full((len(axes) + n_components, *shape), np.nan), np.full(shape[0], np.nan)
        ids = np.full(shape, band * self.width + np.arange(self.width) if self.start.tracks is None else ABSENT)
        low, high = max(first, 0), min(end, self.n_frames)
        for index in range(bisect.bisect_right(self._bounds, low) - 1, bisect.bisect_left(self._bounds, high)):
            stack, offset = self._load(index * self._n_bands + band), self._bounds[index]
            frames = slice(max(low - offset, 0), min(high - offset, stack.n_frames))
            rows = slice(frames.start + offset - first, frames.stop + offset - first)
            components = [stack.x[frames, :, axis] for axis in axes]
            components += [stack.orientation[frames, :, axis] for axis in range(n_components)]
            for target, component in zip(values, components, strict=True):
                target[rows, : stack.n_particles] = component
            clock[rows] = (stack.step if stack.time is None else stack.time)[frames]
            if stack.tracks is not None:
                ids[rows, : stack.n_particles] = stack.tracks[frames]
        fates = np.full(shape, KEPT, np.uint8)
        if self.has_dropped:
            fates[low - first : high - first] = self._fates[before + low : before + high]
        np.copyto(values, np.nan, where=~np.isfinite(values).all(0) | (fates >= DROPPED))
        return Window(before + first, values.clip(-LARGEST, LARGEST, out=values), len(axes), clock, ids, fates)

    def drop(self, frames: np.ndarray, slots: np.ndarray, fate: int = DROPPED) -> int:
        """Drop these detections, and return their number."""
        if len(frames):
            self._fates[frames, slots] = fate
            self.has_dropped, self._overview = True, None
        return len(frames)

    def drop_runs(self, first: np.ndarray, last: np.ndarray, slots: np.ndarray) -> int:
        """Drop the detections from each first to each last frame, and return their number."""
        counts = last - first + 1
        frames = np.arange(counts.sum()) + np.repeat(first - counts.cumsum() + counts, counts)
        return self.drop(frames, np.repeat(slots, counts))

    def turn(self, frames: np.ndarray, slots: np.ndarray) -> int:
        """Swap head and tail of these detections, and return their number."""
        if len(frames):
            self._fates[frames, slots] = TURNED
            self.has_turned = True
        return len(frames)

    def note(self, message: str) -> None:
        note(f"{self.start.source}: {message}. {KEEP}")

    def refusal(self, cause: str, advice: str) -> EprflowError:
        return EprflowError(f"{self.start.source}: {cause}, so the tracks cannot be trusted. {advice}. {KEEP}")

    def report_filled(self, n_filled: int, n_detections: int, finding: str) -> None:
        """Tell of the dropped rows that a tracker had filled in. `finding` says what they do."""
        finding = f"{n_filled:,} of {n_detections:,} detections {finding}"
        if n_filled > MOST_FILLED * n_detections:
            raise self.refusal(finding, "Export the tracks without filling their gaps")
        if n_filled:
            self.note(f"{finding}, and were dropped")

    def _fates_of(self, first: int, count: int) -> np.ndarray:
        """Return the fates in so many frames, with the bands side by side again."""
        by_band = self._fates.reshape(self._n_bands, self.n_frames, self.width)[:, first : first + count]
        return by_band.swapaxes(0, 1).reshape(count, -1)[:, : self.start.n_particles]

    def mended_stacks(self) -> Iterator[Stack]:
        for first, stack in zip(self._bounds, self._stacks, strict=False):
            if not self.keeps_orientation:
                stack = stack._replace(orientation=None)
            if self.has_turned:
                stack = _turned(stack, self._fates_of(first, stack.n_frames) == TURNED, self.half_turn)
            yield _without(stack, self._fates_of(first, stack.n_frames) >= DROPPED) if self.has_dropped else stack


def _turned(stack: Stack, chosen: np.ndarray, half_turn: float) -> Stack:
    g = stack.orientation
    opposite = np.where(g > 0, g - half_turn, g + half_turn) if stack.orientation_width == 1 else -g
    return stack._replace(orientation=np.where(chosen[..., None], opposite, g))


def _without(stack: Stack, dropped: np.ndarray) -> Stack:
    """Return a stack with gaps, in the form that its reader gives to one whose detections are missing."""
    measured = stack.arrays(*MEASURED)
    parts: dict[str, Any] = {name: np.where(dropped[..., None], np.nan, part) for name, part in measured.items()}
    if stack.tracks is not None:
        parts["tracks"] = np.where(dropped, ABSENT, stack.tracks)
    elif stack.from_table and stack.ids is not None:
        parts |= {"tracks": np.where(dropped, ABSENT, stack.ids), "ids": None}
    return stack._replace(**parts, gaps=True)
