from job import snakemake

from eprflow.checks.tables import compare_models
from eprflow.errors import EprflowError
from eprflow.storage.tables import read_table, write_table

if not snakemake.input.scores:
    raise EprflowError("there is nothing to compare: no enabled experiment has a `baseline`")
write_table(compare_models(read_table(snakemake.input.scores)), snakemake.output.table)
