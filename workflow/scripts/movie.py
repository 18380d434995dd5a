from job import run

from eprflow.config.jobs import Job
from eprflow.config.stages import Style
from eprflow.plotting.render import render_movie
from eprflow.stages import shown_and_alerts


def film(job: Job) -> None:
    inputs, alerts = shown_and_alerts(job)
    render_movie(
        job.setting("drawer"), inputs, Style(**job.setting("style")), job.outputs[0], alerts, job.setting("options")
    )


run(film)
