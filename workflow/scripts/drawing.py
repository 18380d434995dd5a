"""What the scripts for figures and movies share: their inputs, and the verdicts that they must carry."""

from job import param, snakemake

from eprflow.checks.gathering import alerts_of
from eprflow.config.stages import Checks, Style
from eprflow.plotting.banner import Alerts

style, inputs = Style(**param("style")), dict(snakemake.input.items())
judged = inputs.pop("judged", [])
alerts = Alerts(*alerts_of(judged, Checks(**param("tolerance")))) if judged else None
