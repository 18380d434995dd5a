"""The long waves of the contact network, which a few exchanges between neighbours cannot see.

In a solid the true current is close to −f(K) b, for the stiffness matrix K and the drift b, and f peaks at tens of
radii. So b is passed through fixed polynomial bands of K on the host, over the whole snapshot, in O(N).

A network may use a particle's waves only for the output of that same particle. The divergence then needs only the
slopes of the waves with respect to that particle's g, which are the diagonal blocks of the filters.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, i0

from eprflow.physics.geometry import is_present
from eprflow.physics.neighbours import Within, places_in_tiles, tiles
from eprflow.physics.state import Array, State, dot
from eprflow.physics.systems.base import System

REACH, STEEPNESS = 3.0, 7.5  # in radii and per radius: a contact's stiffness rises from 0 to 1 at r = 2
SLACK = 0.02  # a contact that is softer than this is dropped
STIFFEST = 5.0  # the largest eigenvalue that K is allowed; that of a lattice of full contacts is 6
DEGREES = (1, 0.72, 0.5, 0.34, 0.22, 0.13)  # of the low-pass filters, as shares of the highest
TAPER = 8  # Kaiser's β. Blur makes stiff modes a thousand times louder than soft ones, so sidelobes must be low.
SOLID = 1.0  # a particle whose summed stiffness exceeds this counts as held fast
FINEST = 0.2  # the blur below which waves get no quieter, in overlaps that balance a swimmer
BANDS = len(DEGREES) - 1
SIGNALS = 3  # fields that are filtered
NEAR, FAR = 2, [0, 2, 4]  # the solid is gauged over this many short ranges, and with these low-pass filters
GAUGES = NEAR + 2 * len(FAR)
CRYSTALLINE = 4.0  # a particle's summed stiffness in the core of a large cluster


class Filters(NamedTuple):
    """A set of low-pass filters of K, whose differences are its bands."""

    degree: int
    shares: tuple[float, ...] = DEGREES
    slack: float = SLACK


# A refit adds these ten bands. They reach three times as far as the usual ones, and they keep softer contacts.
FOR_REFIT = Filters(96, tuple(0.72**n for n in range(11)), 0.002)
FEW_COLOURS = 2  # these bands hold so few modes that a single probe of them is too noisy


class Probes(NamedTuple):
    """The random probes that estimate the slopes without bias, where exact slopes would cost too much."""

    rng: np.random.Generator
    colours: int = 0  # particles are probed in this many turns, each axis apart; 0 probes all at once
    is_spread: bool = True  # those of one turn lie far apart, which takes time to arrange; or else they are random

    def colours_of(self, x: np.ndarray) -> np.ndarray | None:
        """Return the turn in which each particle is probed, or None if all are probed at once."""
        if not self.colours:
            return None
        return places_in_tiles(x, self.colours) if self.is_spread else self.rng.integers(self.colours, size=len(x))


Slopes = Literal["exact"] | Probes | None


class Waves(NamedTuple):
    """The filtered fields. Each array lies on ([sample,] particle) and then on the axes named beside it."""

    values: Array  # (band, signal, axis)
    slopes: Array  # (band, axis, axis): each filter's diagonal block
    weights: Array  # (signal,): the factor of the particle's g in each signal
    g: Array  # (axis,): where the values were taken
    solid: Array  # (gauge,): how solid the surroundings are, from 0 to about 1; it depends on positions alone

    def at(self, index: object) -> "Waves":
        return Waves(*(part[index] for part in self))

    def in_bands(self, bands: slice) -> "Waves":
        return self._replace(values=self.values[..., bands, :, :], slopes=self.slopes[..., bands, :, :])


class Contacts(NamedTuple):
    ends: np.ndarray  # (pair, 2)
    r: np.ndarray  # in radii
    unit: np.ndarray  # (pair, axis), towards the first
    particles: int

    def summed(self, values: np.ndarray, sign: int = 1) -> np.ndarray:
        """Sum over each particle's pairs. A pair counts with `sign` at its second end."""
        first, second = (np.bincount(end, values, self.particles) for end in self.ends.T)
        return first + sign * second

    def push(self, strength: np.ndarray) -> np.ndarray:
        return np.stack([self.summed(strength * part, -1) for part in self.unit.T], -1)


