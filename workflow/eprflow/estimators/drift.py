"""The velocity that all particles share, with an error that holds for persistent and for interacting particles.

Swimmers keep their direction, so the steps of one particle are not independent. Particles push each other, so neither
are the steps of one frame. The error is therefore taken both over whole particles and over blocks of time.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from eprflow.estimates import SIGNIFICANT, Estimate
from eprflow.estimators.sampling import Steps, group_labels, summed_by
from eprflow.physics.systems.base import System

BLOCKS = 16  # of time
FEWEST_BLOCKS = 5  # that count as independent in a crowd, so that a drift whose speed changes slowly is still found
MANY = 8  # particles, from which on their scatter is a better guide than that of the blocks
FALSE_ALARMS = 1e-4  # how often a speed of zero may be measured at `SIGNIFICANT` errors
UNLIKE = 0.01  # the p-value below which the two errors differ


class Scatter(NamedTuple):
    """The standard error of the mean velocity along its noisiest axis, from so many independent samples."""

    error: float
    samples: float
    dimension: int

    @property
    def freedom(self) -> float:
        return self.dimension * max(self.samples - 1, 1)

    @property
    def widened(self) -> float:
        """The error, allowing for its own uncertainty and for the speed being a length. Their ratio² follows F."""
        by_chance = math.sqrt(self.dimension * fdtri(self.dimension, self.freedom, 1 - FALSE_ALARMS))
        return self.error * max(by_chance / SIGNIFICANT, 1)

    def exceeds(self, other: "Scatter") -> bool:
        """Return whether this error is larger than the other one by more than chance."""
        return bool(self.error**2 > other.error**2 * fdtri(self.freedom, other.freedom, 1 - UNLIKE))


def _shares(deviations: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, float]:
    """Return what each label's rows add to the mean, and the number of equal parts that those are worth."""
    counts = np.bincount(labels)
    return summed_by(labels, deviations)[counts > 0] / len(labels), float(len(labels) ** 2 / np.sum(counts**2))


def _over_particles(deviations: np.ndarray, molecules: np.ndarray) -> Scatter:
    shares, count = _shares(deviations, molecules)
    variance = np.sum(shares**2, 0).max() * count / (count - 1) if count > 1 else 0.0
    return Scatter(math.sqrt(variance), count, deviations.shape[1])


def _over_time(deviations: np.ndarray, pair: np.ndarray) -> Scatter:
    """Blocks that resemble their neighbours count as fewer, as in an autoregressive process of the first order."""
    order = np.unique(pair, return_inverse=True)[1]
    shares, count = _shares(deviations, order * BLOCKS // (order.max() + 1))
    if len(shares) < 2 or not shares.any():
        return Scatter(0.0, 1.0, deviations.shape[1])
    measured = np.sum(shares[1:] * shares[:-1]) / np.sum(shares**2)
    # A correlation ρ that is measured about the mean of n blocks comes out too low by (1 + 4ρ)/n.
    correlation = np.clip((len(shares) * measured + 1) / max(len(shares) - 4, 1), 0, 1)
    independent = count * (1 - correlation) / (1 + correlation)
    variance = np.sum(shares**2, 0).max() * count / max(independent - 1, 1)
    return Scatter(math.sqrt(variance), float(independent), deviations.shape[1])


def common_speed(system: System, steps: Steps) -> Estimate:
    """Return the length of the particles' mean velocity, with an error that chance hardly ever exceeds fivefold.

    A lone swimmer that keeps its direction throughout the recording cannot be told from a drift.
    """
    velocity = steps.vectors["step"] / steps.lag[:, None]
    mean, everyone = velocity.mean(0), np.ones((1, system.n_particles), bool)
    molecules = group_labels(system, np.zeros((*everyone.shape, len(mean))), everyone, reach=0)
    particles = _over_particles(velocity - mean, molecules[steps.particle])
    blocks = _over_time(velocity - mean, steps.pair)
    if particles.samples < MANY:
        error = max(blocks.widened, particles.widened if particles.exceeds(blocks) else particles.error)
    elif blocks.exceeds(particles):  # they move together, as in a jam, or on a stage whose speed changes
        error = blocks._replace(samples=max(blocks.samples, FEWEST_BLOCKS)).widened
    else:
        error = max(particles.widened, blocks.error)
    return Estimate(float(np.linalg.norm(mean)), error if len(steps.lag) > 1 else math.nan)
