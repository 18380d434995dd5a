"""Writing so that a kill or a full disk at any moment leaves the old state or the new, never a mixture."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from eprflow.errors import EprflowError
from eprflow.version import FORMAT_VERSION, __version__

# Part of every fingerprint. Changing it would make every checkpoint look like another job's.
SALT = "0.1.0"


def fingerprint(*settings: Any) -> str:
    """Return a short digest of these settings."""
    return hashlib.sha256(json.dumps([SALT, *settings], sort_keys=True).encode()).hexdigest()[:16]


def require_readable(attributes: Mapping[str, Any], path: str | Path) -> None:
    if attributes.get("format_version", 0) > FORMAT_VERSION:
        raise EprflowError(
            f"{path} has the newer format version {attributes['format_version']}, and eprflow {__version__} reads"
            f" up to {FORMAT_VERSION}: upgrade eprflow"
        )


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path. The file written there replaces `path` when the context ends without an error."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".unfinished.{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def read_card(folder: str | Path) -> dict[str, Any]:
    """Return the description of a model, from the file model.json in its folder."""
    card = json.loads(Path(folder, "model.json").read_text())
    require_readable(card, folder)
    return card
