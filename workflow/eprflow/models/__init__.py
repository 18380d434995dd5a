"""Equinox models of the current velocity, and the batches that they act on."""
