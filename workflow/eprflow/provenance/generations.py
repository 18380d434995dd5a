"""Results that have been replaced. The last of each is kept, for each preset, in a folder laid out like results/."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eprflow.provenance.jobs import RESULTS, Job, under

PREVIOUS = RESULTS / ".previous"
IN_TRANSIT = PREVIOUS / ".in-transit"
NO_PRESET = "default"


def kept_roots() -> list[Path]:
    return sorted(PREVIOUS.glob("*"))


def is_whole(job: Job, root: Path) -> bool:
    """Every output appears only once it is whole, so being there is enough."""
    return all(under(root, path).exists() for path in job.outputs)


def read_record(job: Job, root: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(under(root, job.record).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return record if isinstance(record, dict) else None


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _move(job: Job, source: Path, target: Path) -> None:
    """The record goes first and arrives last, so that a kill cannot leave it beside another generation's outputs."""
    for path in (job.record, *job.outputs, *job.logs):
        _remove(under(target, path))
    for path in (*job.outputs, *job.logs, job.record):
        if under(source, path).exists():
            under(target, path).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(under(source, path), under(target, path))


def keep(job: Job) -> bool:
    """Move the job's results out of the way, in place of those kept before. Says whether there were any."""
    if not is_whole(job, RESULTS):
        job.record.unlink(missing_ok=True)
        return False
    preset = str((read_record(job, RESULTS) or {}).get("preset") or NO_PRESET)
    _move(job, RESULTS, PREVIOUS / (preset if preset.isidentifier() else NO_PRESET))
    return True


def clear(job: Job) -> None:
    """Keep the job's results if they are whole, and remove any part of them that is left."""
    keep(job)
    for path in job.outputs:
        _remove(path)


def bring_back(job: Job, root: Path) -> None:
    """Exchange the job's results for those kept under `root`."""
    if root != IN_TRANSIT:
        _move(job, root, IN_TRANSIT)
    keep(job)
    _move(job, IN_TRANSIT, RESULTS)


def replace_with_kept(job: Job, root: Path) -> None:
    """Drop what the job has just made for its equal under `root`."""
    for path in job.outputs:
        _remove(path)
        shutil.move(under(root, path), path)
    under(root, job.record).unlink(missing_ok=True)


def leftovers(directory: Path) -> Iterator[Path]:
    """What a working directory keeps for going back: replaced results, and checkpoints that were set aside."""
    if (directory / PREVIOUS).exists():
        yield directory / PREVIOUS
    for depth in ("*", "*/*"):
        yield from (directory / RESULTS).glob(f"{depth}/.*.partial-*")
