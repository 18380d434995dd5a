from job import param, snakemake

from eprflow.config.data import Data
from eprflow.storage.importing import import_trajectory

import_trajectory(Data(**param("data")), param("attributes"), snakemake.output.trajectory)
