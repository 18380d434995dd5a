from job import param, snakemake

from eprflow.aggregation.maps import make_maps
from eprflow.config.stages import Maps
from eprflow.storage.stores import open_store, write_store

write_store(make_maps(open_store(snakemake.input.samples), Maps(**param("maps"))), snakemake.output.maps)
