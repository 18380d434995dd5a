# What each job asks for, and which goes first.

import importlib.util

from eprflow import runtime

LOCAL = workflow.is_main_process and workflow.nodes is None
if LOCAL and workflow.resource_settings.cores:
    workflow.global_resources["_cores"] = min(workflow.cores, runtime.usable_cores())
    if not runtime.visible_gpus():  # there is no device to queue for
        workflow.global_resources["gpu"] = workflow.cores * SETTINGS.training_gpus


def announce_devices():
    if LOCAL and not runtime.visible_gpus():
        logger.warning("No GPU found: running on the CPU.")
    elif LOCAL and not importlib.util.find_spec("jax_plugins"):
        logger.warning("JAX here has no GPU support: running on the CPU. The README says how to enable CUDA.")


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
