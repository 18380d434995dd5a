"""Each job's record: its settings, and the digests of what it read. A result is current while these still hold."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eprflow.provenance import adoption, generations
from eprflow.provenance.jobs import RESULTS, Job, under
from eprflow.storage.atomic import write_text
from eprflow.storage.digests import digest
from eprflow.version import __version__

CACHE = Path(".snakemake/digests")
# An upgrade leaves these alone. All else is cheap, and is made again, so that no old verdict outlives its checks.
COSTLY = {"simulate_case", "train_model", "evaluate_case", "score_model", "flow_paths", "movie_frames"}
COSTLY |= {"_export_frames", "_clips"}

Places = Mapping[Path, Path]  # where the current generation of an input lies, if not under its own name


def origin(job: Job, places: Places) -> dict[str, Any]:
    """All that decides the job's results."""
    return {
        "rule": job.rule,
        "settings": dict(job.settings),
        "inputs": [[str(path), digest(places.get(path, path), CACHE)] for path in job.inputs],
        "eprflow_version": __version__,
    }


def write(job: Job, wanted: Mapping[str, Any], preset: str | None) -> None:
    """Call this before the job makes anything: its outputs appear only when whole, and must never lack a record."""
    write_text(job.record, json.dumps({**wanted, "preset": preset}, indent=1))


def changes(record: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """What differs between a record and the `origin` that is wanted, in words."""
    before, now = record.get("settings", {}), wanted["settings"]
    found = [f"the settings of {name}" for name in sorted({*before, *now}) if before.get(name) != now.get(name)]
    read = [content for _, content in record.get("inputs", ())]
    if read != [content for _, content in wanted["inputs"]]:
        found.append(next((path for path, content in wanted["inputs"] if content not in read), "the list of inputs"))
    if wanted["rule"] not in COSTLY and record.get("eprflow_version") != wanted["eprflow_version"]:
        found.append("the version of eprflow")
    return found


def find(job: Job, wanted: Mapping[str, Any], places: Places) -> Path | None:
    """The folder that holds the results of this origin: results/ itself, or one of the kept ones."""
    for root in (RESULTS, *generations.kept_roots()):
        if not generations.is_whole(job, root):
            continue
        if record := generations.read_record(job, root):
            if not changes(record, wanted):
                return root
        elif adoption.is_what_the_job_makes(job, under(root, job.outputs[0]), [places.get(p, p) for p in job.inputs]):
            return root
    return None


def prefer_kept_equal(job: Job) -> None:
    """If the job has made again what was kept, go on with that, to which models and checkpoints are tied."""
    made = [digest(path, CACHE) for path in job.outputs]
    for root in generations.kept_roots():
        if generations.is_whole(job, root) and made == [digest(under(root, path), CACHE) for path in job.outputs]:
            generations.replace_with_kept(job, root)
            return
