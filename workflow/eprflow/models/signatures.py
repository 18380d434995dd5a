"""Signatures by which a model recognises its training snapshots, however they have been read, cut or thinned since.

A signature is the mean and the standard deviation of a snapshot's coordinates. It depends neither on the order of the
particles nor on the corner of the field of view. The card keeps a few hundred, with the first and the last among them.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

MOST, FEWEST, MOST_REPLICAS = 256, 8, 16  # numbers of signatures, and of the replicas that they come from
SAMPLE = 20_000_000  # particle-frames that are read for them
AT_ONCE = 2**18  # particle-frames in memory
SAME, SHIFTED = 1e-12, 1e-6  # relative rounding errors: of a sum, and of positions that were shifted in float32


def _signatures(snapshots: xr.Dataset) -> np.ndarray:
    """Return the signatures on (snapshot, number). An empty snapshot gives NaN."""
    state = trajectories.flat(trajectories.state_of(snapshots))
    values = state.x if state.x[0].size > 1 else np.concatenate(list(state), -1)
    seen = np.ma.masked_invalid(values.astype(float))
    mean = seen.mean(1) + (snapshots.attrs["origin"] if trajectories.has_its_own_origin(snapshots.attrs) else 0)
    return np.ma.concatenate([mean, seen.std(1)], -1).filled(np.nan)


def _spread_over(numbers: range, count: int) -> np.ndarray:
    return np.unique(np.linspace(numbers[0], numbers[-1], count).round().astype(int))


def for_card(parts: Sequence[tuple[xr.Dataset, Region]], gap: float) -> dict[str, Any]:
    """Return the entry for a model's card. `gap` is the share of the frames between training and held-out ones."""
    signatures = []
    for trajectory, region in parts:
        count = int(np.clip(SAMPLE // trajectory.sizes["particle"], FEWEST, MOST))
        replicas = _spread_over(region.replicas, min(MOST_REPLICAS, count // 2))
        frames = _spread_over(region.frames, count // len(replicas))
        pieces = min(math.ceil(len(frames) * trajectory.sizes["particle"] / AT_ONCE), len(frames))
        for replica, piece in itertools.product(replicas, np.array_split(frames, pieces)):
            signatures.append(_signatures(trajectory.isel(replica=[replica], frame=piece)))
    values = np.concatenate(signatures)
    values = values[np.isfinite(values).all(-1)]
    if values.shape[1] == 2:  # snapshots of a single number would recur by chance
        return {}
    return {"training_marks": {"gap": gap, "values": " ".join(map(repr, values.ravel().tolist()))}}


def joined(card: Mapping[str, Any], added: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry for a model that has seen the snapshots on its `card`, and then those of the entry `added`."""
    first, second = card["training_marks"], added["training_marks"]
    values = f"{first['values']} {second['values']}"
    return {"training_marks": {"gap": max(first["gap"], second["gap"]), "values": values}}


def matches(card: Mapping[str, Any], trajectory: xr.Dataset) -> tuple[np.ndarray, ...]:
    """Return the replicas and the frames of the trajectory whose signatures are on the card."""
    shape, blocks = (trajectory.sizes["replica"], trajectory.sizes["frame"]), []
    for block in trajectories.blocks(trajectory, trajectories.everything(trajectory)):
        numbers = np.ravel_multi_index(np.ix_(*block), shape).ravel()
        blocks.append(np.column_stack([numbers, _signatures(trajectories.within(trajectory, block))]))
    table = np.concatenate(blocks)
    table = table[np.isfinite(table).all(-1)]
    known = np.array(card["training_marks"]["values"].split(), float).reshape(-1, table.shape[1] - 1)
    distance, nearest = KDTree(table[:, 1:]).query(known)
    tolerance = (SHIFTED if trajectories.has_its_own_origin(trajectory.attrs) else SAME) * np.abs(known).max()
    return np.unravel_index(table[nearest[distance <= tolerance], 0].astype(int), shape)


def unseen(card: Mapping[str, Any], trajectory: xr.Dataset) -> tuple[int, Region]:
    """Return the frame at which training began, and the snapshots after all that it saw, which may be none."""
    whole = trajectories.everything(trajectory)
    replicas, frames = matches(card, trajectory)
    if not replicas.size:
        return 0, whole
    if later := whole.replicas[replicas.max() + 1 :]:
        return int(frames.min()), Region(later, whole.frames[frames.min() :])
    gap = math.ceil(card["training_marks"]["gap"] * (len(whole.frames) - frames.min()))
    return int(frames.min()), Region(whole.replicas, whole.frames[frames.max() + 1 + gap :])
