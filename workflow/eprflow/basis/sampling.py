"""The scales of the basis, from a sample of the data: slow modes, bumps, units and radii. So none need be stated.

Nothing here can tell which way time runs, so the sample may come from all frames without biasing the cross-fitting.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from eprflow.basis.estimators import Estimator
from eprflow.basis.frames import BLOCKS, Frames, Layout, spread_over
from eprflow.basis.neighbours import NO_RADII, Radii, bond_radii, neighbour_radii, wall_radii
from eprflow.errors import EprflowError

SAMPLE, FEWEST_STEPS = 40_000, 30  # steps
PAIR_SAMPLE = 10_000  # the particles whose neighbours set the radii
MOST_SNAPSHOTS = 16  # the frames of one stretch from which those particles come
DEGENERATE = 1e-10  # a combination of channels is constant if it has less than this share of the largest variance
BUMPS = (12, 48)  # the numbers of coarse and of fine bumps
BUMP_COORDINATES = 3  # the most angles and modes that the bumps are spread over
BUMP_SAMPLE = 4000  # places
OUTLYING = 0.002  # the share of the places, farthest from the rest, that get no bump
BUMP_WIDTH = 0.7  # in units of the distance between bumps
REACHES = (1, 4, 16, 64)  # the frames that each window extends to either side
WINDOWS_IN_A_STRETCH = 8  # a stretch must be so many times as long as a window's reach
MOST_SPECIES = 4  # only the commonest species are told apart
FEW = 5  # up to this many particles, each one's field may depend on the position of every other


class Sample(NamedTuple):
    sites: Frames  # as a single frame
    steps: Float[np.ndarray, "site component+1"]  # each starts or ends at its site
    later_steps: Float[np.ndarray, "site component+1"]  # the next steps; the last component is 0 where none follows
    snapshots: Float[np.ndarray, "sample particle axis"]  # the positions in a few whole frames


def draw_sample(estimator: Estimator) -> Sample:
    """Draw steps from all over the recording, and refuse a recording that has too few."""
    sites, rng = estimator.sites, np.random.default_rng(0)
    stretches = spread_over(estimator.stretches, int(np.clip(10 * SAMPLE // sites, 2, 2 * BLOCKS)))
    snapshots_each = min(math.ceil(PAIR_SAMPLE / len(stretches) / sites), MOST_SNAPSHOTS)
    parts = []
    for stretch in stretches:
        moves = estimator.moves(stretch)
        chosen = rng.permutation(np.flatnonzero(moves.followed))[: SAMPLE // len(stretches)]
        frame, site = np.divmod(chosen, sites)
        at_either_end = [array[frame + np.arange(len(frame)) % 2, site] for array in moves.frames]
        whole = np.unique(np.linspace(0, len(moves.steps), snapshots_each).astype(int))
        x = np.where(moves.frames.present[whole, :, None], moves.frames.values[whole, :, estimator.layout.x], np.nan)
        parts.append([*at_either_end, moves.steps[frame, site], moves.drift[frame + 1, site], x])
    *at_sites, steps, later_steps, snapshots = map(np.concatenate, zip(*parts, strict=True))
    if len(steps) < FEWEST_STEPS:
        raise EprflowError(
            f"only {len(steps)} steps lead from one frame to the next; at least {FEWEST_STEPS} are needed"
        )
    if not steps[:, :-1].any():
        raise EprflowError("nothing moves from one frame to the next: check that the right columns were read")
    return Sample(Frames(*(array[None] for array in at_sites)), steps, later_steps, snapshots)


@dataclasses.dataclass(frozen=True)
class Modes:
    """A site's coordinates without units: first the cosine and sine of each angle, and then the modes.

    Modes are combinations of components that have a variance of 1 and uncorrelated steps. The slowest come first, and
    the modes of velocities last.
    """

    centre: Float[np.ndarray, " component"]
    phases: Float[np.ndarray, "component angle"]  # turns the components into angles in radians
    mixing: Float[np.ndarray, "component mode"]
    odd: Bool[np.ndarray, " mode"]
    step_mixing: Float[np.ndarray, "component angle+mode"]  # turns a step into steps of size 1 in the angles and modes

    def coordinates(self, values: Float[np.ndarray, "site component"]) -> Float[np.ndarray, "site coordinate"]:
        angles = values @ self.phases
        circles = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(values), -1)
        return np.concatenate([np.sqrt(2) * circles, (values - self.centre) @ self.mixing], -1, dtype=np.float32)

    def _slowest(self, count: int | None, odd: bool, allowed: np.ndarray | np.bool) -> np.ndarray:
        are_odd = np.concatenate([np.zeros(self.phases.shape[1], bool), self.odd])
        return np.flatnonzero((are_odd == odd) & allowed)[:count]

    def slowest_coordinates(self, count: int | None, odd: bool, within: slice = slice(None)) -> np.ndarray:
        """Return the places among `coordinates` of the first `count` angles and modes of the components `within`."""
        angles = self.phases.shape[1]
        belongs_to = np.concatenate([np.repeat(np.arange(angles), 2), angles + np.arange(len(self.odd))])
        allowed = np.concatenate([self.phases, self.mixing], 1)[within].any(0)
        return np.flatnonzero(np.isin(belongs_to, self._slowest(count, odd, allowed)))

    def slowest_steps(self, count: int | None, odd: bool) -> Float[np.ndarray, "component count"]:
        """Return the columns of `step_mixing` for the first `count` angles and modes that move."""
        return self.step_mixing.take(self._slowest(count, odd, self.step_mixing.any(0)), 1)


def slow_modes(values: np.ndarray, steps: np.ndarray) -> Float[np.ndarray, "channel mode"]:
    """Return the combinations of centred channels that have a variance of 1 and uncorrelated steps, slowest first."""
    spread = np.sqrt(np.mean(values**2, 0))
    spread[spread == 0] = np.inf
    variances, directions = scipy.linalg.eigh((values / spread).T @ (values / spread) / len(values))
    varies = variances > DEGENERATE * variances.max(initial=0)
    whitening = directions[:, varies] / np.sqrt(variances[varies]) / spread[:, None]
    return whitening @ scipy.linalg.eigh((steps @ whitening).T @ (steps @ whitening))[1]


def _find_modes(layout: Layout, values: np.ndarray, steps: np.ndarray) -> Modes:
    """Return the modes of values and steps on (site, component). No mode mixes two variables."""
    centre = np.where(layout.is_periodic | layout.odd, 0, values.mean(0))
    mixings, odd = [np.empty((layout.count, 0))], []
    for parity in (False, True):
        for components in layout.slices.values():
            chosen = np.arange(layout.count)[components]
            chosen = chosen[~layout.is_periodic[chosen] & (layout.odd[chosen] == parity)]
            if chosen.size:
                modes = slow_modes((values - centre)[:, chosen], steps[:, chosen])
                mixings.append(np.eye(layout.count)[:, chosen] @ modes)
                odd += [parity] * modes.shape[1]
    mixing = np.concatenate(mixings, 1)
    both = np.concatenate([layout.phases, mixing], 1)
    step_sizes = np.sqrt(np.mean((steps @ both) ** 2, 0))
    step_mixing = both / np.where(step_sizes > 0, step_sizes, np.inf)
    return Modes(centre, layout.phases, mixing, np.array(odd, bool), step_mixing)


@dataclasses.dataclass(frozen=True)
class Bumps:
    """Gaussians that cover the visited places evenly. They are scaled to add up to 1 everywhere."""

    centres: Float[np.ndarray, "bump coordinate"]
    width: Float[np.ndarray, ""]

    def __call__(self, places: Float[np.ndarray, "site coordinate"]) -> Float[np.ndarray, "site bump"]:
        exponents = (self.centres @ places.T - (self.centres**2).sum(-1)[:, None] / 2) / self.width**2
        weights = np.exp(exponents - exponents.max(0))
        return (weights / weights.sum(0)).T


def _spread_bumps(places: Float[np.ndarray, "site coordinate"], count: int) -> Bumps:
    """Put each new bump at the place that is farthest from all earlier bumps."""
    places = places[:: max(len(places) // BUMP_SAMPLE, 1)]
    chosen, distances = [], ((places - places.mean(0)) ** 2).sum(-1)
    nearest = np.full(len(places), np.inf)
    for number in range(count):
        rank = int((1 - OUTLYING) * (len(places) - 1)) if number else 0
        chosen.append(np.argpartition(distances, rank)[rank])
        distances = nearest = np.minimum(nearest, ((places - places[chosen[-1]]) ** 2).sum(-1))
    centres = np.unique(places[chosen], axis=0)
    apart = np.linalg.norm(centres[:, None] - centres, axis=-1)
    spacing = np.median(np.sort(apart, 1)[:, 1]) if len(centres) > 1 else 1.0
    return Bumps(centres.astype(np.float32), np.array(BUMP_WIDTH * spacing, np.float32))


@dataclasses.dataclass(frozen=True)
class Scales:
    """All that `features.py` needs to know of a recording.

    A model stores every field but the layout by its name. So a name must never change, and a new field needs a default.
    """

    layout: Layout
    modes: Modes
    place: Int[np.ndarray, " coordinate"]  # the coordinates that the bumps are spread over
    bumps: tuple[Bumps, ...]  # from coarse to fine
    units: Float[np.ndarray, " component"]  # the typical step of each variable
    sizes: Float[np.ndarray, " component"]  # the typical size of each variable; for x, the extent of a track
    told_apart: Int[np.ndarray, " species"]  # the species whose weights may differ from those of the commonest
    steps_differ: bool  # particles are also told apart by the size of their steps
    few: int  # the number of particles if it is at most FEW, and otherwise 0
    radii: Radii  # of the shells of neighbours; all radii are empty where nothing is near
    wall_radii: Radii
    reaches: Int[np.ndarray, " window"]
    are_relative: bool = False  # the steps are without the particles' common motion, while the positions keep it
    bond_radii: Radii = dataclasses.field(default_factory=NO_RADII.copy)
    has_chains: bool = False  # some particle has several bonds

    @property
    def has_kinds(self) -> bool:
        return bool(self.told_apart.size or self.steps_differ)

    def kinds(self, frames: Frames) -> Float[np.ndarray, "site kind"]:
        """Return numbers between −1 and 1 that tell particles apart, by species and by the size of their steps."""
        columns = [frames.species == number for number in self.told_apart]
        if self.steps_differ:
            columns.append((1 - frames.step_size) / (1 + frames.step_size))
        return np.array(columns, np.float32).reshape(len(columns), frames.present.size).T


def _size(vectors: np.ndarray) -> float:
    return math.sqrt(np.mean(vectors**2)) or 1.0


def measure_scales(estimator: Estimator, sample: Sample) -> Scales:
    """Return the scales that suit a sample of the estimator's recording."""
    layout, tracks, bonded = estimator.layout, estimator.tracks, estimator.layout.bonded
    values, steps = sample.sites.values[0], sample.steps[:, :-1]
    modes = _find_modes(layout, values, steps)
    place = modes.slowest_coordinates(BUMP_COORDINATES, odd=False, within=layout.x)
    places = modes.coordinates(values)[:, place]

    units, sizes = np.empty((2, layout.count))
    for components in layout.slices.values():
        units[components], sizes[components] = _size(steps[:, components]), _size(values[:, components])
    sizes[layout.x] = _size(sample.sites.offsets)

    longest_window = np.median([len(stretch.starts) for stretch in estimator.stretches]) / WINDOWS_IN_A_STRETCH
    radii = neighbour_radii(sample.snapshots, layout.periods, layout.longest_reach)
    walls = layout.walls if radii.size else None
    return Scales(
        layout,
        modes,
        place,
        bumps=tuple(_spread_bumps(places, count) for count in BUMPS if place.size),
        units=units,
        sizes=sizes,
        told_apart=np.argsort(-np.bincount(estimator.species), kind="stable")[1:MOST_SPECIES],
        steps_differ=bool(tracks and tracks.differ),
        few=estimator.sites if tracks and estimator.sites <= FEW and "track" not in estimator.trajectory else 0,
        radii=radii,
        bond_radii=bond_radii(bonded, sample.snapshots, layout.periods) if bonded else NO_RADII,
        wall_radii=wall_radii(walls, values[:, layout.x], radii[-1], layout.longest_reach) if walls else NO_RADII,
        has_chains=bool(bonded and np.any(np.bincount(bonded.bonds.ravel()) > 1)),
        reaches=np.array([reach for reach in REACHES if layout.from_steps and reach <= longest_window], int),
        are_relative=estimator.is_relative,
    )
