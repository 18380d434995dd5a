# What each job asks for, and which goes first.

from eprflow import devices

MOST_SIMULATION_THREADS = 8  # on a cluster


def jobs_support_gpus():
    if INVOCATION.uses_conda:
        return "cuda" in (ROOT / "envs" / "compute.yaml").read_text()
    return devices.jax_supports_gpus()


# Jobs that cannot use a card here ask for none, so that they do not queue for it.
ASKS_FOR_GPUS = not INVOCATION.is_local or bool(devices.visible_gpus() and jobs_support_gpus())


onstart:
    if not ASKS_FOR_GPUS and devices.visible_gpus():
        logger.warning("JAX here has no GPU support: running on the CPU. The README says how to enable CUDA.")
    elif not ASKS_FOR_GPUS:
        logger.warning("No GPU found: running on the CPU.")


def requests(cost, gpus=0):
    """A rule's resources. A second attempt asks for twice the memory and time."""
    return {
        "mem_mb": lambda wildcards, attempt: int(cost(wildcards).megabytes * attempt),
        "runtime": lambda wildcards, attempt: int(cost(wildcards).minutes * attempt),
        "gpu": gpus if ASKS_FOR_GPUS else 0,
    }


def case_of(wildcards):
    return JOBS.case(wildcards.experiment, wildcards.case)


def experiment_of(wildcards):
    return SETTINGS.experiments[wildcards.experiment]


def light(wildcards):
    return budget.LIGHT


def simulation_cost(wildcards):
    return budget.simulation(case_of(wildcards))


def training_cost(wildcards):
    return budget.training(PLAN.fits[wildcards.model])


def refit_cost(wildcards):
    return budget.refit(case_of(wildcards), experiment_of(wildcards).model)


def evaluation_cost(wildcards):
    case = case_of(wildcards)
    return budget.evaluation(case, PLAN.fits[wildcards.get("model", case.model)].model)


def export_cost(wildcards):
    case, experiment = case_of(wildcards), experiment_of(wildcards)
    return budget.export(case, experiment.model, experiment.export)


def clips_cost(wildcards):
    e, cases = experiment_of(wildcards), PLAN.viewed(wildcards.experiment)
    return budget.together([budget.clip(c, PLAN.played_resolutions(c), e.model, e.viewer.frames) for c in cases])


def analysis_cost(wildcards):
    return budget.analysis(case_of(wildcards), experiment_of(wildcards).maps.grid)


def simulation_gpus(wildcards):
    return 1 if case_of(wildcards).simulation.backend == "jax" else 0


def simulation_threads(wildcards):
    cores = min(workflow.cores, runtime.usable_cores()) // 4 if INVOCATION.is_local else MOST_SIMULATION_THREADS
    return case_of(wildcards).threads(spare=cores)


def urgency(stage):
    """Small systems go first, for early figures. Next come the long trainings, and the simulations that they await."""

    def priority(wildcards):
        if "model" in wildcards.keys():
            name = PLAN.fits[wildcards.model].cases[0].experiment
        else:
            name = wildcards.get("experiment") or FIGURES[wildcards.figure].experiment
        if name and SETTINGS.experiments[name].family in ("ring", "general"):
            return 100
        if stage == "simulate" and case_of(wildcards).role == "train":
            return 50
        return {"train": 51, "simulate": 20, "refit": 18, "evaluate": 10}.get(stage, 0)

    return priority
