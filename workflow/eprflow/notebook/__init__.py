"""The workflow's stages as functions of datasets in memory, for use without Snakemake."""
