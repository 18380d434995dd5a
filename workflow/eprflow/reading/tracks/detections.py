"""The rows of a table of tracks, as they pass from the file to frames: each is one particle, seen in one frame."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eprflow.reading.files import DiskList
from eprflow.reading.stacks import Metadata

# Arrays with one row for each particle in each frame: `step`, `ids` and `x`, and any of `time`, `movie`, `types` and
# the other MEASURED fields of a stack. An id is a number or a name, and is missing for a detection that was not linked.
Detections = dict[str, np.ndarray]


class Tracks(NamedTuple):
    """The detections of one table or of one recording, in any order."""

    where: str  # its name in messages
    blocks: Iterable[Detections]
    metadata: Metadata = Metadata()
    named_axes: tuple[int, ...] = ()  # as in a stack
    step_is_time: bool = False  # the table has times, but no frame numbers
    has_ids: bool = True  # if not, it holds a single particle


def rows_of(detections: Detections, chosen: np.ndarray) -> Detections:
    return {name: values[chosen] for name, values in detections.items()}


class StoredRows:
    """Blocks of detections that can be read as often as wanted. Many such lists share one file on `disk`."""

    def __init__(self, disk: DiskList[Detections], blocks: Iterable[Detections] = ()) -> None:
        self.disk, self.places = disk, list[int]()
        for block in blocks:
            self.append(block)

    def append(self, block: Detections) -> None:
        self.places.append(len(self.disk))
        self.disk.append(block)

    def __iter__(self) -> Iterator[Detections]:
        return map(self.disk.__getitem__, self.places)


class Numbering:
    """Gives each track a whole number. Ids that are all whole numbers stay, and others are counted as they appear."""

    def __init__(self, ids: Iterable[np.ndarray]) -> None:
        self._numbers: dict[str, int] | None = None
        self._greatest = 0
        for block in ids:
            numbers = pd.to_numeric(block, errors="coerce")
            are_whole = np.isfinite(numbers).all() and (numbers == np.round(numbers)).all()
            if not (are_whole and 0 <= numbers.min() <= numbers.max() < 2**63):
                self._numbers = {}
                break
            self._greatest = max(self._greatest, int(numbers.max()))

    @property
    def names(self) -> list[str] | None:
        """The text that each number stands for, unless the ids are whole numbers."""
        return list(self._numbers or ()) or None

    def numbered(self, ids: np.ndarray) -> np.ndarray:
        if self._numbers is None:
            return pd.to_numeric(ids).astype(np.int64)
        codes, names = pd.factorize(ids)
        return np.array([self._numbers.setdefault(as_text(name), len(self._numbers)) for name in names.tolist()])[codes]

    def new(self) -> int:
        """Return a number that no track has. Among names, it stands for "branch" and that number."""
        if self._numbers is None:
            self._greatest += 1
            return self._greatest
        return self._numbers.setdefault(f"branch {len(self._numbers)}", len(self._numbers))


def as_text(label: Any) -> str:
    return f"{label:.15g}" if isinstance(label, float) else str(label)
