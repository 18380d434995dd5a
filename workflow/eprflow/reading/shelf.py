"""Whatever is too large for memory, kept on disk in pieces."""

import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

IN_MEMORY_BYTES = 2**22

Piece = TypeVar("Piece")


class Shelf(Generic[Piece]):
    """A list in a private, nameless file under `folder`. Only what this object has pickled is ever unpickled."""

    def __init__(self, folder: Path | None) -> None:
        place = str(folder) if folder else None
        self.file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=place)  # noqa: SIM115 (`close` closes it)
        self.close = weakref.finalize(self, self.file.close)
        self.end = 0

    def put(self, piece: Piece) -> int:
        """Its place, by which `get` finds it."""
        start = self.file.seek(self.end)
        pickle.dump(piece, self.file, pickle.HIGHEST_PROTOCOL)
        self.end = self.file.tell()
        return start

    def get(self, place: int) -> Piece:
        self.file.seek(place)
        return pickle.load(self.file)

    def each(self, places: Iterable[int]) -> Iterator[Piece]:
        return map(self.get, places)
