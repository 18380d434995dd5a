from job import snakemake

from eprflow.evaluation.exhibits import attention
from eprflow.models.model import load_network
from eprflow.storage.stores import open_store, write_store

# The last frame of the last replica is always held out.
snapshot = open_store(snakemake.input.trajectory).isel(replica=-1, frame=[-1]).rename(frame="sample")
write_store(attention(load_network(snakemake.input.model), snapshot), snakemake.output.attention)
