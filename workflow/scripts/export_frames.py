from job import param, snakemake

from eprflow.config.stages import Evaluation, Export
from eprflow.evaluation.datasets import write_fields
from eprflow.evaluation.loading import load_model
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import chosen

model, trajectory = load_model(snakemake.input.model), open_store(snakemake.input.trajectory)
asked = Export(**param("export"))
replica, count = (None if choice == "all" else choice for choice in (asked.replica, asked.frames))
region = chosen(trajectory, replica, asked.first, asked.stride, count)
settings = Evaluation(resolutions=param("resolutions"))
write_fields(model, trajectory, region, settings, asked.divergence, snakemake.output.fields)
