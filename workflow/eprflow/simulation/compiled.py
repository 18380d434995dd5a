"""The Numba stepper for plain systems in two or three dimensions. Its time and memory grow as N."""

import math
from typing import NamedTuple

import numba
import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import wrap
from eprflow.physics.interactions import force_law
from eprflow.physics.state import State
from eprflow.physics.swimmer_parameters import ROOTS
from eprflow.physics.systems.abp import geodesic_variance
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction
from eprflow.simulation import chebyshev, kernels
from eprflow.simulation.compiler import f32
from eprflow.simulation.integrators import INTEGRATORS, Integrator

TABLE_SIZE = 2048  # linear interpolation is then good to 1e-6 k a for the soft force
# In radii: a pair's displacement is capped, so that an unstable step exceeds the jump limit but does not overflow.
LONGEST_PUSH = 2.5
TAIL_STEPS = 8  # the most steps between two kicks of the force's tail
TAIL_TRAVEL = 0.03  # in radii: the most that a free particle typically moves between two kicks
TAIL_KICK = 3e-4  # in radii: the most that one kick moves a particle
LATEST_TAIL = 0.9  # of the cutoff: a tail that starts later has too few pairs to save any time
FAINT = 0.01  # of the swimming force: a long step leaves out the pairs that are unlikely to feel more
APPROACH = 0.3  # in radii: few pairs approach each other by more within a long step
STIFFNESS_MARGIN = 1.25  # the blob that starts a dense run is up to 1.2 times as stiff as a close packing


class Tail(NamedTuple):
    """The faint end of a pair force, which slow particles need not feel in every step.

    In a solid, most pairs within the cutoff are second neighbours. Their force acts only once in a few steps, that many
    times as strongly. The step's number decides when it acts, so checkpoints need no extra state.
    """

    start: float  # the distance from which on the force counts as its tail
    every: int  # steps


def _tail(system: System, dt: float, r: np.ndarray, force: np.ndarray) -> Tail:
    """Return the tail of a `force` at the distances `r`. Thermal or fast particles feel it in every step."""

    def travel(steps: int) -> float:
        return system.v0 * steps * dt + math.sqrt(2 * system.eps * steps * dt)

    every = max((n for n in range(1, TAIL_STEPS + 1) if travel(n) <= TAIL_TRAVEL * system.radius), default=1)
    strong = np.abs(force) * system.mobility * every * dt > TAIL_KICK * system.radius
    start = float(r[min(np.flatnonzero(strong).max(initial=0) + 1, len(r) - 1)])
    return Tail(start, every) if every > 1 and start < LATEST_TAIL * r[-1] else Tail(float(r[-1]), 1)


