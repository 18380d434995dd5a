from job import snakemake, user_code

from eprflow.checks.summary import summarise, summarise_observed
from eprflow.storage.atomic import read_card
from eprflow.storage.stores import open_store, write_store
from eprflow.storage.tables import write_table
from eprflow.storage.trajectories import system_of

trajectory, samples, fields = (open_store(snakemake.input[name]) for name in ("trajectory", "samples", "fields"))
system = system_of(trajectory, **user_code(trajectory.attrs))
solution = open_store(snakemake.input.exact[0]) if snakemake.input.exact else None
if system.observed:
    table, statistics = summarise_observed(system, trajectory, samples, open_store(snakemake.input.explained[0]))
else:
    table, statistics = summarise(system, trajectory, samples, fields, read_card(snakemake.input.model), solution)
write_table(table, snakemake.output.table)
write_store(statistics, snakemake.output.statistics)
