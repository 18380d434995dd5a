"""Finding a user's files, and bounding their size. The config needs this too, so it imports nothing heavy."""

import contextlib
import glob
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

from eprflow.errors import EprflowError


class Limit(NamedTuple):
    """The most data that may be read, and the name of the setting that says so."""

    gb: float
    setting: str

    def require(self, size: float, what: str) -> None:
        """Refuse a size in bytes beyond the limit. `what` starts the message, as in "a.npz unpacks to"."""
        if size > 1e9 * self.gb:
            raise EprflowError(f"{what} {size / 1e9:.3g} GB, past the limit {self.setting} = {self.gb:g}")


def name_parts(path: Path) -> list[str | int]:
    """Cut a path into words and numbers, so that run2 sorts before run10."""
    parts = re.split("([0-9]+|[/._-])", str(path))
    return [int(part) if re.fullmatch("[0-9]+", part) else part for part in parts if part]


def matching_files(pattern: str | Path) -> list[Path]:
    """Return the file of exactly this name, even if the name has brackets. Otherwise return the matches of the glob."""
    if not str(pattern):
        return []
    path = Path(pattern).expanduser()
    if path.exists():
        return [path]
    matches = map(Path, glob.glob(str(path)))
    return sorted(matches, key=lambda file: [(isinstance(part, str), part) for part in name_parts(file)])


def _unpacked_size(file: Path) -> int:
    """Return the size that a zip archive such as an NPZ file declares, or the size on disk of any other file."""
    size = file.stat().st_size
    with contextlib.suppress(OSError, zipfile.BadZipFile), file.open("rb") as raw:
        if raw.read(2) == b"PK":
            return max(size, sum(member.file_size for member in zipfile.ZipFile(raw).infolist()))
    return size


def require_within(pattern: str, limit: Limit) -> None:
    """Refuse files that are too large, as far as that can be seen without reading them."""
    size = 0
    for path in matching_files(pattern):
        size += sum(part.stat().st_size for part in path.rglob("*")) if path.is_dir() else _unpacked_size(path)
    limit.require(size, f"{pattern} holds")
