from job import param, snakemake

from eprflow.checks.truth import ring_solution
from eprflow.config.stages import GroundTruth
from eprflow.storage.stores import write_store

write_store(ring_solution(param("attributes"), GroundTruth(**param("grid"))), snakemake.output.exact)
