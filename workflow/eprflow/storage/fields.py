"""Reading a store of per-particle fields."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from eprflow.storage.stores import per_chunk

FEW = 5  # particles, up to which each one is shown by itself


def is_series(store: xr.Dataset) -> bool:
    """Return whether the components of `x` are the channels of a time series."""
    return "channels" in store.attrs


def is_observed(store: xr.Dataset) -> bool:
    """Return whether the fields were estimated from a recording whose force law is unknown."""
    return "evidence" in store.attrs


def is_in_space(store: xr.Dataset) -> bool:
    """Return whether `x` holds the positions of particles in 2D or 3D, and not the coordinates of some other system."""
    are_particles = "g" in store or (is_observed(store) and not is_series(store))
    return "x" in store and are_particles and store.sizes.get("axis") in (2, 3)


def is_on_a_line(store: xr.Dataset) -> bool:
    """Return whether these are the fields or the maps of particles that are tracked along one axis only."""
    return is_observed(store) and not is_series(store) and store.attrs.get("dimension") == 1


def is_of_few_beads(fields: xr.Dataset) -> bool:
    """Return whether these are the fields of one observed particle, or of a handful."""
    return is_in_space(fields) and is_observed(fields) and fields.sizes["particle"] <= FEW


def pieces(fields: xr.Dataset) -> Iterator[xr.Dataset]:
    """Load the fields into memory, a few samples at a time."""
    numbers = fields.sizes["particle"] * max(fields.sizes.get("axis", 0), 2)
    length = per_chunk(np.float32().itemsize * numbers, fields.sizes["sample"])
    for first in range(0, fields.sizes["sample"], length):
        yield fields.isel(sample=slice(first, first + length)).load()


def by_resolution(fields: xr.Dataset) -> dict[float, xr.Dataset]:
    """Return the fields at each resolution σ_x, which is 0 for sharp positions."""
    if "resolution" in fields.dims:
        return {float(level): fields.sel(resolution=level) for level in fields["resolution"].values}
    return {float(fields.attrs.get("resolution", 0.0)): fields}


def scalars(fields: xr.Dataset) -> dict[str, np.ndarray]:
    """Return every scalar field, and the lengths of the current velocities."""
    names = [str(name) for name in fields.data_vars]
    values = {name: fields[name].values for name in names if name.startswith(("epr_", "div_"))}
    squares = {name[2:]: (fields[name].values ** 2).sum(-1) for name in names if name.startswith("v_")}
    values |= {f"speed_{variable}": np.sqrt(square) for variable, square in squares.items()}
    if "g" in squares:
        values["v_g_squared"] = squares["g"]
    if set(squares) == {"x", "g"}:
        values["speed"] = np.sqrt(squares["x"] + squares["g"])
    return values


def radii(store: xr.Dataset) -> np.ndarray | float:
    """Return each particle's radius, or the one radius that all particles have."""
    return store["radius"].values if "radius" in store.coords else store.attrs["radius"]


def species_names(attributes: Mapping[str, Any]) -> list[str]:
    """Return the names that the coordinate `species` counts through. Particles of a single kind have none."""
    return [entry["name"] for entry in attributes.get("species", ())]


def species_labels(attributes: Mapping[str, Any]) -> list[str]:
    """Return the names of the species, but for an imported species its type in the user's file."""
    return [entry.get("type", entry["name"]) for entry in attributes.get("species", ())]


def species_members(fields: xr.Dataset) -> list[np.ndarray]:
    """Return a mask of the particles of each species."""
    return [fields["species"].values == number for number in range(len(species_names(fields.attrs)))]


def original_ids(attributes: Mapping[str, Any], numbers: np.ndarray) -> np.ndarray:
    """Return the ids that the user's file had, for the numbers in `id` or `track`."""
    return np.array(attributes["track_names"])[numbers] if "track_names" in attributes else numbers
