"""The columns in one variable of a container, which may be a vector, a matrix or records, and their names."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from eprflow.reading.groups import Variable
from eprflow.reading.groups.quantities import ANY_X
from eprflow.reading.tabular.text import is_called

IDS = r"(track|particle|trajectory|cell|animal)?ids?|track|particle"  # a pattern for `is_called`

Entry = dict[str, Variable]  # the variables of one track, or of the whole table, by the names of their columns


def is_tabular(variable: Variable) -> bool:
    """Return whether the variable holds records, or is a vector or a matrix of real numbers."""
    has_columns = bool(variable.dtype.names) or (variable.is_real and variable.ndim <= 2)
    return has_columns and variable.size > 1


def fits(variable: Variable, length: int) -> bool:
    is_text = variable.dtype.kind in "USOT" and variable.is_vector
    return length in variable.shape and (is_text or is_tabular(variable))


def columns_in(variable: Variable, length: int, rows: slice = slice(None)) -> list[np.ndarray]:
    """Return these rows of each column in a variable, one of whose axes has the table's length."""
    if variable.size == 1:
        return [np.repeat(variable[()].ravel(), len(range(length)[rows]))]
    along = variable.shape.index(length)
    values = np.moveaxis(variable[(*[slice(None)] * along, rows)], along, 0)
    parts = [Variable.in_memory(values[name])[()] for name in values.dtype.names] if values.dtype.names else [values]
    return [column for part in parts for column in part.reshape(len(part), -1).T]


def _numbered(name: str, width: int) -> list[str]:
    if width == 1:
        return [name]
    if width <= 3 and is_called(name, ANY_X):
        return list("xyz"[:width])
    return [f"{name}_{number}" for number in range(1, width + 1)]


def column_names(name: str, variable: Variable, length: int, is_alone: bool) -> list[str]:
    """Return the names of a variable's columns. Those of a matrix that `is_alone` in the table are empty."""
    width = max(variable.size // length, 1)
    if fields := variable.dtype.names:
        widths = [width * int(np.prod(variable.dtype[field].shape)) for field in fields]
        return [column for field, count in zip(fields, widths, strict=True) for column in _numbered(field, count)]
    for key, value in variable.attributes.items():
        labels = re.split(r"[,;\s]+", value.strip()) if isinstance(value, str) else np.ravel(value)
        if is_called(key, "col(umn)?(s|names|labels)|names|labels|fields|header") and len(labels) == width > 1:
            return Variable.in_memory(labels)[()].astype(str).tolist()
    is_plain_xy = width == 2 and is_called(name, ANY_X)  # a third column may be z, a time or an angle
    return [""] * width if is_alone and width > 1 and not is_plain_xy else _numbered(name, width)


def as_block(columns: Sequence[np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)))
