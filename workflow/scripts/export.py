from job import snakemake

from eprflow.storage.exporting import export
from eprflow.storage.stores import open_store

for path in snakemake.output:
    export(open_store(snakemake.input.fields), path)
