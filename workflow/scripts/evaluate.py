from job import run

from eprflow import stages

run(stages.evaluate_case)
