"""Clean tracks of many kinds of motion, and the flaws that trackers add. Positions are on (frame, particle, axis)."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from eprflow.config.data import Data
from eprflow.reading.mending import mended
from eprflow.reading.stacks import Stack

Shape = tuple[int, int]  # frames and particles
VIEW = 500.0


class Mended(NamedTuple):
    x: np.ndarray
    g: Any
    notes: list[str]
    stacks: list[Stack]

    @property
    def dropped(self) -> np.ndarray:
        return np.isnan(self.x[..., 0])


def mend(x: np.ndarray, g: Any = None, length: int = 10**9, time: Any = None, **settings: Any) -> Mended:
    """Mend a table's frames, cut into stacks of this length."""
    steps = np.arange(len(x), dtype=float)
    whole = Stack("tracks.csv", steps, x, time=time, orientation=g, ids=np.arange(x.shape[1]), from_table=True)
    cut = (whole.take_frames(range(first, min(first + length, len(x)))) for first in range(0, len(x), length))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stacks = list(mended(cut, Data(path="tracks.csv", **settings), None))
    g = None if stacks[0].orientation is None else np.concatenate([stack.orientation for stack in stacks])
    return Mended(np.concatenate([stack.x for stack in stacks]), g, [str(each.message) for each in caught], stacks)


