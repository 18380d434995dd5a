"""Where long steps may age a run, and when they are taken. docs/method.md describes them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eprflow.config.stages import Simulation
from eprflow.physics.forces.base import PairForce
from eprflow.physics.systems.base import System

MOST_TRAVEL = 0.125  # in radii: the farthest that a particle at the speed v0 may move in a long step
MOST_TURNING = 0.005  # the longest step, in units of the persistence time 1/γ
LEAST_CHOSEN_STRIDE = 10  # `auto` takes no long step that stands for fewer ordinary ones, since it would save little
KINK = 1e-3  # of its stiffness: a force with a steeper slope at its cutoff sets in abruptly
ROUNDING = 1e-6  # the relative error with which a stated step still counts as a multiple, or as within a limit
# Ordinary steps start a run and precede each frame. They are at least this many, and span this many long steps.
SETTLING_STEPS, SETTLING_STRIDES = 300, 8


def stride(system: System, settings: Simulation) -> int:
    """Return the number of ordinary steps that a long one stands for. It is 1 if the run has no long steps."""
    if settings.ageing_dt != "auto":
        return round((settings.ageing_dt or settings.dt) / settings.dt)
    if _unsuitable(system, settings):
        return 1
    fastest = max(_speed(system) / MOST_TRAVEL, system.gamma / MOST_TURNING)
    steps = math.floor((1 + ROUNDING) / (fastest * settings.dt)) if fastest else 0
    return steps if steps >= LEAST_CHOSEN_STRIDE else 1


def obstacles(system: System, settings: Simulation) -> Iterator[str]:
    """Yield each reason why a stated `settings.ageing_dt` cannot serve this system."""
    step = settings.ageing_dt
    if step is None or step == "auto":
        return
    steps = step / settings.dt
    if not (1e15 > steps > 0.5 and math.isclose(steps, round(steps), rel_tol=ROUNDING)):
        yield f"should be a whole multiple of dt = {settings.dt:g}"
    elif round(steps) > 1:
        yield from [cause] if (cause := _unsuitable(system, settings)) else _too_long(system, step)


def _unsuitable(system: System, settings: Simulation) -> str | None:
    """Say why this run can take no long steps of any length, or return None if it can."""
    if not system.plain or system.pair_force is None:
        return "long steps serve only equal, overdamped particles without walls, torques or bonds; leave it out"
    if system.eps:
        return f"long steps cannot follow thermal noise, and system.eps = {system.eps:g}; leave it out"
    if settings.backend == "jax" or (settings.backend == "auto" and system.n_particles == 1):
        return "the JAX backend takes no long steps; set simulation.backend to 'numba', or leave it out"
    if _sets_in_abruptly(system.pair_force):
        return "this force sets in abruptly, so its contacts would rattle in long steps; use 'soft', or leave it out"
    return None


def _sets_in_abruptly(force: PairForce) -> bool:
    slope_at_cutoff = abs(float(force.slope(np.float64(force.cutoff))))
    return slope_at_cutoff > KINK * force.stiffness_at_contact


def _speed(system: System) -> float:
    """Return a swimmer's speed in radii per unit time, counting the fastest slide down a barrier."""
    barrier = getattr(system, "barrier", 0)
    sliding = system.mobility * barrier * 2 * math.pi / system.box[0] if system.box else 0.0
    return (system.v0 + sliding) / system.radius


def _too_long(system: System, step: float) -> Iterator[str]:
    travel, turning = _speed(system) * step, system.gamma * step
    if travel > MOST_TRAVEL * (1 + ROUNDING):
        longest = step * MOST_TRAVEL / travel
        yield f"a swimmer would move {travel:.3g} radii in a step, past {MOST_TRAVEL:g}; take at most {longest:g}"
    if turning > MOST_TURNING * (1 + ROUNDING):
        longest = step * MOST_TURNING / turning
        yield (
            f"a swimmer would turn for {turning:.3g} persistence times in a step, past {MOST_TURNING:g};"
            f" take at most {longest:g}"
        )


class Leg(NamedTuple):
    """A run of steps of one kind."""

    end: int  # the number of ordinary steps from the start of the run
    is_long: bool


def next_leg(step: int, previous: int, stop: int, stride: int, most: int) -> Leg:
    """Return the next leg from `step` towards the frame at `stop`, of at most `most` steps of its kind.

    `previous` is the step of the previous frame, or else 0. Where the long steps lie depends only on the frames'
    times, and a leg ends only between two of them. So a run may be interrupted after any leg, and resumes exactly.
    """
    settling = max(SETTLING_STEPS, SETTLING_STRIDES * stride)
    first = max(settling, previous)
    last = first + (stop - settling - first) // stride * stride
    if stride == 1 or last <= max(first, step):
        return Leg(min(stop, step + most), False)
    if step < first:
        return Leg(min(first, step + most), False)
    return Leg(min(last, step + most * stride), True)
