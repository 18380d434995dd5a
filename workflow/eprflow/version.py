"""Versions of the package and of what it stores."""

__version__ = "0.1.0"

# Raise this only together with a tested migration: every older store and model must keep opening.
FORMAT_VERSION = 1
