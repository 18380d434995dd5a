"""What a job tells the console. It goes through a file, so that jobs on other machines are heard too."""

import contextlib
import dataclasses
import json
import time
from pathlib import Path

from eprflow.storage.atomic import fingerprint

FOLDER = Path(".snakemake/status")
EVERY = 0.5  # seconds between reports of progress


@dataclasses.dataclass
class Status:
    share: float | None = None  # of the work that is done, once that is known
    notices: list[str] = dataclasses.field(default_factory=list)
    cause: str | None = None  # of its failure


def _path(log: str) -> Path:
    return FOLDER / f"{fingerprint(log)}.json"


def read(log: str) -> Status | None:
    """That of the job with this log; None if it has said nothing."""
    try:
        return Status(**json.loads(_path(log).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def forget(log: str) -> None:
    with contextlib.suppress(OSError):
        _path(log).unlink()


class Reporter:
    """The job's side. Failing to report never fails a job."""

    def __init__(self, log: str) -> None:
        self.path, self.status, self.sent = _path(log), Status(), 0.0
        self._send()

    def _send(self) -> None:
        self.sent, draft = time.monotonic(), self.path.with_suffix(".draft")
        with contextlib.suppress(OSError):
            FOLDER.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps(dataclasses.asdict(self.status)))
            draft.replace(self.path)

    def progress(self, share: float) -> None:
        self.status.share = float(share)
        if time.monotonic() - self.sent >= EVERY:
            self._send()

    def tell(self, text: str) -> None:
        if text not in self.status.notices:
            self.status.notices.append(text)
            self._send()

    def fail(self, cause: str) -> None:
        self.status.cause = cause
        self._send()
