from job import param, snakemake, user_code

from eprflow.config.stages import Model, Split, Training
from eprflow.learning.fitting import fit_model
from eprflow.storage.stores import open_store

stores = [open_store(path) for path in snakemake.input.trajectories]
settings = Training(**param("training"))
fit_model(
    stores,
    Split(**param("split")),
    Model(**param("model")),
    settings,
    param("seed"),
    snakemake.output.model,
    snakemake.config["checkpoint_seconds"],
    next(iter(snakemake.input.start), settings.start_from),
    snakemake.threads,
    **user_code(stores[0].attrs),
)
