"""A group of named arrays, whatever its format, and the CF conventions by which arrays are packed."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.tabular.text import is_called, plain_name

MOST_VARIABLES = 200_000
MOST_LISTED = 24  # variables in a message
DEEPEST = 32  # levels of nested groups
LARGEST_TEXT = 2**12  # bytes
PICKLED = "holds pickled Python objects, which could run code and are never opened"
SECONDS = {"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}
SECONDS |= {"day": 86400.0, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}

Place = tuple[str, ...]  # the names of the groups around a variable, followed by its own name
Index = tuple[int | slice, ...]  # an entry for each of the first axes


def plain_value(value: Any) -> Any:
    """Return an attribute as text, a number or an array. NetCDF stores even a single number as an array."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


@dataclasses.dataclass(eq=False)
class Variable:
    """An array that is read only when it is indexed. Its values come back unpacked, with NaN for missing ones."""

    shape: tuple[int, ...]
    dtype: np.dtype  # as it is stored
    stored: Callable[[Index], Any]  # returns a part as it is stored
    dims: tuple[str, ...] = ()  # the name of each axis, if the file has any
    attributes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    chunks: tuple[int, ...] = ()  # the shape of the pieces that can only be read whole
    place: Place = ("",)  # the group sets this and the name
    name: str = ""

    @classmethod
    def in_memory(cls, values: Any) -> "Variable":
        array = np.asanyarray(values)
        return cls(array.shape, array.dtype, array.__getitem__)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_bytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def is_real(self) -> bool:
        """Whether the values are real numbers. Dates and durations count, as they come back in seconds."""
        return self.dtype.kind in "biufmM"

    @property
    def is_vector(self) -> bool:
        """Whether at most one axis is longer than 1, so that rows and columns count too."""
        return self.ndim > 0 and self.size == max(self.shape)

    @property
    def units(self) -> str:
        """The unit of the values that indexing returns."""
        return "s" if self.dtype.kind in "mM" or self._seconds else self._stated_units

    @property
    def fill_values(self) -> list[float]:
        """The stored values, other than NaN, that stand for a missing one."""
        stated = (np.ravel(self.attributes.get(key, ())) for key in ("_FillValue", "missing_value"))
        return [value for values in stated if values.dtype.kind in "iuf" for value in values if not np.isnan(value)]

    @property
    def _stated_units(self) -> str:
        stated = (self.attributes.get(key) for key in ("units", "unit", "Units", "Unit"))
        return next((text.strip() for text in stated if isinstance(text, str)), "")

    @property
    def _seconds(self) -> float | None:
        """The seconds in one stored unit of dates or durations. Their writer chooses that unit, and not the user."""
        unit, since, _ = self._stated_units.lower().partition(" since ")
        is_duration = str(self.attributes.get("dtype")).startswith("timedelta")
        return SECONDS.get(unit, SECONDS.get(unit.removesuffix("s"))) if since or is_duration else None

    @functools.cached_property
    def _plain_name(self) -> str:
        return plain_name(self.place[-1])

    def is_called(self, pattern: str) -> bool:
        """Return whether the variable's own name, in lower case and without punctuation or unit, matches."""
        return bool(re.fullmatch(pattern, self._plain_name))

    def __getitem__(self, index: Index) -> np.ndarray:
        values = np.asanyarray(self.stored(index))
        if values.dtype.kind == "M":
            values = values - np.asarray(self.stored((0,) * self.ndim))
        if values.dtype.kind == "m":
            return np.asarray(values / np.timedelta64(1, "s"))
        if values.dtype.kind in "SOT":
            return np.array([str(plain_value(cell)) for cell in values.ravel().tolist()]).reshape(values.shape)
        if values.dtype.kind not in "iuf":
            return np.array(values)
        return self._unpacked(values.astype(values.dtype.newbyteorder("=")))

    def _unpacked(self, values: np.ndarray) -> np.ndarray:
        scale, offset = float(self.attributes.get("scale_factor", 1)), float(self.attributes.get("add_offset", 0))
        if scale == 1 and offset == 0 and not self.fill_values and not self._seconds:
            return values
        with np.errstate(all="ignore"):
            fills = np.array(self.fill_values, values.dtype if values.dtype.kind == "f" else None)
            is_missing = np.isin(values, fills)
            if values.dtype.kind == "i" and str(self.attributes.get("_Unsigned")).lower() == "true":
                values = values.astype(f"u{values.dtype.itemsize}")  # NetCDF 3 has no such types
            return np.where(is_missing, np.nan, (values.astype(float) * scale + offset) * (self._seconds or 1))


