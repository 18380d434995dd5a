from job import param, snakemake, user_code

from eprflow.config.stages import Evaluation, Split
from eprflow.evaluation.datasets import write_held_out
from eprflow.evaluation.loading import load_model
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import shown

model, trajectory = load_model(snakemake.input.model), open_store(snakemake.input.trajectory)
settings, held_out = Evaluation(**param("evaluation")), shown(trajectory, Split(**param("split")))
paths = snakemake.output.samples, snakemake.output.fields
write_held_out(model, trajectory, held_out, settings, *paths, **user_code(trajectory.attrs))