def suit(system: System) -> bool:
    """Whether the filters apply. They are written for plain discs in a 2D box, of which only v_g is learned."""
    return system.plain and system.dimension == 2 and bool(system.box) and not system.complete and system.bonds is None


@functools.cache
def _low_passes(degree: int, shares: tuple[float, ...] = DEGREES) -> np.ndarray:
    """Return Chebyshev series that are 1 at K = 0, the narrowest first."""
    share = np.arange(degree + 1) / (degree * np.array(shares)[:, None] + 1)
    window = np.where(share < 1, i0(TAPER * np.sqrt(np.maximum(1 - share**2, 0))) - 1, 0)
    window[:, 0] /= 2
    return window / window.sum(1, keepdims=True)


def bands(degree: int, shares: tuple[float, ...] = DEGREES) -> np.ndarray:
    """Return what each low-pass filter adds to the next narrower one. All these bands vanish at K = 0."""
    return np.diff(_low_passes(degree, shares), axis=0)


def _contacts(system: System, x: np.ndarray) -> Contacts:
    from eprflow.models.soft_mode_kernels import close_pairs  # loads Numba

    if system.tilt:
        first, second, apart = Within(REACH * system.radius).pairs(x[None], is_present(x[None]), system.periods)
        ends = np.stack([second, first], -1)
    else:
        ends, apart = close_pairs(x, np.asarray(system.box, float), REACH * system.radius)
    apart /= system.radius
    r = np.maximum(np.sqrt(dot(apart, apart)), 1e-3)
    return Contacts(ends, r, apart / r[:, None], len(x))


def _springs(contacts: Contacts, stiffness: np.ndarray, slack: float = SLACK) -> tuple[np.ndarray, np.ndarray]:
    """Return the springs of K / `STIFFEST`. No eigenvalue exceeds twice that of a diagonal block, so we cap those."""
    stiffness = np.maximum(stiffness - slack, 0)
    nx, ny = contacts.unit.T
    xx, xy, yy = (contacts.summed(stiffness * part) for part in (nx * nx, nx * ny, ny * ny))
    bound = np.maximum(xx + yy + np.hypot(xx - yy, 2 * xy), STIFFEST)
    n = contacts.unit * np.sqrt(stiffness / np.maximum(*bound[contacts.ends.T]))[:, None]
    kept = np.flatnonzero(stiffness)
    return contacts.ends.take(kept, 0), n.take(kept, 0).astype(np.float32)


def _held_nearby(contacts: Contacts, stiffness: np.ndarray) -> np.ndarray:
    """Return the share of nearby particles that are held fast, on (particle, range).

    The share must be smooth in space, or weighing by it would move noise from the stiff modes to the soft ones.
    """
    held, degree, shares = np.tanh((contacts.summed(stiffness) / SOLID) ** 2), contacts.summed(1 + 0 * stiffness), []
    first, second = contacts.ends.T
    resistance = 1 + np.maximum(degree[first], degree[second])
    for _ in range(NEAR):
        for _ in range(3):
            held = held + contacts.summed((held[second] - held[first]) / resistance, -1)
        shares.append(held)
    return np.stack(shares, -1)


def _held_afar(ends: np.ndarray, n: np.ndarray, stiffness: np.ndarray, degree: int) -> np.ndarray:
    """Average the caged share and the summed `stiffness` over many contacts, on (particle, gauge)."""
    from eprflow.models import soft_mode_kernels as kernels  # loads Numba

    # With every spring along the first axis, K is the graph's Laplacian.
    links, fields = np.zeros_like(n), np.zeros((len(stiffness), 2, 2), np.float32)
    links[:, 0] = np.sqrt(dot(n, n) / 2)
    fields[:, 0] = np.stack([np.tanh((2 * stiffness / CRYSTALLINE) ** 4), stiffness / CRYSTALLINE], -1)
    means = kernels.filtered(ends, links, fields, _low_passes(degree)[FAR].astype(np.float32), len(fields))
    return np.concatenate(means[:, :, 0], -1)


