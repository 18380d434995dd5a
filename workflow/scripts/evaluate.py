from job import param, snakemake, user_code

from eprflow.config.stages import Evaluation, Split
from eprflow.evaluation.datasets import write_fields
from eprflow.models.model import load_model
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import split, thinned

model, trajectory = load_model(snakemake.input.model), open_store(snakemake.input.trajectory)
settings, held_out = Evaluation(**param("evaluation")), split(trajectory, Split(**param("split")))[1]
code = user_code(trajectory.attrs)
for path, count, divergence in [
    (snakemake.output.samples, settings.snapshots, "probe"),
    (snakemake.output.fields, settings.exact_snapshots, "exact"),
]:
    write_fields(model, trajectory, thinned(held_out, count), settings, divergence, path, **code)
