"""Each job's record, which holds its settings and a digest of each file that it read and wrote.

Snakemake decides what runs. It cannot see that a moved result was made under other settings, that an input was swapped
for an older file, or that an output is damaged. So each job has one more input, its stamp, which is rewritten when the
record shows such a thing.
"""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eprflow.config.jobs import Job
from eprflow.errors import EprflowError
from eprflow.storage import digests
from eprflow.storage.atomic import read_card, write_text
from eprflow.storage.stores import open_store
from eprflow.version import __version__

RESULTS = Path("results")
RECORDS = "_provenance"  # no experiment can have this name
STAMPS, DIGESTS = Path(".snakemake/eprflow/stamps"), Path(".snakemake/eprflow/digests")

Record = Mapping[str, Any]


def under(root: Path, output: str) -> Path:
    """Return the place of an output in a folder that is laid out like results/."""
    path = Path(output)
    if path.is_relative_to(RESULTS):
        return root / path.relative_to(RESULTS)
    # A user's rule may inherit from one of ours, and write elsewhere.
    return path if root == RESULTS else root / "_elsewhere" / path.resolve().relative_to(path.resolve().anchor)


def record_path(first_output: str, root: Path = RESULTS) -> Path:
    return under(root / RECORDS, f"{first_output}.json")


def read_record(first_output: str, root: Path = RESULTS) -> Record:
    """Return the record of the job with this first output. It is empty if there is none."""
    try:
        record = json.loads(record_path(first_output, root).read_bytes())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def write_record(job: Job, record: Record, root: Path = RESULTS) -> None:
    write_text(record_path(job.outputs[0], root), json.dumps(record, indent=1))


def output_digests(job: Job, root: Path = RESULTS) -> list[str] | None:
    """Return a digest of each output, or None if one is missing."""
    paths = [under(root, output) for output in job.outputs]
    return [digests.digest(path, DIGESTS) for path in paths] if all(path.exists() for path in paths) else None


def _is_readable(path: Path) -> bool:
    try:
        if path.suffix == ".zarr":
            return open_store(path) is not None
        if path.parent.name == "models":
            archives = {path / "weights.npz", *path.rglob("*.npz")}
            return bool(read_card(path)) and all(map(zipfile.is_zipfile, archives))
    except (EprflowError, OSError, ValueError):
        return False
    return all(map(_is_readable, path.glob("[!.]*"))) if path.is_dir() else path.stat().st_size > 0


def is_whole(job: Job, record: Record, root: Path = RESULTS) -> bool:
    """Say whether the outputs can be used. One that was changed since the job made it must still be readable."""
    now = output_digests(job, root)
    if now is None:
        return False
    return now == record.get("outputs") or all(_is_readable(under(root, output)) for output in job.outputs)


def _input_digest(path: str, record: Record) -> str | None:
    """An input that was deleted to save space still counts as what it was."""
    if Path(path).exists():
        return digests.digest(path, DIGESTS)
    return next(iter(read_record(path).get("outputs", ())), dict(record.get("inputs", ())).get(path))


def origin(job: Job) -> dict[str, Any]:
    """Return the part of a record that says what the job's results should now be made from."""
    record = read_record(job.outputs[0])
    return {
        "rule": job.rule,
        "settings": dict(job.settings),
        "inputs": [[path, _input_digest(path, record)] for path in job.files_read],
        "eprflow_version": __version__,
    }


def changes(record: Record, wanted: Record) -> list[str]:
    """Name what differs between a record and the `origin` that is wanted."""
    before, now = record.get("settings", {}), wanted["settings"]
    changed = [f"the settings of {name}" for name in sorted({*before, *now}) if before.get(name) != now.get(name)]
    read = [digest for _, digest in record.get("inputs", ())]
    if read != [digest for _, digest in wanted["inputs"]]:
        changed.append(next((path for path, digest in wanted["inputs"] if digest not in read), "the list of inputs"))
    if record.get("eprflow_version") != wanted["eprflow_version"]:
        changed.append("the version of eprflow")
    return changed


def _reasons_to_run(job: Job, wanted: Record) -> list[str]:
    record = read_record(job.outputs[0])
    if not record:
        return ["there is no record of an earlier run"]
    if not all(Path(output).exists() for output in job.outputs):
        if "outputs" not in record:
            return ["the last run did not finish"]
    elif not is_whole(job, record):
        return ["an output is damaged"]
    return [f"{what} changed" for what in changes(record, wanted)]


def stamp_path(job: Job) -> Path:
    """Each stamp has a folder of its own, since Snakemake lists a folder only once while it builds its DAG."""
    return under(STAMPS, job.outputs[0]) / "settings.json"


def update_stamp(job: Job) -> bool:
    """Rewrite the job's stamp if there is a new reason to run it, and say whether there is any reason.

    An unchanged reason leaves the stamp's date alone, so that `snakemake --touch` can overrule it.
    """
    wanted, stamp, record = origin(job), stamp_path(job), record_path(job.outputs[0])
    reasons = _reasons_to_run(job, wanted)
    # Copying gives the results new dates. It also changes this time, and so renews the stamp.
    changed_at = [path.stat().st_ctime_ns for path in (record,) if path.exists()]
    text = json.dumps(
        {"reasons": reasons, "wanted": wanted, "outputs": output_digests(job), "at": changed_at}, indent=1
    )
    if not stamp.exists() or (reasons and stamp.read_text(encoding="utf-8") != text):
        write_text(stamp, text)
    return bool(reasons)
