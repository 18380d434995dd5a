from job import run

from eprflow.checks.truth import force_curves
from eprflow.config.jobs import Job
from eprflow.storage.stores import write_store


def tabulate(job: Job) -> None:
    write_store(force_curves(job.setting("attributes")), job.outputs[0])


run(tabulate)
