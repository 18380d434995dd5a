from job import snakemake

from eprflow.analysis.tables import compare_models
from eprflow.errors import EprflowError
from eprflow.storage.tables import read_table

if not snakemake.input.scores:
    raise EprflowError("there is nothing to compare: no enabled experiment has a `baseline`")
compare_models(read_table(snakemake.input.scores)).to_csv(snakemake.output.table, index=False)
