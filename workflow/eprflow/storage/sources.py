"""Finding a user's files. The config needs this too, so it imports nothing heavy."""

import glob
from pathlib import Path

from eprflow.errors import EprflowError


def matching_files(pattern: str | Path) -> list[Path]:
    """The file of exactly this name if there is one, brackets and all; otherwise what it matches as a glob."""
    path = Path(pattern).expanduser()
    return [path] if str(pattern) and path.exists() else sorted(map(Path, glob.glob(str(path)) if str(pattern) else []))


def require_within(pattern: str, limit_gb: float, setting: str) -> None:
    files = [part for path in matching_files(pattern) for part in (path.rglob("*") if path.is_dir() else [path])]
    if (size := sum(file.stat().st_size for file in files) / 1e9) > limit_gb:
        raise EprflowError(f"{pattern} holds {size:.3g} GB, past the limit {setting} = {limit_gb:g}")
