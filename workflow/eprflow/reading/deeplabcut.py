"""DeepLabCut's tables: a row for each frame, and x, y and a likelihood for each body part of each individual."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.cells import Table
from eprflow.reading.frame import note
from eprflow.reading.sightings import Sightings

FIXED = "single"  # the individual that holds landmarks, not an animal
WELL_SEEN = 0.9  # of the frames in which the best part is seen
REAR, FRONT = "tail|abdomen", "head|snout|nose"

Columns = dict[tuple[str, str], dict[str, int]]  # by individual and body part, those of x, y and likelihood
Parts = dict[str, np.ndarray]  # each on (individual × frame, axis), and NaN where it is unlikely


def is_header(names: Sequence[str]) -> bool:
    return list(names[:3]) == ["coords", "x", "y"]


def _columns(table: Table) -> Columns:
    levels = {row[0]: row for row in table.above if row}
    if len(levels.get("bodyparts", ())) < len(table.names):
        raise EprflowError(f"{table.where}: DeepLabCut's row `bodyparts` is missing or too short")
    individuals = levels.get("individuals", ["0"] * len(table.names))
    columns: Columns = defaultdict(dict)
    for number, key in enumerate(zip(individuals, levels["bodyparts"], table.names, strict=False)):
        if number and key[0] != FIXED:
            columns[key[:2]][key[2]] = number
    for (_, part), own in columns.items():
        if not {"x", "y"} <= set(own) or "z" in own:
            raise EprflowError(f"{table.where}: {part!r} should have x and y, and no z; only 2D is supported")
    return columns


def _parts(table: Table, columns: Columns, individuals: Sequence[str], settings: Data) -> Iterator[Parts]:
    """Those of each block of rows."""
    streams = {key: {name: table.numbers(number) for name, number in own.items()} for key, own in columns.items()}
    for rows in table.lengths:
        parts: Parts = defaultdict(functools.partial(np.full, (len(individuals), rows, 2), np.nan))
        for (individual, part), blocks in streams.items():
            own = {name: next(values) for name, values in blocks.items()}
            likely = np.asarray(own.get("likelihood", 1.0) >= settings.likelihood)[..., None]
            parts[part][individuals.index(individual)] = np.where(likely, np.stack([own["x"], own["y"]], -1), np.nan)
        yield {part: values.reshape(-1, 2) for part, values in parts.items()}


def _require_parts(names: Sequence[str], known: Collection[str], key: str, where: str) -> None:
    if not set(names) <= set(known):
        raise EprflowError(f"{where}: `data.{key}` should name body parts, of {', '.join(known)}")


def _axis(usual: Sequence[str]) -> list[str]:
    ends = [[name for name in usual if re.search(end, name.lower())][:1] for end in (REAR, FRONT)]
    return ends[0] + ends[1] if all(ends) else []


def _heading(rear: np.ndarray, front: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(front - rear, axis=-1, keepdims=True)
    return (front - rear) / np.where(length > 0, length, np.nan)


def sightings(table: Table, settings: Data) -> Iterator[Sightings]:
    """The position is the mean of the parts, and needs all of them, or it would jump as they come and go."""
    columns, seen = _columns(table), Counter[str]()
    individuals = list(dict.fromkeys(individual for individual, _ in columns))
    for parts in _parts(table, columns, individuals, settings):
        seen.update({name: np.isfinite(values).all(-1).sum() for name, values in parts.items()})
    usual = [name for name, count in seen.items() if count >= WELL_SEEN * max(seen.values())]
    body = settings.positions or usual
    axis = [] if settings.orientation == NONE else settings.orientation or _axis(usual)
    _require_parts(body, seen, "positions", table.where)
    if len(axis) not in (0, 2):
        raise EprflowError(f"{table.where}: `data.orientation` should name two body parts, the rear one first")
    _require_parts(axis, seen, "orientation", table.where)
    heading = f", heading from {axis[0]} to {axis[1]}" if axis else ""
    note(f"{table.where}: each position is the mean of {', '.join(body)}{heading}")
    for step, parts in zip(table.numbers(0), _parts(table, columns, individuals, settings), strict=True):
        x = np.mean([parts[name] for name in body], axis=0)
        g = _heading(*(parts[name] for name in axis)) if axis else x[:, :0]
        ids = np.repeat(np.array(individuals if any(individuals) else [0], object), len(step))
        yield Sightings(np.tile(step, len(individuals)), None, ids, None, {"x": x, "orientation": g})
