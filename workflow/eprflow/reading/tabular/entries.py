"""Containers with an entry for each track, frame or trial: cell arrays, struct arrays and numbered groups."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.groups import Group, Variable, describe, times
from eprflow.reading.groups.axes import DIMENSIONS, PARTICLE, SHORTER
from eprflow.reading.groups.quantities import ANY_X
from eprflow.reading.stacks import note
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table
from eprflow.reading.tabular.text import CLOCK, FRAME, TIME, is_called
from eprflow.reading.tabular.variable_columns import IDS, Entry, as_block, column_names, columns_in, fits, is_tabular
from eprflow.reading.tracks.columns import Columns

# These patterns are for `is_called`.
ENTRY_IS_A_FRAME, ENTRY_IS_A_MOVIE = r"(frame|step|snapshot|timestep)s?", r"(trial|run|replica|movie|video)s?"
FIRST_FRAME = r"(first|start)frame"

NUMBERED = re.compile(r"^(.*?)[\W_]*(\d{1,15})$")
EVEN = 0.02  # the relative difference up to which two steps of a column of times count as equal
SCATTERED = 0.75  # rows are no track if they lie this far apart, relative to the rows of different entries

Numbers = tuple[int, ...]  # of an entry, after those of any entries that it lies in
Parts = list[np.ndarray]  # one column's values in each entry


def hold_tracks(group: Group, settings: Data) -> bool:
    """Return whether the group has entries of positions. Matrices such as ch1, ch2 or trial1, trial2 are a series."""
    entries, stem = _entries(group)
    if not entries:
        return False
    names = _read_entries(group, entries)[0]
    if not any(names) or list(next(iter(entries.values()))) == [stem]:
        says_particles = stem != "x" and is_called(stem, f"{ANY_X}|{DIMENSIONS[PARTICLE]}|{ENTRY_IS_A_FRAME}")
        if is_called(stem, ENTRY_IS_A_MOVIE) or not (says_particles or group.lists or group.kind == "HDF5"):
            return False
    whole = table(group, settings)
    return whole is not None and bool(Columns(whole.names).positions)


def table(group: Group, settings: Data, are_trials: bool = False) -> Table | None:
    """Return the table of a group that has an entry for each track, frame or trial, or None for any other group."""
    entries, stem = _entries(group)
    if not entries:
        return None
    names, columns, lengths = _read_entries(group, entries)
    leading, sizes = [next(iter(entries[numbers].values())) for numbers in lengths], list(lengths.values())
    if are_trials:
        added = {"trial": _repeated(range(1, len(sizes) + 1), sizes)}
    else:
        is_unnamed, has_clock = not any(names), False
        if is_unnamed:
            names, has_clock = _guessed_names(columns)
        guessed = ", ".join(names) if is_unnamed and all(names) and not settings.positions else ""
        if not has_clock and not any(is_called(name, CLOCK) for name in names):
            beside = _clock_in_attributes(group, leading, sizes) or _shared_clock(group, sizes)
            names, columns = [*names, *beside], [*columns, *beside.values()]
        names = [times.clock_name(group, leading[0], name, parts) for name, parts in zip(names, columns, strict=True)]
        added = _frames_and_tracks(dict(zip(names, columns, strict=True)), lengths, stem, has_clock, group.where)
        if guessed:
            note(f"{group.where}: the columns in each entry of {stem} were taken for {guessed}")
    names = [f"{name} in the file" if name in added else name for name in names]
    whole = as_block([np.concatenate(parts) for parts in (*columns, *added.values())])
    step = cells.rows_in_a_block(whole.shape[1])
    blocks = (whole.iloc[first : first + step] for first in range(0, len(whole), step))
    result = cells.from_blocks([*names, *added], blocks, group.where, group.file.scratch)
    result.metadata = times.metadata(group, leading[0], any(is_called(name, TIME) for name in names), settings)
    return result


def _repeated(values: Sequence[float], lengths: Sequence[int]) -> Parts:
    """Return a column that has one value in each entry."""
    return [np.full(length, value) for value, length in zip(values, lengths, strict=True)]


def _entries(group: Group) -> tuple[dict[Numbers, Entry], str]:
    """Return the entries of cell arrays, struct arrays or numbered groups by their numbers, and what they are called.

    So tracks.2.x, x.2 and track_2/x are all the column x of the entry 2. Vectors such as x2 are plain columns.
    """
    families: dict[tuple[str, ...], dict[Numbers, Variable]] = defaultdict(dict)
    for variable in group.variables.values():
        matches = [NUMBERED.fullmatch(part) for part in variable.place]
        if variable.is_vector and not variable.dtype.names and variable.place[:-1] not in group.lists:
            matches[-1] = None
        parts = (match[1] if match else part for match, part in zip(matches, variable.place, strict=True))
        families[tuple(filter(None, parts))][tuple(int(match[2]) for match in matches if match)] = variable

    def rank(stems: tuple[str, ...]) -> tuple[bool, int]:
        members = [variable for variable in families[stems].values() if is_tabular(variable)]
        return bool(members and stems and is_called(stems[-1], ANY_X)), sum(variable.size for variable in members)

    best = max(families, key=rank, default=())
    if len(families[best]) < 2 or not rank(best)[1]:
        return {}, ""
    entries: dict[Numbers, Entry] = {numbers: {} for numbers in sorted(families[best])}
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


def _read_entries(group: Group, entries: Mapping[Numbers, Entry]) -> tuple[list[str], list[Parts], dict[Numbers, int]]:
    """Return the columns' names, each column's part in each entry, and the lengths of the entries that have rows."""
    lengths = _lengths([next(iter(entry.values())) for entry in entries.values()])
    kept = {numbers: length for numbers, length in zip(entries, lengths, strict=True) if length > 1}
    if not kept:
        raise EprflowError(f"{group.where}: no entry has two rows of numbers; the file holds {describe(group)}")
    if len(kept) < len(entries):
        note(f"{group.where}: {len(entries) - len(kept):,} of {len(entries):,} entries lack two rows, and were dropped")
    first, names, columns = next(iter(kept)), list[str](), list[Parts]()
    for name, example in entries[first].items():
        variables = [(entries[numbers][name], length) for numbers, length in kept.items()]
        widths = {max(variable.size // length, 1) for variable, length in variables}
        if len(widths) == 1 and all(variable.size == 1 or fits(variable, length) for variable, length in variables):
            group.charge(variable for variable, _ in variables)
            names += column_names(name, example, kept[first], is_alone=len(entries[first]) == 1)
            columns += map(list, zip(*(columns_in(variable, length) for variable, length in variables), strict=True))
    if not names:
        raise EprflowError(f"{group.where}: its entries differ in their columns; the file holds {describe(group)}")
    return names, columns, kept


def _clock_in_attributes(group: Group, leading: Sequence[Variable], lengths: Sequence[int]) -> dict[str, Parts]:
    """Return the columns from attributes that give each entry its time, its frame or its first frame."""
    stated = defaultdict[str, list[float]](list)
    values = group.stated(f"{CLOCK}|{FIRST_FRAME}")
    names = dict.fromkeys(place[-1] for place in values)
    for variable, name in itertools.product(leading, names):
        value = values.get((*variable.place, name), values.get((*variable.place[:-1], name)))
        if isinstance(value, int | float):
            stated[name].append(value)
    return {
        name: _repeated(numbers, lengths)
        for name, numbers in stated.items()
        if len(numbers) == len(lengths) and (is_called(name, FIRST_FRAME) or len(set(numbers)) == len(lengths))
    }


def _shared_clock(group: Group, lengths: Sequence[int]) -> dict[str, Parts]:
    """Return the column from a vector of times beside the entries. It has a value for each row, or for each entry."""
    for clock in group.called(f"{TIME} {FRAME}"):
        if not (clock.is_vector and clock.is_real) or any(map(NUMBERED.fullmatch, clock.place)):
            continue
        values = group.whole(clock).ravel()
        if set(lengths) == {clock.size} and clock.size != len(lengths):
            return {clock.place[-1]: [values] * len(lengths)}
        if clock.size == len(lengths) and set(lengths) != {clock.size}:
            return {clock.place[-1]: _repeated(values.tolist(), lengths)}
        note(f"{group.where}: {clock.name} was left out, as it is not clear which rows its times belong to")
    return {}


def _frames_and_tracks(
    columns: Mapping[str, Parts], lengths: Mapping[Numbers, int], stem: str, has_clock: bool, where: str
) -> dict[str, Parts]:
    """Return the columns that follow from the numbers of the entries and of their rows."""

    def called(pattern: str) -> list[Parts]:
        return [parts for name, parts in columns.items() if is_called(name, pattern)]

    def varies(parts: Parts) -> bool:
        return any((part != part[0]).any() for part in parts)

    sizes, clocks = list(lengths.values()), called(CLOCK)
    rows, numbers = [np.arange(size) for size in sizes], _repeated([key[-1] for key in lengths], sizes)
    added = {}
    if len(next(iter(lengths))) > 1:  # the entries lie within other entries
        added["movie"] = _repeated([key[0] for key in lengths], sizes)
    has_ids, has_clock = any(map(varies, called(IDS))), has_clock or any(map(varies, clocks))
    x = (called(ANY_X) or list(columns.values()))[0]
    if not has_clock and (is_called(stem, ENTRY_IS_A_FRAME) or has_ids or _entries_are_frames(x, where)):
        if not has_ids and len(set(sizes)) > 1:
            raise EprflowError(
                f"{where}: has an entry for each frame, but no ids, and the number of rows changes. Link the"
                " detections, and save a table with the columns frame, track, x and y"
            )
        if not has_ids:
            note(f"{where}: each entry of {stem} was taken for a frame, with the particles in the same order")
        return added | ({} if clocks else {"frame": numbers}) | ({} if has_ids else {"track": rows})
    if not has_clock:
        starts = called(f"{FIRST_FRAME}|frame")
        if not starts and clocks:
            raise EprflowError(
                f"{where}: each entry of {stem} seems to be a track, but states only a single time. Save a time or a"
                " frame for each row"
            )
        if not starts:
            note(f"{where}: states no frames, so each entry of {stem} was taken for a track that starts at frame 0")
        added["frame"] = [row + start for row, start in zip(rows, starts[0], strict=True)] if starts else rows
    if has_ids or is_called(stem, ENTRY_IS_A_MOVIE):
        return added | {"movie": _repeated(range(1, len(sizes) + 1), sizes)}
    return added | {"track": numbers}
