from job import run

from eprflow.config.jobs import Job
from eprflow.storage.exporting import export
from eprflow.storage.stores import open_store


def export_case(job: Job) -> None:
    for path in job.outputs:
        export(open_store(job.inputs["fields"]), path)


run(export_case)
