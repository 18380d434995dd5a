from job import run

from eprflow.checks.truth import ring_solution
from eprflow.config.jobs import Job
from eprflow.config.stages import GroundTruth
from eprflow.storage.stores import write_store


def ground_truth(job: Job) -> None:
    write_store(ring_solution(job.setting("attributes"), GroundTruth(**job.setting("grid"))), job.outputs[0])


run(ground_truth)
