"""The hidden folder in which a store or a model is made and checkpointed."""

import contextlib
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from eprflow.progress import NOTICE, log
from eprflow.storage.atomic import replacing, require_readable
from eprflow.version import FORMAT_VERSION


class Workspace:
    """A hidden folder beside an output directory, which holds its draft and checkpoint until it is whole.

    Snakemake deletes a job's outputs before every attempt, but not this. It is reused only under the same `key`.
    A checkpoint with another key is set aside, and taken up again if that key returns.
    """

    def __init__(self, output: str | Path, key: str | None = None, checkpoint_seconds: float = 60.0) -> None:
        self.output = Path(output)
        self.folder = self.output.with_name(f".{self.output.name}.partial")
        self.draft, self.checkpoint = self.folder / "draft", self.folder / "checkpoint.npz"
        self.key, self.interval, self.saved = key, checkpoint_seconds, time.monotonic()
        self._bring_forward()
        self.restored = self._restore()
        if self.restored is None:
            shutil.rmtree(self.folder, ignore_errors=True)
            self.draft.mkdir(parents=True)

    def _set_aside(self, key: str | None) -> Path:
        return self.folder.with_name(f"{self.folder.name}-{key}")

    def _bring_forward(self) -> None:
        """Set aside a checkpoint of another key, and take up one that was set aside under this key."""
        saved = self._read()
        if saved and (other := str(saved["key"])) != self.key:
            log.log(NOTICE, "%s: the checkpoint was made under other settings, and is set aside", self.output)
            shutil.rmtree(self._set_aside(other), ignore_errors=True)
            self.folder.rename(self._set_aside(other))
        if self._set_aside(self.key).exists() and not self.checkpoint.exists():
            shutil.rmtree(self.folder, ignore_errors=True)
            self._set_aside(self.key).rename(self.folder)

    def _read(self) -> dict[str, np.ndarray] | None:
        if not (self.checkpoint.exists() and self.draft.exists()):
            return None
        try:
            with np.load(self.checkpoint) as file:
                arrays = dict(file)
        except PermissionError:
            raise
        except Exception as error:  # a damaged archive raises many kinds
            log.log(NOTICE, "%s: the checkpoint is unreadable (%s); starting afresh", self.output, error)
            self.checkpoint.unlink()
            return None
        require_readable({"format_version": int(arrays.pop("format_version"))}, self.checkpoint)
        return arrays

    def _restore(self) -> dict[str, np.ndarray] | None:
        if arrays := self._read():
            log.log(NOTICE, "%s: resuming from the checkpoint at step %d", self.output, arrays["step"])
        return arrays

    @contextlib.contextmanager
    def discarded_on_failure(self) -> Iterator[None]:
        """Remove the draft if the work in this context fails. That suits work which cannot be resumed."""
        try:
            yield
        except BaseException:
            shutil.rmtree(self.folder, ignore_errors=True)
            raise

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
