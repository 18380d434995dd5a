"""Swimming discs: what the kinds `aoup` and `abp` share, which is all but how g turns."""

import abc
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from eprflow.physics import contacts as forces
from eprflow.physics import placing
from eprflow.physics import species as kinds
from eprflow.physics.geometry import modulo
from eprflow.physics.species import Particles
from eprflow.physics.state import Array, State, namespace, turned
from eprflow.physics.swimmer_parameters import DiscParameters
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable

FEATURE_REACH = 3.0  # radii: beyond this the soft force is below 10⁻⁴ k a


@dataclasses.dataclass(frozen=True)
class Swimmers(System):
    """Overdamped, ẋ = u + √(2ε) η with u = μF + v0 g. With a mass m, ẋ = p and mμ ṗ = u − p + √(2ε) η."""

    chirality: float = 0.0
    mass: float = 0.0
    polydispersity: float = 0.0
    radii: tuple[float, ...] = dataclasses.field(default=(), repr=False)

    parameters = DiscParameters
    has_particles = True

    # ----- how g turns

    @property
    @abc.abstractmethod
    def orientation(self) -> Variable: ...

    @abc.abstractmethod
    def drift_g(self, state: State, contacts: Array | None = None) -> Array: ...

    @abc.abstractmethod
    def advance_g(self, state: State, dt: float, normal: Array) -> Array: ...

    def driving_g(self, state: State, contacts: Array | None) -> Array:
        return self.by_particle("chirality") * turned(state.g)

    @property
    def turns_freely(self) -> bool:
        """Whether no particle exerts a torque."""
        return True

    # ----- what it is made of

    @property
    def variables(self) -> tuple[Variable, ...]:
        eps, wanted = self.by_particle("eps"), not self.orientation_only
        # A network can turn sharply with x, so a shorter probe keeps the cross terms small, and training stable.
        position = functools.partial(Variable, "x", probe_length=0.25, periods=self.periods)
        if not self.mass:
            return position(eps, learned=wanted and self.knows_drift and all(self.by_species("eps"))), self.orientation
        velocity = Variable("p", eps / self.inertial_time**2, learned=wanted, odd=True, probe_length=self.thermal_speed)
        return position(0.0, learned=False, reversible=True), self.orientation, velocity

    @functools.cached_property
    def particles(self) -> Particles:
        if self.given_particles:
            return self.given_particles
        usual = kinds.arranged(self.species, self.n_particles, self.radius, self.polydispersity)
        return usual._replace(radius=np.asarray(self.radii, np.float32)) if self.radii else usual

    @property
    def inertial_time(self) -> Array:
        """The time mμ over which friction stops a particle."""
        return self.mass * self.by_particle("mobility")

    @property
    def thermal_speed(self) -> float:
        return math.sqrt(max(self.temperatures) / self.mass)

    @property
    def chiral(self) -> bool:
        return any(self.by_species("chirality"))

    @property
    def plain(self) -> bool:
        repels = self.pair_force is None or self.pair_force.repels
        return self.alike and repels and self.turns_freely and not (self.chiral or self.mass or self.geometry.has_walls)

    @property
    def family(self) -> str:
        if self.plain and self.n_particles != 1:
            return "trap" if self.trap_stiffness else "periodic"
        return super().family

    # ----- its dynamics

    @property
    def reach(self) -> float:
        force = self.pair_force
        return 0.0 if force is None else force.cutoff * self.largest_radius / self.radius

    @property
    def drift_couples(self) -> bool:
        return "x" in self.learned or not self.turns_freely

    @property
    def coupling(self) -> np.ndarray | None:
        """The factor on the force that a species (column) exerts on another (row), unless all are 1."""
        if not any(species.feels for species in self.species):
            return None
        return np.array([species.feels or [1.0] * len(self.species) for species in self.species])

    def external_force(self, x: Array) -> Array:
        return forces.from_walls(self, x) if self.geometry.has_walls else -self.trap_stiffness * x

    def external_divergence(self, x: Array) -> Array:
        """Of a plain system's."""
        return -self.dimension * self.trap_stiffness

    def total_force(self, state: State, contacts: Array | None, coupling: np.ndarray | None) -> Array:
        factor = None if coupling is None else forces.between_species(self, coupling, contacts)
        return forces.pairs(self, state.x, contacts).total(factor) + self.external_force(state.x)

    def swimming(self, state: State) -> Array:
        return self.by_particle("v0") * state.g

    def pushed(self, state: State, contacts: Array | None = None) -> Array:
        """u: the velocity at which friction would balance all other forces."""
        return self.by_particle("mobility") * self.total_force(state, contacts, self.coupling) + self.swimming(state)

    def drift_x(self, state: State, contacts: Array | None = None) -> Array:
        return self.pushed(state, contacts)

    def drift_p(self, state: State, contacts: Array | None = None) -> Array:
        return -state.p / self.inertial_time

    def reversible_drift(self, state: State, contacts: Array | None = None) -> State:
        return State(x=state.p, p=self.pushed(state, contacts) / self.inertial_time) if self.mass else State()

    def step(self, state: State, dt: float, blended: State, fresh: State) -> State:
        xp, eps, g = namespace(state.x), self.by_particle("eps"), self.advance_g(state, dt, fresh.g)
        if not self.mass:
            return State(modulo(state.x + self.pushed(state) * dt + xp.sqrt(2 * eps * dt) * blended.x, self.periods), g)
        # Half a flight, half a kick, the exact friction and noise, and the same in reverse: second order in dt.
        middle = State(state.x + state.p * dt / 2, (state.g + g) / 2)
        kick, kept = self.pushed(middle) / self.inertial_time * dt / 2, xp.exp(-dt / self.inertial_time)
        p = kept * (state.p + kick) + xp.sqrt(eps / self.inertial_time * (1 - kept**2)) * fresh.p + kick
        return State(modulo(middle.x + p * dt / 2, self.periods), g, p)

    @property
    def longest_step(self) -> float:
        """Past this, bounded forces do not diverge; contacts rattle, and the results are silently wrong."""
        force = self.pair_force
        contact = force.stiffness * (1 if self.coupling is None else np.abs(self.coupling).max()) if force else 0.0
        # The stiffest mode of a triangular packing has six times the stiffness of one contact; that of a pair, two.
        stiffness = (6 if self.n_particles > 2 else 2) * contact + self.trap_stiffness
        if not stiffness:
            return math.inf
        return 2 * math.sqrt(self.mass / stiffness) if self.mass else 2 / (max(self.by_species("mobility")) * stiffness)

    def initial_state(self, rng: np.random.Generator) -> State:
        n, force = self.n_particles, self.pair_force
        g = self.orientation.onto(rng.standard_normal((n, self.dimension)))
        if self.plain:
            return State(placing.anywhere(self.geometry, n, self.radius, force is None or force.bounded, rng), g)
        state = State(placing.spread_out(self.geometry, n, self.largest_radius, rng), g)
        return state.replace(p=self.thermal_speed * rng.standard_normal(g.shape)) if self.mass else state

    # ----- exact results

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        if not self.plain:
            return super().drift_divergence(state, contacts)
        law, _, r, near = forces.pairs(self, state.x, contacts)
        inside, pair = r[near].astype(np.float64), np.zeros(r.shape)
        pair[near] = law.slope(inside) + (self.dimension - 1) * law.magnitude(inside) / inside
        in_x = self.mobility * (pair.sum(-1) + self.external_divergence(state.x))
        return State(in_x, np.full_like(in_x, self.free_divergence_g))

    @property
    @abc.abstractmethod
    def free_divergence_g(self) -> float:
        """∇_g·b_g without torques."""

    def driving_x(self, state: State, contacts: Array | None) -> Array:
        """u, less what the reciprocal part of the forces would cause if all had the first species' temperature."""
        coupling, temperatures = self.coupling, self.temperatures
        reciprocal = coupling is None or np.array_equal(coupling, coupling.T)
        if reciprocal and np.allclose(temperatures, temperatures[0], rtol=1e-9, atol=0):
            return self.swimming(state)
        symmetric = None if coupling is None else (coupling + coupling.T) / 2
        gradient = self.by_particle("eps") / temperatures[0] * self.total_force(state, contacts, symmetric)
        return self.pushed(state, contacts) - gradient

    def driving(self, state: State, contacts: Array | None = None) -> State:
        if self.mass:  # `global_epr` adds the heat that friction takes
            return State(g=self.driving_g(state, contacts), p=0 * state.p)
        return State(self.driving_x(state, contacts), self.driving_g(state, contacts))

    def global_epr(self, state: State, contacts: Array | None = None) -> Array:
        if self.plain:  # the active work over ε
            return self.v0 * (state.g * self.pushed(state, contacts)).sum(-1) / self.eps
        others, eps = super().global_epr(state, contacts), self.by_particle("eps")
        if not self.mass:
            return others
        if self.knows_drift:  # the work of the driving forces, which is more precise than the heat that it becomes
            return others + (self.driving_x(state, contacts) * state.p / eps).sum(-1)
        return others + (state.p**2 / eps - 1 / self.inertial_time).sum(-1)

    # ----- hints for learning

    @property
    def feature_names(self) -> tuple[str, ...]:
        return ("pushed",) * self.knows_drift + ("torque",) * (not self.turns_freely)

    @property
    def feature_reach(self) -> float:
        return min(self.reach, FEATURE_REACH * self.largest_radius) if math.isfinite(self.reach) else 0.0

    def input_features(self, state: State, contacts: Array | None = None) -> list[Array]:
        found = []
        if self.pair_force is not None:
            thermal = 2 * max(self.by_species("eps")) * self.mobility * self.pair_force.stiffness_at_contact
            found.append(self.pushed(state, contacts) / namespace(state.x).sqrt(self._fastest**2 + thermal + 1e-12))
        return found if self.turns_freely else [*found, self.drift_g(state, contacts) / self.gamma]

    @property
    def _fastest(self) -> Any:
        return functools.reduce(namespace(self.v0).maximum, self.by_species("v0"))

    @property
    def _turning_speed(self) -> float:
        return math.hypot(max(self.by_species("gamma")), max(map(abs, self.by_species("chirality"))))

    @property
    def typical_rate(self) -> float:
        eps = max(self.by_species("eps"))
        return self._turning_speed**2 / max(self.by_species("gamma")) + (float(self._fastest) ** 2 / eps if eps else 0)

    def typical_speed(self, block: Variable) -> float:
        return self._turning_speed if block.name == "g" else super().typical_speed(block)

    def loss_scale(self, block: Variable) -> float:
        """A plain system's blocks are weighed as the paper weighs them, by the error in the score."""
        if self.plain:
            return block.diffusion
        return self.typical_rate if self.complete else max(self.by_species("gamma"))
