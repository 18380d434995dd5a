"""Integrators, neighbour lists and the loop that streams frames to a store."""
