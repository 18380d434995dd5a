"""Making one table of a file that holds several, as the sheets of a workbook or under the keys of an HDF5 file."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.stacks import note
from eprflow.reading.tabular.cells import Table
from eprflow.reading.tabular.text import is_called
from eprflow.reading.tracks import tables
from eprflow.reading.tracks.columns import FRAMES, IDS, TIMES, Columns

MOST_LISTED = 8  # names in a message


class Candidate(NamedTuple):
    """A table within a file, which is loaded only if it is chosen."""

    title: str
    names: Sequence[str]
    load: Callable[[], Table]


def listed(titles: Iterable[str]) -> str:
    shown = [repr(title[:60]) for title in titles]
    more = f" and {len(shown) - MOST_LISTED:,} more" if len(shown) > MOST_LISTED else ""
    return ", ".join(shown[:MOST_LISTED]) + more


def distinct(names: Iterable[str]) -> list[str]:
    """Return the names, with a number added to each that repeats an earlier one."""
    counts, result = Counter[str](), []
    for name in names:
        counts[name] += 1
        result.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return result


def one_table(candidates: Sequence[Candidate], what: str, file: InputFile, settings: Data) -> Table:
    """Return the table that is most like tracks. `what` is the file's word for its tables, such as "sheets".

    Tables with the same columns are separate recordings, and are joined under a column `movie`.
    """
    by_header = defaultdict[tuple[str, ...], list[Candidate]](list)
    for candidate in candidates:
        by_header[_header(candidate.names)].append(candidate)
    ranks = {header: _likeness_to_tracks(alike[0].names, settings) for header, alike in by_header.items()}
    best = [by_header[header] for header, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise EprflowError(
            f"{file.name}: the {what} {listed(alike[0].title for alike in best)} have different columns, and any of"
            " them may hold the data. Save the one to be read in a file of its own, or give them the same columns"
        )
    chosen = best[0]
    titles = [candidate.title for candidate in chosen]
    if left_out := [candidate.title for candidate in candidates if candidate.title not in titles]:
        note(f"{file.name}: read {listed(titles)}, and left out the {what} with other columns: {listed(left_out)}")
    if len(chosen) == 1:
        return chosen[0].load()
    note(
        f"{file.name}: the {what} {listed(titles)} have the same columns, and were taken for separate recordings."
        " If one is a processed copy of another, remove it"
    )
    return _as_movies(chosen, what, file)


def _header(names: Sequence[str]) -> tuple[str, ...]:
    """Return what tables must share to be joined. The order of the columns matters only where a name repeats."""
    return tuple(sorted(names) if len(set(names)) == len(names) else names)


def _likeness_to_tracks(names: Sequence[str], settings: Data) -> tuple[bool, ...]:
    """Return whether the names include all that the settings ask for, positions, and both a clock and ids."""
    columns = Columns(names)
    has_positions = tables.header_layout(["\t".join(names)], settings) is not None
    has_clock = bool(columns.one(f"{FRAMES} {TIMES}"))
    has_named = columns.has([name for name in (settings.id, settings.time, *settings.channels) if name])
    is_table_of_detections = has_positions and has_clock and bool(columns.one(IDS))
    return has_named, has_positions, has_clock, is_table_of_detections


def _as_movies(candidates: Sequence[Candidate], what: str, file: InputFile) -> Table:
    first = candidates[0].load()
    names = first.names
    own_movie = next((number for number, name in enumerate(names) if is_called(name, "movie")), None)

    def blocks() -> Iterator[pd.DataFrame]:
        for candidate in candidates:
            table = first if candidate is candidates[0] else candidate.load()
            order = range(len(names)) if table.names == names else [table.names.index(name) for name in names]
            has_other_units = [table.units(n) for n in order] != [first.units(n) for n in range(len(names))]
            if has_other_units or table.metadata != first.metadata or _levels(table) != _levels(first):
                titles = listed([candidates[0].title, candidate.title])
                raise EprflowError(
                    f"{file.name}: the {what} {titles} differ in their units, frame intervals or body parts. Save each"
                    " in a file of its own"
                )
            for columns in zip(*map(table.cells, order), strict=True):
                block = pd.concat(columns, axis=1, ignore_index=True)
                if own_movie is None:
                    block[len(names)] = candidate.title
                else:
                    block[own_movie] = f"{candidate.title}, " + block[own_movie].astype(str)
                yield block

    joined = Table([*names, "movie"] if own_movie is None else names, file.name, blocks(), file.scratch)
    joined.layout, joined.metadata = first.layout._replace(names=joined.names), first.metadata
    return joined


def _levels(table: Table) -> list[list[str]]:
    """Return the rows of DeepLabCut's header that name the animals and their body parts."""
    return [row for row in table.layout.above if row and row[0] in ("individuals", "bodyparts")]
