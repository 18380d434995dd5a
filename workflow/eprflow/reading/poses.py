"""Tables of poses, which have the position of each body part of each animal."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import cells
from eprflow.reading.cells import Table
from eprflow.reading.stacks import note

LANDMARKS = "single"  # DeepLabCut's individual that holds fixed points, and no animal
WELL_SEEN = 0.9  # a body part counts if it is seen this often, relative to the part that is seen most
REAR, FRONT = "tail|abdomen", "head|snout|nose"


def are_poses(names: Sequence[str]) -> bool:
    """Return whether a table with these names holds body parts."""
    return list(names[:3]) == ["coords", "x", "y"]


def centres(table: Table, settings: Data) -> Table:
    """Return a table of tracks, with the columns x, y and any z, and with the heading in any gx, gy and gz.

    `data.positions` and `data.orientation` name body parts here, and have no further effect on the result.
    """
    blocks = []
    for rows in _detections(table, settings):
        columns = {"frame": rows["step"], "track": rows["ids"], **dict(zip("xyz", rows["x"].T, strict=False))}
        if "orientation" in rows:
            columns |= dict(zip(("gx", "gy", "gz"), rows["orientation"].T, strict=False))
        blocks.append(pd.DataFrame(columns))
    return cells.from_blocks(list(blocks[0]), blocks, table.where, None)


def _pose_columns(table: Table) -> dict[tuple[str, str], dict[str, int]]:
    """Return DeepLabCut's columns x, y, and any z and likelihood, by individual and body part."""
    levels = {row[0]: row for row in table.layout.above if row}
    if len(levels.get("bodyparts", ())) < len(table.names):
        raise EprflowError(f"{table.where}: DeepLabCut's row `bodyparts` is missing or too short")
    individuals = levels.get("individuals", ["0"] * len(table.names))
    columns: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for number, key in enumerate(zip(individuals, levels["bodyparts"], table.names, strict=False)):
        if number and key[0] != LANDMARKS:
            columns[key[:2]][key[2]] = number
    return columns


def _detections(table: Table, settings: Data) -> Iterator[dict[str, np.ndarray]]:
    """Read DeepLabCut's table. A position is the mean of body parts and needs all of them, or else it would jump."""
    columns, where = _pose_columns(table), table.where
    individuals = list(dict.fromkeys(individual for individual, _ in columns))
    axes = "xyz" if any("z" in numbers for numbers in columns.values()) else "xy"
    if lacking := [part for (_, part), numbers in columns.items() if not set(axes) <= set(numbers)]:
        raise EprflowError(f"{where}: the body part {lacking[0]!r} should have the columns {', '.join(axes)}")

    def blocks_of_parts() -> Iterator[dict[str, np.ndarray]]:
        """Yield each body part on (individual × row, axis), with NaN where it is unlikely."""
        streams = {key: {name: table.numbers(n) for name, n in numbers.items()} for key, numbers in columns.items()}
        for rows in table.lengths:
            parts = {part: np.full((len(individuals), rows, len(axes)), np.nan) for _, part in columns}
            for (individual, part), stream in streams.items():
                values = {name: next(blocks) for name, blocks in stream.items()}
                is_likely = np.asarray(values.get("likelihood", 1.0) >= settings.likelihood)[..., None]
                x = np.stack([values[axis] for axis in axes], -1)
                parts[part][individuals.index(individual)] = np.where(is_likely, x, np.nan)
            yield {part: x.reshape(-1, len(axes)) for part, x in parts.items()}

    counts = Counter[str]()
    for parts in blocks_of_parts():
        counts.update({name: np.isfinite(x).all(-1).sum() for name, x in parts.items()})
    usual = [name for name, count in counts.items() if count >= WELL_SEEN * max(counts.values())]
    body = settings.positions or usual
    rear, front = ([name for name in usual if re.search(end, name.lower())][:1] for end in (REAR, FRONT))
    ends = () if settings.orientation == NONE else settings.orientation or (rear + front if rear and front else ())
    if len(ends) not in (0, 2):
        raise EprflowError(f"{where}: `data.orientation` should name two body parts, the rear one first")
    for key, names in (("positions", body), ("orientation", ends)):
        if not set(names) <= set(counts):
            raise EprflowError(f"{where}: `data.{key}` should name body parts, of {', '.join(counts)}")
    heading = f", heading from {ends[0]} to {ends[1]}" if ends else ""
    note(f"{where}: each position is the mean of {', '.join(body)}{heading}")
    for step, parts in zip(table.numbers(0), blocks_of_parts(), strict=True):
        detections = {"step": np.tile(step, len(individuals)), "x": np.mean([parts[name] for name in body], axis=0)}
        detections["ids"] = np.repeat(np.array(individuals if any(individuals) else [0], object), len(step))
        if ends:
            axis = parts[ends[1]] - parts[ends[0]]
            length = np.linalg.norm(axis, axis=-1, keepdims=True)
            detections["orientation"] = axis / np.where(length > 0, length, np.nan)
        yield detections
