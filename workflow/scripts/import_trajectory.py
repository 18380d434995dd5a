from job import JOB, param, snakemake

from eprflow.config.data import Data
from eprflow.provenance.records import prefer_kept_equal
from eprflow.reading.importing import import_data
from eprflow.storage.sources import Limit

limit = Limit(snakemake.config["limits"]["import_gb"], "limits.import_gb")
import_data(Data(**param("data")), param("attributes"), snakemake.output.trajectory, limit)
prefer_kept_equal(JOB)
