"""The columns of a table that say which rows belong together, and which rows the tracker only filled in."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.stacks import note
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Blocks, Table, stripped
from eprflow.reading.tabular.text import TRIAL, is_called
from eprflow.reading.tracks import guessing
from eprflow.reading.tracks.columns import ID_GROUPS, IDS, SEEN, UNSEEN, Columns
from eprflow.reading.tracks.detections import as_text
from eprflow.reading.tracks.guessing import Sample

MOVIE = rf"(metadata)?({TRIAL}|(video|film|clip|well|plate|fov|field|fieldofview|site|position|scene|series|stack|file"
MOVIE += r"|arena|chamber|dish|sample|dataset|exp|acquisition)(n|no|nr|num|number|id|idx|index|name|label|path)?)"
TRUTH = {"1": 1.0, "true": 1.0, "t": 1.0, "yes": 1.0, "0": 0.0, "false": 0.0, "f": 0.0, "no": 0.0}
STATUS = "status source"  # columns that may hold a word such as "interpolated"
MOST_DOUBLED = 0.1  # the share of the rows that may repeat the id and the frame of another before a cause is sought
FEWEST_TRACKS_PER_LABEL, MOST_LABELS = 2, 64  # for a column to be suspected of labelling recordings


def finite_range(blocks: Blocks) -> np.ndarray:
    """Return the least and the greatest of the finite values, or an empty array if there are none."""
    ends = [[finite.min(), finite.max()] for finite in (block[np.isfinite(block)] for block in blocks) if finite.size]
    return np.array([np.min(ends), np.max(ends)] if ends else [])


def _distinct(table: Table, column: int, most: int) -> int:
    """Count a column's distinct values, but stop once there are more than `most`."""
    values: set[object] = set()
    for block in table.cells(column):
        if len(values := values | set(block.dropna().unique()[: most + 1])) > most:
            break
    return len(values)


def id_columns(table: Table, columns: Columns, settings: Data) -> list[int]:
    """Return the columns that together tell the tracks apart. There are none for a single particle."""
    if settings.id:
        return columns.named([settings.id], "ids")
    groups = [column for column in columns.one(ID_GROUPS) if _distinct(table, column, 1) > 1]
    return groups + chosen if (chosen := columns.one(IDS)) else []


def _one_column(table: Table, column: int) -> Blocks:
    if table.dtypes[column] <= set("iu"):  # as floats, long ids would run together
        return (block.to_numpy() for block in table.cells(column))
    try:
        span = finite_range(table.numbers(column))
    except EprflowError:  # the labels are names
        return (block.astype("string").str.strip().to_numpy(object, na_value=None) for block in table.cells(column))
    if (np.abs(span) > cells.LARGEST_EXACT).any():
        raise EprflowError(f"{table.where}: ids of over 15 digits need a column of whole numbers, without blanks")
    return table.numbers(column)


def joined(table: Table, chosen: Sequence[int]) -> Blocks:
    """Return each row's label. Several columns give text, such as 2/17, which is missing if any part is."""
    if len(chosen) == 1:
        return _one_column(table, chosen[0])

    def as_one(parts: Sequence[np.ndarray]) -> np.ndarray:
        codes, rows = pd.MultiIndex.from_arrays(parts).factorize()
        return np.array([None if any(map(pd.isna, row)) else "/".join(map(as_text, row)) for row in rows], object)[
            codes
        ]

    return map(as_one, zip(*(_one_column(table, column) for column in chosen), strict=True))


def _changes_along_tracks(values: np.ndarray, ids: np.ndarray, frames: np.ndarray) -> int:
    order = np.lexsort((frames, ids))
    return int(np.count_nonzero((np.diff(ids[order]) == 0) & (np.diff(values[order]) != 0)))


def _codes(sample: Sample, chosen: Sequence[int], length: int) -> np.ndarray:
    """Number the distinct rows of these columns."""
    if not chosen:
        return np.zeros(length)
    return pd.MultiIndex.from_arrays([sample[column] for column in chosen]).factorize()[0].astype(float)


def _parts_recordings(values: np.ndarray, ids: np.ndarray, frames: np.ndarray) -> bool:
    """Return whether a label can be that of a recording, and not a state of the particle or the name of one image."""
    if not guessing.is_label(values):
        return False
    if guessing.share_doubled(ids, frames, values) < guessing.share_doubled(ids, frames):
        return True
    changes, pieces = _changes_along_tracks(values, ids, frames), len(pd.MultiIndex.from_arrays([ids, values]).unique())
    return changes <= pieces - len(pd.unique(ids)) and 2 * pieces <= len(ids)  # no track returns to a label


