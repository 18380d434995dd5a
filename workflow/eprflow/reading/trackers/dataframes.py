"""Reading one DataFrame that pandas has saved in an HDF5 group, with h5py alone.

pandas' own reader unpickles parts of the file, which can run code. Its "fixed" format has an array for each index and
for each block of columns of one type. Its "table" format has one array of records, with a field for each of those.
"""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.tabular import cells
from eprflow.reading.trackers import hdf5
from eprflow.reading.trackers.hdf5 import EXPORT
from eprflow.reading.trackers.literals import literal

FORMATS = ("frame", "frame_table", "series", "series_table")  # in the attribute `pandas_type`

Label = tuple[str, ...]  # a column's name on each level of the header
Reader = Callable[[slice], np.ndarray]  # it gives these rows, on (row, column)


class Block(NamedTuple):
    """Columns that are stored together."""

    labels: list[Label]
    read: Reader | None  # None if the values are pickled


def attribute(node: Any, name: str, default: Any = None) -> Any:
    """Return an attribute as PyTables means it. PyTables takes any bytes that end in a full stop for a pickle."""
    value = node.attrs.get(name, default)
    if not isinstance(value, bytes):
        return value
    if value.endswith(b"."):
        try:
            return literal(bytes(value))
        except ValueError:
            pass
    return hdf5.text(value)


def _decoded(values: np.ndarray, kind: str, blank: Any = None) -> np.ndarray:
    """Return stored values as the type that pandas calls `kind`. The text `blank` stands for a missing value."""
    if values.dtype.kind == "S":
        words = np.char.decode(values, "utf-8", "replace").astype(object)
        if isinstance(blank, str):
            words[words == blank] = None
        return words
    if match := re.match(r"(datetime64|timedelta64)(\[(\w+))?", kind):
        return values.astype(f"{match[1]}[{match[3] or 'ns'}]")
    return values.astype(bool if kind == "bool" else values.dtype.newbyteorder("="), copy=False)


