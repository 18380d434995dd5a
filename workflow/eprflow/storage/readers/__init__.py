"""Readers of other programs' trajectories, one format to a file. Each yields frames one at a time."""
