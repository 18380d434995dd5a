"""Opening the HDF5 files of trackers, so that they lead to no other file and fail only with a message."""

import contextlib
from collections.abc import Iterator
from typing import Any

from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.groups.hdf5 import ELSEWHERE, hdf5_root, why_unread

EXPORT = "If you trust the file, export it with pandas.read_hdf(path, key).to_csv('tracks.csv')"
BITFIELD = 4  # among the classes of types


@contextlib.contextmanager
def opened(file: InputFile, program: str) -> Iterator[Any]:
    """Open the root group. An error from a missing or misshapen member becomes a message about the program's layout."""
    with hdf5_root(file) as root:
        try:
            yield root
        except (LookupError, TypeError, AttributeError) as error:
            raise EprflowError(
                f"{file.name}: looks like a file from {program}, but a part of it is missing or has another layout."
                " Save it again, or export the tracks as CSV"
            ) from error


def has(group: Any, *names: str) -> bool:
    """Return whether the group itself holds all these members. A link may lead to another file, and does not count."""
    import h5py  # slow to import

    return all(isinstance(group.get(name, getlink=True), h5py.HardLink) for name in names)


def member(group: Any, name: str) -> Any:
    if "/" in name or not has(group, name):
        raise KeyError(name)
    return group[name]


def dataset(group: Any, name: str, file: InputFile) -> Any:
    """Return a dataset that can be read from this file alone, and charge its size to the allowance."""
    import h5py

    values = member(group, name)
    if why_unread(values) == ELSEWHERE:
        raise EprflowError(f"{file.name}: {values.name!r} {ELSEWHERE}")
    properties = values.id.get_create_plist()
    for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise EprflowError(
                f"{file.name}: is compressed with {text(label) or f'the filter {code}'}, which h5py cannot unpack."
                f" {EXPORT}, or save it again with complib='zlib'"
            )
    file.allowance.spend(values.nbytes, f"{file.name}: the arrays declare")
    return values


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
