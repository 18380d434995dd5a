"""Guessing from their values which columns of a table hold the ids, the frames and the positions.

A guess only ever becomes advice, since two columns of positions look like any other two measurements.
"""

import itertools
import re
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.tabular.cells import Table

SAMPLE_ROWS, MOST_ROWS = 2**14, 2**18  # the latter are tried if the former hold too few tracks
MOST_CANDIDATES = 12  # columns that are tried as ids, and as frames
MOST_DOUBLED = 0.02  # the share of the rows that may repeat both the id and the frame of another
SMOOTH = 0.3  # the median step along a track over the column's standard deviation; independent values give 0.95
ALIKE = 3  # the factor by which the steps along two axes may differ
MOST_MOVIES = 32  # in a sample

Sample = Mapping[int, np.ndarray]  # the first rows of each column, with text turned into whole numbers


class Guess(NamedTuple):
    positions: list[int]
    clock: int
    id: int | None  # None for a single particle


def sample_of(table: Table, rows: int = SAMPLE_ROWS) -> dict[int, np.ndarray]:
    """Return the first rows of each column as floats, by default from one block. Each distinct text gets a number."""
    n_blocks = 1 if rows == SAMPLE_ROWS else int(np.searchsorted(np.cumsum(table.lengths), rows)) + 1
    sample = {}
    for column in range(len(table.names)):
        cells = pd.concat(itertools.islice(table.cells(column), n_blocks))[:rows]
        if cells.dtype.kind not in "biuf":
            numbers = pd.to_numeric(cells.astype("string").str.replace(",", "."), errors="coerce")
            cells = numbers if numbers.count() == cells.count() else pd.Series(pd.factorize(cells)[0])
        values = cells.to_numpy(float, na_value=np.nan)
        sample[column] = np.where(np.isinf(values), np.nan, values)
    return sample


def is_label(values: np.ndarray) -> bool:
    """Return whether the values are whole numbers that each come at least twice, on average."""
    return not (np.abs(values - np.rint(values)) > 0).any() and 2 * len(pd.unique(values)) <= len(values)


def counts(values: np.ndarray) -> bool:
    """Return whether the values are whole numbers that mostly go up by one."""
    distinct = np.unique(values[np.isfinite(values)])
    return len(distinct) > 1 and not (distinct % 1).any() and np.median(np.diff(distinct)) == 1


def share_doubled(*columns: np.ndarray) -> float:
    """Return the share of the rows that repeat another row in all these columns."""
    return float(pd.DataFrame(dict(enumerate(columns))).duplicated().mean())


def follows(values: np.ndarray, clock: np.ndarray) -> bool:
    """Return whether the values rise with the clock and depend on nothing else, as a second clock does."""
    order = np.argsort(clock, kind="stable")
    steps, ticks = np.diff(values[order]), np.diff(clock[order])
    return bool((steps > 0).any() and not (steps < 0).any() and not (steps[ticks == 0] > 0).any())


def _smooth_steps(sample: Sample, clock: int, id: int | None) -> dict[int, float]:
    """Return the median step along the tracks, for each column that changes smoothly."""
    ids = np.zeros_like(sample[clock]) if id is None else sample[id]
    order = np.lexsort((sample[clock], ids))
    along = np.diff(ids[order]) == 0
    smooth = {}
    for column, values in sample.items():
        steps = np.diff(values[order])[along]
        steps = steps[np.isfinite(steps)]
        counts_rows = (steps > 0).all() and np.allclose(steps, steps[:1])
        if column in (clock, id) or 2 * np.count_nonzero(steps) <= len(steps) or counts_rows:
            continue
        step = float(np.median(np.abs(steps)))
        if step < SMOOTH * np.nanstd(values) and not follows(values, sample[clock]):
            smooth[column] = step
    return smooth


def _axes(steps: dict[int, float], names: Sequence[str]) -> list[int]:
    """Choose among smooth columns those whose names differ by x, y and z, or else neighbours with like steps."""
    by_name = {names[column].lower(): column for column in steps if column < len(names)}
    for name in by_name:
        for x in re.finditer("x", name):
            forms = [name[: x.start()] + axis + name[x.end() :] for axis in "xyz"]
            if forms[1] in by_name:
                return [by_name[form] for form in forms if form in by_name]
    for first, n_axes in itertools.product(steps, (3, 2)):
        lengths = [steps.get(column, 0) for column in range(first, first + n_axes)]
        if max(lengths) < ALIKE * min(lengths):
            return list(range(first, first + n_axes))
    return list(steps)[:2]


