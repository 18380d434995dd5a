# Reads and checks the config, and holds the lookups that the rules share.

import importlib.util
import json
import re
import sys
from pathlib import Path

ROOT = Path(workflow.main_snakefile).parent.resolve()
if (ROOT / "workflow" / "eprflow").is_dir():  # a checkout runs its own code
    sys.path.insert(0, str(ROOT / "workflow"))

import eprflow
from eprflow import runtime
from eprflow.config import budget, figures, loading
from eprflow.config.plan import Plan
from eprflow.storage.sources import matching_files


def read_plan():
    """The working directory's config.yaml, or else the workflow's, under the preset and the overrides."""
    overlays = [path.resolve() for path in workflow.overwrite_configfiles]
    own = Path("config.yaml").resolve()
    base = own if own.exists() and own not in overlays else ROOT / "config.yaml"
    try:
        settings = loading.load([base, *overlays], workflow.config_settings.config, ROOT / "workflow" / "presets")
        plan = Plan(settings)
        budget.require_within_limits(plan)
        return plan, figures.figures(plan)
    except eprflow.EprflowError as error:
        print("The config is not valid:", *str(error).splitlines(), sep="\n  ", file=sys.stderr)
        sys.exit(1)


PLAN, FIGURES = read_plan()
SETTINGS, MOVIES = PLAN.settings, figures.movies(PLAN)

# What scripts need to know but must never be rerun for.
config.clear()
config.update(SETTINGS.model_dump(mode="json"), package=str(Path(eprflow.__file__).parent))

LOCAL = workflow.is_main_process and workflow.nodes is None
if LOCAL and workflow.resource_settings.cores:
    workflow.global_resources["_cores"] = min(workflow.cores, runtime.usable_cores())
    if not runtime.visible_gpus():  # there is no device to queue for
        workflow.global_resources["gpu"] = workflow.cores * SETTINGS.training_gpus


wildcard_constraints:
    experiment="|".join(SETTINGS.active),
    case="[^/]+",
    model="|".join(map(re.escape, PLAN.fits)),
    figure="|".join(FIGURES),


onstart:
    if LOCAL and not runtime.visible_gpus():
        logger.warning("No GPU found: running on the CPU.")
    elif LOCAL and not importlib.util.find_spec("jax_plugins"):
        logger.warning("JAX here has no GPU support: running on the CPU. The README says how to enable CUDA.")


onsuccess:
    if workflow.dag and any(job.rule.name in ("all", "summary", "gather") for job in workflow.dag.jobs):
        logger.warning(Path("results/verdicts.txt").read_text())


def case_of(wildcards):
    if (wildcards.experiment, wildcards.case) not in PLAN.cases:
        raise ValueError(f"no such case; the config has {', '.join(c.name for c in PLAN.of(wildcards.experiment))}")
    return PLAN.cases[wildcards.experiment, wildcards.case]


def experiment_of(wildcards):
    return SETTINGS.experiments[wildcards.experiment]


def fit_of(wildcards):
    return PLAN.fits[wildcards.model]


def model_of(wildcards):
    return PLAN.fits[case_of(wildcards).model].path


def drift_file(case):
    return [case.system.drift] if case.system.drift else []


def canonical(value):
    """Settings as text that only a change of meaning changes, so that Snakemake reruns for nothing less."""
    return json.dumps(value, sort_keys=True, default=lambda section: section.model_dump())


def memory(cost):
    return lambda wildcards, attempt: int(cost(wildcards).megabytes * attempt)


def minutes(cost):
    return lambda wildcards, attempt: int(cost(wildcards).minutes * attempt)


def light(wildcards):
    return budget.LIGHT


def simulation_cost(wildcards):
    return budget.simulation(case_of(wildcards))


def training_cost(wildcards):
    return budget.training(fit_of(wildcards))


def evaluation_cost(wildcards):
    case = case_of(wildcards)
    return budget.evaluation(case, PLAN.fits[wildcards.get("model", case.model)].model)


def analysis_cost(wildcards):
    return budget.analysis(case_of(wildcards), experiment_of(wildcards).maps.grid)


def simulation_threads(wildcards):
    """Threads pay only in large systems, and only once there are cores to spare for them."""
    case = case_of(wildcards)
    spare = workflow.cores // 4 if LOCAL else 8
    return max(min(case.system.n_particles // 16384, spare), 1) if case.simulation.backend == "numba" else 1


def urgency(stage):
    """Small systems go first, for early figures; then whatever the long training runs wait for."""

    def priority(wildcards):
        if "model" in wildcards.keys():
            name = fit_of(wildcards).cases[0].experiment
        else:
            name = wildcards.get("experiment") or FIGURES[wildcards.figure].experiment
        early = name and SETTINGS.experiments[name].family in ("ring", "general")
        waited_for = stage == "train" or (stage == "simulate" and case_of(wildcards).role == "train")
        return (
            100 if early else 50 + (stage == "train") if waited_for else {"simulate": 20, "evaluate": 10}.get(stage, 0)
        )

    return priority


def stores(name, cases=None):
    return [case.path(name) for case in (PLAN.of() if cases is None else cases)]


def figure_files(experiment=None):
    names = [name for name, picture in FIGURES.items() if experiment in (None, picture.experiment)]
    return expand("results/figures/{name}.{form}", name=names, form=["png", "pdf"])


def experiments_where(imported):
    return "|".join(name for name, e in SETTINGS.active.items() if bool(e.data) == imported) or "(?!)"


def comparison_evaluation(wildcards):
    """What a model outside the main run is scored on."""
    evaluation, fit = case_of(wildcards).evaluation, fit_of(wildcards)
    if fit.role != "comparison":
        return evaluation
    share = max(int(evaluation.snapshots * SETTINGS.comparison.snapshots_share), 1)
    return evaluation.model_copy(update={"snapshots": share, "resolutions": fit.training.resolution})


def retrained_cases():
    return [PLAN.cases[c.experiment, c.name.removesuffix("_retrain")] for c in PLAN.of(roles=("retrain",))]


def score_file(case, fit):
    return f"{case.folder}/scores/{fit.name}.csv"


EVERYTHING = [*stores("fields"), *stores("maps"), "results/summary.csv", "results/verdicts.csv", *figure_files()]
