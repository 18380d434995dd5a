"""Steps of groups of particles that touch no others between two frames.

Pair forces cancel within such a group, which may be a single particle or the whole system. So its summed steps show the
bare noise, where those of single particles are held back by contacts that relax within a frame.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from eprflow.estimators.assumptions.clips import Clip, clips
from eprflow.physics.geometry import is_present
from eprflow.physics.neighbours import tree
from eprflow.physics.observed import Observed
from eprflow.storage import trajectories

SAMPLE = 200_000  # particle-frames
LEAST_FRAMES = 300  # a dense system is a single group, which gives one sample a frame
ENOUGH_GROUPS = 200_000  # as a large, dilute system has within a few frames
MOST_SEARCHED = 3_000_000  # particle-frames, beyond which each frame is taken for one group
TOUCHING = 3.0  # radii
WIDEST_REACH = 12  # radii: beyond this, looking for groups that cannot touch is slow, and finds few
LONG_STEP = 0.99  # the quantile
MIXED = -1


class Steps(NamedTuple):
    """One row for each particle or group, and pair of frames. A group's vectors are sums over the root of its size."""

    vectors: dict[str, np.ndarray]  # `step`; and each block and recorded `drift`, as `<name>_before` and `<name>_after`
    lag: np.ndarray
    size: np.ndarray
    species: np.ndarray  # `MIXED` for a group of several
    scales: dict[str, np.ndarray]  # the mean D of each block
    pair: np.ndarray  # counts through the pairs of frames

    def rows(self, chosen: np.ndarray) -> "Steps":
        def of(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: values[chosen] for name, values in arrays.items()}

        return Steps(
            of(self.vectors),
            self.lag[chosen],
            self.size[chosen],
            self.species[chosen],
            of(self.scales),
            self.pair[chosen],
        )

    def middle(self, name: str) -> np.ndarray:
        return (self.vectors[f"{name}_before"] + self.vectors[f"{name}_after"]) / 2


def _single(system: Observed, clip: Clip, span: int, lag: np.ndarray, usual: np.ndarray, first: int) -> Steps:
    present = is_present(clip.state.x)
    followed = np.all([present[n : len(lag) + n] for n in range(span + 1)], 0) & usual[:, None]
    pair, particle = np.nonzero(followed)
    values = dict(clip.state.items())
    for number in range(len(system.species) if "g" in values else 0):  # each swims at its own speed
        values[f"g{number}"] = values["g"] * (system.particles.species == number)[:, None]
    if "force" in clip.recorded:
        values["drift"] = system.by_particle("mobility") * clip.recorded["force"]
    vectors = {
        f"{name}_{end}": part[pair + shift, particle].astype(float)
        for name, part in values.items()
        for end, shift in (("before", 0), ("after", span))
    }
    # Step by step, so that nothing is lost round a periodic box.
    moves = system.variable("x").increment(clip.state.x[:-1], clip.state.x[1:]).astype(float)
    vectors["step"] = sum(moves[pair + n, particle] for n in range(span))
    scales = {
        own.name: np.broadcast_to(own.diffusion, (present.shape[1], 1))[particle, 0] for own in system.learned_variables
    }
    return Steps(vectors, lag[pair], np.ones(len(pair)), system.particles.species[particle], scales, first + pair)


def _labels(system: Observed, single: Steps) -> np.ndarray:
    """Each row's group. It is judged from the earlier frame, since a choice by the step would bias the step."""
    pair = single.pair - single.pair.min()
    longest = np.quantile(np.linalg.norm(single.vectors["step"], axis=-1), LONG_STEP)
    reach = TOUCHING * system.largest_radius + 2 * longest
    if system.n_particles == 1 or reach > WIDEST_REACH * system.largest_radius:
        return _whole_frames(single)
    stacked = np.column_stack([single.vectors["x_before"], 2 * reach * pair])  # frames lie side by side
    links = tree(stacked, np.append(np.asarray(system.periods), 0)).query_pairs(reach, output_type="ndarray")
    return connected_components(coo_array((np.ones(len(links)), links.T), shape=(len(pair),) * 2), directed=False)[1]


def _whole_frames(single: Steps) -> np.ndarray:
    """As labels of groups."""
    return np.unique(single.pair, return_inverse=True)[1]


def _grouped(single: Steps, labels: np.ndarray) -> Steps:
    size = np.bincount(labels)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(labels, values) / size

    vectors = {name: np.stack([mean(a) * np.sqrt(size) for a in part.T], -1) for name, part in single.vectors.items()}
    species = mean(single.species)
    species = np.where(np.isclose(mean(single.species**2), species**2), np.round(species), MIXED)
    scales = {name: mean(scale) for name, scale in single.scales.items()}
    return Steps(vectors, mean(single.lag), size, species, scales, np.round(mean(single.pair)).astype(int))


def _joined(parts: list[Steps]) -> Steps:
    def join(values: tuple) -> object:
        if isinstance(values[0], dict):
            return {name: np.concatenate([own[name] for own in values]) for name in values[0]}
        return np.concatenate(values)

    return Steps(*map(join, zip(*parts, strict=True)))  # type: ignore[arg-type]


def _of_clips(system: Observed, trajectory: xr.Dataset, span: int) -> Iterator[Steps]:
    first = 0
    for clip in clips(trajectory, LEAST_FRAMES, SAMPLE):
        elapsed = np.concatenate([[0], np.cumsum(clip.lag)])
        lag = elapsed[span:] - elapsed[:-span]
        single = _single(system, clip, span, lag, trajectories.is_usual(lag / span, trajectory), first)
        first += len(lag)
        if len(single.lag):
            yield single


def sample(system: Observed, trajectory: xr.Dataset, span: int = 1) -> tuple[Steps, Steps] | None:
    """Steps over `span` frames: of single particles, and of groups. None if no particle is followed that long."""
    kept, groups, seen = [], [], 0
    for single in _of_clips(system, trajectory, span):
        groups.append(_grouped(single, _labels(system, single) if seen < MOST_SEARCHED else _whole_frames(single)))
        kept += [single] if seen < SAMPLE else []
        seen += len(single.lag)
        if seen >= SAMPLE and sum(len(own.lag) for own in groups) >= ENOUGH_GROUPS:
            break
    return (_joined(kept), _joined(groups)) if kept else None


def singles(system: Observed, trajectory: xr.Dataset) -> Steps | None:
    """Those of `sample`, without the search for groups."""
    kept = []
    for single in _of_clips(system, trajectory, 1):
        kept.append(single)
        if sum(len(own.lag) for own in kept) >= SAMPLE:
            break
    return _joined(kept) if kept else None
