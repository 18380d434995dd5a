# How the rules get their inputs and parameters. eprflow/config/jobs.py lists them for each rule.

import functools
import re

from eprflow.config.jobs import PAGE, SUMMARY, VERDICTS
from eprflow.provenance import generations, records


wildcard_constraints:
    experiment="|".join(SETTINGS.active),
    case="[^/]+",
    model="|".join(map(re.escape, PLAN.fits)),
    figure="|".join(FIGURES),


def experiments_where(imported):
    return "|".join(name for name, e in SETTINGS.active.items() if bool(e.data) == imported) or "(?!)"


@functools.cache
def inputs_with_stamp(job_of, *wildcards):
    """A job's stamp makes Snakemake run it if its record shows a reason, and is otherwise ignored."""
    job, has_reason = job_of(**dict(wildcards)), False
    if INVOCATION.is_main:
        launcher.tell_jobs_what_is_forced(workflow)
        generations.keep(job)  # Snakemake deletes a job's outputs before it runs the job
        has_reason = records.update_stamp(job)
    stamp = str(records.stamp_path(job))
    return {**job.inputs, "stamp": stamp if has_reason else ancient(stamp)}


def inputs(job_of):
    return lambda wildcards: inputs_with_stamp(job_of, *wildcards.items())


def described(job_of):
    """The parameter from which a script learns the settings of its job."""

    def describe(wildcards):
        job = job_of(**dict(wildcards.items()))
        return {"rule": job.rule, "settings": job.settings, "sources": list(job.sources)}

    return describe


def stores(name, cases=None):
    return [case.path(name) for case in (PLAN.cases_of() if cases is None else cases)]


MODELS = [fit.path for fit in PLAN.fitted("main", "attention")]
EVERYTHING = [*MODELS, *stores("fields"), *stores("maps"), SUMMARY, VERDICTS, *JOBS.figure_files(), PAGE]
