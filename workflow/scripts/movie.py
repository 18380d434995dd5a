from job import param, snakemake

from eprflow.config.stages import Style
from eprflow.plotting.render import render_movie

render_movie(param("drawer"), dict(snakemake.input.items()), Style(**param("style")), snakemake.output.mp4)
