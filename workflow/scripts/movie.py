from drawing import alerts, inputs, style
from job import param, snakemake

from eprflow.plotting.render import render_movie

render_movie(param("drawer"), inputs, style, snakemake.output.mp4, alerts)
