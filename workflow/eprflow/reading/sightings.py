"""A table's rows, cleaned and brought into order of frame and id, without ever being all in memory."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.frame import ABSENT, note
from eprflow.reading.shelf import Shelf

MOST_DOUBLED = 0.2  # the share of rows that may repeat an id within a frame, as the branches of a split track do
STRETCH = 2**16  # about so many rows are sorted at once, in whole frames
SAMPLES = 2**10  # rows that are drawn from as many as a stretch has, to tell where the stretches should end


class Sightings(NamedTuple):
    """One row for each particle in each frame. The last fields are those of a `Stack`."""

    step: np.ndarray
    time: np.ndarray | None
    ids: np.ndarray  # numbers or names; missing for a spot that was not linked
    types: np.ndarray | None
    vectors: dict[str, np.ndarray]  # `x` and `orientation`, and any `velocity`, `force` and `torque`

    def rows(self, chosen: np.ndarray | slice) -> "Sightings":
        plain = [None if values is None else values[chosen] for values in self[:-1]]
        return Sightings(*plain, {name: values[chosen] for name, values in self.vectors.items()})  # type: ignore[arg-type,call-arg]


def _joined(parts: Sequence[Sightings]) -> Sightings:
    *plain, vectors = zip(*parts, strict=True)
    whole: list[Any] = [None if values[0] is None else np.concatenate(values) for values in plain]
    return Sightings(*whole, {name: np.concatenate([own[name] for own in vectors]) for name in vectors[0]})  # type: ignore[arg-type,call-arg]


def _usable(blocks: Iterable[Sightings], where: str) -> Iterator[Sightings]:
    spots = kept = 0
    for seen in blocks:
        placed = np.isfinite(seen.step) & np.isfinite(seen.vectors["x"][:, :2]).all(-1)
        whole = placed & ~pd.isna(seen.ids) & np.isfinite(seen.vectors["orientation"]).all(-1)
        whole &= ~pd.Series(seen.ids).isin([ABSENT]).to_numpy()  # how several trackers mark an unlinked spot
        spots, kept = spots + int(placed.sum()), kept + int(whole.sum())
        if whole.any():
            yield seen.rows(whole)
    if not kept:
        raise EprflowError(f"{where}: no row has a frame, an id, a position and any orientation that was asked for")
    if kept < spots:
        note(f"{where}: {spots - kept:,} of {spots:,} spots lack an id or an orientation, and were dropped")


def _are_whole_numbers(ids: np.ndarray) -> bool:
    numbers = pd.to_numeric(ids, errors="coerce")
    whole = np.isfinite(numbers).all() and (numbers == np.round(numbers)).all()
    return bool(whole and 0 <= numbers.min() <= numbers.max() < 2**63)


class Ordered:
    """Iterating gives stretches of whole frames, sorted by frame and id, as often as wanted."""

    def __init__(self, blocks: Iterable[Sightings], where: str, scratch: Path | None) -> None:
        self.where, self.scratch = where, scratch
        self._named: dict[Any, int] | None = None  # ids that are not whole numbers from 0 up, counted as they appear
        self._shelf: Shelf[Sightings] = Shelf(scratch)
        self._places = [self._shelf.put(seen) for seen in self._without_doubles(self._stretches(blocks))]

    def __iter__(self) -> Iterator[Sightings]:
        return self._shelf.each(self._places)

    @property
    def names(self) -> list[str] | None:
        """Those that the ids stand for, if any."""
        return [f"{name:.15g}" if isinstance(name, float) else str(name) for name in self._named or ()] or None

    def _numbered(self, ids: np.ndarray) -> np.ndarray:
        if self._named is None:
            return pd.to_numeric(ids).astype(np.int64)
        numbers, names = pd.factorize(ids)
        return np.array([self._named.setdefault(name, len(self._named)) for name in names.tolist()], np.int64)[numbers]

    def _stretches(self, blocks: Iterable[Sightings]) -> Iterator[Sightings]:
        """One pass samples the rows' frames, and a second deals the rows out. The sample affects only the speed."""
        unsorted: Shelf[Sightings] = Shelf(self.scratch)
        places, sample = [], []
        random, per_stretch = np.random.default_rng(0), min(SAMPLES, STRETCH)
        for seen in _usable(blocks, self.where):
            places.append(unsorted.put(seen))
            sample.append(random.choice(seen.step, math.ceil(len(seen.step) * per_stretch / STRETCH)))
            if self._named is None and not _are_whole_numbers(seen.ids):
                self._named = {}
        first_steps = np.sort(np.concatenate(sample))[per_stretch::per_stretch]  # of the stretches after the first

        dealt: Shelf[Sightings] = Shelf(self.scratch)
        parts: dict[float, list[int]] = defaultdict(list)
        for seen in unsorted.each(places):
            numbered = seen._replace(ids=self._numbered(seen.ids))
            stretches = pd.Series(first_steps.searchsorted(seen.step, "right"))
            for stretch, rows in stretches.groupby(stretches).indices.items():
                parts[stretch].append(dealt.put(numbered.rows(rows)))
        unsorted.close()
        for stretch in sorted(parts):
            seen = _joined(list(dealt.each(parts[stretch])))
            yield seen.rows(np.lexsort((seen.ids, seen.step)))

    def _without_doubles(self, stretches: Iterable[Sightings]) -> Iterator[Sightings]:
        rows, dropped, first = 0, 0, None
        for seen in stretches:
            again = (seen.step[1:] == seen.step[:-1]) & (seen.ids[1:] == seen.ids[:-1])
            doubled = np.append(again, False) | np.append(False, again)
            rows, dropped = rows + len(doubled), dropped + int(doubled.sum())
            if first is None and again.any():
                first = seen.ids[doubled][0], seen.step[doubled][0]
            if not doubled.all():
                yield seen.rows(~doubled)
        if first and dropped > MOST_DOUBLED * rows:
            raise EprflowError(
                f"{self.where}: the id {self.names[first[0]] if self.names else first[0]} appears more than once in"
                f" frame {first[1]:g}, as do many others. Name the column of the tracks in `data.id`, and give each"
                " recording a file of its own"
            )
        if dropped:
            note(f"{self.where}: {dropped:,} spots share their id with another in the same frame, and were dropped")