def _signals(
    system: System, g: np.ndarray, contacts: Contacts, stiffness: np.ndarray, resolution: float
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return b, a second field of the positions alone, and the factor that brings a band of a degree to order one."""
    force = system.pair_force
    if force is None or not (system.v0 and force.k):
        return g, contacts.push(np.logaddexp(0, STEEPNESS * (2 - contacts.r))) / 2, lambda degree: degree / 4
    r = np.maximum(contacts.r, 0.5) * system.radius
    drift = g + contacts.push(np.where(r < force.cutoff, force.magnitude(r), 0)) * system.mobility / system.v0
    noise = math.hypot(resolution * system.mobility * force.stiffness_at_contact / system.v0, FINEST)
    # Through the force's curvature, blur reaches the soft modes too. With this field some of that can be undone.
    return drift, 4 * noise * contacts.push(stiffness * (1 - stiffness)), lambda degree: degree**2 / (5 * noise)


def _waves_in(system: System, state: State, resolution: float, filters: Sequence[Filters], slopes: Slopes) -> Waves:
    """Return the waves of one snapshot, with the bands of each set of `filters` in turn."""
    from eprflow.models import soft_mode_kernels as kernels  # loads Numba

    # The kernels run about twice as fast if neighbours lie close in memory, so they get the particles row by row.
    order = np.lexsort((state.x[:, 0], state.x[:, 1] // (REACH * system.radius)))
    x, g = state.x[order], state.g[order]
    contacts = _contacts(system, x)
    # This gives a contact's mean stiffness, given its blurred length.
    steepness = STEEPNESS / math.sqrt(1 + math.pi / 4 * (STEEPNESS * resolution / system.radius) ** 2)
    stiffness = expit(steepness * (2 - contacts.r))
    nearby = _held_nearby(contacts, stiffness)
    drift, second, band_size = _signals(system, g, contacts, stiffness, resolution)
    held = nearby[:, -1:]
    weights = np.concatenate([np.ones_like(held), held, np.zeros_like(held)], -1)

    # Sets of bands overlap, and their terms largely cancel. Since they share their probes, so does their noise.
    probe, colours = 0 * drift, None
    if isinstance(slopes, Probes):
        probe, colours = slopes.rng.choice([-1.0, 1.0], drift.shape)[order], slopes.colours_of(x)
    columns = np.stack([drift, held * drift, held * second, probe], -1).astype(np.float32, order="C")

    values, blocks = [], []
    springs = [_springs(contacts, stiffness, each.slack) for each in filters]
    for each, (ends, n) in zip(filters, springs, strict=True):
        sizes = band_size(each.degree * np.array(each.shares[:-1]))
        series = (sizes[:, None] * bands(each.degree, each.shares)).astype(np.float32)
        answers = kernels.filtered(ends, n, columns, series, len(x))
        values.append(answers[..., :-1])
        if slopes == "exact":
            groups = list(tiles(x, math.ceil(len(x) / kernels.TILE)))
            blocks.append(kernels.diagonal(ends, n, series, groups, len(x)))
        elif colours is not None:
            blocks.append(kernels.coloured_diagonal(ends, n, series, colours, probe))
        else:
            blocks.append(answers[..., -1:] * columns[:, None, :, -1])
    solid = np.concatenate([nearby, _held_afar(*springs[0], contacts.summed(stiffness), filters[0].degree)], -1)
    by_row = np.concatenate(values).transpose(1, 0, 3, 2), np.concatenate(blocks).swapaxes(0, 1), weights, g, solid
    places = np.argsort(order)
    return Waves(*(part.take(places, 0) for part in by_row))


def waves(
    system: System, state: State, resolution: Array, degree: int, slopes: Slopes, for_refit: bool = False
) -> Waves:
    """Return the waves of snapshots on (sample, particle, axis), whose positions were blurred by `resolution`.

    With `for_refit`, the bands of a refit follow the usual ones.
    """
    filters = [Filters(degree), FOR_REFIT] if for_refit else [Filters(degree)]
    if for_refit and isinstance(slopes, Probes) and not slopes.colours:
        slopes = Probes(slopes.rng, FEW_COLOURS, is_spread=False)
    levels = np.broadcast_to(resolution, len(state.x))
    each = [_waves_in(system, state.at(i), float(level), filters, slopes) for i, level in enumerate(levels)]
    return Waves(*(np.stack(parts, dtype=np.float32) for parts in zip(*each, strict=True)))
