from job import run

from eprflow.config.jobs import Job
from eprflow.config.stages import Flow
from eprflow.evaluation.exhibits import paths
from eprflow.models.model import load_network
from eprflow.storage.stores import open_store, write_store


def flow_paths(job: Job) -> None:
    model, fields = load_network(job.inputs["model"]), open_store(job.inputs["fields"])
    write_store(paths(model, fields, Flow(**job.setting("flow"))), job.outputs[0])


run(flow_paths)
