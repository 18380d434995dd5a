from job import run

from eprflow.config.jobs import Job
from eprflow.evaluation.exhibits import attention
from eprflow.models.model import load_network
from eprflow.storage.stores import open_store, write_store


def attention_rollout(job: Job) -> None:
    # The last frame of the last replica is always held out.
    snapshot = open_store(job.inputs["trajectory"]).isel(replica=-1, frame=[-1]).rename(frame="sample")
    write_store(attention(load_network(job.inputs["model"]), snapshot), job.outputs[0])


run(attention_rollout)
