from job import run

from eprflow.checks.tables import transfer_loss
from eprflow.config.jobs import Job
from eprflow.errors import EprflowError
from eprflow.storage.tables import read_table, write_table


def retrain(job: Job) -> None:
    if not job.inputs.get("retrained"):
        raise EprflowError("there is nothing to retrain: no `transfer.retrain_phi` is among `transfer.phi`")
    tables = (read_table(job.inputs[role]) for role in ("transferred", "retrained", "adapted"))
    write_table(transfer_loss(*tables), job.outputs[0])


run(retrain)
