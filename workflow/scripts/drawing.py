"""What the scripts for figures and movies share: their inputs, and the verdicts that they must carry."""

from job import param, snakemake

from eprflow.checks.verdicts import cautions, failures
from eprflow.config.stages import Checks, Style
from eprflow.plotting.banner import Alerts
from eprflow.storage.tables import read_table

style, inputs = Style(**param("style")), dict(snakemake.input.items())
judged = inputs.pop("judged", [])
alerts = None
if judged:
    summary, limits = read_table(judged), Checks(**param("tolerance"))
    alerts = Alerts(failures(summary, limits), cautions(summary, limits))