def _first_movies(sample: Sample) -> Iterator[Sample]:
    """Yield the rows up to the first change of each column that seldom changes, as a label of movies does."""
    for labels in sample.values():
        changes = np.flatnonzero(np.diff(labels))
        if 0 < len(changes) < MOST_MOVIES and is_label(labels):
            yield {column: values[: changes[0] + 1] for column, values in sample.items()}


def guess(
    sample: Sample,
    clocks: Sequence[int] = (),
    ids: Sequence[int] = (),
    never_ids: Collection[int] = (),
    names: Sequence[str] = (),
) -> Guess | None:
    """Return the ids and the clock under which the other columns change most smoothly, or None if none do.

    `clocks` and `ids` are the columns that are known to be these, if any are.
    """
    if guessed := _smoothest(sample, clocks, ids, never_ids, names):
        return guessed
    in_one_movie = (_smoothest(rows, clocks, ids, never_ids, names) for rows in _first_movies(sample))
    return next((guessed for guessed in in_one_movie if guessed and guessed.id is not None), None)


def guess_in(table: Table, clocks: Sequence[int], ids: Sequence[int]) -> Guess | None:
    """Guess from a table's first rows, and from more if those may all belong to its first track."""
    sample = sample_of(table)
    guessed = guess(sample, clocks, ids, names=table.names)
    if (guessed is None or guessed.id is None) and len(sample[0]) < sum(table.lengths):
        return guess(sample_of(table, MOST_ROWS), clocks, ids, names=table.names) or guessed
    return guessed


def _smoothest(
    sample: Sample, clocks: Sequence[int], ids: Sequence[int], never_ids: Collection[int], names: Sequence[str]
) -> Guess | None:
    varying = {column: values for column, values in sample.items() if len(pd.unique(values[np.isfinite(values)])) > 1}
    repeating = [column for column, values in varying.items() if 4 * len(pd.unique(values)) <= 3 * len(values)]
    labels = [column for column in repeating if is_label(sample[column]) and column not in never_ids]
    rising = [column for column, values in varying.items() if (np.diff(values) > 0).all()]
    pairs: list[tuple[int, int | None]] = [
        *itertools.product(clocks or repeating[:MOST_CANDIDATES], ids or labels[:MOST_CANDIDATES])
    ]
    pairs += [] if ids else [(clock, None) for clock in clocks or rising]
    scored = []
    for clock, id in pairs:
        keys = [sample[column] for column in (clock, id) if column is not None]
        if clock == id or share_doubled(*keys) > MOST_DOUBLED:
            continue
        if steps := _smooth_steps(sample, clock, id):
            positions = _axes(steps, names)
            roughness = max(steps[column] / np.nanstd(sample[column]) for column in positions[:2])
            counts_frames = not (np.abs(sample[clock] % 1) > 0).any()  # a time is preferred to its frame number
            rank = (id is None, len(positions) < 2, roughness, counts_frames)
            scored.append((rank, Guess(positions, clock, id)))
    return min(scored, key=lambda entry: entry[0])[1] if scored else None


def options(names: Sequence[str], **roles: Sequence[int]) -> str:
    """Return the options that give columns these roles, for the command and for Python."""

    def word(column: int) -> str:
        name = names[column]
        is_plain = (
            name.isprintable() and name[:1].isalnum() and "," not in name and name.lower() not in ("none", "auto")
        )
        return name if is_plain and names.count(name) == 1 else str(column + 1)

    words = {role: [*map(word, columns)] for role, columns in roles.items() if columns}
    command = " ".join(f"--{role} {shlex.join(listed)}" for role, listed in words.items())
    python = ", ".join(f"{role}={listed[0] if role == 'time' else listed!r}" for role, listed in words.items())
    return f"{command} (in Python: {python})"


def with_advice(
    problem: str, table: Table, clocks: Sequence[int], ids: Sequence[int], positions: Sequence[int]
) -> EprflowError:
    """Add to a refusal the options that would read the table. The other arguments are the columns that are known."""
    if (guessed := guess_in(table, clocks, ids)) is None:
        return EprflowError(
            f"{problem}. Name the columns, or give their numbers from 1, with --positions, --time and --id. In Python"
            " and in a config these are `data.positions`, `data.time` and `data.id`"
        )
    roles = {
        "positions": [] if positions else guessed.positions,
        "time": [] if clocks else [guessed.clock],
        "id": [] if ids or guessed.id is None else [guessed.id],
    }
    if not any(roles.values()):
        return EprflowError(problem)
    keys = ", ".join(f"`data.{role}`" for role, columns in roles.items() if columns)
    doubt = ", and leave out the third position if it is no z" if len(roles["positions"]) == 3 else ""
    return EprflowError(
        f"{problem}. The values suggest these options for {keys}; check that they are right{doubt}:"
        f" {options(table.names, **roles)}"
    )
