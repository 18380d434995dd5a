"""The CPU stepper for plain systems, O(N) in time and memory."""

import math

import numba
import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import wrap
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction
from eprflow.simulation import verlet
from eprflow.simulation.compiler import f32
from eprflow.simulation.integrators import Integrator
from eprflow.simulation.kernels import Constants
from eprflow.simulation.tails import tail_of

TABLE_SIZE = 2048  # linear interpolation is then good to 1e-6 k a for the soft force


class CompiledStepper:
    """Steps replicas one after another. Its state is fixed-point positions and single-precision g."""

    def __init__(
        self, system: System, dt: float, integrator: Integrator, threads: int = 1, skin: float | None = None
    ) -> None:
        force, a = system.pair_force, system.radius
        assert force is not None
        self.system, self.dt = system, dt
        self.sides = np.asarray(system.box or [_open_side(system)] * 2)
        if skin is None:  # about 20 steps between listings
            skin = min(max(170 * system.v0 * dt + 15 * math.sqrt(2 * system.eps * dt), 0.3 * a), 1.5 * a)
        reach, scale = force.cutoff + skin, (TABLE_SIZE - 1) / force.cutoff
        r = np.maximum(np.arange(TABLE_SIZE) / scale, 1e-6 * a)
        self.tail = tail_of(system, dt, r, force.magnitude(r))
        # In a dilute gas, larger cells keep the number of empty ones of order N.
        cell = max(reach, math.sqrt(self.sides.prod() / (4 * system.n_particles)))
        unit_orientation = isinstance(system.variable("g"), Direction)
        noise = math.sqrt(2 * system.eps * dt)
        angular = math.sqrt(2 * system.gamma * dt) / (2 * math.pi)
        self.constants = Constants(
            unit_x=f32(self.sides[0] / 2**32),
            unit_y=f32(self.sides[1] / 2**32),
            columns=max(int(self.sides[0] / cell), 1),
            rows=max(int(self.sides[1] / cell), 1),
            reach=float(reach),
            skin=float(skin),
            near_reach=float(self.tail.start + skin),
            tail_every=self.tail.every,
            table_scale=f32(scale),
            swim=f32(system.v0 * dt),
            trap=f32(system.mobility * system.trap_stiffness * dt),
            barrier=f32(system.mobility * getattr(system, "barrier", 0) * 2 * math.pi / self.sides[0] * dt),
            noise_this=f32(noise * integrator.this),
            noise_next=f32(noise * integrator.next),
            decay=f32(math.expm1(-system.gamma * dt)),
            spread=f32(angular if unit_orientation else math.sqrt(-math.expm1(-2 * system.gamma * dt))),
            unit_orientation=unit_orientation,
            jump_limit=float(2 * a),
        )
        # The cap keeps a wild step inside the integers, where the jump limit then catches it.
        shove = np.minimum(system.mobility * dt * force.magnitude(r), 2.5 * a) * scale
        self.tables = np.stack([_table(shove * np.where(r < self.tail.start, 1, n)) for n in (self.tail.every, 0)])
        self.threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        self.pairs = np.empty((threads, 2, 8 * system.n_particles // threads), np.int64)

    def encode(self, state: State) -> State:
        units = np.rint(np.asarray(state.x, np.float64) / self.sides * 2**32).astype(np.int64)
        return State(units[..., 0] + (units[..., 1] << 32), np.array(state.g.swapaxes(-1, -2), f32, order="C"))

    def decode(self, state: State) -> State:
        units = np.stack([state.x.astype(np.int32), ((state.x + 2**31) >> 32).astype(np.int32)], axis=-1)
        return State(wrap(units * (self.sides / 2**32), self.system.box), state.g.swapaxes(-1, -2).copy())

    def advance(self, state: State, keys: np.ndarray, first: int, last: int) -> State:
        if self.threads > 1:
            numba.set_num_threads(self.threads)
        for x, g, key in zip(state.x, state.g, keys, strict=True):
            reached, self.pairs = verlet.advance(x, g, key, first, last, self.tables, self.constants, self.pairs)
            if reached < last:
                raise EprflowError(
                    f"the time step is unstable: at t = {reached * self.dt:g} a particle moved more than its"
                    f" diameter in one step. Lower simulation.dt (now {self.dt:g})"
                )
        return state


def _table(values: np.ndarray) -> np.ndarray:
    """Each entry packs a value and the slope to the next. The last serves all pairs beyond the cutoff."""
    entries = np.stack([values, np.diff(values, append=0)], axis=-1).astype(np.float32)
    entries[-1] = 0
    return entries.view(np.int64).ravel()


def _open_side(system: System) -> float:
    """A box that holds the trapped cluster and ten standard deviations of a free particle's excursions."""
    rate = system.mobility * system.trap_stiffness
    variance = (system.eps + system.v0**2 / (rate + system.gamma)) / rate
    return 2 * (2 * system.radius * (math.sqrt(system.n_particles) + 2) + 10 * math.sqrt(variance))
