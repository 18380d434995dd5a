"""Gathering the rows of tables into recordings. A table may hold several movies, and a movie may fill many tables."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import DiskList
from eprflow.reading.stacks import ABSENT, note
from eprflow.reading.tabular.cells import NoRows
from eprflow.reading.tracks.detections import Detections, StoredRows, Tracks, as_text, rows_of

TREX_ANIMAL = r"_(id|fish)\d+$"  # what TRex appends to the video's name in the file of each animal


class Part(NamedTuple):
    """The rows of one movie in one file."""

    path: Path
    movie: str  # the label, if the table has any
    tracks: Tracks
    fields: frozenset[str]
    steps: tuple[float, float] | None  # the first and the last, if the table has a clock
    is_one_track: bool


def _usable(tracks: Tracks) -> Iterator[Detections]:
    """Drop the rows that lack a frame, an id, a position or an orientation."""
    n_placed = n_kept = 0
    for block in tracks.blocks:
        is_finite = np.isfinite(block["x"][:, list(tracks.named_axes)] if len(tracks.named_axes) == 2 else block["x"])
        placed = np.isfinite(block.get("step", 0)) & is_finite[:, :2].all(-1)
        is_unlinked = pd.isna(block["ids"]) | pd.Series(block["ids"]).isin([ABSENT]).to_numpy()  # as trackers mark it
        kept = placed & is_finite.all(-1) & ~is_unlinked
        if "movie" in block:
            kept &= pd.notna(block["movie"])
        if "orientation" in block:
            kept &= np.isfinite(block["orientation"]).all(-1)
        n_placed, n_kept = n_placed + int(placed.sum()), n_kept + int(kept.sum())
        if kept.any():
            yield rows_of(block, kept)
    if not n_kept:
        raise NoRows(f"{tracks.where}: no row has all of a frame, an id, a position and any orientation")
    if n_kept < n_placed:
        lacking = ["an id", *(["a movie"] if "movie" in block else []), *(["a z"] if is_finite.shape[1] == 3 else [])]
        note(
            f"{tracks.where}: {n_placed - n_kept:,} of {n_placed:,} detections lack {', '.join(lacking)} or an"
            " orientation, and were dropped"
        )


def parts_of(path: Path, tracks: Tracks, disk: DiskList[Detections]) -> list[Part]:
    """Store a table's usable rows on `disk`, and return its movies in the order in which they appear."""
    rows = defaultdict[str, StoredRows](lambda: StoredRows(disk))
    steps, ids = defaultdict[str, list[float]](list), defaultdict[str, set[object]](set)
    for block in _usable(tracks):
        codes, labels = pd.factorize(block.pop("movie")) if "movie" in block else (None, [""])
        groups = {} if codes is None else pd.Series(codes).groupby(codes).indices
        for code, movie in enumerate(map(as_text, labels)):
            rows[movie].append(part := rows_of(block, groups[code]) if groups else block)
            steps[movie] += [part["step"].min(), part["step"].max()] if "step" in part else []
            ids[movie] |= set(pd.unique(part["ids"])[:2])
    if len(rows) > 1:
        note(f"{tracks.where}: holds {len(rows):,} recordings, which were taken as replicas")
    return [
        Part(
            path,
            movie,
            tracks._replace(
                blocks=blocks, where=f"{tracks.where}, recording {movie}" if len(rows) > 1 else tracks.where
            ),
            frozenset(block),
            (min(steps[movie]), max(steps[movie])) if steps[movie] else None,
            len(ids[movie]) == 1,
        )
        for movie, blocks in rows.items()
    ]


def _split_at_the_counter(paths: Sequence[Path]) -> list[tuple[str, float]] | None:
    """Return each path without the last number that differs among them, and that number. Return None if none does."""
    pieces = [re.split(r"(\d+(?:\.\d+(?=\D))?)", str(path)) for path in paths]
    if len({len(parts) for parts in pieces}) > 1:
        return None
    for place in reversed(range(1, len(pieces[0]), 2)):
        if len({parts[place] for parts in pieces}) > 1:
            return [("".join(parts[:place] + parts[place + 1 :]), float(parts[place])) for parts in pieces]
    return None


def _blocks(part: Part, prefix: str | None) -> Iterator[Detections]:
    """Yield a part's rows with their frame numbers. Its tracks' names begin with any `prefix`."""
    for block in part.tracks.blocks:
        if "step" not in block and part.steps:
            block["step"] = np.full(len(block["ids"]), part.steps[0])
        if prefix is not None:
            codes, ids = pd.factorize(block["ids"])
            names = [f"{prefix}/{as_text(id)}" if part.tracks.has_ids else prefix for id in ids.tolist()]
            block["ids"] = np.array(names, object)[codes]
        yield block