def _looked_up(categories: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return the category of each code. A negative code is a missing value."""
    return pd.api.extensions.take(categories, codes.ravel().astype(int), allow_fill=True).reshape(codes.shape)


class StoredFrame:
    """A DataFrame or a Series in a group. Its index comes first among the columns."""

    def __init__(self, group: Any, file: InputFile) -> None:
        self.group, self.file = group, file
        self.levels: list[Any] = []  # the names of the header's levels
        self.n_rows = 0
        self._index: list[Block] = []
        self._blocks: list[Block] = []
        self._order: list[Label] = []
        self._last_records: tuple[slice, Any] = slice(0), None
        if attribute(group, "pandas_type").endswith("table"):
            self._describe_table()
        else:
            self._describe_fixed()
        # trackpy keeps the frame both as the index and as a column.
        self._index = [level for level in self._index if level.labels[0] not in self._order]
        labels = [label for level in self._index for label in level.labels] + self._order
        self.pickled = [label for block in self._index + self._blocks if not block.read for label in block.labels]
        self.labels = [label for label in labels if label not in self.pickled]

    def blocks(self) -> Iterator[list[np.ndarray]]:
        """Yield the columns that `labels` names, a block of rows at a time."""
        step = cells.rows_in_a_block(len(self.labels))
        for first in range(0, self.n_rows, step):
            rows, columns = slice(first, first + step), dict[Label, list[np.ndarray]]()
            for labels, read in self._index + self._blocks:
                for label, values in zip(labels, read(rows).T, strict=True) if read else ():
                    columns.setdefault(label, []).append(values)
            yield [columns[label].pop(0) for label in self.labels]

    def _label(self, name: Any) -> Label:
        levels = name if isinstance(name, tuple) else (name,)
        if not all(level is None or isinstance(level, str | int | float) for level in levels):
            raise self._pickled_names()
        return tuple("" if level is None else str(level) for level in levels)

    def _pickled_names(self) -> EprflowError:
        return EprflowError(
            f"{self.file.name}: the columns of {self.group.name!r} are named by pickled Python objects, which could"
            f" run code and are never opened. {EXPORT}"
        )

    def _describe_table(self) -> None:
        group = self.group
        records = hdf5.dataset(group, "table", self.file)
        info, self.n_rows = attribute(group, "info", {}), len(records)
        self.levels = info.get(1, {}).get("names", [])
        ((_, names),) = attribute(group, "non_index_axes")
        self._order = [self._label(name) for name in names]
        if attribute(group, "table_type") in ("appendable_frame", "appendable_series"):  # others have it as columns
            read = self._field(records, "index", attribute(records, "index_kind"))
            self._index = [Block([self._label(info.get("index", {}).get("index_name"))], read)]
        for field in attribute(group, "values_cols"):
            labels = [self._label(name) for name in attribute(records, f"{field}_kind")]
            self._blocks.append(Block(labels, self._field(records, field, attribute(records, f"{field}_dtype"))))

    def _field(self, records: Any, field: str, kind: str) -> Reader:
        categories, blank = None, None
        if hdf5.has(self.group, "meta") and hdf5.has(self.group["meta"], field):
            stored = hdf5.dataset(hdf5.member(self.group["meta"][field], "meta"), "table", self.file)
            categories = _decoded(stored["values"], attribute(stored, "values_dtype"))
        elif records.dtype[field].base.kind == "S":
            blank = attribute(records, f"{field}_nan_rep", attribute(self.group, "nan_rep") or "nan")

        def read(rows: slice) -> np.ndarray:
            if self._last_records[0] != rows:  # all fields are read together
                self._last_records = rows, records[rows]
            values = self._last_records[1][field]
            values = values.reshape(len(values), -1)
            return _decoded(values, kind, blank) if categories is None else _looked_up(categories, values)

        return read

    def _describe_fixed(self) -> None:
        group = self.group
        is_series = attribute(group, "pandas_type") == "series"
        self.n_rows, self._index = self._fixed_index("index" if is_series else "axis1")
        if is_series:
            self._order = [self._label(attribute(group, "name") or "values")]
            self._blocks = [Block(self._order, self._array("values")[1])]
            return
        self.levels, self._order = self._fixed_labels("axis0")
        for number in range(attribute(group, "nblocks")):
            labels = self._fixed_labels(f"block{number}_items")[1]
            self._blocks.append(Block(labels, self._array(f"block{number}_values")[1]))

    def _array(self, name: str) -> tuple[int, Reader | None]:
        """Return the length of an array of the fixed format, and its reader."""
        array = hdf5.dataset(self.group, name, self.file)
        if array.dtype.kind == "O":
            return 0, None
        kind = attribute(array, "value_type") or attribute(array, "kind", "")
        if array.id.get_type().get_class() == hdf5.BITFIELD:  # as PyTables stores booleans
            kind = "bool"

        def read(rows: slice) -> np.ndarray:
            values = _decoded(array[rows], kind)
            return values[:, None] if values.ndim == 1 else values

        return 0 if "shape" in array.attrs else len(array), read  # that attribute marks the stand-in for an empty array

    def _fixed_index(self, name: str) -> tuple[int, list[Block]]:
        """Return the length of an index, and a block for each of its levels."""
        group = self.group
        if attribute(group, f"{name}_variety") == "multi":
            numbers = range(attribute(group, f"{name}_nlevels"))
            arrays = [(f"{name}_level{n}", f"{name}_label{n}", f"{name}_level{n}") for n in numbers]
        else:
            is_coded = attribute(hdf5.member(group, name), "kind") == "category"
            arrays = [(name, name, f"{name}_categories" if is_coded else "")]
        length, levels = 0, []
        for named, per_row, categories in arrays:
            length, read = self._array(per_row)
            if categories:
                read_categories = self._array(categories)[1]
                read = _coded(read_categories, read) if read and read_categories else None
            levels.append(Block([self._label(attribute(hdf5.member(group, named), "name"))], read))
        if not length and not all(level.read for level in levels):
            raise EprflowError(
                f"{self.file.name}: an index of {group.name!r} holds pickled Python objects, which could run code and"
                f" are never opened. {EXPORT}"
            )
        return length, levels

    def _fixed_labels(self, name: str) -> tuple[list[str], list[Label]]:
        """Return the names of the levels of an index of columns, and its labels."""
        length, levels = self._fixed_index(name)
        values = [level.read(slice(length))[:, 0] for level in levels if level.read]
        if len(values) < len(levels):
            raise self._pickled_names()
        return [level.labels[0][0] for level in levels], [tuple(map(str, label)) for label in zip(*values, strict=True)]


def _coded(read_categories: Reader, read_codes: Reader) -> Reader:
    categories = functools.cache(lambda: read_categories(slice(None))[:, 0])
    return lambda rows: _looked_up(categories(), read_codes(rows))
