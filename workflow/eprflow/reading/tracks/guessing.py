"""Guessing from their values which columns of a table hold the ids, the frames and the positions.

A guess only ever becomes advice, since two columns of positions look like any other two measurements.
"""

import itertools
import shlex
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.tabular.cells import Table

SAMPLE_ROWS = 2**14
MOST_CANDIDATES = 12  # columns that are tried as ids, and as frames
MOST_DOUBLED = 0.02  # the share of the rows that may repeat both the id and the frame of another
SMOOTH = 0.3  # the median step along a track over the column's standard deviation; independent values give 0.95

Sample = Mapping[int, np.ndarray]  # the first rows of each column, with text turned into whole numbers


class Guess(NamedTuple):
    positions: list[int]
    clock: int
    id: int | None  # None for a single particle


def sample_of(table: Table) -> dict[int, np.ndarray]:
    """Return the first rows of each column as floats. Each distinct text gets a number."""
    sample = {}
    for column in range(len(table.names)):
        cells = next(table.cells(column))[:SAMPLE_ROWS]
        if cells.dtype.kind not in "biuf":
            numbers = pd.to_numeric(cells.astype("string").str.replace(",", "."), errors="coerce")
            cells = numbers if numbers.count() == cells.count() else pd.Series(pd.factorize(cells)[0])
        values = cells.to_numpy(float, na_value=np.nan)
        sample[column] = np.where(np.isinf(values), np.nan, values)
    return sample


def is_label(values: np.ndarray) -> bool:
    """Return whether the values are whole numbers that each come at least twice, on average."""
    return not (np.abs(values - np.rint(values)) > 0).any() and 2 * len(pd.unique(values)) <= len(values)


def share_doubled(*columns: np.ndarray) -> float:
    """Return the share of the rows that repeat another row in all these columns."""
    return float(pd.DataFrame(dict(enumerate(columns))).duplicated().mean())


def follows(values: np.ndarray, clock: np.ndarray) -> bool:
    """Return whether the values rise with the clock and depend on nothing else, as a second clock does."""
    order = np.argsort(clock, kind="stable")
    steps, ticks = np.diff(values[order]), np.diff(clock[order])
    return bool((steps > 0).any() and not (steps < 0).any() and not (steps[ticks == 0] > 0).any())


def _roughness(sample: Sample, clock: int, id: int | None) -> dict[int, float]:
    """Return the median step along the tracks over the standard deviation, for each column that changes smoothly."""
    ids = np.zeros_like(sample[clock]) if id is None else sample[id]
    order = np.lexsort((sample[clock], ids))
    along = np.diff(ids[order]) == 0
    roughness = {}
    for column, values in sample.items():
        steps = np.diff(values[order])[along]
        steps = steps[np.isfinite(steps)]
        counts_rows = (steps > 0).all() and np.allclose(steps, steps[:1])
        if column in (clock, id) or 2 * np.count_nonzero(steps) <= len(steps) or counts_rows:
            continue
        if not follows(values, sample[clock]):
            roughness[column] = float(np.median(np.abs(steps)) / np.nanstd(values))
    return {column: value for column, value in roughness.items() if value < SMOOTH}


def guess(
    sample: Sample, clocks: Sequence[int] = (), ids: Sequence[int] = (), never_ids: Collection[int] = ()
) -> Guess | None:
    """Return the ids and the clock under which the other columns change most smoothly, or None if none do.

    `clocks` and `ids` are the columns that are known to be these, if any are.
    """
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
        if roughness := _roughness(sample, clock, id):
            positions = list(roughness)[:2]
            counts_frames = not (np.abs(sample[clock] % 1) > 0).any()  # a time is preferred to its frame number
            rank = (id is None, -len(positions), max(roughness[column] for column in positions), counts_frames)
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
    problem: EprflowError, table: Table, clocks: Sequence[int], ids: Sequence[int], positions: Sequence[int]
) -> EprflowError:
    """Add to a refusal the options that would read the table. The other arguments are the columns that are known."""
    if (guessed := guess(sample_of(table), clocks, ids)) is None:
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
        return problem
    keys = ", ".join(f"`data.{role}`" for role, columns in roles.items() if columns)
    return EprflowError(
        f"{problem}. The values suggest these options for {keys}; check that they are right:"
        f" {options(table.names, **roles)}"
    )
