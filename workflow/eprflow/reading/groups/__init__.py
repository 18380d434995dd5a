"""Containers of named arrays behind one interface: NPZ, Zarr, HDF5, NetCDF and MATLAB files.

`variables` defines the `Group`, and `numpy_files`, `hdf5` and `matlab` each open one family of formats. `quantities`
finds the arrays of the particles, `axes` the order of their axes, and `times` what a group says about time.
"""

from eprflow.reading.files import InputFile
from eprflow.reading.groups import hdf5, matlab, numpy_files
from eprflow.reading.groups.variables import Group, Variable, describe

__all__ = ["Group", "Variable", "describe", "is_container", "open_group"]

FORMATS = (
    (numpy_files.is_zarr, numpy_files.open_zarr),
    (numpy_files.is_npz, numpy_files.open_npz),
    (matlab.is_matlab, matlab.open_matlab),  # before HDF5, in which MATLAB's format 7.3 is stored
    (hdf5.is_hdf5, hdf5.open_hdf5),
    (hdf5.is_netcdf3, hdf5.open_netcdf3),
)

_open_groups: dict[InputFile, Group] = {}  # several readers look into one file, which is opened only once


def is_container(file: InputFile) -> bool:
    """Return whether the file has one of these formats, without opening its arrays."""
    return any(has_format(file) for has_format, _ in FORMATS)


def open_group(file: InputFile) -> Group | None:
    """Return the arrays of a container, or None for any other file. The group lasts as long as the file is open."""
    if file not in _open_groups:
        opener = next((opener for has_format, opener in FORMATS if has_format(file)), None)
        if opener is None:
            return None
        _open_groups[file] = opener(file)
        file.callback(_open_groups.pop, file)
    return _open_groups[file]
