from job import snakemake

from eprflow.checks.tables import transfer_loss
from eprflow.errors import EprflowError
from eprflow.storage.tables import read_table, write_table

if not snakemake.input.retrained:
    raise EprflowError("there is nothing to retrain: no `transfer.retrain_phi` is among `transfer.phi`")
table = transfer_loss(*(read_table(snakemake.input[name]) for name in ("transferred", "retrained", "adapted")))
write_table(table, snakemake.output.table)
