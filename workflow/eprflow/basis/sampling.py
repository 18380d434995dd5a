"""Laying the inputs over the data. Nothing here can tell which way time runs, so all frames may be looked at."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eprflow.basis.coordinates import bumps_over, modes_of
from eprflow.basis.estimators import NO_WINDOWS, Estimator, FromSteps
from eprflow.basis.frames import Frames
from eprflow.basis.inputs import Inputs
from eprflow.basis.neighbours import NO_RADII, bond_radii, neighbour_radii, wall_radii
from eprflow.basis.stretches import BLOCKS, spread_over
from eprflow.errors import EprflowError

SAMPLE = 40_000  # steps
PAIR_SAMPLE, MOST_SNAPSHOTS = 10_000, 16  # particles whose neighbours set the shells; and their frames in a stretch
FEWEST_STEPS = 30
BUMPS, PLACE_VARIABLES = (12, 48), 3  # how many there are, and the most angles and modes that they are spread over
REACHES = (1, 4, 16, 64)  # of the windows, in frames
WINDOWS_IN_A_STRETCH = 8  # reaches, at least
MOST_SPECIES = 4  # the commonest, which are told apart
FEW = 5  # particles, up to which each sees all others by name


class Sample(NamedTuple):
    sites: Frames  # as a single frame
    steps: Float[np.ndarray, "site component+1"]  # which start or end at them
    later_steps: Float[np.ndarray, "site component+1"]  # those that follow; the last component is 0 if none does
    snapshots: np.ndarray  # the positions in a few whole frames


def sample_of(estimator: Estimator) -> Sample:
    """Steps from all over the recording."""
    count, rng = estimator.trajectory.sizes["particle"], np.random.default_rng(0)
    stretches = spread_over(estimator.stretches, int(np.clip(10 * SAMPLE // count, 2, 2 * BLOCKS)))
    snapshots_each = min(math.ceil(PAIR_SAMPLE / len(stretches) / count), MOST_SNAPSHOTS)
    parts, snapshots = [], []
    for stretch in stretches:
        moves = estimator.moves(stretch, NO_WINDOWS)
        chosen = rng.permutation(np.flatnonzero(moves.followed))[: SAMPLE // len(stretches)]
        frame, site = np.divmod(chosen, count)
        either_end = frame + np.arange(len(frame)) % 2, site
        at_ends = [array[either_end] for array in moves.frames]
        parts.append([*at_ends, moves.steps[frame, site], moves.drift[frame + 1, site]])
        numbers = np.unique(np.linspace(0, len(moves.steps), snapshots_each).astype(int))
        x = moves.frames.values[numbers, :, estimator.variables.x]
        snapshots.append(np.where(moves.frames.present[numbers, :, None], x, np.nan))
    *sites, steps, later_steps = map(np.concatenate, zip(*parts, strict=True))
    if len(steps) < FEWEST_STEPS:
        raise EprflowError(
            f"only {len(steps)} steps lead from one frame to the next; at least {FEWEST_STEPS} are needed"
        )
    if not steps[:, :-1].any():
        raise EprflowError("nothing moves from one frame to the next")
    return Sample(Frames(*(array[None] for array in sites)), steps, later_steps, np.concatenate(snapshots))


def _size(vectors: np.ndarray) -> float:
    return math.sqrt(np.mean(vectors**2)) or 1.0


def inputs_for(estimator: Estimator, sample: Sample) -> Inputs:
    """Inputs whose scales, bumps and shells suit the sample, so that no unit and no radius need be known."""
    variables, count = estimator.variables, estimator.trajectory.sizes["particle"]
    values, steps, x = sample.sites.values[0], sample.steps[:, :-1], variables.x
    modes = modes_of(variables, values, steps)
    place = modes.slowest_coordinates(PLACE_VARIABLES, odd=False, within=x)
    places = modes.coordinates(values)[:, place]

    units, sizes = np.empty((2, variables.count))
    for block in variables.slices.values():
        units[block], sizes[block] = _size(steps[:, block]), _size(values[:, block])
    sizes[x] = _size(sample.sites.offsets)

    tracks = estimator.tracks if isinstance(estimator, FromSteps) else None
    longest_reach = np.median([len(stretch.starts) for stretch in estimator.stretches]) / WINDOWS_IN_A_STRETCH
    radii = neighbour_radii(sample.snapshots, variables.periods)
    bonded = variables.bonded
    walls = variables.walls if radii.size else None
    return Inputs(
        variables,
        modes,
        place,
        bumps=tuple(bumps_over(places, number) for number in BUMPS if place.size),
        units=units,
        sizes=sizes,
        told_apart=np.argsort(-np.bincount(estimator.species), kind="stable")[1:MOST_SPECIES],
        steps_differ=bool(tracks and tracks.differ),
        few=count if tracks and count <= FEW and "track" not in estimator.trajectory else 0,
        radii=radii,
        wall_radii=wall_radii(walls, values[:, x], radii[-1]) if walls else np.empty(0),
        bond_radii=bond_radii(bonded, sample.snapshots, variables.periods) if bonded else NO_RADII,
        has_chains=bool(bonded and np.any(np.bincount(bonded.bonds.ravel()) > 1)),
        reaches=np.array([reach for reach in REACHES if variables.from_steps and reach <= longest_reach], int),
        are_relative=isinstance(estimator, FromSteps) and estimator.relative,
    )