class CompiledStepper:
    """Steps replicas one after another. Its state is fixed-point positions, and g on (axis, particle)."""

    stages: np.ndarray | None = None  # an ordinary step has none

    def __init__(
        self, system: System, dt: float, integrator: Integrator, threads: int = 1, skin: float | None = None
    ) -> None:
        force, a, d = force_law(system), system.radius, system.dimension
        self.system, self.dt = system, dt
        self.sides = np.asarray(system.box or [_open_side(system)] * d)
        skin = skin or _skin(system, dt)
        reach, scale = force.cutoff + skin, (TABLE_SIZE - 1) / force.cutoff
        r = self.distances = np.maximum(np.arange(TABLE_SIZE) / scale, 1e-6 * a)  # those of the force's table
        self.tail = _tail(system, dt, r, force.magnitude(r))
        columns, rows, layers = _grid(self.sides, system.n_particles, reach)
        noise = math.sqrt(2 * system.eps * dt)
        self.units = tuple(f32(_in_pairs(self.sides / 2**32)).ravel())
        self.constants = kernels.Constants(
            columns=columns,
            rows=rows,
            layers=layers,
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
            spread=f32(_spread_of_g(system, dt)),
            unit_orientation=isinstance(system.variable("g"), Direction),
            jump_limit=float(2 * a),
        )
        displacement = np.minimum(system.mobility * dt * force.magnitude(r), LONGEST_PUSH * a) * scale
        with_and_without_tail = [np.where(r < self.tail.start, 1, factor) for factor in (self.tail.every, 0)]
        self.tables = np.stack([_table(displacement * weight) for weight in with_and_without_tail])
        self.threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        self.pairs = np.empty((threads, 2, 8 * system.n_particles // threads), np.int64)

    def encode(self, state: State) -> State:
        """Return the words of the positions on (replica, word and particle), the layout that checkpoints have."""
        halves = _in_pairs(np.rint(np.asarray(state.x, np.float64) / self.sides * 2**32).astype(np.int64))
        words = (halves[..., 0] + (halves[..., 1] << 32)).swapaxes(-1, -2).reshape(len(state.x), -1)
        return State(np.ascontiguousarray(words), np.array(state.g.swapaxes(-1, -2), f32, order="C"))

    def decode(self, state: State) -> State:
        g = state.g.swapaxes(-1, -2).copy()
        replicas, n, dimension = g.shape
        words = state.x.reshape(replicas, -1, n).swapaxes(-1, -2)
        halves = np.stack([words.astype(np.int32), ((words + 2**31) >> 32).astype(np.int32)], axis=-1)
        x = halves.reshape(replicas, n, -1)[..., :dimension] * (self.sides / 2**32)
        return State(wrap(x, self.system.box), g)

    def advance(self, state: State, keys: np.ndarray, first: int, last: int) -> State:
        if self.threads > 1:
            numba.set_num_threads(self.threads)
        for x, g, key in zip(state.x, state.g, keys, strict=True):
            words = x.reshape(-1, g.shape[-1])
            reached, self.pairs = kernels.advance(
                words, g, key, first, last, self.tables, self.constants, self.units, self.pairs, self.stages
            )
            if reached < last:
                raise EprflowError(f"the time step is unstable: at t = {reached * self.dt:g} {self._jump()}")
        return state

    def _jump(self) -> str:
        """Say what showed a step to be unstable, and what to do."""
        return f"a particle moved more than its diameter in one step. Lower simulation.dt (now {self.dt:g})"


class LongStepper(CompiledStepper):
    """Takes stabilised steps of `stride` times `dt` in an athermal system, with g held fixed during each.

    It counts time in steps of `dt` and has the state of a `CompiledStepper`, so the two can take turns.
    """

    def __init__(self, system: System, dt: float, stride: int, threads: int = 1, skin: float | None = None) -> None:
        step, a = stride * dt, system.radius
        count = chebyshev.fewest_stages(STIFFNESS_MARGIN * _fastest_rate(system) * step)
        short = step / count**2  # the drift is tabulated for this time, in which no push reaches its cap
        super().__init__(system, short, INTEGRATORS["euler-maruyama"], threads)
        self.dt, self.stages = dt, f32(chebyshev.coefficients(count) * [1, step / short, 1])
        speed = system.mobility * force_law(system).magnitude(self.distances)
        self.tables = _table(speed * short * float(self.constants.table_scale))[None]
        near_reach = self.distances[speed >= FAINT * system.v0].max(initial=0) + APPROACH * a
        skin = skin or _long_skin(system, step)
        columns, rows, layers = _grid(self.sides, system.n_particles, near_reach + skin)
        self.constants = self.constants._replace(
            columns=columns,
            rows=rows,
            layers=layers,
            reach=float(near_reach + skin),
            skin=float(skin),
            near_reach=float(near_reach),
            tail_every=1,
            decay=f32(math.expm1(-system.gamma * step)),
            spread=f32(_spread_of_g(system, step)),
            stride=stride,
        )

    def _jump(self) -> str:
        return (
            "a particle was fast enough to move more than its diameter in one long step."
            f" Lower simulation.ageing_dt (now {self.constants.stride * self.dt:g}), or leave it out"
        )


def _fastest_rate(system: System) -> float:
    """Return the relaxation rate of the stiffest mode of a close packing, in the trap or over the barrier."""
    curvature = abs(getattr(system, "barrier", 0)) * (2 * math.pi / system.box[0]) ** 2 if system.box else 0.0
    return 2 / system.longest_step + system.mobility * curvature


def _grid(sides: np.ndarray, n_particles: int, reach: float) -> tuple[int, ...]:
    """Return the numbers of cells along x, y and z."""
    # In a dilute gas, larger cells keep the number of empty ones of order N.
    cell = max(reach, (sides.prod() / (4 * n_particles)) ** (1 / len(sides)))
    return tuple(max(int(side / cell), 1) for side in np.pad(sides, (0, 3 - len(sides))))


def _long_skin(system: System, step: float) -> float:
    """Return a margin with which the list of pairs lasts for about three long steps."""
    return min(max(16 * system.v0 * step, 0.3 * system.radius), 2 * system.radius)


def _skin(system: System, dt: float) -> float:
    """Return a margin beyond the cutoff with which the list of pairs lasts for about 20 steps."""
    swimming, diffusing = 170 * system.v0 * dt, 15 * math.sqrt(2 * system.eps * dt)
    return min(max(swimming + diffusing, 0.3 * system.radius), 1.5 * system.radius)


def _in_pairs(vectors: np.ndarray) -> np.ndarray:
    """Return vectors on (..., word, half), with a zero after an odd number of components."""
    spare = np.zeros_like(vectors[..., : vectors.shape[-1] % 2])
    return np.concatenate([vectors, spare], -1).reshape(*vectors.shape[:-1], -1, 2)


def _spread_of_g(system: System, dt: float) -> float:
    if not isinstance(system.variable("g"), Direction):
        return math.sqrt(-math.expm1(-2 * system.gamma * dt))
    variance = 2 * system.gamma * dt if system.dimension == 2 else geodesic_variance(system.gamma * dt)
    return math.sqrt(variance) / (2 * math.pi)


def _table(values: np.ndarray) -> np.ndarray:
    """Pack each value with the slope to the next. The last entry serves all pairs beyond the cutoff."""
    entries = np.stack([values, np.diff(values, append=0)], axis=-1).astype(np.float32)
    entries[-1] = 0
    return entries.view(np.int64).ravel()


def _open_side(system: System) -> float:
    """Return the side of a box that holds the cluster, and ten standard deviations of a free particle's position."""
    rate = system.mobility * system.trap_stiffness
    variance = (system.eps + system.v0**2 / (rate + system.gamma)) / rate
    across = ROOTS[system.dimension](system.n_particles)
    return 2 * (2 * system.radius * (across + 2) + 10 * math.sqrt(variance))
