from job import param, snakemake, user_code

from eprflow import progress
from eprflow.config.budget import probed_share
from eprflow.config.stages import Evaluation, Split
from eprflow.evaluation.datasets import write_fields
from eprflow.models.model import load_model
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import split, thinned

model, trajectory = load_model(snakemake.input.model), open_store(snakemake.input.trajectory)
settings, held_out = Evaluation(**param("evaluation")), split(trajectory, Split(**param("split")))[1]
code = user_code(trajectory.attrs)
with progress.part(0, probed_share(settings)):
    many = thinned(held_out, settings.snapshots)
    write_fields(model, trajectory, many, settings, "probe", snakemake.output.samples, **code)
with progress.part(probed_share(settings), 1):
    few = thinned(held_out, settings.exact_snapshots)
    write_fields(model, trajectory, few, settings, "exact", snakemake.output.fields, **code)
