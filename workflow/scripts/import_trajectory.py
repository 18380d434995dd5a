from job import run

from eprflow import stages

run(stages.import_case)
