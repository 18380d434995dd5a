"""Finding a user's files. The config needs this too, so it imports nothing heavy."""

import glob
from pathlib import Path


def matching_files(pattern: str | Path) -> list[Path]:
    """The file of exactly this name if there is one, brackets and all; otherwise what it matches as a glob."""
    path = Path(pattern).expanduser()
    return [path] if str(pattern) and path.exists() else sorted(map(Path, glob.glob(str(path)) if str(pattern) else []))
