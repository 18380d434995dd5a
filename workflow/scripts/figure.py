from drawing import alerts, inputs, style
from job import param, snakemake

from eprflow.plotting.render import render_figure

render_figure(param("drawer"), inputs, param("options"), style, list(snakemake.output), alerts)
