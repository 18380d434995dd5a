"""Frames that have been parsed, kept on disk until it is known which of them are wanted, and in what order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.frame import Frame, require_size
from eprflow.reading.shelf import Shelf


class Entry(NamedTuple):
    """One timestep in the spool. It has several parts where each processor wrote a file."""

    step: float
    parts: tuple[int, ...]


class Spool(Shelf[Frame]):
    def add(self, frame: Frame) -> Entry:
        return Entry(frame.step, (self.put(frame),))

    def frame(self, entry: Entry) -> Frame:
        """The whole frame, with its particles in order of their ids."""
        frame = _joined(list(self.each(entry.parts)))
        require_size(len(frame.x), frame.where)
        if frame.ids is None:
            return frame._replace(ids=np.arange(len(frame.x)))
        return frame.rows(_order(frame.ids))


def _order(ids: np.ndarray) -> np.ndarray:
    """That which sorts them. Consecutive ids, the usual ones, need no comparisons."""
    if ids.dtype.kind == "i" and int(ids.max()) - int(ids.min()) == len(ids) - 1:
        order = np.full(len(ids), -1)
        order[ids - ids.min()] = np.arange(len(ids))
        if order.min() >= 0:
            return order
    return np.argsort(ids, kind="stable")


def _joined(parts: Sequence[Frame]) -> Frame:
    filled = [part for part in parts if len(part.x)] or parts[:1]
    if len(filled) == 1:
        return filled[0]
    first = filled[0]
    for part in filled:
        if not (np.array_equal(part.box, first.box) and np.array_equal(part.origin, first.origin)):  # type: ignore[arg-type]
            raise EprflowError(f"{part.where} has other particles than {first.where}, and another box too")
    shared = set.intersection(*(set(part.per_particle) for part in filled))
    joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in filled]) for name in shared}
    return first._replace(**{name: joined.get(name) for name in first.per_particle})  # type: ignore[arg-type]
