from job import param, snakemake

from eprflow.config.stages import Style
from eprflow.plotting.render import render_figure

inputs = dict(snakemake.input.items())
render_figure(param("drawer"), inputs, param("options"), Style(**param("style")), list(snakemake.output))
