from pathlib import Path

from job import param, snakemake, user_code

from eprflow.config.stages import Simulation
from eprflow.physics.systems import system_from
from eprflow.simulation.run import simulate
from eprflow.storage.atomic import fingerprint

attributes = param("attributes")
for file in snakemake.input.drift:  # an edited drift must not resume the old run
    attributes["drift_digest"] = fingerprint(Path(file).read_bytes().hex())
simulate(
    system_from(attributes, **user_code(attributes)),
    attributes,
    Simulation(**param("simulation")),
    snakemake.output.trajectory,
    snakemake.threads,
    snakemake.config["checkpoint_seconds"],
)
