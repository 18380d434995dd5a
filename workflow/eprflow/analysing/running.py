"""Running the workflow's jobs in this process, for a directory that holds only what `analyse` wrote there."""

import dataclasses
import functools
import shutil
from collections.abc import Callable
from pathlib import Path

from eprflow import runtime, scaffold, stages
from eprflow.analysing.contents import Contents, noting
from eprflow.analysing.describing import section
from eprflow.config import budget, loading
from eprflow.config.data import Data
from eprflow.config.jobs import CONCLUSIONS, PAGE, Job, Jobs
from eprflow.config.plan import Plan
from eprflow.console.display import printable
from eprflow.provenance import generations
from eprflow.reading.importing import imported_again
from eprflow.storage.workspace import Workspace

CONFIG, PRESETS = "config.yaml", Path("workflow/presets")
SNAKEMAKES_LOCKS = Path(".snakemake/locks")
APPLIED = {"skip": 0, "stride": 1, "mirrored": False}  # the survey has already applied these keys to its frames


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

    def run(job: Job, work: Callable[[Job], None]) -> None:
        allowed = {"threads": runtime.usable_cores(), "import_gb": plan.settings.limits.import_gb}
        generations.run(dataclasses.replace(job, **allowed), work)  # type: ignore[arg-type]

    importing: Callable[[Job], None] = stages.import_case
    if surveyed and surveyed.is_complete:
        importing = functools.partial(_import_surveyed, surveyed)
    with noting() as notes:
        run(jobs.import_case(*case), importing)
    for line in section("note", [] if surveyed else notes):  # a survey prints the notes itself
        print(line)
    if any(fit.model.is_trained for fit in plan.fitted("main", "attention")):
        return False

    run(jobs.train_model(only.model), stages.train_model)
    run(jobs.evaluate_case(*case), stages.evaluate_case)
    run(jobs.bound_case(*case), stages.bound_case)
    run(jobs.summarise_case(*case), stages.summarise_case)
    run(jobs.gather(), stages.gather)
    print("", *(printable(Path(path).read_text(encoding="utf-8")) for path in CONCLUSIONS), sep="\n", flush=True)

    drawings = [jobs.draw(figure) for figure in jobs.figures]
    run(jobs.map_case(*case), stages.map_case)
    if any(only.path("profiles") in drawing.files_read for drawing in drawings):
        run(jobs.profile_case(*case), stages.profile_case)
    for drawing in drawings:
        run(drawing, stages.draw)
    if plan.viewed():
        run(jobs.clips(only.experiment), stages.clips)
    run(jobs.page(), stages.page)
    print(f"Open {printable(str(Path(PAGE).absolute()))}")
    return True
