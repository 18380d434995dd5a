"""HDF5 files, which include NetCDF 4, and NetCDF 3 with its variant CDF-5."""

import contextlib
import mmap
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.groups.variables import DEEPEST, Group, Index, Place, Variable, plain_value

HDF5, USER_BLOCK_BYTES = b"\x89HDF\r\n\x1a\n", 512
NETCDF3, CDF5 = (b"CDF\x01", b"CDF\x02"), b"CDF\x05"
ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
NETCDF_UNWRITTEN = 9.969209968386869e36  # what NetCDF holds in place of floats that were never written
ELSEWHERE = "lies in another file, which is never opened"


def is_hdf5(file: InputFile) -> bool:
    return file.start.startswith(HDF5) or file.start.startswith(HDF5, USER_BLOCK_BYTES)


def is_netcdf3(file: InputFile) -> bool:
    return file.start.startswith((*NETCDF3, CDF5))


@contextlib.contextmanager
def hdf5_root(file: InputFile) -> Iterator[Any]:
    """Open an HDF5 file for as long as `file` is open. Within this context, any fault is put down to damage."""
    import h5py  # slow to import

    try:
        yield file.enter_context(h5py.File(file.seekable, "r", locking=False))
    except EprflowError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise EprflowError(
            f"{file.name}: is not a readable HDF5 file; it may be cut off or damaged, or still be open for writing"
        ) from error


def members(parent: Any, place: Place, group: Group) -> Iterator[tuple[str, Any]]:
    """Yield what an HDF5 group itself holds. A soft link only gives a second name, and may lead out of the file."""
    import h5py

    for name in parent:
        link = parent.get(name, getlink=True)
        if isinstance(link, h5py.HardLink):
            yield str(plain_value(name)), parent[name]
        elif isinstance(link, h5py.ExternalLink):
            group.leave_out((*place, name), ELSEWHERE)


def why_unread(dataset: Any) -> str:
    """Return why a dataset must not or cannot be read, or an empty text."""
    import h5py

    properties = dataset.id.get_create_plist()
    if properties.get_external_count() or properties.get_layout() == h5py.h5d.VIRTUAL:
        return ELSEWHERE
    if not all(h5py.h5z.filter_avail(properties.get_filter(n)[0]) for n in range(properties.get_nfilters())):
        return "is compressed by a plugin of HDF5, so it needs to be saved again with gzip or without compression"
    return ""


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {}
    for key in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # NumPy lacks some of HDF5's types
            attributes[str(plain_value(key))] = plain_value(node.attrs[key])
    return attributes


def _dims(dataset: Any, attributes: dict[str, Any]) -> tuple[str, ...]:
    """Return the names of the axes: their labels, or the names of their scales, which are NetCDF's dimensions."""
    if attributes.get("CLASS") == "DIMENSION_SCALE" and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    if not {"DIMENSION_LABELS", "DIMENSION_LIST"} & set(attributes):
        return ()
    return tuple(axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in dataset.dims)


def _with_netcdf_fill(attributes: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    return {"_FillValue": NETCDF_UNWRITTEN} | attributes if dtype.kind == "f" else attributes


def _add_dataset(group: Group, place: Place, dataset: Any) -> None:
    import h5py

    attributes = _attributes(dataset)
    if dataset.shape is None or str(attributes.get("NAME")).startswith(ONLY_A_DIMENSION):
        return
    if reason := why_unread(dataset):
        group.leave_out(place, reason)
    elif dataset.dtype.kind == "O" and not h5py.check_string_dtype(dataset.dtype):
        group.leave_out(place, "holds references or rows of unequal length, which are not read")
    else:
        dims, chunks = _dims(dataset, attributes), dataset.chunks or ()
        attributes = _with_netcdf_fill(attributes, dataset.dtype) if group.kind == "NetCDF" else attributes
        group.add(place, Variable(dataset.shape, dataset.dtype, dataset.__getitem__, dims, attributes, chunks))


def open_hdf5(file: InputFile) -> Group:
    import h5py

    def add(parent: Any, place: Place) -> None:
        seen.add(parent.id)
        group.add_attributes(place, _attributes(parent))
        for name, node in members(parent, place, group):
            if isinstance(node, h5py.Dataset):
                _add_dataset(group, (*place, name), node)
            elif isinstance(node, h5py.Group) and node.id not in seen and len(place) < DEEPEST:
                add(node, (*place, name))

    seen: set[Any] = set()  # a group may hold itself
    with hdf5_root(file) as root:
        group = Group(file, "NetCDF" if "_NCProperties" in root.attrs else "HDF5")
        add(root, ())
    return group


def _cdf5_store(file: InputFile) -> xr.backends.NetCDF4DataStore:
    """Open a file in the format CDF-5, which SciPy does not read.

    The library gets the content, and not the name. It would take some names for addresses on the web, and it would
    read zeros beyond the end of a file that is cut off.
    """
    try:
        import netCDF4
    except ImportError:
        raise EprflowError(
            f"{file.name}: is in NetCDF's format CDF-5, which eprflow reads through netCDF4 (its extra `molecular`)."
            " Install that with: pip install netcdf4"
        ) from None
    with file.seekable.open("rb") as stream:
        content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    return xr.backends.NetCDF4DataStore(netCDF4.Dataset("content", memory=content))


def _netcdf3_variable(array: xr.Variable) -> Variable:
    def part(index: Index) -> np.ndarray:
        return np.array(array[index].values)

    def labels(index: Index) -> np.ndarray:
        """Join the letters along the last axis, as NetCDF 3 has no type for text."""
        return part(()).view(f"S{array.shape[-1]}")[..., 0][index]

    if array.size:
        part((-1,) * array.ndim)  # this fails if the file is cut off
    dims = tuple(map(str, array.dims))
    if array.dtype.kind == "S" and dims:
        return Variable(array.shape[:-1], np.dtype(f"S{array.shape[-1]}"), labels, dims[:-1])
    attributes = {key: plain_value(value) for key, value in array.attrs.items()}
    return Variable(array.shape, array.dtype, part, dims, _with_netcdf_fill(attributes, array.dtype))


def open_netcdf3(file: InputFile) -> Group:
    def close() -> None:
        with warnings.catch_warnings(action="ignore"):  # of arrays that the traceback of an error still holds
            store.close()

    group, store = Group(file, "NetCDF"), xr.backends.AbstractDataStore()
    file.callback(close)
    try:
        with warnings.catch_warnings(action="ignore"):
            if file.start.startswith(CDF5):
                store = _cdf5_store(file)
            else:
                store = xr.backends.ScipyDataStore(str(file.seekable), mmap=True)
            group.add_attributes((), store.get_attrs())
            for name, array in store.get_variables().items():
                group.add((name,), _netcdf3_variable(array))
    except EprflowError:
        raise
    except Exception as error:  # a damaged file raises many kinds
        raise EprflowError(f"{file.name}: is not a readable NetCDF file; it may be cut off or damaged") from error
    return group