class Group:
    """The variables of one file by name, with those of nested groups under names such as run/x.

    Whoever reads a variable calls `charge` first, or reads it through `whole`.
    """

    def __init__(self, file: InputFile, kind: str, separator: str = "/") -> None:
        self.file, self.where, self.separator = file, file.name, separator
        self.kind = kind  # the format, as its users call it
        self.variables: dict[str, Variable] = {}
        self.attributes: dict[Place, Any] = {}  # of the file and of its groups
        self.unread: dict[str, str] = {}  # for each variable that is never read, why; the text follows its name
        self.lists: set[Place] = set()  # MATLAB's cell and struct arrays, whose entries are named by their numbers
        self._charged: set[Variable] = set()

    def add(self, place: Place, variable: Variable, is_charged: bool = False) -> None:
        if len(self.variables) >= MOST_VARIABLES:
            raise EprflowError(f"{self.where}: holds over {MOST_VARIABLES:,} arrays. Save the data as one table")
        variable.place, variable.name = place, self.separator.join(place)
        self.variables[variable.name] = variable
        if is_charged:
            self._charged.add(variable)

    def leave_out(self, place: Place, reason: str) -> None:
        self.unread[self.separator.join(place)] = reason

    def add_attributes(self, place: Place, attributes: Mapping[str, Any]) -> None:
        for key, value in attributes.items():
            if isinstance(value, dict):  # Zarr's attributes may be nested
                self.add_attributes((*place, key), value)
            else:
                self.attributes[*place, key] = plain_value(value)

    @property
    def names(self) -> list[str]:
        return list(self.variables)

    @property
    def has_its_own_reader(self) -> bool:
        """Whether the arrays follow the layout of pandas, SLEAP, H5MD or AMBER, and mean nothing without it."""
        is_from_pandas = any(place[-1] == "pandas_type" for place in self.attributes)
        is_from_sleap = {"tracks", "node_names"} <= set(self.variables) or "pred_points" in self.variables
        is_molecular = ("h5md", "version") in self.attributes or "AMBER" in self.text("conventions")
        return is_from_pandas or is_from_sleap or is_molecular

    def header(self, name: str) -> Variable:
        return self.variables[name]

    def charge(self, variables: Iterable[Variable]) -> None:
        """Count what the variables declare against the limit on the data's size, once for each."""
        fresh = set(variables) - self._charged
        self._charged |= fresh
        self.file.allowance.spend(sum(variable.n_bytes for variable in fresh), f"{self.where}: the arrays declare")

    def whole(self, variable: Variable) -> np.ndarray:
        self.charge([variable])
        return variable[()]

    def named(self, name: str) -> Variable | None:
        """Return the variable that a user names. The groups around it may be left out if no other has that name."""
        if variable := self.variables.get(name.removeprefix("/")):
            return variable
        if name.isdecimal():  # the number of a column, and not of a cell
            return None
        ending = tuple(re.split(r"[./]", name.removeprefix("/")))
        matches = [variable for variable in self.variables.values() if variable.place[-len(ending) :] == ending]
        return matches[0] if len(matches) == 1 else None

    def called(self, usual: str, near: Variable | None = None) -> list[Variable]:
        """Return the variables that match any of the patterns in `usual`, which blanks part, the best first.

        With `near`, only those in its group count, and after them those in the groups around that.
        """
        variables = list(self.variables.values())
        if near:
            variables = [other for other in variables if other.place[:-1] == near.place[: len(other.place) - 1]]
            variables = [other for other in variables if len(other.place) <= len(near.place) and other is not near]
            variables.sort(key=lambda other: -len(other.place))
        matches: list[Variable] = []
        for pattern in usual.split():
            alike = [variable for variable in variables if variable.is_called(pattern)]
            matches += [variable for variable in alike if variable.place[-1] == pattern] + alike  # so x precedes X
        return list(dict.fromkeys(matches))

    def stated(self, pattern: str) -> dict[Place, Any]:
        """Return the single values whose names match, from the attributes of groups and arrays and from variables."""
        values = {place: value for place, value in self.attributes.items() if is_called(place[-1], pattern)}
        for variable in self.variables.values():
            values |= {(*variable.place, key): v for key, v in variable.attributes.items() if is_called(key, pattern)}
            if variable.size == 1 and variable.n_bytes <= LARGEST_TEXT and variable.is_called(pattern):
                values[variable.place] = plain_value(self.whole(variable))
        return {place: value for place, value in values.items() if isinstance(value, str | int | float)}

    def text(self, pattern: str) -> str:
        """Return the first text that is stated under a matching name, or an empty text."""
        return next((value for value in self.stated(pattern).values() if isinstance(value, str)), "")


def printable(name: str, length: int = 80) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name[:length])


def describe(group: Group) -> str:
    """Return the variables' names with their shapes, and why any others are never read, for a message."""
    largest = sorted(group.variables.values(), key=lambda variable: -variable.size)[:MOST_LISTED]
    entries = []
    for variable in (variable for variable in group.variables.values() if variable in largest):
        shape = " × ".join(map(str, variable.shape)) or "one value"
        fields = f", with {', '.join(variable.dtype.names)}" if variable.dtype.names else ""
        content = ", complex" if variable.dtype.kind == "c" else ", text" if variable.dtype.kind in "USOT" else ""
        entries.append(f"{printable(variable.name)} ({shape}{content}{printable(fields, 200)})")
    if len(group.variables) > MOST_LISTED:
        entries.append(f"and {len(group.variables) - MOST_LISTED:,} more")
    reasons = [f"{printable(name)} {reason}" for name, reason in group.unread.items()][:3]
    return "; ".join([", ".join(entries) or "no arrays that can be read", *reasons])
