"""Frames that have been parsed, kept on disk until it is known which of them are wanted, and in what order."""

import bisect
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.frame import (
    PER_FRAME,
    PER_FRAME_AND_PARTICLE,
    PER_PARTICLE,
    Stack,
    frames_in_a_stack,
    require_size,
)
from eprflow.reading.shelf import Shelf

MOST_GATHERED = 128  # single frames that are put into one stack


class Span(NamedTuple):
    """Frames that are evenly spaced in the spool, and whose steps increase."""

    steps: np.ndarray
    shares: tuple[range, ...]  # their numbers in the spool; there are several ranges if each processor wrote a file

    def part(self, frames: slice) -> "Span":
        return Span(self.steps[frames], tuple(numbers[frames] for numbers in self.shares))


def selected(spans: Iterable[Span], frames: range) -> list[Span]:
    """Return those of the spans' frames that have these positions, counted through all the spans."""
    parts, start = [], 0
    for span in spans:
        end = start + len(span.steps)
        if within := frames[bisect.bisect_left(frames, start) : bisect.bisect_left(frames, end)]:
            parts.append(span.part(slice(within.start - start, within.stop - start, within.step)))
        start = end
    return parts


def steps_in(spans: Sequence[Span]) -> np.ndarray:
    return spans[0].steps if len(spans) == 1 else np.concatenate([span.steps for span in spans])


class _Record(NamedTuple):
    """What stays in memory of a stack."""

    numbers: range  # of its frames
    n_particles: int
    place: int  # on the shelf


class Spool:
    """Frames are numbered as they are added. They come back in stacks, with the particles in order of their ids."""

    def __init__(self, folder: Path | None) -> None:
        self._shelf: Shelf[Stack] = Shelf(folder)
        self._records: list[_Record] = []
        self._load = functools.lru_cache(maxsize=1)(self._shelf.get)  # single frames often come from the same stack

    def close(self) -> None:
        self._shelf.close()

    def add(self, stack: Stack) -> range:
        """Keep a stack, and return the numbers of its frames."""
        first = self._records[-1].numbers.stop if self._records else 0
        numbers = range(first, first + stack.n_frames)
        self._records.append(_Record(numbers, stack.n_particles, self._shelf.put(stack)))
        return numbers

    def listed_ids(self, number: int) -> np.ndarray | None:
        """Return the ids of one frame as its file lists them."""
        return self._load(self._record(number).place).ids

    def stacks(self, spans: Iterable[Span]) -> Iterator[Stack]:
        return _gathered(stack for span in spans for stack in self._stacks_in(span))

    def first_frame(self, span: Span) -> Stack:
        return self._first_stack([numbers[:1] for numbers in span.shares])

    def _stacks_in(self, span: Span) -> Iterator[Stack]:
        while len(span.steps):
            stack = self._first_stack(span.shares)
            yield stack
            span = span.part(slice(stack.n_frames, None))

    def _record(self, number: int) -> _Record:
        return self._records[bisect.bisect_right(self._records, number, key=lambda record: record.numbers.stop)]

    def _first_stack(self, shares: Sequence[range]) -> Stack:
        """Return as many of the first frames as one stack of each share holds, up to a full stack of them all."""
        records = [self._record(numbers[0]) for numbers in shares]
        rows = [
            range(numbers.start - record.numbers.start, len(record.numbers), numbers.step)[: len(numbers)]
            for numbers, record in zip(shares, records, strict=True)
        ]
        length = min(frames_in_a_stack(sum(record.n_particles for record in records)), *map(len, rows))
        parts = [self._load(record.place).take_frames(row[:length]) for record, row in zip(records, rows, strict=True)]
        stack = _joined(parts)
        require_size(stack.n_particles, stack.where)
        if stack.ids is None:
            return stack._replace(ids=np.arange(stack.n_particles))
        return stack.take_particles(_order(stack.ids))


def _form(stack: Stack) -> tuple[Any, ...]:
    """Return what single frames must have in common to share a stack."""
    per_frame = stack.arrays(*PER_FRAME, *PER_FRAME_AND_PARTICLE)
    shapes = [(name, values.shape, values.dtype) for name, values in per_frame.items()]
    return shapes, stack.ids.tobytes(), stack.origin.tobytes(), stack.replica, stack.bounded, stack.gaps


def _gathered(stacks: Iterable[Stack]) -> Iterator[Stack]:
    """Stack the small frames of readers that yield one at a time. Their particles must be in order by now."""
    for _, alike in itertools.groupby(stacks, _form):
        for first in alike:
            most = min(frames_in_a_stack(first.n_particles), MOST_GATHERED) if first.n_frames == 1 else 1
            frames = [first, *itertools.islice(alike, most - 1)]  # noqa: B031 (each call takes the next ones)
            yield first if len(frames) == 1 else _stacked(frames)


def _stacked(frames: Sequence[Stack]) -> Stack:
    names = frames[0].arrays(*PER_FRAME, *PER_FRAME_AND_PARTICLE)
    parts: dict[str, Any] = {name: np.concatenate([getattr(frame, name) for frame in frames]) for name in names}
    parts["label"] = np.array([frame.where for frame in frames], object)
    return frames[0]._replace(**parts)


def _order(ids: np.ndarray) -> np.ndarray:
    """That which sorts them. Consecutive ids, the usual ones, need no comparisons."""
    if ids.dtype.kind == "i" and int(ids.max()) - int(ids.min()) == len(ids) - 1:
        order = np.full(len(ids), -1)
        order[ids - ids.min()] = np.arange(len(ids))
        if order.min() >= 0:
            return order
    return np.argsort(ids, kind="stable")


def _joined(parts: Sequence[Stack]) -> Stack:
    """Put the processors' shares of the same frames together."""
    filled = [part for part in parts if part.n_particles] or parts[:1]
    if len(filled) == 1:
        return filled[0]
    first = filled[0]
    for part in filled:
        if not (np.array_equal(part.box, first.box) and np.array_equal(part.origin, first.origin)):  # type: ignore[arg-type]
            raise EprflowError(f"{part.where} has other particles than {first.where}, and another box too")
    joined: dict[str, Any] = {}
    for particle_axis, names in enumerate((PER_PARTICLE, PER_FRAME_AND_PARTICLE)):
        for name in names:
            shares = [getattr(part, name) for part in filled]
            joined[name] = None if any(share is None for share in shares) else np.concatenate(shares, particle_axis)
    return first._replace(**joined)
