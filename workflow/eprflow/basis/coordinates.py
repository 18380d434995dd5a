"""Functions of one site's own coordinates: its slow modes, their products, and bumps over the places that it visits."""

import dataclasses

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from eprflow.basis.variables import Layout

DEGENERATE = 1e-10  # the share of the largest variance below which a combination of channels counts as constant
BUMP_SAMPLE = 4000
RARE = 0.002  # the share of the sample, farthest from the rest, that gets no bump
WIDTH = 0.7  # of a bump, in units of the distance between bumps
SATURATION = 3.0  # in standard deviations: products stop growing beyond it


@dataclasses.dataclass(frozen=True)
class Modes:
    """Coordinates without units. An angle enters as its cosine and sine, and a channel as part of a mode.

    The modes are the combinations of channels that have a variance of 1 and uncorrelated steps, slowest first. Angles
    come before them, and the modes of velocities after them.
    """

    centre: Float[np.ndarray, " component"]
    phases: Float[np.ndarray, "component angle"]  # turns the components into angles in radians
    mixing: Float[np.ndarray, "component mode"]
    odd: Bool[np.ndarray, " mode"]
    step_mixing: Float[np.ndarray, "component angle+mode"]  # turns a step into those of the angles and modes, of size 1

    def coordinates(self, values: Float[np.ndarray, "site component"]) -> Float[np.ndarray, "site coordinate"]:
        angles = values @ self.phases
        circles = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(values), -1)
        return np.concatenate([np.sqrt(2) * circles, (values - self.centre) @ self.mixing], -1, dtype=np.float32)

    def _slowest(self, count: int | None, odd: bool, allowed: np.ndarray | np.bool | bool = True) -> np.ndarray:
        """The numbers of the first angles and modes that are odd in time, or of those that are even."""
        are_odd = np.concatenate([np.zeros(self.phases.shape[1], bool), self.odd])
        return np.flatnonzero((are_odd == odd) & allowed)[:count]

    def slowest_coordinates(self, count: int | None, odd: bool, within: slice = slice(None)) -> np.ndarray:
        """The coordinates of those that are made of the components `within`."""
        angles = self.phases.shape[1]
        belongs_to = np.concatenate([np.repeat(np.arange(angles), 2), angles + np.arange(len(self.odd))])
        allowed = np.concatenate([self.phases, self.mixing], 1)[within].any(0)
        return np.flatnonzero(np.isin(belongs_to, self._slowest(count, odd, allowed)))

    def slowest_steps(self, count: int | None, odd: bool) -> Float[np.ndarray, "component count"]:
        """What turns a step into the steps of those that move."""
        return self.step_mixing.take(self._slowest(count, odd, self.step_mixing.any(0)), 1)


def slow_modes(values: np.ndarray, steps: np.ndarray) -> Float[np.ndarray, "channel mode"]:
    """The combinations of centred channels with a variance of 1 and uncorrelated steps, slowest first."""
    spread = np.sqrt(np.mean(values**2, 0))
    spread[spread == 0] = np.inf
    variances, directions = scipy.linalg.eigh((values / spread).T @ (values / spread) / len(values))
    varies = variances > DEGENERATE * variances.max(initial=0)
    whitening = directions[:, varies] / np.sqrt(variances[varies]) / spread[:, None]
    return whitening @ scipy.linalg.eigh((steps @ whitening).T @ (steps @ whitening))[1]


def modes_of(variables: Layout, values: np.ndarray, steps: np.ndarray) -> Modes:
    """The modes of a sample of coordinates and steps, both on (site, component). Blocks are not mixed."""
    is_angle, identity = variables.is_periodic, np.eye(variables.count)
    centre = np.where(is_angle | variables.odd, 0, values.mean(0))
    phases = variables.phases
    mixings, odd = [np.empty((variables.count, 0))], []
    for parity in (False, True):
        for components in variables.slices.values():
            chosen = np.arange(variables.count)[components]
            chosen = chosen[~is_angle[chosen] & (variables.odd[chosen] == parity)]
            if chosen.size:
                mixings.append(identity[:, chosen] @ slow_modes((values - centre)[:, chosen], steps[:, chosen]))
                odd += [parity] * mixings[-1].shape[1]
    mixing = np.concatenate(mixings, 1)
    both = np.concatenate([phases, mixing], 1)
    step_sizes = np.sqrt(np.mean((steps @ both) ** 2, 0))
    return Modes(centre, phases, mixing, np.array(odd, bool), both / np.where(step_sizes > 0, step_sizes, np.inf))


def products(first: np.ndarray, second: np.ndarray | None = None) -> Float[np.ndarray, "site product"]:
    """Of each column with each of `second`, or else with each other. They saturate, so that no outlier dominates."""
    first = SATURATION * np.tanh(first / SATURATION)
    if second is None:
        rows, columns = np.triu_indices(first.shape[1])
        return first[:, rows] * first[:, columns]
    second = SATURATION * np.tanh(second / SATURATION)
    return (first[:, :, None] * second[:, None]).reshape(len(first), first.shape[1] * second.shape[1])


@dataclasses.dataclass(frozen=True)
class Bumps:
    """Gaussians that cover the places of a sample evenly. They are scaled to add up to 1 everywhere."""

    centres: Float[np.ndarray, "bump coordinate"]
    width: Float[np.ndarray, ""]

    def __call__(self, places: Float[np.ndarray, "site coordinate"]) -> Float[np.ndarray, "site bump"]:
        exponents = (self.centres @ places.T - (self.centres**2).sum(-1)[:, None] / 2) / self.width**2
        weights = np.exp(exponents - exponents.max(0))
        return (weights / weights.sum(0)).T


def bumps_over(places: Float[np.ndarray, "site coordinate"], count: int) -> Bumps:
    """Each new centre is the place that is farthest from all earlier ones."""
    places = places[:: max(len(places) // BUMP_SAMPLE, 1)]
    chosen, distances = [], ((places - places.mean(0)) ** 2).sum(-1)
    nearest = np.full(len(places), np.inf)
    for number in range(count):
        rank = int((1 - RARE) * (len(places) - 1)) if number else 0
        chosen.append(np.argpartition(distances, rank)[rank])
        distances = nearest = np.minimum(nearest, ((places - places[chosen[-1]]) ** 2).sum(-1))
    centres = np.unique(places[chosen], axis=0)
    apart = np.linalg.norm(centres[:, None] - centres, axis=-1)
    spacing = np.median(np.sort(apart, 1)[:, 1]) if len(centres) > 1 else 1.0
    return Bumps(centres.astype(np.float32), np.array(WIDTH * spacing, np.float32))
