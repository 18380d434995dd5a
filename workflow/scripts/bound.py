from job import param, snakemake

from eprflow.config.stages import Split
from eprflow.evaluation.bounds import explained
from eprflow.evaluation.loading import load_model
from eprflow.storage.stores import open_store, write_store
from eprflow.storage.trajectories import shown

model, trajectory = load_model(snakemake.input.model), open_store(snakemake.input.trajectory)
write_store(explained(model, trajectory, shown(trajectory, Split(**param("split")))), snakemake.output.explained)
