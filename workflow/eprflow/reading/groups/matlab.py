"""MATLAB's files: format 5, which `save -v6` and `-v7` write, and format 7.3, which is stored as HDF5.

A struct's fields get names such as data.x, and the entries of a cell or struct array names such as tracks.1.x. Axes of
length 1 are dropped, since MATLAB has neither vectors nor single numbers.
"""

import struct
import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.groups import hdf5
from eprflow.reading.groups.variables import DEEPEST, MOST_VARIABLES, Group, Index, Place, Variable, plain_value

MATLAB, MATLAB_HDF5 = b"MATLAB ", b"MATLAB 7.3"
HEADER_BYTES, COMPRESSED = 128, 15
PACKED_BYTES = 2**14  # that are unpacked at once; they can grow a thousandfold


class Unread(NamedTuple):
    reason: str


def _object(class_name: str) -> Unread:
    if class_name in ("table", "timetable"):
        return Unread(
            f"is a MATLAB {class_name}, which only MATLAB can read. Export it with write{class_name}(T, 'data.csv')"
        )
    return Unread("is a MATLAB object or a sparse matrix, which is not read. Save its numbers as plain arrays")


def is_matlab(file: InputFile) -> bool:
    return file.start.startswith(MATLAB) and b"\0" in file.start  # a text may start with that word too


def open_matlab(file: InputFile) -> Group:
    group = Group(file, "MATLAB", separator=".")
    is_hdf5 = hdf5.is_hdf5(file)
    if file.start.startswith(MATLAB_HDF5) and not is_hdf5:
        raise EprflowError(f"{file.name}: is not a readable MATLAB file; it is damaged. Save it with -v7 or -v7.3")
    _add(group, (), _Format73(group).contents() if is_hdf5 else _format_5(file), is_charged=not is_hdf5)
    return group


def _add(group: Group, place: Place, value: Any, is_charged: bool) -> None:
    """Add a variable, a struct as a dict, or a cell or struct array as a list."""
    if isinstance(value, list):
        value = _as_vectors(value)
    if isinstance(value, list):
        group.lists.add(place)
        value = {str(number): entry for number, entry in enumerate(value, 1)}
    if isinstance(value, dict):
        for name, entry in value.items():
            _add(group, (*place, name), entry, is_charged)
    elif isinstance(value, Unread):
        group.leave_out(place, value.reason)
    else:
        group.add(place, value, is_charged)


def _as_vectors(entries: list[Any]) -> Any:
    """Turn a list of single values into a vector, and a list of structs of single values into a struct of vectors."""

    def are_single(values: Any) -> bool:
        return all(isinstance(value, Variable) and value.size == 1 for value in values)

    if entries and are_single(entries) and len({entry.is_real for entry in entries}) == 1:
        return Variable.in_memory([entry[()].item() for entry in entries])
    are_structs = all(isinstance(entry, dict) and entry.keys() == entries[0].keys() for entry in entries)
    if entries and are_structs and all(are_single(entry.values()) for entry in entries):
        return {name: [entry[name] for entry in entries] for name in entries[0]}
    return entries


def _spend_on_format_5(file: InputFile) -> None:
    """Count what the file unpacks to, since SciPy sets no limit and a struct does not declare its size."""
    what = f"{file.name}: the variables unpack to at least"
    with file.seekable.open("rb") as stream:
        byte_order = "<" if stream.read(HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := stream.read(8)) == 8:
            kind, size = struct.unpack(f"{byte_order}II", tag)
            if kind != COMPRESSED:
                file.allowance.spend(size, what)
                stream.seek(size, 1)
                continue
            unpacker, packed = zlib.decompressobj(), stream.read(size)
            for start in range(0, len(packed), PACKED_BYTES):
                file.allowance.spend(len(unpacker.decompress(packed[start : start + PACKED_BYTES])), what)


