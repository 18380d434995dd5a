"""The samples on which assumptions are tested: clips of a trajectory, and the steps of particles and of groups.

A group is a set of particles that neither touch nor are bonded to any others between two frames. It may be a single
particle or the whole system. Forces between particles cancel within a group, so its summed steps show the bare
diffusion coefficient. The steps of single particles show less, because contacts and bonds hold them back.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from eprflow.physics.geometry import is_present, sides_of
from eprflow.physics.neighbours import (
    Bonded,
    Neighbourhood,
    Positions,
    Presence,
    Snapshots,
    Within,
    closest,
    nearest_distances,
)
from eprflow.physics.observed import Observed
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories

SAMPLE = 2_000_000  # particle-frames that a test reads
CLIP_SIZE = 2**18  # particle-frames in memory at once
MOST_FRAMES, MOST_CLIPS, MOST_SNAPSHOTS = 8000, 256, 1000
BATCH = 2**12  # particle-frames whose pairs are listed at once
SHORTEST_CLIP = 3  # frames, which give two consecutive steps

SAMPLE_OF_STEPS = 200_000  # particle-frames
LEAST_FRAMES = 300  # a dense system is a single group, which gives only one step a frame
ENOUGH_GROUPS = 200_000
MOST_SEARCHED = 3_000_000  # particle-frames, beyond which each frame is taken for one group
MOST_WITHIN_REACH = 144  # volumes of a particle; a search for groups with a longer reach is slow, and finds few
TOUCHING = 3.0  # radii between the centres of particles that may exert forces on each other
LONG_STEP = 0.99  # the quantile of the steps that counts as long
MOST_BONDED = 16  # nearest neighbours, among which one that is not bonded is sought
SLOWLY_VARYING = 0.9  # a drift's correlation between frames, from which on the trapezoid rule errs by a few percent
MIXED = -1  # the species of a group that holds several


# ----- clips


class Clip(NamedTuple):
    """Consecutive frames of one replica."""

    state: State  # on (frame, particle, axis)
    lag: Float[np.ndarray, " pair"]  # the time from each frame to the next
    recorded: dict[str, np.ndarray]  # any forces and torques, on (frame, particle, ...)


def clips(
    trajectory: xr.Dataset, least_frames: int = SHORTEST_CLIP, sample: int = SAMPLE, most_frames: int = MOST_FRAMES
) -> Iterator[Clip]:
    """Yield evenly spread clips of about `sample` particle-frames in all, or of `least_frames` if that is more."""
    n, (replicas, frames) = trajectory.sizes["particle"], trajectories.everything(trajectory)
    wanted = min(max(sample // n, least_frames), most_frames)
    length = min(max(min(CLIP_SIZE // n, wanted), SHORTEST_CLIP), len(frames))
    starts = frames[: max(len(frames) - 1, 1) : max(length - 1, 1)]
    count = min(len(replicas) * len(starts), math.ceil(wanted / max(length - 1, 1)), MOST_CLIPS)
    time = trajectory["time"].values
    for number in np.linspace(0, len(replicas) * len(starts) - 1, count).round().astype(int):
        replica, start = divmod(int(number), len(starts))
        region = trajectories.Region(replicas[replica : replica + 1], frames[starts[start] : starts[start] + length])
        state = trajectories.flat(trajectories.read(trajectory, region))
        yield Clip(state, np.diff(time[region.frames]), trajectories.recorded(trajectory, region))


def batches(x: Snapshots) -> list[slice]:
    """Split the frames for a search of pairs. Large frames go one by one, which is faster and needs less memory."""
    size = max(BATCH // x.shape[1], 1)
    return [slice(first, first + size) for first in range(0, len(x), size)]


def held_out_pairs(trajectory: xr.Dataset, fields: xr.Dataset, name: str) -> Iterator[tuple[np.ndarray, Clip]]:
    """Yield a variable's learned v on (resolution, particle, axis), with the clip of that frame and the next."""
    replicas, frames, time = fields["replica"].values, fields["frame"].values, trajectory["time"].values
    usable = np.flatnonzero(frames + 1 < len(time))
    most = min(max(SAMPLE // fields.sizes["particle"], 2), MOST_SNAPSHOTS)
    for sample in usable[:: math.ceil(len(usable) / most) or 1]:
        both = slice(frames[sample], frames[sample] + 2)
        learned = fields[f"v_{name}"].isel(sample=sample).values
        state = trajectories.state_of(trajectory.isel(replica=replicas[sample], frame=both))
        yield learned.reshape(-1, *learned.shape[-2:]), Clip(state, np.diff(time[both]), {})


def lasts(before: np.ndarray, after: np.ndarray, correlation: float) -> bool:
    """Return whether a quantity keeps at least this correlation from one frame to the next."""
    return bool(np.sum(before * after) >= correlation * np.sum(before**2))


# ----- neighbours and groups


def periodic_sides(system: System) -> np.ndarray:
    """Return the period along each axis, with 0 along an axis that has none."""
    return np.zeros(system.dimension) if system.periods is None else np.asarray(sides_of(system.periods))


def summed_by(labels: Int[np.ndarray, " row"], vectors: Float[np.ndarray, "row axis"], count: int = 0) -> np.ndarray:
    """Sum the vectors that share a label. The result has a row for each label, and at least `count` rows."""
    return np.stack([np.bincount(labels, component, count) for component in vectors.T], -1)


def are_bonded(system: System, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return whether a bond joins each pair of particles. They may be numbered through several snapshots."""
    assert system.bonds is not None
    n, both_ways = system.n_particles, np.concatenate([system.bonds, system.bonds[:, ::-1]]).astype(np.int64)
    return np.isin(first % n * n + second % n, both_ways @ [n, 1])


def distances_to_unbonded(system: System, x: Positions) -> np.ndarray:
    """Return the distance from each particle of a frame to the nearest one that it is not bonded to, if any is near."""
    present = np.flatnonzero(is_present(x))
    if system.bonds is None or len(present) < 2:
        return nearest_distances(x, system.periods)
    distances, numbers = closest(x[present], system.periods, x[present], min(len(present), MOST_BONDED + 2))
    nearest = np.where(are_bonded(system, present[:, None], present[numbers]), np.inf, distances)[:, 1:].min(1)
    return nearest[np.isfinite(nearest)]


def group_labels(system: System, x: Snapshots, present: Presence, reach: float) -> np.ndarray:
    """Number the groups of particles that are bonded or within `reach`, and return each present particle's number."""
    if reach > MOST_WITHIN_REACH ** (1 / x.shape[-1]) * system.largest_radius:
        return np.unique(np.nonzero(present)[0], return_inverse=True)[1]
    neighbourhoods: list[Neighbourhood] = [Within(reach)] if reach else []
    neighbourhoods += [] if system.bonds is None else [Bonded(system.bonds)]
    links = [np.empty((2, 0), int)]
    for neighbourhood, frames in itertools.product(neighbourhoods, batches(x)):
        pairs = neighbourhood.pairs(x[frames], present[frames], system.periods)
        links.append(frames.start * x.shape[1] + np.stack([pairs.first, pairs.second]))
    ends = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(ends.shape[1]), ends), shape=(present.size, present.size))
    return np.unique(connected_components(graph, directed=False)[1][present.ravel()], return_inverse=True)[1]


# ----- steps


class Steps(NamedTuple):
    """A row for each step of a particle or a group. A group's vectors are sums, divided by the root of its size."""

    vectors: dict[str, np.ndarray]  # `step`; and `<name>_before` and `<name>_after` for each variable and the `drift`
    diffusion: dict[str, np.ndarray]  # the stated D of each learned variable, averaged over a group
    lag: np.ndarray
    size: np.ndarray
    species: np.ndarray
    pair: np.ndarray  # the number of the pair of frames
    particle: np.ndarray  # its place in the store; for a group, that of one of its members

    def select(self, rows: np.ndarray) -> "Steps":
        vectors, diffusion = ({name: values[rows] for name, values in named.items()} for named in self[:2])
        return Steps(vectors, diffusion, *(column[rows] for column in self[2:]))

    def ends(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a vector before and after each step."""
        return self.vectors[f"{name}_before"], self.vectors[f"{name}_after"]

    def middle(self, name: str) -> np.ndarray:
        before, after = self.ends(name)
        return (before + after) / 2


class Sample(NamedTuple):
    """The steps of single particles and those of groups."""

    particles: Steps
    groups: Steps


def _concatenated(parts: list[Steps]) -> Steps:
    columns = list(zip(*parts, strict=True))
    vectors, diffusion = (
        {name: np.concatenate([named[name] for named in column]) for name in column[0]} for column in columns[:2]
    )
    return Steps(vectors, diffusion, *map(np.concatenate, columns[2:]))


def _steps_in_clips(system: Observed, trajectory: xr.Dataset, span: int) -> Iterator[tuple[Steps, Snapshots, Presence]]:
    """Yield each clip's steps over `span` frames, the positions before them, and which particles took one."""
    first_pair = 0
    for clip in clips(trajectory, LEAST_FRAMES, SAMPLE_OF_STEPS):
        x, elapsed = clip.state.x, np.concatenate([[0], np.cumsum(clip.lag)])
        lag = elapsed[span:] - elapsed[:-span]
        followed = np.all([is_present(x[n : len(lag) + n]) for n in range(span + 1)], 0)
        followed &= trajectories.is_usual(lag / span, trajectory)[:, None]
        pair, particle = np.nonzero(followed)

        values = dict(clip.state.items())
        for number in range(len(system.species) if "g" in values else 0):  # each species swims at its own speed
            values[f"g{number}"] = np.where((system.particles.species == number)[:, None], values["g"], 0)
        if "force" in clip.recorded:
            values["drift"] = system.by_particle("mobility") * clip.recorded["force"]
        vectors = {
            f"{name}_{end}": part[pair + shift, particle].astype(float)
            for name, part in values.items()
            for end, shift in (("before", 0), ("after", span))
        }
        moves = system.variable("x").increment(x[:-1], x[1:]).astype(float)
        vectors["step"] = sum(moves[pair + n, particle] for n in range(span))  # a long step may wind round the box
        diffusion = {
            variable.name: np.broadcast_to(variable.diffusion, (x.shape[1], 1))[particle, 0]
            for variable in system.learned_variables
        }
        if pair.size:
            species = system.particles.species[particle]
            steps = Steps(vectors, diffusion, lag[pair], np.ones(len(pair)), species, first_pair + pair, particle)
            yield steps, x[: len(lag)], followed
        first_pair += len(lag)


def _summed_in_groups(steps: Steps, labels: np.ndarray) -> Steps:
    size = np.bincount(labels)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(labels, values) / size

    vectors = {name: summed_by(labels, part) / np.sqrt(size)[:, None] for name, part in steps.vectors.items()}
    diffusion = {name: mean(values) for name, values in steps.diffusion.items()}
    species = mean(steps.species)
    species = np.where(np.isclose(mean(steps.species**2), species**2), np.round(species), MIXED)
    member = np.empty(len(size), int)
    member[labels] = np.arange(len(labels))
    return Steps(vectors, diffusion, mean(steps.lag), size, species, steps.pair[member], steps.particle[member])


def steps_of_particles(system: Observed, trajectory: xr.Dataset) -> Steps | None:
    """Sample the steps from one frame to the next. Return None if no particle is in two consecutive frames."""
    parts = []
    for steps, _, _ in _steps_in_clips(system, trajectory, 1):
        parts.append(steps)
        if sum(len(part.lag) for part in parts) >= SAMPLE_OF_STEPS:
            break
    return _concatenated(parts) if parts else None


def steps_with_groups(system: Observed, trajectory: xr.Dataset, span: int = 1) -> Sample | None:
    """Sample the steps over `span` frames. Return None if no particle is followed for that long."""
    particles, groups, seen = [], [], 0
    for steps, x, followed in _steps_in_clips(system, trajectory, span):
        # Groups are found in the earlier frame, since a choice that depends on the step would bias the step.
        long_step = np.quantile(np.linalg.norm(steps.vectors["step"], axis=-1), LONG_STEP)
        is_searched = seen < MOST_SEARCHED and system.n_particles > 1
        reach = TOUCHING * system.largest_radius + 2 * long_step if is_searched else math.inf
        groups.append(_summed_in_groups(steps, group_labels(system, x, followed, reach)))
        if seen < SAMPLE_OF_STEPS:
            particles.append(steps)
        seen += len(steps.lag)
        if seen >= SAMPLE_OF_STEPS and sum(len(part.lag) for part in groups) >= ENOUGH_GROUPS:
            break
    return Sample(_concatenated(particles), _concatenated(groups)) if particles else None
