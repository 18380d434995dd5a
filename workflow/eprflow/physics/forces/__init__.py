"""Pair forces, one to a file. The file's name is the force's name in the config."""
