from job import run

from eprflow.config.jobs import Job
from eprflow.config.stages import Movie, Simulation
from eprflow.evaluation.exhibits import movie_frames
from eprflow.stages import model_and_frames


def evaluate_frames(job: Job) -> None:
    simulation = job.setting("simulation")  # it is None for imported data
    simulation = None if simulation is None else Simulation(**simulation)
    movie, resolution = Movie(**job.setting("movie")), job.setting("resolution")
    movie_frames(*model_and_frames(job), simulation, movie, resolution, job.outputs[0])


run(evaluate_frames)
