"""Self-propelled discs and spheres. The kinds `aoup` and `abp` add only the dynamics of the orientation g."""

import abc
import dataclasses
import functools
import math

import numpy as np

from eprflow.physics import interactions, placing
from eprflow.physics.geometry import modulo
from eprflow.physics.species import Particles, arranged
from eprflow.physics.state import Array, State, namespace, turned
from eprflow.physics.swimmer_parameters import DiscParameters
from eprflow.physics.systems.base import POSITION_PROBE, System
from eprflow.physics.variables import Variable

FEATURE_REACH = 3.0  # radii: beyond this the soft force is below 10⁻⁴ k a
# The stiffness of the stiffest mode, in units of that of one contact or bond.
PAIR_MODE, CHAIN_MODE = 2, 4
CLOSE_PACKED_MODE = {2: 6, 3: 8}  # by dimension: the triangular and the face-centred cubic lattice


@dataclasses.dataclass(frozen=True)
class Swimmers(System):
    """Particles that swim at the velocity v0 g and feel the force F.

    Overdamped particles follow ẋ = u + √(2D) η with u = μF + v0 g, which is equation 1 of the paper.
    With a mass m, they follow ẋ = p and mμ ṗ = u − p + √(2D) η.
    """

    polydispersity: float = 0.0
    radii: tuple[float, ...] = dataclasses.field(default=(), repr=False)
    chain_length: int = 0  # this many consecutive particles form each chain
    sequence: tuple[int, ...] = ()  # the numbers of the species, which repeat along the chains
    bond_stiffness: float = 0.0
    rest_length: float = 0.0  # of a bond, in the unit of the positions

    parameters = DiscParameters
    has_particles = True

    # ----- the dynamics of g

    @property
    @abc.abstractmethod
    def orientation(self) -> Variable:
        """The variable g."""

    @property
    @abc.abstractmethod
    def free_divergence_g(self) -> float:
        """∇_g·b_g without torques."""

    @abc.abstractmethod
    def drift_g(self, state: State, contacts: Array | None = None) -> Array: ...

    @abc.abstractmethod
    def advance_g(self, state: State, dt: float, normal: Array) -> Array:
        """Return g one time step later, given standard normal numbers in the shape of g."""

    def driving_g(self, state: State, contacts: Array | None) -> Array:
        """Return the part of the drift of g that derives from no potential."""
        return self.by_particle("chirality") * turned(state.g)

    @property
    def turns_freely(self) -> bool:
        """Whether no particle exerts a torque on another."""
        return True

    # ----- variables and particles

    @property
    def variables(self) -> tuple[Variable, ...]:
        learned = not self.orientation_only
        if self.mass:
            position = Variable("x", 0.0, False, reversible=True, probe_length=POSITION_PROBE, periods=self.periods)
            return position, self.orientation, self.thermal_velocity(learned)
        learned = learned and self.knows_drift and all(self.by_species("eps"))
        position = Variable("x", self.by_particle("eps"), learned, probe_length=POSITION_PROBE, periods=self.periods)
        return position, self.orientation

    @functools.cached_property
    def particles(self) -> Particles:
        if self.given_particles:
            return self.given_particles
        particles = arranged(self.species, self.n_particles, self.radius, self.polydispersity, self.sequence)
        return particles._replace(radius=np.asarray(self.radii, np.float32)) if self.radii else particles

    @property
    def bonds(self) -> np.ndarray | None:
        if self.given_bonds is not None or not self.chain_length:
            return self.given_bonds
        first = np.flatnonzero(np.arange(1, self.n_particles) % self.chain_length).astype(np.int32)
        return np.column_stack([first, first + 1])

    @property
    def chiral(self) -> bool:
        return any(self.by_species("chirality"))

    @property
    def plain(self) -> bool:
        repels = self.pair_force is None or self.pair_force.repels
        extras = self.chiral or self.mass or self.geometry.has_walls or self.bond_stiffness
        return self.alike and repels and self.turns_freely and not extras

    @property
    def family(self) -> str:
        if self.plain and self.n_particles != 1:
            return "trap" if self.trap_stiffness else "periodic"
        return super().family

    # ----- dynamics

    @property
    def reach(self) -> float:
        force = self.pair_force
        return 0.0 if force is None else force.cutoff * self.largest_radius / self.radius

    @property
    def drift_couples(self) -> bool:
        return "x" in self.learned or not self.turns_freely

    @property
    def coupling(self) -> np.ndarray | None:
        """The factor on the pair force that a species (column) exerts on another (row), or None if all are 1."""
        if not any(species.feels for species in self.species):
            return None
        return np.array([species.feels or [1.0] * len(self.species) for species in self.species])

    def external_force(self, x: Array) -> Array:
        return interactions.from_walls(self, x) if self.geometry.has_walls else -self.trap_stiffness * x

    def external_divergence(self, x: Array) -> Array:
        """Return the divergence of the external force in a plain system."""
        return -self.dimension * self.trap_stiffness

    def total_force(self, state: State, contacts: Array | None, coupling: np.ndarray | None) -> Array:
        """Return F. Bonds act at any distance, whichever pairs `contacts` lists."""
        force = interactions.from_pairs(self, state.x, contacts, coupling) + self.external_force(state.x)
        if self.bond_stiffness:
            force = force + interactions.from_bonds(self, state.x, self.bond_stiffness, self.rest_length)
        return force

    def swimming(self, state: State) -> Array:
        return self.by_particle("v0") * state.g

    def pushed(self, state: State, contacts: Array | None = None) -> Array:
        """Return u = μF + v0 g, the velocity at which friction would balance all other forces."""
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
        # Half a flight and half a kick on each side of the exact friction and noise make a step of second order.
        middle = State(state.x + state.p * dt / 2, (state.g + g) / 2)
        kick, kept = self.pushed(middle) / self.inertial_time * dt / 2, xp.exp(-dt / self.inertial_time)
        p = kept * (state.p + kick) + xp.sqrt(eps / self.inertial_time * (1 - kept**2)) * fresh.p + kick
        return State(modulo(middle.x + p * dt / 2, self.periods), g, p)

    @property
    def longest_step(self) -> float:
        """With longer steps, bounded forces need not diverge, but contacts rattle and the results are wrong."""
        force = self.pair_force
        contact = force.stiffness * (1 if self.coupling is None else np.abs(self.coupling).max()) if force else 0.0
        contacts = contact * (CLOSE_PACKED_MODE[self.dimension] if self.n_particles > 2 else PAIR_MODE)
        bonds = self.bond_stiffness * (PAIR_MODE if self.chain_length == 2 else CHAIN_MODE)
        if not (stiffness := contacts + bonds + self.trap_stiffness):
            return math.inf
        return 2 * math.sqrt(self.mass / stiffness) if self.mass else 2 / (max(self.by_species("mobility")) * stiffness)

    def initial_state(self, rng: np.random.Generator) -> State:
        g = self.orientation.onto(rng.standard_normal((self.n_particles, self.dimension)))
        if self.chain_length:
            x = placing.in_chains(self, self.chain_length, self.rest_length, rng)
        elif self.plain:
            x = placing.anywhere(self, self.pair_force is None or self.pair_force.bounded, rng)
        else:
            x = placing.spread_out(self, rng)
        return State(x, g, self.thermal_speed * rng.standard_normal(g.shape)) if self.mass else State(x, g)

    # ----- exact results

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        if not self.plain:
            return super().drift_divergence(state, contacts)
        law, _, r, near = interactions.in_contact(self, state.x, contacts)
        inside, by_pair = r[near].astype(np.float64), np.zeros(r.shape)
        by_pair[near] = law.slope(inside) + (self.dimension - 1) * law.magnitude(inside) / inside
        in_x = self.mobility * (by_pair.sum(-1) + self.external_divergence(state.x))
        return State(in_x, np.full_like(in_x, self.free_divergence_g))

    def driving_x(self, state: State, contacts: Array | None) -> Array:
        """Return u less D F_s / T, where F_s is the reciprocal part of F and T is the first species' temperature."""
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
        if self.plain:  # the active work over D
            return self.v0 * (state.g * self.pushed(state, contacts)).sum(-1) / self.eps
        overdamped, eps = super().global_epr(state, contacts), self.by_particle("eps")
        if not self.mass:
            return overdamped
        if self.knows_drift:  # the work of the driving forces is more precise than the heat that it becomes
            return overdamped + (self.driving_x(state, contacts) * state.p / eps).sum(-1)
        return overdamped + (state.p**2 / eps - 1 / self.inertial_time).sum(-1)

    # ----- input features and scales for a network

    @property
    def feature_names(self) -> tuple[str, ...]:
        pushed = ("pushed",) if self.knows_drift else ()
        return pushed if self.turns_freely else (*pushed, "torque")

    @property
    def feature_reach(self) -> float:
        return min(self.reach, FEATURE_REACH * self.largest_radius) if math.isfinite(self.reach) else 0.0

    def input_features(self, state: State, contacts: Array | None = None) -> list[Array]:
        features = []
        if self.pair_force is not None:
            stiffness = self.pair_force.stiffness_at_contact + self.bond_stiffness
            thermal = 2 * max(self.by_species("eps")) * self.mobility * stiffness
            speed = namespace(state.x).sqrt(self._fastest**2 + thermal + 1e-12)
            features.append(self.pushed(state, contacts) / speed)
        return features if self.turns_freely else [*features, self.drift_g(state, contacts) / self.gamma]

    @property
    def _fastest(self) -> Array:
        """The largest v0 of any species. A sweep traces v0, so Python's `max` cannot find it."""
        return functools.reduce(namespace(self.v0).maximum, self.by_species("v0"))

    @property
    def _turning_speed(self) -> float:
        return math.hypot(max(self.by_species("gamma")), max(map(abs, self.by_species("chirality"))))

    @property
    def typical_rate(self) -> float:
        eps = max(self.by_species("eps"))
        rate = self._turning_speed**2 / max(self.by_species("gamma")) + (float(self._fastest) ** 2 / eps if eps else 0)
        hot, cold = max(self.temperatures), min(self.temperatures)
        if self.bond_stiffness and cold:  # the heat that a bond conducts from a hot bead to a cold one
            rate += self.mobility * self.bond_stiffness * (hot - cold) ** 2 / (4 * hot * cold)
        return rate

    def typical_speed(self, variable: Variable) -> float:
        return self._turning_speed if variable.name == "g" else super().typical_speed(variable)

    def loss_scale(self, variable: Variable) -> float:
        """A plain system weighs its variables as the paper does, by the error in the score."""
        if self.plain:
            return variable.diffusion
        return self.typical_rate if self.complete else max(self.by_species("gamma"))
