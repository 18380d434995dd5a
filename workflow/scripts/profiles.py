from job import snakemake

from eprflow.aggregation.profiles import make_profiles
from eprflow.storage.stores import open_store, write_store

write_store(make_profiles(open_store(snakemake.input.samples)), snakemake.output.profiles)
