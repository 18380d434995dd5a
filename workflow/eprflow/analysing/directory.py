"""The command `eprflow analyse`. It writes a working directory for a file, and runs the workflow there.

Start at `analyse`, at the end. The survey reads the file and infers a config, and `run_here` calls the stages.
"""

import contextlib
import dataclasses
import functools
import itertools
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from eprflow import runtime, scaffold, stages
from eprflow.analysing import describing
from eprflow.analysing.describing import section
from eprflow.analysing.request import Request
from eprflow.analysing.survey import Contents, Survey, config_text, noting, survey
from eprflow.config import budget, loading
from eprflow.config.data import Data
from eprflow.config.jobs import CONCLUSIONS, PAGE, Job, Jobs
from eprflow.config.plan import Plan
from eprflow.console.display import printable
from eprflow.errors import EprflowError
from eprflow.provenance import generations
from eprflow.reading.importing import imported_again
from eprflow.storage.atomic import fingerprint, write_text
from eprflow.storage.digests import digest
from eprflow.storage.sources import matching_files
from eprflow.storage.workspace import Workspace
from eprflow.version import __version__

RECORD = ".analyse.json"  # this file says what the config was inferred from
RUNNING = ".analyse.lock"  # this file is locked for as long as a run lasts
CONFIG, PRESETS, SCRIPTS = "config.yaml", Path("workflow/presets"), Path("workflow/scripts")
SNAKEMAKES_LOCKS = Path(".snakemake/locks")
APPLIED = {"skip": 0, "stride": 1, "mirrored": False}  # the survey has already applied these keys to its frames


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


def _inferred_config(surveyed: Survey) -> str:
    print(describing.describe(surveyed, advice=not surveyed.choice.estimator), end="\n\n", flush=True)
    if not surveyed.choice.estimator:
        raise EprflowError(f"{surveyed.request.path} supports none of the estimators, for the reasons above")
    text = config_text(surveyed)
    budget.require_within_limits(Plan(loading.validate(loading.merge({}, loading.parse_yaml(text, "the config")))))
    return text


def _keep_if_edited(config: Path, record: dict[str, Any]) -> None:
    if config.exists() and fingerprint(config.read_bytes().hex()) != record.get("config"):
        kept = next(path for n in itertools.count(1) if not (path := config.with_name(f"config.{n}.yaml")).exists())
        config.rename(kept)
        print(f"Your edits to the config are kept in {kept}.")


def prepare(request: Request, directory: Path, scratch: Path) -> Contents | None:
    """Write the directory, with a config inferred from the data, and return the frames if they had to be read.

    The config stays as it is if the data and the options are those of the last run. A command without options repeats
    those of the last run. The frames are stored under `scratch`.
    """
    record, config = _record(directory), directory / CONFIG
    same_file = record.get("path") == request.path
    if same_file and not (request.stated or request.form):
        refine = request.refine or bool(record.get("refine"))
        request = Request(request.path, record["stated"], form=record.get("form"), refine=refine)
    files = [*matching_files(request.path), *matching_files(request.stated.get("data.bonds") or "")]
    contents = fingerprint([digest(file) for file in files])
    now = {"path": request.path, "stated": json.loads(json.dumps(request.stated, default=str)), "contents": contents}
    now |= {"form": request.form, "refine": request.refine or None}
    resumes = config.exists() and all(record.get(key) == value for key, value in now.items())
    surveyed = None if resumes else survey(request, scratch)
    text = _inferred_config(surveyed) if surveyed else None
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
    return surveyed.contents if surveyed else None


def _import_surveyed(surveyed: Contents, job: Job) -> None:
    """Store the frames that the survey has read, so that the files are not parsed a second time."""
    if surveyed.final_store:
        workspace = Workspace(job.outputs[0])
        shutil.copytree(surveyed.final_store, workspace.draft, dirs_exist_ok=True)
        workspace.publish()
    else:
        data = Data(**job.setting("data") | APPLIED)
        imported_again(surveyed.as_read, data, job.setting("attributes"), job.outputs[0])
    generations.prefer_kept_equal(job)


def run_here(surveyed: Contents | None) -> bool:
    """Do as much of the work as needs no network, and say whether that was all. The rest is left to Snakemake.

    Parameters
    ----------
    surveyed
        The frames that the config was just inferred from, if it was.
    """
    plan = Plan(loading.load([CONFIG], {}, PRESETS))
    budget.require_within_limits(plan)
    only, *others = plan.cases_of()
    if others or not only.physics.observed or any(SNAKEMAKES_LOCKS.glob("*.lock")) or scaffold.has_other_rules(Path()):
        return False
    jobs, case = Jobs(plan), (only.experiment, only.name)

    def run(job: Job, work: Callable[[Job], None], script: str) -> None:
        """The record names the rule's script, which does the same work, so that Snakemake accepts the results."""
        allowed = {"threads": runtime.usable_cores(), "import_gb": plan.settings.limits.import_gb}
        generations.run(dataclasses.replace(job, **allowed), work, SCRIPTS / script)  # type: ignore[arg-type]

    importing: Callable[[Job], None] = stages.import_case
    if surveyed and surveyed.is_complete:
        importing = functools.partial(_import_surveyed, surveyed)
    with noting() as notes:
        run(jobs.import_case(*case), importing, "import_trajectory.py")
    for line in section("note", [] if surveyed else notes):  # a survey prints the notes itself
        print(line)
    if any(fit.model.is_trained for fit in plan.fitted("main", "attention")):
        return False

    run(jobs.train_model(only.model), stages.train_model, "train.py")
    run(jobs.evaluate_case(*case), stages.evaluate_case, "evaluate.py")
    run(jobs.bound_case(*case), stages.bound_case, "bound.py")
    run(jobs.summarise_case(*case), stages.summarise_case, "summarise.py")
    run(jobs.gather(), stages.gather, "gather.py")
    print("", *(printable(Path(path).read_text(encoding="utf-8")) for path in CONCLUSIONS), sep="\n", flush=True)

    drawings = [jobs.draw(figure) for figure in jobs.figures]
    run(jobs.map_case(*case), stages.map_case, "maps.py")
    if any(only.path("profiles") in drawing.files_read for drawing in drawings):
        run(jobs.profile_case(*case), stages.profile_case, "profiles.py")
    for drawing in drawings:
        run(drawing, stages.draw, "figure.py")
    if plan.viewed():
        run(jobs.clips(only.experiment), stages.clips, "clips.py")
    run(jobs.page(), stages.page, "page.py")
    print(f"Open {printable(str(Path(PAGE).absolute()))}")
    return True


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
    """Write the working directory and run its workflow.

    Parameters
    ----------
    request
        The data's path and the user's options.
    directory
        The working directory, which is created or else resumed.
    verbose
        Run every job through Snakemake, and show its own account.

    Returns
    -------
    Whether the run succeeded. If it did not, Snakemake has already printed why.
    """
    with tempfile.TemporaryDirectory(prefix="eprflow-") as scratch:
        surveyed = prepare(request, directory, Path(scratch))
        with _alone(directory), contextlib.chdir(directory):
            if not verbose and run_here(surveyed):
                return True
    return not _snakemake(directory, verbose)
