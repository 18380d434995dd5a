"""The faint tail of a pair force, which slow particles need not feel in every step.

In a solid, most pairs within the cutoff are second neighbours. Their force acts only in every few steps, as many
times as strongly. Which steps those are follows from the step's number, so nothing is carried from one to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from eprflow.physics.systems.base import System

MOST_STEPS = 8
TRAVEL = 0.03  # in radii: the most that a free particle typically moves between two kicks
KICK = 3e-4  # in radii: the most that one kick moves a particle
WORTHWHILE = 0.9  # of the cutoff: a tail that starts later has too few pairs to save anything


class Tail(NamedTuple):
    start: float  # the distance from which on the force counts as its tail
    every: int  # steps


def tail_of(system: System, dt: float, r: np.ndarray, force: np.ndarray) -> Tail:
    """For a `force` that is tabulated at the distances `r`. Thermal or fast particles feel all of it in every step."""

    def travel(steps: int) -> float:
        return system.v0 * steps * dt + math.sqrt(2 * system.eps * steps * dt)

    every = max((n for n in range(1, MOST_STEPS + 1) if travel(n) <= TRAVEL * system.radius), default=1)
    strong = np.abs(force) * system.mobility * every * dt > KICK * system.radius
    start = float(r[min(np.flatnonzero(strong).max(initial=0) + 1, len(r) - 1)])
    return Tail(start, every) if every > 1 and start < WORTHWHILE * r[-1] else Tail(float(r[-1]), 1)
