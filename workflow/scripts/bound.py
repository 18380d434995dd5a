from job import run

from eprflow import stages

run(stages.bound_case)
