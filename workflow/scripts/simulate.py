from job import param, snakemake, user_code

from eprflow.config.stages import Simulation
from eprflow.physics.systems import system_from
from eprflow.simulation.run import simulate, with_drift_digest

attributes = with_drift_digest(param("attributes"), snakemake.params.sources)
simulate(
    system_from(attributes, **user_code(attributes)),
    attributes,
    Simulation(**param("simulation")),
    snakemake.output.trajectory,
    snakemake.threads,
    snakemake.config["checkpoint_seconds"],
)
