from job import run

from eprflow import stages

run(stages.refit)
