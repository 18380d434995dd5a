"""What the scripts for figures and movies share: their inputs, and the failed verdicts that they must carry."""

from job import param, snakemake

from eprflow.checks.verdicts import failures
from eprflow.config.stages import Checks, Style
from eprflow.storage.tables import read_table

style, inputs = Style(**param("style")), dict(snakemake.input.items())
judged = inputs.pop("judged", [])
alerts = failures(read_table(judged), Checks(premise=param("tolerance"))) if judged else []
