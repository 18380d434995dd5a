"""Keeping every result that a job has made, so that no edit loses one and undoing an edit costs no computing.

Each generation of a job's results has a folder in results/.previous/kept, which is laid out like results/. Its files
are hard links, so the current generation takes no space twice.
"""

import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from eprflow.config.jobs import Job
from eprflow.progress import log
from eprflow.provenance import adoption, records
from eprflow.provenance.records import RESULTS, Record, under
from eprflow.storage.atomic import fingerprint
from eprflow.storage.digests import BOOKKEEPING, DROPPINGS, LABELS, digest
from eprflow.version import __version__

PREVIOUS = RESULTS / ".previous"  # earlier releases kept one generation for each preset directly in this folder
KEPT = PREVIOUS / "kept"
# The results of these rules outlast an upgrade. All others are made again, so that no verdict outlives its checks.
COSTLY = {
    "simulate_case",
    "train_model",
    "evaluate_case",
    "score_model",
    "flow_paths",
    "movie_frames",
    "_export_frames",
    "_clips",
    "_refit",
}


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _link(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # some file systems have no hard links
        shutil.copy2(source, target)


def _link_outputs(job: Job, source: Path, target: Path) -> None:
    for output in job.outputs:
        old, new = under(source, output), under(target, output)
        _remove(new)
        new.parent.mkdir(parents=True, exist_ok=True)
        if old.is_dir():
            shutil.copytree(old, new, copy_function=_link, ignore=shutil.ignore_patterns(*DROPPINGS))
        else:
            _link(old, new)


def keep(job: Job, renew: bool = False) -> None:
    """Keep the job's present results, if it has any. Unless told to `renew` them, leave kept copies as they are."""
    record, digests = records.read_record(job.outputs[0]), records.output_digests(job)
    if not records.is_whole(job, record):
        return
    root = KEPT / fingerprint(list(job.outputs), record.get("settings"), record.get("inputs"), digests)
    if renew or not records.record_path(job.outputs[0], root).exists():
        _link_outputs(job, RESULTS, root)
        records.write_record(job, {**record, "outputs": digests} if record else {}, root)


def _generations(job: Job) -> list[tuple[Path, Record]]:
    """Return the folder and the record of each kept generation, the newest first."""
    roots = [root for root in sorted([*KEPT.glob("*"), *PREVIOUS.glob("*")]) if under(root, job.outputs[0]).exists()]
    kept = [(root, records.read_record(job.outputs[0], root)) for root in roots]
    return sorted(kept, key=lambda generation: -generation[1].get("finished", 0))


def _carry_over(job: Job, script: str) -> None:
    """After an upgrade, let costly results count as those of the new version and its script."""
    for root, record in _generations(job) if job.rule in COSTLY else ():
        if record and record.get("eprflow_version") != __version__:
            records.write_record(job, {**record, "eprflow_version": __version__, "script": script}, root)


def _serves(job: Job, root: Path, record: Record, wanted: Record) -> bool:
    if not record:
        return adoption.is_what_the_job_makes(job, under(root, job.outputs[0])) and records.is_whole(job, record, root)
    environments = {record.get("environment"), wanted["environment"]} - {None}
    if records.changes(record, wanted) or record.get("script") != wanted["script"] or len(environments) > 1:
        return False
    return records.is_whole(job, record, root)


def prefer_kept_equal(job: Job) -> None:
    """If the job has made again what was kept, go on with the kept copy, to which models and checkpoints are tied."""
    made = records.output_digests(job)
    as_earlier_releases_made_it = [digest(output, ignored=BOOKKEEPING + LABELS) for output in job.outputs]
    for root, _ in _generations(job):
        if records.output_digests(job, root) in (made, as_earlier_releases_made_it):
            _link_outputs(job, root, RESULTS)
            return


def run(
    job: Job,
    work: Callable[[Job], object],
    script: Path,
    environment: str | None = None,
    forced: bool = False,
) -> None:
    """Give the job its results: the present ones if they are current, else kept ones, and else new ones.

    Parameters
    ----------
    job
        The job, whose inputs must exist.
    work
        The function that computes and writes the job's outputs.
    script
        The rule's script. Results count as equal only if it was the same.
    environment
        A digest of the job's conda environment, if it has one.
    forced
        Compute the results even if equal ones are kept.
    """
    code = fingerprint(script.read_bytes().hex())
    wanted = records.origin(job) | {"script": code, "environment": environment}
    present = records.read_record(job.outputs[0])
    if present and not forced and _serves(job, RESULTS, present, wanted):
        return
    keep(job)
    _carry_over(job, code)
    serving = (root for root, record in _generations(job) if not forced and _serves(job, root, record, wanted))
    root = next(serving, None)
    for output in job.outputs:
        _remove(Path(output))
    records.write_record(job, wanted)  # outputs appear only when whole, and must never lack a record
    if root:
        log.info("The same settings and inputs have been run before, so those results were taken.")
        _link_outputs(job, root, RESULTS)
        for output in job.outputs:
            os.utime(output)
    else:
        work(job)
    records.write_record(job, wanted | {"outputs": records.output_digests(job), "finished": time.time()})
    keep(job, renew=True)


def prune(directory: Path) -> int:
    """Delete the kept results, and the checkpoints that were set aside. Return the number of bytes that this frees."""
    set_aside = [folder for depth in ("*", "*/*") for folder in (directory / RESULTS).glob(f"{depth}/.*.partial-*")]
    freed = 0
    for folder in (directory / PREVIOUS, *set_aside):
        for file in [path for path in folder.rglob("*") if path.is_file()]:
            status = file.lstat()
            freed += status.st_size if status.st_nlink == 1 else 0
            file.unlink()
        _remove(folder)
    return freed
