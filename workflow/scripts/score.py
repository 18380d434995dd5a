import tempfile
from pathlib import Path

from job import param, snakemake, user_code

from eprflow.checks.summary import measure, table
from eprflow.config.stages import Evaluation, Split
from eprflow.evaluation.datasets import write_fields
from eprflow.models.model import load_network
from eprflow.storage.stores import open_store
from eprflow.storage.tables import write_table
from eprflow.storage.trajectories import split, system_of, thinned

model, trajectory = load_network(snakemake.input.model), open_store(snakemake.input.trajectory)
settings, code = Evaluation(**param("evaluation")), user_code(trajectory.attrs)
region = thinned(split(trajectory, Split(**param("split")))[1], settings.snapshots)
with tempfile.TemporaryDirectory() as folder:
    write_fields(model, trajectory, region, settings, "probe", Path(folder, "samples.zarr"), **code)
    rows = measure(system_of(trajectory, **code), trajectory, open_store(Path(folder, "samples.zarr")))
scores = table(trajectory.attrs, rows).assign(kind=model.card["model"]["kind"], **model.card["run"])
write_table(scores, snakemake.output.table)
