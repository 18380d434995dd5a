from job import param, snakemake

from eprflow.checks.truth import force_curves
from eprflow.storage.stores import write_store

write_store(force_curves(param("attributes")), snakemake.output.curves)