def unit(angle: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def walk(rng: Generator, steps: np.ndarray) -> np.ndarray:
    return rng.uniform(50, VIEW, steps.shape[1:]) + steps.cumsum(0)


def kicks(rng: Generator, shape: Shape) -> np.ndarray:
    return rng.normal(size=(*shape, 2))


def remembered(noise: np.ndarray, memory: float) -> np.ndarray:
    return lfilter([1], [1, -memory], noise, axis=0)


def renewed(rng: Generator, values: np.ndarray, rate: float) -> np.ndarray:
    """Return values on (frame, particle) that are each kept for a random time."""
    frames = np.where(rng.random(values.shape) < rate, np.arange(len(values))[:, None], 0)
    return np.take_along_axis(values, np.maximum.accumulate(frames), 0)


def headings(rng: Generator, shape: Shape, turn: float = 0.2) -> np.ndarray:
    return rng.uniform(0, 2 * np.pi, shape[1]) + rng.normal(0, turn, shape).cumsum(0)


def brownian(rng: Generator, shape: Shape) -> np.ndarray:
    return walk(rng, kicks(rng, shape))


def swimming(rng: Generator, angle: np.ndarray, noise: float = 0.3) -> np.ndarray:
    return walk(rng, 2 * unit(angle) + noise * kicks(rng, angle.shape))


def tumbles(rng: Generator, shape: Shape, rate: float) -> np.ndarray:
    return renewed(rng, rng.uniform(0, 2 * np.pi, shape), rate)


def lattice(rng: Generator, shape: Shape, moving: float) -> np.ndarray:
    steps = np.round(unit(rng.integers(4, size=shape) * np.pi / 2))
    return (steps * (rng.random((*shape, 1)) < moving)).cumsum(0)


def darting(rng: Generator, shape: Shape, memory: float) -> np.ndarray:
    darts = 20 * kicks(rng, shape) * (rng.random((*shape, 1)) < 0.03)
    return walk(rng, remembered(darts, memory)) + 0.1 * kicks(rng, shape)


def switching(rng: Generator, shape: Shape, slow: float, rate: float) -> np.ndarray:
    return walk(rng, kicks(rng, shape) * renewed(rng, np.where(rng.random(shape) < 0.4, 1, slow), rate)[..., None])


def from_the_origin(rng: Generator, shape: Shape) -> np.ndarray:
    x = brownian(rng, shape)
    return x - x[0]


def with_gaps(rng: Generator, x: np.ndarray) -> np.ndarray:
    return np.where(episodes(rng, x.shape[:2], 0.2)[..., None], np.nan, x)


CLEAN: dict[str, Callable[[Generator, Shape], np.ndarray]] = {
    "brownian": brownian,
    "printed": lambda rng, shape: brownian(rng, shape).round(2),
    "single precision": lambda rng, shape: brownian(rng, shape).astype(np.float32),
    "noisy": lambda rng, shape: brownian(rng, shape) + kicks(rng, shape),
    "gaps": lambda rng, shape: with_gaps(rng, brownian(rng, shape)),
    "pixels": lambda rng, shape: brownian(rng, shape).round(),
    "fine pixels": lambda rng, shape: (8 * brownian(rng, shape)).round(),
    "coarse pixels": lambda rng, shape: 0.16 * (0.3 * brownian(rng, shape)).round(),
    "scaled pixels": lambda rng, shape: (0.1625 * (2 * brownian(rng, shape)).round()).round(3),
    "pixels in single precision": lambda rng, shape: (0.16 * brownian(rng, shape).round()).astype(np.float32),
    "origin": from_the_origin,
    "origin in pixels": lambda rng, shape: from_the_origin(rng, shape).round(),
    "trapped": lambda rng, shape: remembered(kicks(rng, shape), 0.9),
    "trapped in pixels": lambda rng, shape: (3 * remembered(kicks(rng, shape), 0.5)).round(),
    "uncorrelated": kicks,
    "on a line": lambda rng, shape: (brownian(rng, shape) * [1, 0]).round(3),
    "3D": lambda rng, shape: walk(rng, rng.normal(size=(*shape, 3))),
    "swimmers": lambda rng, shape: swimming(rng, headings(rng, shape)).round(3),
    "swimmers without noise": lambda rng, shape: swimming(rng, headings(rng, shape, 0.05), 0).round(3),
    "smooth": lambda rng, shape: walk(rng, remembered(remembered(kicks(rng, shape), 0.95), 0.95) / 30).round(2),
    "circles": lambda rng, shape: swimming(rng, headings(rng, shape, 0) + 0.02 * np.arange(shape[0])[:, None], 0),
    "straight": lambda rng, shape: swimming(rng, headings(rng, shape, 0), 0).round(3),
    "run and tumble": lambda rng, shape: swimming(rng, tumbles(rng, shape, 0.1), 0).round(4),
    "frequent tumbles": lambda rng, shape: swimming(rng, tumbles(rng, shape, 0.6), 0),
    "gas": lambda rng, shape: walk(
        rng, renewed(rng, rng.normal(size=(*shape, 2)).view(complex)[..., 0], 0.2)[..., None].view(float)
    ),
    "lattice": lambda rng, shape: lattice(rng, shape, 1),
    "lazy lattice": lambda rng, shape: lattice(rng, shape, 0.3),
    "noisy hops": lambda rng, shape: lattice(rng, shape, 0.1) + 0.02 * kicks(rng, shape),
    "mixture": lambda rng, shape: walk(rng, kicks(rng, shape) * np.where(np.arange(shape[1]) % 4, 0.01, 1)[:, None]),
    "stick and slip": lambda rng, shape: switching(rng, shape, 0.02, 0.2),
    "rests": lambda rng, shape: switching(rng, shape, 0, 0.05),
    "darts": lambda rng, shape: darting(rng, shape, 0.6),
    "darts in pixels": lambda rng, shape: darting(rng, shape, 0.6).round(),
    "sudden darts": lambda rng, shape: darting(rng, shape, 0),
    "heavy tails": lambda rng, shape: walk(rng, rng.standard_t(2.5, (*shape, 2))),
}


def episodes(rng: Generator, shape: Shape, share: float, rate: float = 0.4) -> np.ndarray:
    """Return a mask of runs of frames that spares both ends of each track."""
    mask = renewed(rng, rng.random(shape) < share, rate)
    mask[:2] = mask[-2:] = False
    return mask


def held(x: np.ndarray, lost: np.ndarray) -> np.ndarray:
    seen = np.maximum.accumulate(np.where(lost, 0, np.arange(len(x))[:, None]))
    return np.take_along_axis(x, seen[..., None], 0)


def interpolated(x: np.ndarray, lost: np.ndarray) -> np.ndarray:
    x, frames = x.copy(), np.arange(len(x))
    for particle, axis in np.ndindex(x.shape[1:]):
        seen = ~lost[:, particle]
        x[:, particle, axis] = np.interp(frames, frames[seen], x[seen, particle, axis])
    return x


def misplaced(rng: Generator, x: np.ndarray, lost: np.ndarray) -> np.ndarray:
    return np.where(lost[..., None], rng.uniform(0, VIEW, x.shape), x)


def with_swapped_ids(rng: Generator, x: np.ndarray, count: int) -> np.ndarray:
    x = x.copy()
    for frame in rng.integers(1, len(x), count):
        pair = rng.choice(x.shape[1], 2, replace=False)
        x[frame:, pair] = x[frame:, pair[::-1]]
    return x


def diffusion(x: np.ndarray) -> float:
    return float(np.nanmean(np.diff(x, axis=0) ** 2) / 2)
