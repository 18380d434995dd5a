"""Zarr stores, checkpoints, import and export."""
