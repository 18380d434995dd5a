from job import run

from eprflow.config.jobs import Job
from eprflow.evaluation.exhibits import phase_plane
from eprflow.models.model import load_network
from eprflow.storage.stores import open_store, write_store


def evaluate_on_grid(job: Job) -> None:
    write_store(phase_plane(load_network(job.inputs["model"]), open_store(job.inputs["exact"])), job.outputs[0])


run(evaluate_on_grid)
