from job import run

from eprflow.config.jobs import Job
from eprflow.config.stages import Simulation
from eprflow.physics.systems import system_from
from eprflow.simulation.run import simulate, with_drift_digest
from eprflow.stages import user_code


def simulate_case(job: Job) -> None:
    attributes = with_drift_digest(job.setting("attributes"), job.sources)
    system, settings = system_from(attributes, **user_code(job, attributes)), Simulation(**job.setting("simulation"))
    simulate(system, attributes, settings, job.outputs[0], job.threads, job.checkpoint_seconds)


run(simulate_case)
