from pathlib import Path

from job import param, snakemake

from eprflow.analysis.tables import with_retained_gain
from eprflow.analysis.verdicts import announcement, verdicts
from eprflow.config.stages import Checks
from eprflow.storage.tables import read_table

summary = with_retained_gain(read_table(snakemake.input.tables), param("references"))
summary.to_csv(snakemake.output.summary, index=False)
table = verdicts(summary, Checks(**param("checks")))
table.to_csv(snakemake.output.verdicts, index=False)
Path(snakemake.output.text).write_text(announcement(table), encoding="utf-8")