def movie_columns(
    table: Table, settings: Data, steps: np.ndarray | None, ids: Sequence[int], taken: Sequence[int]
) -> list[int]:
    """Return the columns that label separate recordings. `taken` are all the columns that have another role.

    `steps` are the frames or times of the first block of rows, if the table has any.
    A column of an unusual name is never taken for such a label. If it looks like one, the user is told the option.
    """
    columns = Columns(table.names, table.where)
    if settings.trials not in ((), AUTO):
        return [] if settings.trials == NONE else columns.named(settings.trials, "labels of the recordings")
    free = [column for column in range(len(table.names)) if column not in taken]
    if not free:
        return []
    sample = guessing.sample_of(table)
    length = len(sample[0])
    frames, tracks = np.arange(length) if steps is None else steps[:length], _codes(sample, ids, length)
    called = [column for column in free if is_called(table.names[column], MOVIE) and _distinct(table, column, 1) > 1]
    movies = [column for column in called if _parts_recordings(sample[column], tracks, frames)]
    tracks = _codes(sample, [*movies, *ids], length)
    if ids:
        others = [column for column in free if column not in movies and guessing.is_label(sample[column])]
        if guessing.share_doubled(tracks, frames) > MOST_DOUBLED:
            apart = (n for n in others if guessing.share_doubled(tracks, frames, sample[n]) <= guessing.MOST_DOUBLED)
            if (column := next(apart, None)) is not None:
                raise _either_movie_or_id(table, column, movies, ids)
        else:
            for column in others:
                is_constant_along_tracks = not _changes_along_tracks(sample[column], tracks, frames)
                is_few = FEWEST_TRACKS_PER_LABEL * len(pd.unique(sample[column])) <= len(pd.unique(tracks))
                if is_constant_along_tracks and is_few:
                    _point_out_groups(table, column, movies)
    return movies


def _either_movie_or_id(table: Table, column: int, movies: list[int], ids: Sequence[int]) -> EprflowError:
    return EprflowError(
        f"{table.where}: rows share their id and their frame, and only {Columns(table.names).label(column)!r} tells"
        " them apart. If that column labels separate recordings, give"
        f" {guessing.options(table.names, trials=[*movies, column])}. If the particles were seen together,"
        f" give {guessing.options(table.names, id=[column, *ids])}"
    )


def _point_out_groups(table: Table, column: int, movies: list[int]) -> None:
    """Say that a column may label recordings. Where those are known already, only a column of text is suspected."""
    if movies and table.dtypes[column] <= cells.NUMERIC:
        return
    if 1 < (count := _distinct(table, column, MOST_LABELS)) <= MOST_LABELS:
        note(
            f"{table.where}: {Columns(table.names).label(column)!r} parts the tracks into {count} groups, which were"
            " taken to be seen together. If they are separate recordings, give"
            f" {guessing.options(table.names, trials=[*movies, column])}"
        )


def _truth(cells: pd.Series) -> np.ndarray:
    """Return 1 for true and 0 for false, NaN for an empty cell, and -1 for anything else."""
    if cells.dtype.kind in "biuf":
        values = cells.to_numpy(float, na_value=np.nan)
        return np.where(np.isin(values, (0, 1)) | np.isnan(values), values, -1)
    words = stripped(cells).str.lower()
    return np.where(words.isna(), np.nan, words.map(TRUTH).to_numpy(float, na_value=-1))


def _flags(table: Table, columns: Columns) -> Iterator[tuple[int, Callable[[pd.Series], np.ndarray]]]:
    """Yield each column of flags, and the function that tells which of its cells say "not seen"."""
    for names, mark in ((UNSEEN, 1), (SEEN, 0)):
        for column in columns.every(names):
            if not any((_truth(block) < 0).any() for block in table.cells(column)):
                yield column, functools.partial(_is_marked, mark=mark)
    for column in columns.every(STATUS):
        yield column, lambda block: stripped(block).str.lower().isin(UNSEEN.split()).to_numpy()


def _is_marked(cells: pd.Series, mark: int) -> np.ndarray:
    return _truth(cells) == mark


def unseen(table: Table, columns: Columns) -> Iterator[Blocks]:
    """Yield, for each column of flags, which rows it marks as not seen by the tracker."""
    for column, is_unseen in _flags(table, columns):
        n_marked = sum(np.count_nonzero(is_unseen(block)) for block in table.cells(column))
        if 0 < n_marked < sum(table.lengths):
            note(
                f"{table.where}: {table.names[column]!r} marks {n_marked:,} of {sum(table.lengths):,} rows as"
                " not seen, so they count as gaps. To keep them, set `data.mend` to false"
            )
            yield map(is_unseen, table.cells(column))
