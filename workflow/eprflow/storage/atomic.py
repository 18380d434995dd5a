"""Writing so that a kill or a full disk at any moment leaves the old state or the new, never a mixture."""

import contextlib
import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eprflow.errors import EprflowError
from eprflow.progress import log
from eprflow.version import FORMAT_VERSION, __version__


def fingerprint(*settings: Any) -> str:
    """A short digest of everything that decides a result."""
    return hashlib.sha256(json.dumps([__version__, *settings], sort_keys=True).encode()).hexdigest()[:16]


def require_readable(attributes: Mapping[str, Any], path: str | Path) -> None:
    if attributes.get("format_version", 0) > FORMAT_VERSION:
        raise EprflowError(
            f"{path} has the newer format version {attributes['format_version']}, and eprflow {__version__} reads"
            f" up to {FORMAT_VERSION}: upgrade eprflow"
        )


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A temporary name, which replaces `path` once the block has written it."""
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


class Workspace:
    """A hidden folder beside an output directory, which holds its draft and checkpoint until it is whole.

    Snakemake deletes a job's outputs before every attempt, but not this. It is reused only under the same `key`.
    """

    def __init__(self, output: str | Path, key: str | None = None, checkpoint_seconds: float = 60.0) -> None:
        self.output = Path(output)
        self.folder = self.output.with_name(f".{self.output.name}.partial")
        self.draft, self.checkpoint = self.folder / "draft", self.folder / "checkpoint.npz"
        self.key, self.interval, self.saved = key, checkpoint_seconds, time.monotonic()
        self.restored = self._restore()
        if self.restored is None:
            shutil.rmtree(self.folder, ignore_errors=True)
            self.draft.mkdir(parents=True)

    def _restore(self) -> dict[str, np.ndarray] | None:
        if not (self.checkpoint.exists() and self.draft.exists()):
            return None
        try:
            with np.load(self.checkpoint) as file:
                arrays = dict(file)
        except Exception as error:  # a damaged archive raises many kinds
            log.warning("%s: the checkpoint is unreadable (%s); starting afresh", self.output, error)
            return None
        require_readable({"format_version": int(arrays.pop("format_version"))}, self.checkpoint)
        if arrays.pop("key") != self.key:
            log.info("%s: the checkpoint was made under other settings; starting afresh", self.output)
            return None
        log.info("%s: resuming from the checkpoint at step %d", self.output, arrays["step"])
        return arrays

    @property
    def due(self) -> bool:
        return time.monotonic() - self.saved >= self.interval

    def save(self, step: int, **arrays: Any) -> None:
        with replacing(self.checkpoint) as temporary, temporary.open("wb") as file:
            np.savez(file, step=step, key=str(self.key), format_version=FORMAT_VERSION, **arrays)
        self.saved = time.monotonic()

    def publish(self) -> None:
        if self.output.exists():
            self.output.rename(self.folder / f"replaced-{time.time_ns()}")
        self.draft.rename(self.output)
        shutil.rmtree(self.folder)


def read_card(folder: str | Path) -> dict[str, Any]:
    """The record in a model's folder."""
    card = json.loads(Path(folder, "model.json").read_text())
    require_readable(card, folder)
    return card
