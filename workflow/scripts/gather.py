from job import param, snakemake

from eprflow.checks.answers import answers, headlines
from eprflow.checks.tables import with_retained_gain
from eprflow.checks.verdicts import announcement, judged, verdicts
from eprflow.config.stages import Checks
from eprflow.storage.atomic import write_text
from eprflow.storage.tables import read_table, write_table

summary = with_retained_gain(read_table(snakemake.input.tables), param("references"))
write_table(summary, snakemake.output.summary)
limits = Checks(**param("checks"))
table = verdicts(summary, limits)
write_table(table, snakemake.output.verdicts)
write_text(snakemake.output.text, announcement(table))
write_text(snakemake.output.headlines, headlines(answers(judged(summary, limits), param("featured"))))
