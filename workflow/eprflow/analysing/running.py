"""Running the workflow of the current directory in this process, where it holds only what `analyse` wrote there."""

from pathlib import Path

from eprflow import runtime, scaffold
from eprflow.analysing.contents import Contents, noting
from eprflow.analysing.describing import section
from eprflow.analysing.jobs import VERDICTS, Jobs
from eprflow.config import budget, loading, params
from eprflow.config.plan import Plan
from eprflow.console.display import printable
from eprflow.provenance import locks
from eprflow.provenance.review import run_if_needed

CONFIG, PRESETS = "config.yaml", Path("workflow/presets")


def _is_in_use() -> bool:
    """Whether a run of Snakemake has locked the directory."""
    locks.remove_if_orphaned()
    return bool(locks.present())


def run_here(read: Contents | None) -> bool:
    """Do as much of the work as needs no network, and say whether that was all. The rest is left to Snakemake.

    Parameters
    ----------
    read
        The frames that the config was just inferred from, if it was.
    """
    plan = Plan(loading.load([CONFIG], {}, PRESETS))
    budget.require_within_limits(plan)
    case, *others = plan.cases_of()
    if others or not case.physics.observed or _is_in_use() or scaffold.has_other_rules(Path()):
        return False
    jobs, preset = Jobs(plan, case), plan.settings.preset
    with noting() as notes:
        run_if_needed(*jobs.importing(read), preset)
    for line in section("note", [] if read else notes):  # the survey has said them already
        print(line)
    if any(fit.model.is_trained for fit in plan.fitted("main", "attention")):
        return False

    for task in jobs.to_the_number(runtime.usable_cores()):
        run_if_needed(*task, preset)
    print("", *(printable(Path(path).read_text()) for path in VERDICTS[1:]), sep="\n", flush=True)
    for task in jobs.to_the_page():
        run_if_needed(*task, preset)
    print(f"Open {printable(str(Path(params.PAGE).absolute()))}")
    return True
