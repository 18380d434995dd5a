"""Containers that hold the columns of a table, as vectors, records or a matrix."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.groups import Group, Variable, open_group, quantities, times
from eprflow.reading.groups.quantities import ANY_X
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular import cells, entries, matrices
from eprflow.reading.tabular.cells import Table
from eprflow.reading.tabular.text import CLOCK, TIME, is_called
from eprflow.reading.tabular.variable_columns import IDS, Entry, as_block, column_names, columns_in, fits, is_tabular
from eprflow.reading.tracks.columns import IDS as ID_COLUMNS
from eprflow.reading.tracks.columns import Columns

# A single number of such a name dates a frame. The names must match exactly, as T may be a temperature.
TIMES, COUNTERS = ("t", "time"), ("frame", "step")


def recognises(file: InputFile, settings: Data) -> bool:
    """Return whether the file holds columns in arrays, and no array of frames."""
    if (group := open_group(file)) is None:
        return matrices.recognises(file, settings)
    if group.has_its_own_reader or quantities.has_frames(group, settings):
        return False
    return any(map(is_tabular, group.variables.values()))


def table(file: InputFile, settings: Data) -> Table:
    """Return the table in a file that `recognises` accepts."""
    if (group := open_group(file)) is None:
        return matrices.table(file, settings)
    for name, reason in group.unread.items():
        note(f"{group.where}: {name} {reason}")
    names_a_vector = any(group.named(name) for name in settings.positions)
    return (None if names_a_vector else entries.table(group, settings)) or _from_columns(group, settings)


def holds_tracks(group: Group, settings: Data) -> bool:
    """Return whether a container holds particles, and not the channels of a time series."""
    if group.has_its_own_reader:
        return True
    if quantities.has_frames(group, settings):
        return not quantities.may_be_trials(group, settings)
    names = [name for variable in group.variables.values() for name in variable.dtype.names or variable.place[-1:]]
    columns = Columns(names)
    if _is_from_trex(names) or (columns.positions and columns.one(ID_COLUMNS)):
        return True
    has_matrix = any(x.ndim == 2 and not x.is_vector for x in group.called(ANY_X))
    if (columns.positions or has_matrix) and _moment(group, settings):
        return True
    with contextlib.suppress(EprflowError):
        return entries.hold_tracks(group, settings)
    return False


def _is_from_trex(names: Sequence[str]) -> bool:
    return any("#" in name for name in names)  # as in X#wcentroid


def _moment(group: Group, settings: Data) -> dict[str, float]:
    """Return the time or the number of the frame, if the file is one of several and holds just that frame."""
    may_be_joined = Path(settings.path) != group.file.path and settings.join in ("auto", "frames")
    if not may_be_joined or any(clock.size > 1 for clock in group.called(CLOCK)):
        return {}
    numbers = {place[-1]: value for place, value in group.stated(CLOCK).items() if not isinstance(value, str)}
    return {name: value for name, value in numbers.items() if name in TIMES or (name in COUNTERS and value % 1 == 0)}


def short_names(variables: Sequence[Variable]) -> Entry:
    """Return the variables by name. The names of their groups are left out, unless two would then be the same."""
    short = {variable.place[-1]: variable for variable in variables}
    return short if len(short) == len(variables) else {variable.name: variable for variable in variables}


def _leading(variables: Sequence[Variable], settings: Data) -> Variable:
    """Return the variable that says how long the table is: the positions, or else the largest."""

    def rank(variable: Variable) -> tuple[bool, bool, int]:
        fields = variable.dtype.names or variable.place[-1:]
        is_named = bool({variable.name, *fields} & set(settings.positions))
        has_positions = any(is_called(field.partition("#")[0], ANY_X) for field in fields)
        return is_named, has_positions, variable.size * len(fields)

    return max(variables, key=rank)


def _from_columns(group: Group, settings: Data) -> Table:
    """Return the table of the variables that are as long as the positions."""
    leading = _leading([variable for variable in group.variables.values() if is_tabular(variable)], settings)
    if not settings.positions and not leading.is_called(ANY_X):
        quantities.refuse_unnamed_components(group, leading)
    timed = [clock.size for clock in group.called(CLOCK) if clock.is_vector and clock.size in leading.shape]
    length = timed[0] if timed and timed[0] > 1 else max(leading.shape)
    fitting = [leading] if leading.dtype.names else [v for v in group.variables.values() if fits(v, length)]
    group.charge(fitting)
    moment, entry = _moment(group, settings), Entry()
    for name, variable in short_names(fitting).items():
        if variable.name in settings.positions:
            name = variable.name
        elif variable.is_called(TIME) and not variable.units and not settings.time:
            name = times.clock_name(group, leading, name, [variable[()].ravel()])
        entry[name] = variable
    is_alone = len(entry) == 1 and not (moment and leading.is_called(ANY_X))
    names = [column for name, variable in entry.items() for column in column_names(name, variable, length, is_alone)]
    moment = {} if any(is_called(name, CLOCK) for name in names) else moment
    metadata = _metadata(group, leading, entry, [*names, *moment], settings)

    # The rows of one frame are its particles. With a stated interval, those of one particle are its frames.
    counted = []
    if all(names) and not any(is_called(name, f"{CLOCK}|{IDS}") for name in names):
        counted = ["track"] if moment else ["frame"] if metadata.frame_interval else []

    def blocks() -> Iterator[pd.DataFrame]:
        step = cells.rows_in_a_block(len(names))
        for rows in (slice(first, min(first + step, length)) for first in range(0, length, step)):
            columns = [column for variable in entry.values() for column in columns_in(variable, length, rows)]
            columns += [np.full(rows.stop - rows.start, value) for value in moment.values()]
            yield as_block([*columns, np.arange(rows.start, rows.stop)] if counted else columns)

    result = cells.from_blocks([*names, *moment, *counted], blocks(), group.where, group.file.scratch)
    result.metadata = metadata
    return result


def _metadata(group: Group, leading: Variable, entry: Entry, names: Sequence[str], settings: Data) -> Metadata:
    metadata = times.metadata(group, leading, any(is_called(name, TIME) for name in names), settings)
    if _is_from_trex(names) and "frame" in names:
        is_calibrated = any(scale != 1 for scale in group.stated("cmper(pixel)?").values())
        return metadata._replace(program="TRex", time_unit="s", length_unit="cm" if is_calibrated else "")
    units = [variable.units for name, variable in entry.items() if is_called(name, TIME) and variable.units]
    return metadata._replace(time_unit=units[0]) if units else metadata
