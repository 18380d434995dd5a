"""Reading and writing results: Zarr stores, tables, checkpoints and exports."""
