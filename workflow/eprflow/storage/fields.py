"""Reading a store of per-particle fields."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from eprflow.storage.stores import per_chunk

FEW = 5  # particles, up to which each one is shown by itself


def is_series(fields: Any) -> bool:
    """Whether these are the fields of a time series, whose axes are channels."""
    return isinstance(fields, xr.Dataset) and fields.attrs.get("system") == "series"


def is_of_particles(fields: Any) -> bool:
    if not (isinstance(fields, xr.Dataset) and "x" in fields and ("g" in fields or "evidence" in fields.attrs)):
        return False
    return "sample" in fields.dims and fields.sizes.get("axis") == 2 and not is_series(fields)


def is_of_few_beads(fields: xr.Dataset) -> bool:
    """Whether these are the fields of one observed particle, or of a handful."""
    return is_of_particles(fields) and "evidence" in fields.attrs and fields.sizes["particle"] <= FEW


def pieces(fields: xr.Dataset) -> Iterator[xr.Dataset]:
    """The fields in memory, a few samples at a time."""
    numbers = fields.sizes["particle"] * max(fields.sizes.get("axis", 0), 2)
    length = per_chunk(np.float32().itemsize * numbers, fields.sizes["sample"])
    for first in range(0, fields.sizes["sample"], length):
        yield fields.isel(sample=slice(first, first + length)).load()


def by_resolution(fields: xr.Dataset) -> dict[float, xr.Dataset]:
    if "resolution" in fields.dims:
        return {float(level): fields.sel(resolution=level) for level in fields["resolution"].values}
    return {float(fields.attrs.get("resolution", 0.0)): fields}


def scalars(fields: xr.Dataset) -> dict[str, np.ndarray]:
    """Every scalar field, with the sizes of the vector ones."""
    names = [str(name) for name in fields.data_vars]
    values = {name: fields[name].values for name in names if name.startswith(("epr_", "div_"))}
    squares = {name[2:]: (fields[name].values ** 2).sum(-1) for name in names if name.startswith("v_")}
    values |= {f"speed_{block}": np.sqrt(square) for block, square in squares.items()}
    if "g" in squares:
        values["v_g_squared"] = squares["g"]
    if set(squares) == {"x", "g"}:
        values["speed"] = np.sqrt(squares["x"] + squares["g"])
    return values


def species_names(attributes: Mapping[str, Any]) -> list[str]:
    """In the order of the numbers in the coordinate `species`; empty if all particles are of one kind."""
    return [entry["name"] for entry in attributes.get("species", ())]


def species_labels(attributes: Mapping[str, Any]) -> list[str]:
    """As `species_names`, but an imported species goes by its type in the user's file."""
    return [entry.get("type", entry["name"]) for entry in attributes.get("species", ())]


def original_ids(attributes: Mapping[str, Any], numbers: np.ndarray) -> np.ndarray:
    """The ids that the user's file had, for the numbers in `id` or `track`."""
    return np.array(attributes["track_names"])[numbers] if "track_names" in attributes else numbers
