"""DeepLabCut's tables: a row for each frame, and x, y and a likelihood for each body part of each individual."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.delimited import Table
from eprflow.reading.frame import note
from eprflow.reading.tracks import Sightings

FIXED = "single"  # the individual that holds landmarks, not an animal
WELL_SEEN = 0.9  # of the frames in which the best part is seen
REAR, FRONT = "tail|abdomen", "head|snout|nose"

Parts = dict[str, np.ndarray]  # each on (individual × frame, axis), and NaN where it is unlikely


def is_header(names: Sequence[str]) -> bool:
    return list(names[:3]) == ["coords", "x", "y"]


def _parts(table: Table, settings: Data) -> tuple[list[str], Parts]:
    levels = {row[0]: row for row in table.above if row}
    if len(levels.get("bodyparts", ())) < len(table.names):
        raise EprflowError(f"{table.where}: DeepLabCut's row `bodyparts` is missing or too short")
    individuals = levels.get("individuals", ["0"] * len(table.names))
    columns: dict[tuple[str, str], dict[str, np.ndarray]] = defaultdict(dict)
    for number, key in enumerate(zip(individuals, levels["bodyparts"], table.names, strict=False)):
        if number and key[0] != FIXED:
            columns[key[:2]][key[2]] = table.numbers(number)
    names, rows = list(dict.fromkeys(individual for individual, _ in columns)), len(table.cells)
    parts: Parts = defaultdict(lambda: np.full((len(names) * rows, 2), np.nan))
    for (individual, part), own in columns.items():
        if not {"x", "y"} <= set(own) or "z" in own:
            raise EprflowError(f"{table.where}: {part!r} should have x and y, and no z; only 2D is supported")
        likely = np.asarray(own.get("likelihood", 1.0) >= settings.likelihood)[..., None]
        first = names.index(individual) * rows
        parts[part][first : first + rows] = np.where(likely, np.stack([own["x"], own["y"]], -1), np.nan)
    return names, dict(parts)


def _named(parts: Parts, names: Sequence[str], key: str, where: str) -> list[np.ndarray]:
    if not set(names) <= set(parts):
        raise EprflowError(f"{where}: `data.{key}` should name body parts, of {', '.join(parts)}")
    return [parts[name] for name in names]


def _axis(usual: Sequence[str]) -> list[str]:
    ends = [[name for name in usual if re.search(end, name.lower())][:1] for end in (REAR, FRONT)]
    return ends[0] + ends[1] if all(ends) else []


def sightings(table: Table, settings: Data) -> Sightings:
    """The position is the mean of the parts, and needs all of them, or it would jump as they come and go."""
    individuals, parts = _parts(table, settings)
    seen = {name: np.isfinite(values).all(-1).sum() for name, values in parts.items()}
    usual = [name for name, count in seen.items() if count >= WELL_SEEN * max(seen.values())]
    axis = [] if settings.orientation == NONE else settings.orientation or _axis(usual)
    x = np.mean(_named(parts, settings.positions or usual, "positions", table.where), axis=0)
    if len(axis) not in (0, 2):
        raise EprflowError(f"{table.where}: `data.orientation` should name two body parts, the rear one first")
    g = x[:, :0]
    if axis:
        rear, front = _named(parts, axis, "orientation", table.where)
        length = np.linalg.norm(front - rear, axis=-1, keepdims=True)
        g = (front - rear) / np.where(length > 0, length, np.nan)
    heading = f", heading from {axis[0]} to {axis[1]}" if axis else ""
    note(f"{table.where}: each position is the mean of {', '.join(settings.positions or usual)}{heading}")
    ids = np.repeat(np.array(individuals if any(individuals) else [0], object), len(table.cells))
    return Sightings(np.tile(table.numbers(0), len(individuals)), None, ids, None, {"x": x, "orientation": g})
