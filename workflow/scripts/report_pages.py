from pathlib import Path

from job import param, snakemake

from eprflow.storage import pages
from eprflow.storage.atomic import write_text
from eprflow.storage.tables import read_table, run_times

for name, page in {
    "summary": pages.table("Summary", read_table([snakemake.input.summary])),
    "verdicts": pages.table("Verdicts", read_table([snakemake.input.verdicts])),
    "settings": pages.settings(param("settings")),
    "run_times": pages.table("Run times", run_times(Path("results/timings"))),
}.items():
    write_text(snakemake.output[name], page)
