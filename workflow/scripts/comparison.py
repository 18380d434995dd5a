from job import run

from eprflow.checks.tables import compare_models
from eprflow.config.jobs import Job
from eprflow.errors import EprflowError
from eprflow.storage.tables import read_table, write_table


def comparison(job: Job) -> None:
    if not job.inputs.get("scores"):
        raise EprflowError("there is nothing to compare: no enabled experiment has a `baseline`")
    write_table(compare_models(read_table(job.inputs["scores"])), job.outputs[0])


run(comparison)
