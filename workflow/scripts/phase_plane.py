from job import snakemake

from eprflow.evaluation.exhibits import phase_plane
from eprflow.models.model import load_network
from eprflow.storage.stores import open_store, write_store

write_store(phase_plane(load_network(snakemake.input.model), open_store(snakemake.input.exact)), snakemake.output.plane)