def _format_5(file: InputFile) -> dict[str, Any]:
    """Load the whole file, as SciPy reads no part of a variable."""
    from scipy.io import matlab  # slow to import

    def converted(value: Any) -> Any:
        if isinstance(value, matlab.mat_struct):
            return {name: converted(getattr(value, name)) for name in value._fieldnames}
        if isinstance(value, matlab.MatlabOpaque):
            texts = [plain_value(field) for field in np.ravel(value)[0].tolist() if isinstance(field, bytes | str)]
            return _object(texts[-1] if texts else "")
        if isinstance(value, matlab.MatlabObject | matlab.MatlabFunction) or hasattr(value, "nnz"):
            return _object("")
        array = np.asarray(value)
        if array.dtype.hasobject:
            return [] if value is None else [converted(entry) for entry in array.ravel(order="F")]
        return Variable.in_memory(array)

    _spend_on_format_5(file)
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = matlab.loadmat(str(file.seekable), appendmat=False, squeeze_me=True, struct_as_record=False)
        # SciPy may give an object the name None.
        names = {name: "a variable" if name == "None" else name for name in loaded if not name.startswith("__")}
        return {shown: converted(loaded[name]) for name, shown in names.items()}
    except Exception as error:  # a damaged file raises many kinds
        raise EprflowError(f"{file.name}: is not a readable MATLAB file; it may be cut off or damaged") from error


class _Format73:
    """Format 7.3 stores the axes in reverse order, and the entries of cell and struct arrays as references."""

    def __init__(self, group: Group) -> None:
        self.group, self.n_entries = group, 0

    def contents(self) -> dict[str, Any]:
        with hdf5.hdf5_root(self.group.file) as root:
            members = hdf5.members(root, (), self.group)
            return {name: self._converted(node, (name,)) for name, node in members if not name.startswith("#")}

    def _converted(self, node: Any, place: Place) -> Any:
        import h5py  # slow to import

        self.n_entries += 1
        if len(place) > DEEPEST or self.n_entries > MOST_VARIABLES:
            raise EprflowError(f"{self.group.where}: holds too many cells or structs. Save the data as one matrix")
        class_name = plain_value(node.attrs.get("MATLAB_class", ""))
        if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            return _object(class_name)
        if isinstance(node, h5py.Group):
            return self._struct(node, place)
        if not isinstance(node, h5py.Dataset):
            return []
        if reason := hdf5.why_unread(node):
            return Unread(reason)
        if node.attrs.get("MATLAB_empty"):  # the dataset then holds the shape
            return Variable.in_memory(np.empty(0))
        if h5py.check_ref_dtype(node.dtype):
            return [self._converted(node.file[entry], (*place, "")) for entry in self._whole(node).ravel() if entry]
        if class_name == "char":
            rows = ["".join(map(chr, row)) for row in np.atleast_2d(self._whole(node).T).tolist()]
            return Variable.in_memory(np.squeeze(rows))
        if node.dtype.names:
            return Unread("is complex, so it needs to be split into its real and imaginary parts")
        return _transposed(node)

    def _whole(self, dataset: Any) -> np.ndarray:
        self.group.file.allowance.spend(dataset.nbytes, f"{self.group.where}: the arrays declare")
        return np.asarray(dataset[()])

    def _struct(self, node: Any, place: Place) -> dict[str, Any] | list[dict[str, Any]]:
        """Return a struct, or a struct array. Each field of the latter is a list of references without a class."""
        members = dict(hdf5.members(node, place, self.group))
        fields = {name: self._converted(member, (*place, name)) for name, member in members.items()}
        are_lists = all(isinstance(field, list) for field in fields.values())
        if not fields or not are_lists or any("MATLAB_class" in member.attrs for member in members.values()):
            return fields
        return [dict(zip(fields, entry, strict=True)) for entry in zip(*fields.values(), strict=True)]


def _transposed(dataset: Any) -> Variable:
    """Return a dataset with its axes in MATLAB's order, and without those of length 1."""
    kept = [axis for axis in reversed(range(dataset.ndim)) if dataset.shape[axis] != 1]

    def part(index: Index) -> np.ndarray:
        along = dict(zip(kept, (*index, *[slice(None)] * len(kept)), strict=False))
        return np.asarray(dataset[tuple(along.get(axis, 0) for axis in range(dataset.ndim))]).T

    chunks = tuple(dataset.chunks[axis] for axis in kept) if dataset.chunks else ()
    return Variable(tuple(dataset.shape[axis] for axis in kept), dataset.dtype, part, chunks=chunks)
