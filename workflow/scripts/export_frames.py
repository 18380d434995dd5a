from job import run

from eprflow.config.jobs import Job
from eprflow.config.stages import Evaluation, Export
from eprflow.evaluation.datasets import write_fields
from eprflow.evaluation.loading import load_model
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import chosen


def export_frames(job: Job) -> None:
    model, trajectory = load_model(job.inputs["model"]), open_store(job.inputs["trajectory"])
    options, settings = Export(**job.setting("export")), Evaluation(resolutions=job.setting("resolutions"))
    replica, count = (None if choice == "all" else choice for choice in (options.replica, options.frames))
    region = chosen(trajectory, replica, options.first, options.stride, count)
    write_fields(model, trajectory, region, settings, options.divergence, job.outputs[0])


run(export_frames)
