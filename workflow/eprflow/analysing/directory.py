"""The working directory of `eprflow analyse`: writing it, and running the workflow in it."""

import contextlib
import itertools
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from eprflow import runtime, scaffold
from eprflow.analysing import describing, running, writing
from eprflow.analysing.contents import Contents
from eprflow.analysing.request import Request
from eprflow.analysing.survey import Survey, survey
from eprflow.config import budget, loading
from eprflow.config.plan import Plan
from eprflow.errors import EprflowError
from eprflow.storage.atomic import fingerprint, write_text
from eprflow.storage.digests import digest
from eprflow.storage.sources import matching_files
from eprflow.version import __version__

RECORD = ".analyse.json"  # what the config was inferred from
RUNNING = ".analyse.lock"  # locked while a run lives


def default_for(request: Request) -> Path:
    stem = re.sub(r"[^\w-]+", "_", Path(request.path).name.split(".")[0]).strip("_-")
    return Path(f"{stem or 'data'}_eprflow")


def _record(directory: Path) -> dict[str, Any]:
    with contextlib.suppress(FileNotFoundError, ValueError):
        return json.loads((directory / RECORD).read_text())
    if taken := scaffold.taken(directory):
        raise EprflowError(
            f"{directory} holds {', '.join(taken)}, which `eprflow analyse` did not write; choose another with --out"
        )
    return {}


def _inferred_config(found: Survey) -> str:
    print(describing.describe(found, advice=not found.choice.evidence), end="\n\n", flush=True)
    if not found.choice.evidence:
        raise EprflowError(f"{found.request.path} supports no kind of evidence, for the reasons above")
    text = writing.config_text(found)
    budget.require_within_limits(Plan(loading.validate(loading.merge({}, loading.parse_yaml(text, "the config")))))
    return text


def _keep_if_edited(config: Path, record: dict[str, Any]) -> None:
    if config.exists() and fingerprint(config.read_bytes().hex()) != record.get("config"):
        kept = next(path for n in itertools.count(1) if not (path := config.with_name(f"config.{n}.yaml")).exists())
        config.rename(kept)
        print(f"Your edits to the config are kept in {kept}.")


def prepare(request: Request, directory: Path, scratch: Path) -> Contents | None:
    """Infer the config, unless the directory has that of the same data and options. No options mean the same.

    Returns the frames, if it read them. Their store is under `scratch`.
    """
    record, config = _record(directory), directory / "config.yaml"
    contents = fingerprint([digest(file) for file in matching_files(request.path)])
    same_file = record.get("path") == request.path
    if same_file and not (request.stated or request.form):
        refine = request.refine or bool(record.get("refine"))
        request = Request(request.path, record["stated"], form=record.get("form"), refine=refine)
    now = {"path": request.path, "stated": json.loads(json.dumps(request.stated, default=str)), "contents": contents}
    now |= {"form": request.form, "refine": request.refine or None}
    resumes = config.exists() and all(record.get(key) == value for key, value in now.items())
    found = None if resumes else survey(request, scratch)
    text = _inferred_config(found) if found else None
    directory.mkdir(parents=True, exist_ok=True)
    with _alone(directory):
        write_text(directory / RECORD, json.dumps(record))  # from here on the directory is ours
        scaffold.write(directory, renew=record.get("version") != __version__)
        if text is not None:
            _keep_if_edited(config, record)
            write_text(config, text)
            record = now | {"config": fingerprint(config.read_bytes().hex())}
        write_text(directory / RECORD, json.dumps(record | {"version": __version__}))
    print(f"{'Resuming with' if resumes else 'Wrote'} {config}.", flush=True)
    return found.contents if found else None


@contextlib.contextmanager
def _alone(directory: Path) -> Iterator[None]:
    try:
        lock = FileLock(directory.resolve() / RUNNING).acquire(blocking=False)
    except Timeout:
        raise EprflowError(f"another `eprflow analyse` is running in {directory}") from None
    with lock:
        yield


def _snakemake(directory: Path, verbose: bool) -> int:
    """Run Snakemake in the directory, and return its exit status."""
    command = [sys.executable, "-m", "snakemake", "--cores", str(runtime.usable_cores())]
    command += ["--verbose"] if verbose else []
    with _alone(directory), subprocess.Popen(command, cwd=directory) as process:
        try:
            return process.wait()
        except KeyboardInterrupt:  # Snakemake got the same signal, and must be left to clean up
            process.wait()
            raise


def analyse(request: Request, directory: Path, verbose: bool = False) -> bool:
    """Write the working directory and run its workflow. Says whether that succeeded; if not, Snakemake has said why."""
    with tempfile.TemporaryDirectory(prefix="eprflow-") as scratch:
        read = prepare(request, directory, Path(scratch))
        with _alone(directory), contextlib.chdir(directory):
            if not verbose and running.run_here(read):
                return True
    return not _snakemake(directory, verbose)
