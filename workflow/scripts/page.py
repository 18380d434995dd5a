from job import param, snakemake

from eprflow.page.building import Picture, Viewed, page
from eprflow.storage.atomic import write_text
from eprflow.storage.tables import read_table

pictures = [Picture(path, *about) for path, about in zip(snakemake.input.figures, param("captions"), strict=True)]
viewed = [Viewed(*case) for case in param("viewed")]
summary = read_table([snakemake.input.summary])
write_text(snakemake.output.page, page(summary, param("featured"), pictures, viewed, param("settings")))
