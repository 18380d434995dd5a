from job import param, snakemake

from eprflow.config.stages import Movie, Simulation, Split
from eprflow.evaluation.exhibits import movie_frames
from eprflow.evaluation.loading import load_model
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import shown

model, trajectory = load_model(snakemake.input.model), open_store(snakemake.input.trajectory)
simulation = param("simulation") and Simulation(**param("simulation"))
held_out = shown(trajectory, Split(**param("split")))
movie_frames(
    model, trajectory, held_out, simulation, Movie(**param("movie")), param("resolution"), snakemake.output.movie
)
