"""Containers that hold the columns of a table: vectors, records or a matrix, perhaps in an entry for each track."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.groups import Group, Variable, describe, open_group, quantities, times
from eprflow.reading.groups.axes import SHORTER
from eprflow.reading.groups.quantities import ANY_X
from eprflow.reading.stacks import note
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table
from eprflow.reading.tabular.text import CLOCK, FRAME, TIME, is_called

# These patterns are for `is_called`.
IDS = r"(track|particle|trajectory|cell|animal)?ids?|track|particle"
ENTRY_IS_A_FRAME, ENTRY_IS_A_MOVIE = r"(frame|step|snapshot|timestep)s?", r"(trial|run|replica|movie|video)s?"
FIRST_FRAME = r"(first|start)frame"
NUMBERED = re.compile(r"^(.*?)[\W_]*(\d{1,15})$")
EVEN = 0.02  # the relative difference up to which two steps of a column of times count as equal
SCATTERED = 0.75  # rows are no track if they lie this far apart, relative to the rows of different entries

Entry = dict[str, Variable]  # the variables of one track, or of the whole table, by the names of their columns


def _is_tabular(variable: Variable) -> bool:
    """Return whether the variable holds records, or is a vector or a matrix of real numbers."""
    has_columns = bool(variable.dtype.names) or (variable.is_real and variable.ndim <= 2)
    return has_columns and variable.size > 1


def recognises(file: InputFile, settings: Data) -> bool:
    """Return whether the file is a container of columns, and not one of frames."""
    group = open_group(file)
    if group is None or group.has_its_own_reader or quantities.has_frames(group, settings):
        return False
    return any(map(_is_tabular, group.variables.values()))


def table(file: InputFile, settings: Data) -> Table:
    """Return the table in a file that `recognises` accepts."""
    group = open_group(file)
    assert group is not None
    for name, reason in group.unread.items():
        note(f"{group.where}: {name} {reason}")
    names_a_vector = any(group.named(name) for name in settings.positions)
    return (None if names_a_vector else from_entries(group, settings)) or _from_columns(group, settings)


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


def _fits(variable: Variable, length: int) -> bool:
    is_text = variable.dtype.kind in "USOT" and variable.is_vector
    return length in variable.shape and (is_text or _is_tabular(variable))


def _columns(variable: Variable, length: int, rows: slice = slice(None)) -> list[np.ndarray]:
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


def _names(name: str, variable: Variable, length: int, is_alone: bool) -> list[str]:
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


def _from_columns(group: Group, settings: Data) -> Table:
    """Return the table of the variables that are as long as the positions."""
    tabular = [variable for variable in group.variables.values() if _is_tabular(variable)]
    leading = _leading(tabular, settings)
    if not settings.positions and not leading.is_called(ANY_X):
        quantities.refuse_unnamed_components(group, leading)
    timed = [clock.size for clock in group.called(CLOCK) if clock.is_vector and clock.size in leading.shape]
    length = timed[0] if timed and timed[0] > 1 else max(leading.shape)
    fitting = [leading] if leading.dtype.names else [v for v in group.variables.values() if _fits(v, length)]
    entry = short_names(fitting)
    entry = {
        variable.name if variable.name in settings.positions else name: variable for name, variable in entry.items()
    }
    group.charge(fitting)
    names = [column for name, v in entry.items() for column in _names(name, v, length, is_alone=len(entry) == 1)]

    has_times = any(is_called(name, TIME) for name in names)
    metadata = times.metadata(group, leading, has_times, settings)
    clock_units = [variable.units for name, variable in entry.items() if is_called(name, TIME) and variable.units]
    metadata = metadata._replace(time_unit=clock_units[0]) if clock_units else metadata
    if any("#" in name for name in names) and "frame" in names:
        is_calibrated = any(scale != 1 for scale in group.stated("cmper(pixel)?").values())
        metadata = metadata._replace(program="TRex", time_unit="s", length_unit="cm" if is_calibrated else "")
    # With a stated interval, the rows of a single particle are its frames.
    counts_rows = metadata.frame_interval and all(names) and not any(is_called(n, f"{CLOCK}|{IDS}") for n in names)

    def blocks() -> Iterator[pd.DataFrame]:
        step = cells.rows_in_a_block(len(names))
        for rows in (slice(first, min(first + step, length)) for first in range(0, length, step)):
            columns = [column for variable in fitting for column in _columns(variable, length, rows)]
            yield _block([*columns, np.arange(rows.start, rows.stop)] if counts_rows else columns)

    result = cells.from_blocks([*names, "frame"] if counts_rows else names, blocks(), group.where, group.file.scratch)
    result.metadata = metadata
    return result


def _block(columns: Sequence[np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)))


def _entries(group: Group) -> tuple[dict[tuple[int, ...], Entry], str]:
    """Return the entries of cell arrays, struct arrays or numbered groups by their numbers, and what they are called.

    So tracks.2.x, x.2 and track_2/x are all the column x of the entry 2. Vectors such as x2 are plain columns.
    """
    families: dict[tuple[str, ...], dict[tuple[int, ...], Variable]] = defaultdict(dict)
    for variable in group.variables.values():
        matches = [NUMBERED.fullmatch(part) for part in variable.place]
        if variable.is_vector and not variable.dtype.names and variable.place[:-1] not in group.lists:
            matches[-1] = None
        parts = (match[1] if match else part for match, part in zip(matches, variable.place, strict=True))
        families[tuple(filter(None, parts))][tuple(int(match[2]) for match in matches if match)] = variable

    def rank(stems: tuple[str, ...]) -> tuple[bool, int]:
        members = [variable for variable in families[stems].values() if _is_tabular(variable)]
        return bool(members and stems and is_called(stems[-1], ANY_X)), sum(variable.size for variable in members)

    best = max(families, key=rank, default=())
    if len(families[best]) < 2 or not rank(best)[1]:
        return {}, ""
    entries: dict[tuple[int, ...], Entry] = {numbers: {} for numbers in sorted(families[best])}
    for stems in sorted(families, key=lambda stems: stems != best):
        if families[stems].keys() == entries.keys() and stems[:-1] == best[:-1]:
            for numbers, variable in families[stems].items():
                entries[numbers][stems[-1] if stems else ""] = variable
    place = next(iter(families[best].values())).place
    last = max(depth for depth, part in enumerate(place) if NUMBERED.fullmatch(part))
    return entries, NUMBERED.sub(r"\1", place[last]) or (place[last - 1] if last else "the file")


def _lengths(leading: Sequence[Variable]) -> list[int]:
    """Return the number of rows in each entry. Matrices may lie either way, and all have the same number of columns."""
    matrices = [variable.shape for variable in leading if variable.ndim == 2 and not variable.dtype.names]
    if not matrices:
        return [variable.size for variable in leading]
    counts = Counter(length for shape in matrices for length in set(shape))
    width = max(counts, key=lambda length: (counts[length], -length))
    return [variable.size // width if width in variable.shape and width else 0 for variable in leading]


def _rises_evenly(parts: Sequence[np.ndarray]) -> bool:
    steps = np.concatenate([np.diff(part.astype(float)) for part in parts])
    return bool((steps > 0).all() and np.isclose(steps, np.median(steps), rtol=EVEN, atol=0).mean() > 0.5)


def _guessed_names(columns: Sequence[Sequence[np.ndarray]]) -> tuple[list[str], bool]:
    """Name the columns of a matrix for each entry, if its width leaves no doubt. Also tell whether one is a clock."""
    clock = next((number for number, parts in enumerate(columns) if _rises_evenly(parts)), None)
    if clock is None:
        return list("xyz"[: len(columns)]) if len(columns) <= 3 else [""] * len(columns), False
    names = ["x", "y"] if len(columns) == 3 else [""] * (len(columns) - 1)
    are_whole = all((part == np.round(part)).all() for part in columns[clock])
    if are_whole and len(columns) > 1:  # they may count the particles within a frame
        between_rows, between_entries = _distances(columns[0 if clock else 1])
        if between_entries < SHORTER * between_rows:
            return [*names[:clock], "id", *names[clock:]], False
    return [*names[:clock], "frame" if are_whole else "time", *names[clock:]], True


def _distances(parts: Sequence[np.ndarray]) -> list[float]:
    """Return the median change of a coordinate from row to row, and from entry to entry in the same row."""
    with np.errstate(invalid="ignore"):
        along = [np.diff(part.astype(float)) for part in parts]
        across = [a[: len(b)].astype(float) - b[: len(a)] for a, b in itertools.pairwise(parts)]
    return [pd.Series(np.concatenate([[], *steps])).abs().median() for steps in (along, across)]


def _entries_are_frames(parts: Sequence[np.ndarray], where: str) -> bool:
    """Judge by one coordinate whether the particles move from entry to entry, or from row to row."""
    between_rows, between_entries = _distances(parts)
    if len(set(map(len, parts))) == 1:
        return bool(between_entries < SHORTER * between_rows)
    if between_rows > SCATTERED * between_entries:
        raise EprflowError(
            f"{where}: the rows of its {len(parts):,} entries jump about, as if each entry held the detections of one"
            " frame. Link the detections, and save a table with the columns frame, track, x and y"
        )
    return False


def _read_entries(
    group: Group, entries: Mapping[tuple[int, ...], Entry]
) -> tuple[list[str], list[list[np.ndarray]], dict[tuple[int, ...], int]]:
    """Return the columns' names, each column's part in each entry, and the lengths of the entries that have rows."""
    lengths = _lengths([next(iter(entry.values())) for entry in entries.values()])
    kept = {numbers: length for numbers, length in zip(entries, lengths, strict=True) if length > 1}
    if not kept:
        raise EprflowError(f"{group.where}: no entry has two rows of numbers; the file holds {describe(group)}")
    if len(kept) < len(entries):
        note(f"{group.where}: {len(entries) - len(kept):,} of {len(entries):,} entries lack two rows, and were dropped")
    first, names, columns = next(iter(kept)), list[str](), list[list[np.ndarray]]()
    for name, example in entries[first].items():
        variables = [(entries[numbers][name], length) for numbers, length in kept.items()]
        widths = {max(variable.size // length, 1) for variable, length in variables}
        if len(widths) == 1 and all(variable.size == 1 or _fits(variable, length) for variable, length in variables):
            group.charge(variable for variable, _ in variables)
            names += _names(name, example, kept[first], is_alone=len(entries[first]) == 1)
            columns += map(list, zip(*(_columns(variable, length) for variable, length in variables), strict=True))
    if not names:
        raise EprflowError(f"{group.where}: its entries differ in their columns; the file holds {describe(group)}")
    return names, columns, kept


def _shared_clock(group: Group, lengths: Sequence[int]) -> dict[str, list[np.ndarray]]:
    """Return the column from a vector of times beside the entries. It has a value for each row, or for each entry."""
    for clock in group.called(f"{TIME} {FRAME}"):
        if not (clock.is_vector and clock.is_real) or any(map(NUMBERED.fullmatch, clock.place)):
            continue
        values = group.whole(clock).ravel()
        if set(lengths) == {clock.size} and clock.size != len(lengths):
            return {clock.place[-1]: [values] * len(lengths)}
        if clock.size == len(lengths) and set(lengths) != {clock.size}:
            return {clock.place[-1]: [np.full(length, value) for length, value in zip(lengths, values, strict=True)]}
        note(f"{group.where}: {clock.name} was left out, as it is not clear which rows its times belong to")
    return {}


def from_entries(group: Group, settings: Data, are_trials: bool = False) -> Table | None:
    """Return the table of a group that has an entry for each track, frame or trial, or None for any other group."""
    entries, stem = _entries(group)
    if not entries:
        return None
    where, (names, columns, lengths) = group.where, _read_entries(group, entries)
    has_clock = False
    if are_trials:
        added = {"trial": [np.full(length, number) for number, length in enumerate(lengths.values(), 1)]}
    else:
        if is_unnamed := not any(names):
            names, has_clock = _guessed_names(columns)
        guessed = ", ".join(names) if is_unnamed and all(names) and not settings.positions else ""
        if not has_clock and not any(is_called(name, CLOCK) for name in names):
            shared = _shared_clock(group, list(lengths.values()))
            names, columns = [*names, *shared], [*columns, *shared.values()]
        added = _frames_and_tracks(dict(zip(names, columns, strict=True)), lengths, stem, has_clock, where)
        if guessed:
            note(f"{where}: the columns in each entry of {stem} were taken for {guessed}")
    names = [f"{name} in the file" if name in added else name for name in names]
    whole = _block([np.concatenate(parts) for parts in (*columns, *added.values())])
    step = cells.rows_in_a_block(whole.shape[1])
    blocks = (whole.iloc[first : first + step] for first in range(0, len(whole), step))
    result = cells.from_blocks([*names, *added], blocks, where, group.file.scratch)
    leading = next(iter(entries[next(iter(lengths))].values()))
    result.metadata = times.metadata(group, leading, any(is_called(name, TIME) for name in names), settings)
    return result


def _frames_and_tracks(
    columns: Mapping[str, list[np.ndarray]],
    lengths: Mapping[tuple[int, ...], int],
    stem: str,
    has_clock: bool,
    where: str,
) -> dict[str, list[np.ndarray]]:
    """Return the columns that follow from the numbers of the entries and of their rows."""

    def called(pattern: str) -> list[list[np.ndarray]]:
        return [parts for name, parts in columns.items() if is_called(name, pattern)]

    def varies(parts: list[np.ndarray]) -> bool:
        return any((part != part[0]).any() for part in parts)

    rows, clocks = [np.arange(length) for length in lengths.values()], called(CLOCK)
    numbers = [np.full(length, key[-1]) for key, length in lengths.items()]
    added = {}
    if len(next(iter(lengths))) > 1:  # the entries lie within other entries
        added["movie"] = [np.full(length, key[0]) for key, length in lengths.items()]
    has_ids, has_clock = any(map(varies, called(IDS))), has_clock or any(map(varies, clocks))
    x = (called(ANY_X) or list(columns.values()))[0]
    if not has_clock and (is_called(stem, ENTRY_IS_A_FRAME) or has_ids or _entries_are_frames(x, where)):
        if not has_ids and len(set(lengths.values())) > 1:
            raise EprflowError(
                f"{where}: has an entry for each frame, but no ids, and the number of rows changes. Link the"
                " detections, and save a table with the columns frame, track, x and y"
            )
        if not has_ids:
            note(f"{where}: each entry of {stem} was taken for a frame, with the particles in the same order")
        return added | ({} if clocks else {"frame": numbers}) | ({} if has_ids else {"track": rows})
    if not has_clock:
        starts = called(f"{FIRST_FRAME}|frame")
        if not starts:
            note(f"{where}: states no frames, so each entry of {stem} was taken for a track that starts at frame 0")
        added["frame"] = [row + start for row, start in zip(rows, starts[0], strict=True)] if starts else rows
    if has_ids or is_called(stem, ENTRY_IS_A_MOVIE):
        return added | {"movie": [np.full(length, number) for number, length in enumerate(lengths.values(), 1)]}
    return added | {"track": numbers}
