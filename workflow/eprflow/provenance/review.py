"""Deciding which jobs need to run: once for the whole run, and again in each job, when its inputs are there."""

import json
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from eprflow.provenance import generations, records
from eprflow.provenance.jobs import RESULTS, Job, under
from eprflow.storage.atomic import write_text

FORCED = Path(".snakemake/forced.json")  # tells jobs, on a cluster too, that the user wants them computed


class Review:
    """Looks at jobs, each after those that it depends on, and changes nothing."""

    def __init__(self) -> None:
        self.places: dict[Path, Path] = {}  # for each output that need not be made, where it lies
        self.to_make: set[Path] = set()
        self.origins: dict[Path, dict[str, Any]] = {}  # by record
        self.kept: dict[Path, Path] = {}  # by record, the folder that a job's results will come back from
        self.reasons: dict[Path, list[str]] = {}  # by first output, what has changed, where the job is a root cause

    def is_settled(self, job: Job, forced: bool) -> bool:
        """Whether the job's results exist, in place or kept, so that it need not run."""
        root = None
        if not forced and self.to_make.isdisjoint(job.inputs):
            wanted = self.origins[job.record] = records.origin(job, self.places)
            root = records.find(job, wanted, self.places)
            if root is None and generations.is_whole(job, RESULTS):
                record = generations.read_record(job, RESULTS)
                self.reasons[job.outputs[0]] = records.changes(record, wanted) if record else []
        if root is None:
            self.to_make.update(job.outputs)
            return False
        self.places |= {path: under(root, path) for path in job.outputs}
        if root != RESULTS:
            self.kept[job.record] = root
        return True

    def settle(self, job: Job, preset: str | None) -> None:
        """Put the results of a settled job in their place, with a record."""
        if job.record in self.kept:
            generations.bring_back(job, self.kept[job.record])
        if generations.read_record(job, RESULTS) is None:
            records.write(job, self.origins[job.record], preset)


def make_way(jobs: Iterable[Job], forced: Collection[Job]) -> int:
    """Keep the results of the jobs that are about to run, and count those that had any."""
    write_text(FORCED, json.dumps([str(job.record) for job in forced]))
    return sum(generations.keep(job) for job in jobs)


def begin(job: Job, preset: str | None) -> bool:
    """Record the job. Says whether it has work to do: not if its inputs turn out to be those of a kept result."""
    wanted = records.origin(job, {})
    forced = FORCED.exists() and str(job.record) in json.loads(FORCED.read_bytes())
    root = None if forced else records.find(job, wanted, {})
    if root not in (None, RESULTS):
        generations.bring_back(job, root)
    records.write(job, wanted, preset)
    return root is None


def run_if_needed(job: Job, work: Callable[[], object], preset: str | None) -> None:
    """Do the job's work in this process, unless its results exist or were kept. Its inputs must be in their place."""
    review = Review()
    if review.is_settled(job, forced=False):
        review.settle(job, preset)
        return
    generations.clear(job)
    records.write(job, review.origins[job.record], preset)
    work()
