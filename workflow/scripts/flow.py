from job import param, snakemake

from eprflow.config.stages import Flow
from eprflow.evaluation.exhibits import paths
from eprflow.models.model import load_network
from eprflow.storage.stores import open_store, write_store

model, fields = load_network(snakemake.input.model), open_store(snakemake.input.fields)
write_store(paths(model, fields, Flow(**param("flow"))), snakemake.output.flow)
