import tempfile
from pathlib import Path

from job import run

from eprflow.checks.summary import measure, table
from eprflow.config.jobs import Job
from eprflow.config.stages import Evaluation, Split
from eprflow.evaluation.datasets import write_fields
from eprflow.models.model import load_network
from eprflow.stages import user_code
from eprflow.storage.stores import open_store
from eprflow.storage.tables import write_table
from eprflow.storage.trajectories import split, system_of, thinned


def score_model(job: Job) -> None:
    model, trajectory = load_network(job.inputs["model"]), open_store(job.inputs["trajectory"])
    settings, code = Evaluation(**job.setting("evaluation")), user_code(job, trajectory.attrs)
    region = thinned(split(trajectory, Split(**job.setting("split")))[1], settings.snapshots)
    with tempfile.TemporaryDirectory() as folder:
        write_fields(model, trajectory, region, settings, "probe", Path(folder, "samples.zarr"), **code)
        rows = measure(system_of(trajectory, **code), trajectory, open_store(Path(folder, "samples.zarr")))
    scores = table(trajectory.attrs, rows).assign(kind=model.card["model"]["kind"], **model.card["run"])
    write_table(scores, job.outputs[0])


run(score_model)
