"""Versions of the package and of what it stores."""

__version__ = "0.6.0"

# Raise this only together with a tested migration: every older store and model must keep opening.
# Version 2 adds velocities, species, radii and walls, whose absence means what it did; so 1 opens as it is.
# Version 3 adds time series, models of the kind `basis`, three dimensions, tilts and bonds; so 2 opens as it is.
FORMAT_VERSION = 3


def stamp() -> dict[str, int | str]:
    """Return the attributes by which every store and model names the program that wrote it."""
    return {"format_version": FORMAT_VERSION, "eprflow_version": __version__}
