"""Opening a file whatever it is compressed with. The method is told from the content."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import lz4.frame
from backports import zstd

from eprflow.errors import EprflowError
from eprflow.storage.sources import Limit

OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x5d\x00\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # pzstd starts with a frame that is to be skipped
    b"\x04\x22\x4d\x18": lz4.frame.open,
}
BUFFER_BYTES = 2**20


class Allowance:
    """Counts the bytes that come out of a user's files, since compressed ones need not declare them."""

    def __init__(self, limit: Limit) -> None:
        self.limit, self.used = limit, 0

    def spend(self, size: int, what: str) -> None:
        self.used += size
        self.limit.require(self.used, what)


class _Metered(io.RawIOBase):
    def __init__(self, stream: Any, spend: Callable[[int], None]) -> None:
        self.stream, self.spend = stream, spend

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # One read at a time, so that all that precedes a cut is handed on before the cut is met.
        data = self.stream.read1(len(buffer))
        self.spend(len(data))
        buffer[: len(data)] = data
        return len(data)


def _only_member(raw: IO[bytes], path: Path) -> IO[bytes]:
    """The file within a zip archive. An NPZ file is a zip archive too, and is left as it is."""
    archive = zipfile.ZipFile(raw)
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if any(name.endswith(".npy") for name in names):
        raw.seek(0)
        return raw
    if len(names) != 1:
        raise EprflowError(f"{path}: the zip archive holds {len(names)} files; unpack it, and name them with a glob")
    return archive.open(names[0])


@contextlib.contextmanager
def unpacked(path: Path, allowance: Allowance) -> Iterator[tuple[io.BufferedReader, bool]]:
    """The file's content, and whether it was compressed. Reading raises EOFError where an archive is cut off."""
    with path.open("rb") as raw:
        start = raw.peek(8)
        opener = next((opener for magic, opener in OPENERS.items() if start.startswith(magic)), None)
        stream = opener(raw) if opener else _only_member(raw, path) if start.startswith(b"PK") else raw
        if stream is raw:
            yield raw, False
            return
        metered = _Metered(stream, lambda size: allowance.spend(size, f"{path}: the data unpack to at least"))
        with stream:
            yield io.BufferedReader(metered, BUFFER_BYTES), True
