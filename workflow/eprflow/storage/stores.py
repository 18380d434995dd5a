"""Zarr stores that plain xarray opens, and that are never taken for whole unless they are."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from eprflow.errors import EprflowError
from eprflow.storage.atomic import require_readable
from eprflow.storage.workspace import Workspace
from eprflow.version import stamp

CHUNK_BYTES = 2**20


def per_chunk(bytes_each: int, limit: int) -> int:
    """Return how many items of this size make one chunk, at most `limit`."""
    return max(1, min(limit, CHUNK_BYTES // max(bytes_each, 1)))


class StoreWriter:
    """Fills a store piece by piece in a hidden folder, and moves it into place in `finish`."""

    def __init__(self, workspace: Workspace, attributes: Mapping[str, Any]) -> None:
        self.workspace = workspace
        self.group: Any = zarr.open_group(workspace.draft, mode="a", zarr_format=3, use_consolidated=False)
        self.coordinates: list[str] = []
        self.describe(attributes)

    def describe(self, attributes: Mapping[str, Any]) -> None:
        self.attributes = {key: np.asarray(value).tolist() for key, value in attributes.items() if value is not None}

    def array(self, name: str, dims: Sequence[Any], shape: Sequence[int], chunks: Sequence[int], dtype: Any) -> Any:
        """Return the array `name`, which is created unless an interrupted run has left it."""
        if name not in self.group:
            self.group.create_array(
                name,
                shape=tuple(shape),
                chunks=tuple(max(c, 1) for c in chunks),
                dtype=dtype,
                dimension_names=tuple(dims),
                compressors=None,  # noisy floats hardly compress
                fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            )
        # With every chunk on disk, a missing one can only mean damage.
        return self.group[name].with_config({"write_empty_chunks": True})

    def put(self, name: str, dims: Sequence[Any], values: Any, coordinate: bool = False) -> None:
        values = np.asarray(values)
        self.array(name, dims, values.shape, values.shape, values.dtype)[...] = values
        if coordinate and name not in dims:
            self.coordinates.append(name)

    def finish(self) -> None:
        attributes = self.attributes | stamp() | {"complete": True}
        if self.coordinates:
            attributes["coordinates"] = " ".join(self.coordinates)
        self.group.attrs.update(attributes)
        for leftover in self.workspace.draft.rglob("*.partial"):  # Zarr's own temporaries, after a kill
            leftover.unlink()
        with warnings.catch_warnings():
            # Consolidation is not yet in the Zarr 3 specification, but xarray warns on opening without it.
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(self.workspace.draft)
        self.workspace.publish()


def write_store(dataset: xr.Dataset, path: str | Path) -> None:
    """Store a dataset that is already in memory."""
    writer = StoreWriter(Workspace(path), dataset.attrs)
    for name, variable in dataset.variables.items():
        writer.put(str(name), variable.dims, variable.values, coordinate=name in dataset.coords)
    writer.finish()


def open_store(path: str | Path) -> xr.Dataset:
    """Open a store that eprflow wrote, after checking that it is whole and of a known format.

    Plain Zarr would read a missing chunk as fill values, whereas this refuses the store.

    Parameters
    ----------
    path
        A folder such as `results/trap/v0_0.3/fields.zarr`.

    Returns
    -------
    The dataset, whose arrays are read only when they are used. docs/results.md lists their names. They have the units
    of the simulation or of the imported file, and entropy is in units of k_B.
    """
    try:
        group = zarr.open_group(Path(path), mode="r")
    except (OSError, ValueError) as error:
        raise EprflowError(f"{path} is not a readable store: {error}") from error
    require_readable(group.attrs, path)
    if not group.attrs.get("complete"):
        raise EprflowError(f"{path} is incomplete: rerun the stage that writes it")
    for name, array in group.arrays():
        size = math.prod(array.chunks) * array.dtype.itemsize
        chunks = Path(path, name, "c")
        present = sum(p.is_file() and p.stat().st_size == size for p in [chunks, *chunks.rglob("*")])
        if present < array.nchunks:
            raise EprflowError(
                f"{path} is damaged: {array.nchunks - present} of {array.nchunks} chunks of {name!r} are missing or"
                " cut short. Delete the store and rerun the stage that writes it"
            )
    return xr.open_dataset(Path(path), engine="zarr", chunks=None, cache=False)
