"""From sightings of particles that come and go, to frames of one size.

Each particle holds a slot while it is in sight, so there are about as many slots as particles in the fullest frame,
however many ids there are. A slot stays empty for a frame before it changes hands. So whatever fills a slot in
consecutive frames is one particle.
"""

import os
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.frame import ABSENT, Frame, note, require_size

MOST_DOUBLED = 0.2  # the share of rows that may repeat an id within a frame, as the branches of a split track do
SPARSEST = 4  # missing frames are put in as empty ones, unless that makes this many times more


class Sightings(NamedTuple):
    """One row for each particle in each frame. The last fields are those of a `Frame`."""

    step: np.ndarray
    time: np.ndarray | None
    ids: np.ndarray  # numbers or names; missing for a spot that was not linked
    types: np.ndarray | None
    vectors: dict[str, np.ndarray]  # `x` and `orientation`, and any `velocity`, `force` and `torque`

    def rows(self, chosen: np.ndarray) -> "Sightings":
        plain = [None if values is None else values[chosen] for values in self[:-1]]
        return Sightings(*plain, {name: values[chosen] for name, values in self.vectors.items()})  # type: ignore[arg-type,call-arg]


def _numbered(ids: np.ndarray) -> tuple[np.ndarray, list[str] | None]:
    """Ids that are not whole numbers from 0 up are counted in order of appearance, and then come back as names."""
    numbers = pd.to_numeric(ids, errors="coerce")
    if (
        np.isfinite(numbers).all()
        and (numbers == np.round(numbers)).all()
        and 0 <= numbers.min() <= numbers.max() < 2**63
    ):
        return numbers.astype(np.int64), None
    numbers, names = pd.factorize(ids)
    return numbers.astype(np.int64), [f"{name:.15g}" if isinstance(name, float) else str(name) for name in names]


def _usable(seen: Sightings, where: str) -> tuple[Sightings, list[str] | None]:
    """Sorted by frame and id; and the names that the ids stand for, if any."""
    placed = np.isfinite(seen.step) & np.isfinite(seen.vectors["x"][:, :2]).all(-1)
    whole = placed & ~pd.isna(seen.ids) & np.isfinite(seen.vectors["orientation"]).all(-1)
    whole &= ~pd.Series(seen.ids).isin([ABSENT]).to_numpy()  # how several trackers mark an unlinked spot
    if not whole.any():
        raise EprflowError(f"{where}: no row has a frame, an id, a position and any orientation that was asked for")
    if dropped := np.sum(placed & ~whole):
        note(f"{where}: {dropped:,} of {placed.sum():,} spots lack an id or an orientation, and were dropped")
    seen = seen.rows(whole)
    numbers, names = _numbered(seen.ids)
    own_ids, seen = seen.ids, seen._replace(ids=numbers)
    doubled = pd.DataFrame({"step": seen.step, "id": seen.ids}).duplicated(keep=False).to_numpy()
    if doubled.mean() > MOST_DOUBLED:
        raise EprflowError(
            f"{where}: the id {own_ids[doubled][0]} appears more than once in frame {seen.step[doubled][0]:g}, as do"
            " many others. Name the column of the tracks in `data.id`, and give each recording a file of its own"
        )
    if doubled.any():
        note(f"{where}: {doubled.sum():,} spots share their id with another in the same frame, and were dropped")
    seen = seen.rows(~doubled)
    return seen.rows(np.lexsort((seen.ids, seen.step))), names


def _steps(seen: Sightings) -> np.ndarray:
    steps = np.unique(seen.step)
    if len(steps) < 2 or (steps != np.round(steps)).any():
        return steps
    spacing = np.gcd.reduce(np.diff(steps).astype(np.int64))
    regular = np.ptp(steps) / spacing < SPARSEST * len(steps) and spacing == np.median(np.diff(steps))
    return np.arange(steps[0], steps[-1] + 1, spacing) if regular else steps


def _slots(frame: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Each row's slot, for rows in order of their frames."""
    track, fullest = np.unique(ids, return_inverse=True)[1], np.bincount(frame).max()
    if track.max() < 2 * fullest:
        return track
    slots, held = np.empty(len(frame), int), np.zeros(track.max() + 1, int)
    last_seen, last_filled = np.full(len(held), -2), np.full(2 * fullest, -2)
    for rows in np.split(np.arange(len(frame)), np.flatnonzero(np.diff(frame)) + 1):
        now, here = frame[rows[0]], track[rows]
        new = here[last_seen[here] != now - 1]
        held[new] = np.flatnonzero(last_filled != now - 1)[: len(new)]
        slots[rows] = held[here]
        last_seen[here] = last_filled[held[here]] = now
    return slots


def _slots_by_type(frame: np.ndarray, seen: Sightings) -> tuple[np.ndarray, np.ndarray | None]:
    """And each slot's type, which it keeps."""
    if seen.types is None:
        return _slots(frame, seen.ids), None
    slots, types = np.empty(len(frame), int), list[str]()
    for label in np.unique(seen.types):
        own = seen.types == label
        slots[own] = len(types) + _slots(frame[own], seen.ids[own])
        types += [label] * (slots[own].max() + 1 - len(types))
    return slots, np.array(types)


def frames(seen: Sightings, where: str) -> Iterator[Frame]:
    seen, names = _usable(seen, where)
    steps = _steps(seen)
    frame = np.searchsorted(steps, seen.step)
    if len(steps) > 1 and len(np.unique(seen.ids)) == len(frame):
        raise EprflowError(f"{where}: no id appears in two frames. Link the spots, or name the column in `data.id`")
    slots, types = _slots_by_type(frame, seen)
    count = slots.max() + 1
    require_size(count, where)
    steady = len(frame) == count * len(steps)
    timed = None if seen.time is None else pd.Series(seen.time).groupby(seen.step).median().dropna()
    times = None if timed is None or timed.empty else np.interp(steps, timed.index, timed)
    starts = np.searchsorted(frame, np.arange(len(steps) + 1))
    for number, step in enumerate(steps):
        rows, ids = slice(*starts[number : number + 2]), np.full(count, ABSENT)
        ids[slots[rows]] = seen.ids[rows]
        parts: dict[str, Any] = {"ids": ids} if steady else {"tracks": ids, "gaps": True}
        for name, values in seen.vectors.items():
            parts[name] = np.full((count, *values.shape[1:]), np.nan)
            parts[name][slots[rows]] = values[rows]
        yield Frame(
            f"{where}, frame {step:g}",
            step=float(step),
            box=None,
            origin=np.zeros(2),
            direction_only=False,
            time=None if times is None else float(times[number]),
            replica=zlib.crc32(os.fsencode(where)),  # each file is a recording of its own, whatever its ids
            types=None if number else types,
            tabled=True,
            names=None if number else names,
            **parts,
        )
