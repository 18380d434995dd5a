# What each job asks for, and which goes first.

from eprflow import devices, interpreter, runtime

LOCAL = not workflow.remote_exec and workflow.nodes is None


def jobs_support_gpus():
    if any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method):
        return "cuda" in (ROOT / "envs" / "compute.yaml").read_text()
    return devices.jax_supports_gpus()


def share_this_machine():
    """Use no more cores than there are. Jobs queue for a card each, or not at all if they cannot use one."""
    limits = workflow.global_resources
    limits["_cores"] = min(workflow.cores, runtime.usable_cores())
    if not USABLE_GPUS:
        limits["gpu"] = workflow.cores * SETTINGS.training_gpus
    elif "gpu" not in limits:
        limits["gpu"] = USABLE_GPUS


def announce_devices():
    if LOCAL and not devices.visible_gpus():
        logger.warning("No GPU found: running on the CPU.")
    elif LOCAL and not USABLE_GPUS:
        logger.warning("JAX here has no GPU support: running on the CPU. The README says how to enable CUDA.")


def report_unused_gpus():
    """Nobody watches the output of a cluster's jobs, so their complaint is repeated here."""
    logs = [Path(path) for job in workflow.dag.finished_jobs for path in job.log if job.resources.get("gpu")]
    lines = [line for log in logs if log.is_file() for line in log.read_text().splitlines() if devices.UNUSED in line]
    if lines:
        logger.warning(lines[0] + (f" (and so did {len(lines) - 1} more)" if lines[1:] else ""))


USABLE_GPUS = len(devices.visible_gpus()) if LOCAL and jobs_support_gpus() else 0
config["expects_gpus"] = bool(USABLE_GPUS) or not LOCAL
if LOCAL and workflow.is_main_process and workflow.resource_settings.cores:
    share_this_machine()

try:  # Snakemake puts this into shell commands without quotes
    sys.executable = interpreter.plain_name(sys.executable, Path(".snakemake"), shared=not LOCAL)
except eprflow.EprflowError as error:
    sys.exit(str(error))


def memory(cost):
    return lambda wildcards, attempt: int(cost(wildcards).megabytes * attempt)


def minutes(cost):
    return lambda wildcards, attempt: int(cost(wildcards).minutes * attempt)


def as_evaluation(wildcards):
    """The GPUs of `evaluate_case`, so that a profile which takes those away need not know every rule like it."""
    return rules.evaluate_case.rule.resources["gpu"].value


def light(wildcards):
    return budget.LIGHT


def simulation_cost(wildcards):
    return budget.simulation(case_of(wildcards))


def training_cost(wildcards):
    return budget.training(fit_of(wildcards))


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


# For the console's forecast. Other rules are light.
EXPECTED = {
    "simulate_case": simulation_cost,
    "import_case": simulation_cost,
    "train_model": training_cost,
    **dict.fromkeys(["evaluate_case", "bound_case", "score_model", "movie_frames"], evaluation_cost),
    **dict.fromkeys(["flow_paths", "phase_plane", "attention_rollout"], lambda wildcards: budget.COMPILED),
    "_export_frames": export_cost,
    "_clips": clips_cost,
    "summarise_case": analysis_cost,
}


def simulation_threads(wildcards):
    return case_of(wildcards).threads(spare=workflow.cores // 4 if LOCAL else 8)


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