def _as_one(parts: Sequence[Part], are_particles: bool, where: str, disk: DiskList[Detections]) -> Tracks:
    first = parts[0]
    for part in parts:
        clocks = [(each.tracks.step_is_time, each.tracks.metadata[1:]) for each in (part, first)]
        widths = [next(iter(each.tracks.blocks))["x"].shape[1] for each in (part, first)]
        if part.fields != first.fields or clocks[0] != clocks[1] or widths[0] != widths[1]:
            raise EprflowError(
                f"{part.tracks.where}: has other columns, units or a different frame interval than"
                f" {first.tracks.where}, so the two cannot be parts of one recording"
            )
    folder = os.path.commonpath([part.path.absolute().parent for part in parts])
    prefixes = [part.path.absolute().relative_to(folder).with_suffix("").as_posix() for part in parts]
    blocks = itertools.chain.from_iterable(map(_blocks, parts, prefixes if are_particles else [None] * len(parts)))
    return first.tracks._replace(where=where, blocks=StoredRows(disk, blocks))


def _grouped(parts: Sequence[Part], keys: Iterable[str]) -> list[list[Part]]:
    groups = defaultdict(list)
    for part, key in zip(parts, keys, strict=True):
        groups[key, part.movie].append(part)
    return list(groups.values())


def _by_frames(parts: Sequence[Part], where: str) -> list[list[Part]]:
    """Group files that each hold a stretch of time. Those of one recording differ only in a number of their names."""
    counters = _split_at_the_counter([part.path for part in parts])
    if any(part.steps is None for part in parts):
        if counters is None:
            raise EprflowError(f"{where}: the tables have no column of frames, and their names hold no frame number")
        note(f"{where}: the tables have no column of frames, so the number in each file's name was taken for its frame")
        parts = [part._replace(steps=(number, number)) for part, (_, number) in zip(parts, counters, strict=True)]
    return _grouped(parts, [name for name, _ in counters] if counters else [""] * len(parts))


def _follow_one_another(parts: Sequence[Part]) -> bool:
    spans = sorted(part.steps for part in parts if part.steps)
    return all(earlier[1] < later[0] for earlier, later in itertools.pairwise(spans))


def _are_from_trex(parts: Sequence[Part]) -> bool:
    return all(part.tracks.metadata.program == "TRex" for part in parts)


def _videos(parts: Sequence[Part]) -> list[str]:
    """Return the video that each of TRex's files is from."""
    return [re.sub(TREX_ANIMAL, "", str(part.path.with_suffix(""))) for part in parts]


def _plain_join(parts: Sequence[Part], n_files: int, where: str) -> str:
    """Return "frames" or "particles" if the files plainly hold those of a recording. Otherwise note any doubt."""
    if all(part.steps and part.steps[0] == part.steps[1] for part in parts):
        return "frames"
    if _are_from_trex(parts) and len(set(_videos(parts))) < n_files:
        return "particles"
    if all(part.is_one_track for part in parts):
        note(
            f"{where}: each of the {n_files:,} files holds one track, and was taken for a separate recording."
            " If the particles were seen together, give --join particles (`data.join`)"
        )
    elif _follow_one_another(parts):
        note(
            f"{where}: the {n_files:,} files follow one another in time, but each was taken for a separate"
            " recording. If the ids carry on from file to file, give --join frames (`data.join`)"
        )
    return "none"


def recordings(parts: Sequence[Part], settings: Data, disk: DiskList[Detections]) -> list[tuple[Path, Tracks]]:
    """Return each recording and its first file. `data.join` says what the files hold, where that is not plain."""
    where, n_files = settings.path, len({part.path for part in parts})
    join: str = settings.join
    if any(part.steps is None for part in parts):
        join = "frames"
    elif join == "auto":
        join = _plain_join(parts, n_files, where) if n_files > 1 else "none"

    if join == "none":
        return [(part.path, part.tracks) for part in parts]
    if join == "frames":
        groups = _by_frames(parts, where)
    else:
        groups = _grouped(parts, _videos(parts) if settings.join == "auto" else [""] * len(parts))
    if n_files > 1:
        count = "one recording" if len(groups) == 1 else f"{len(groups):,} recordings"
        note(f"{where}: the {n_files:,} files were joined as the {join} of {count}")
    names = [where if len(groups) == 1 else f"{group[0].tracks.where} and its like" for group in groups]
    return [
        (group[0].path, _as_one(group, join == "particles", name, disk))
        for group, name in zip(groups, names, strict=True)
    ]
