from pathlib import Path

from job import run

from eprflow.config.jobs import Job
from eprflow.storage import pages
from eprflow.storage.atomic import write_text
from eprflow.storage.tables import read_table, run_times


def report_pages(job: Job) -> None:
    summary, verdicts, settings, timings = job.outputs
    write_text(summary, pages.table("Summary", read_table([job.inputs["summary"]])))
    write_text(verdicts, pages.table("Verdicts", read_table([job.inputs["verdicts"]])))
    write_text(settings, pages.settings(job.setting("settings")))
    write_text(timings, pages.table("Run times", run_times(Path("results/timings"))))


run(report_pages)
