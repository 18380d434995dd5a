from job import param, snakemake

from eprflow.checks.gathering import write_verdicts
from eprflow.config.stages import Checks

limits = Checks(**param("checks"))
write_verdicts(snakemake.input.tables, limits, param("references"), param("featured"), list(snakemake.output))
