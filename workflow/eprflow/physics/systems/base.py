"""What the rest of the library needs to know of a system.

"The paper" is Boffi and Vanden-Eijnden, arXiv:2309.12991. Its ε, the field `eps`, is the diffusion coefficient D.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from eprflow import registry
from eprflow.physics.forces.base import PairForce
from eprflow.physics.geometry import Geometry, modulo
from eprflow.physics.parameters import Parameters
from eprflow.physics.species import Particles, Species, arranged
from eprflow.physics.state import Array, State, namespace
from eprflow.physics.variables import Variable

NUDGE = 1e-6  # the step of a central difference, as a share of the variable's probe length
# A network can change sharply with x. A short probe in x keeps the cross terms small, and the training stable.
POSITION_PROBE = 0.25

Formula = Callable[[State, Array | None], State]


@dataclasses.dataclass(frozen=True)
class System(abc.ABC):
    """The Langevin equation dr = b(r) dt + √(2D) dW, which is equation 2 of the paper.

    A kind of system gives its `variables`, its `initial_state`, and a method `drift_<name>(state, contacts)` for each
    variable. That method returns the irreversible drift: the part of b that time reversal flips, as it flips the
    probability current. Everything else has a default that is correct, though it may be slow.

    The fields are a store's attributes, in the store's units. Formulas take NumPy and JAX arrays alike. Their argument
    `contacts` is a neighbour table that holds every pair within `reach`; without a table they sum over all pairs.
    """

    n_particles: int = 1
    dimension: int = 2
    v0: float = 0.0  # the self-propulsion speed
    gamma: float = 0.0  # the rate at which g decorrelates, or for a unit vector its rotational diffusion coefficient
    eps: float = 0.0  # the translational diffusion coefficient D
    k: float = 0.0  # the strength of the pair force
    force: str = "soft"
    radius: float = 1.0
    mobility: float = 1.0
    chirality: float = 0.0  # the rate at which g turns about ẑ
    mass: float = 0.0  # 0 for overdamped particles
    trap_stiffness: float = 0.0
    orientation_only: bool = False
    box: tuple[float, ...] | None = None
    walls: tuple[str, ...] = ()
    obstacles: tuple[tuple[float, ...], ...] = ()
    tilt: tuple[float, ...] = ()
    species: tuple[Species, ...] = ()
    radius_range: tuple[float, float] | None = None  # None if every particle has the radius `radius`
    given_particles: Particles | None = dataclasses.field(default=None, compare=False, repr=False)
    given_bonds: np.ndarray | None = dataclasses.field(default=None, compare=False, repr=False)

    parameters: ClassVar[type[Parameters]] = Parameters  # its keys in the config
    has_particles: ClassVar[bool] = False  # its sites are particles with a radius, which have neighbours in space
    observed: ClassVar[bool] = False  # no formula gives its drift, so imported data stand in for one

    # ----- variables and particles

    @property
    @abc.abstractmethod
    def variables(self) -> tuple[Variable, ...]:
        """All variables, starting with the positions."""

    @property
    def learned_variables(self) -> tuple[Variable, ...]:
        """The variables whose part of the current velocity v is learned."""
        return tuple(variable for variable in self.variables if variable.learned)

    @property
    def learned(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.learned_variables)

    def variable(self, name: str) -> Variable:
        return next(variable for variable in self.variables if variable.name == name)

    @property
    def velocity(self) -> Variable | None:
        """The variable that time reversal flips, if there is one."""
        return next((variable for variable in self.variables if variable.odd), None)

    @property
    def driven(self) -> Variable | None:
        """The variable on which the forces act, if the whole of v is learned."""
        return (self.velocity or self.variables[0]) if self.complete else None

    @property
    def complete(self) -> bool:
        """Whether the learned variables account for the whole entropy production rate (EPR)."""
        return all(variable.learned or variable.reversible for variable in self.variables)

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.box, self.walls, self.obstacles, self.tilt)

    @property
    def periods(self) -> Array | None:
        return self.geometry.periods

    @property
    def alike(self) -> bool:
        """Whether all particles have the same species and radius."""
        return not (self.species or self.radius_range)

    @functools.cached_property
    def particles(self) -> Particles:
        return self.given_particles or arranged(self.species, self.n_particles, self.radius)

    @property
    def bonds(self) -> np.ndarray | None:
        """The places of the two particles of each bond, on (bond, end). It is None if there are no bonds."""
        return self.given_bonds

    def by_species(self, name: str) -> list[float]:
        """Return a parameter for each species. A species that does not state the parameter has the system's."""
        values = [getattr(species, name) for species in self.species] or [None]
        return [getattr(self, name) if value is None else value for value in values]

    def by_particle(self, name: str) -> Array:
        """Return a parameter on (..., particle, 1), or as one number if there are no species."""
        if not self.species:
            return getattr(self, name)
        xp = namespace(self.particles.species)
        return xp.asarray(self.by_species(name), dtype=xp.float32)[self.particles.species][..., None]

    @property
    def temperatures(self) -> list[float]:
        """Each species' k_B T = D/μ."""
        return [eps / mobility for eps, mobility in zip(*map(self.by_species, ("eps", "mobility")), strict=True)]

    @property
    def inertial_time(self) -> Array:
        """The time mμ over which friction stops a particle."""
        return self.mass * self.by_particle("mobility")

    @property
    def thermal_speed(self) -> float:
        return math.sqrt(max(self.temperatures) / self.mass)

    def thermal_velocity(self, learned: bool = True) -> Variable:
        """Return the variable p of particles that have a mass."""
        diffusion = self.by_particle("eps") / self.inertial_time**2
        return Variable("p", diffusion, learned, odd=True, probe_length=self.thermal_speed)

    @property
    def largest_radius(self) -> float:
        return self.radius_range[1] if self.radius_range else self.radius

    @property
    def plain(self) -> bool:
        """Whether the particles are like the paper's: equal and overdamped, without walls, torques or springs."""
        return False

    @property
    def chiral(self) -> bool:
        """Whether the system's mirror image follows other laws."""
        return False

    @property
    def family(self) -> str:
        """The name of the set of figures that suits the system."""
        return "particles" if self.has_particles and self.n_particles != 1 else "general"

    # ----- dynamics

    @property
    def pair_force(self) -> PairForce | None:
        """The pair force, or None if the force law is unknown."""
        return None if self.force == "unknown" else registry.lookup("physics.forces", self.force)(self.k, self.radius)

    @property
    def knows_drift(self) -> bool:
        """Whether the drift of every variable is known."""
        return self.force != "unknown"

    @property
    def knows_learned_drift(self) -> bool:
        """Whether the drift of the learned variables is known."""
        return True

    @property
    def reach(self) -> float:
        """The distance within which particles affect each other's drift, other than through bonds."""
        return math.inf

    @property
    def drift_couples(self) -> bool:
        """Whether the drift of a particle's learned variables depends on other particles."""
        return True

    def drift(self, state: State, contacts: Array | None = None, names: Sequence[str] | None = None) -> State:
        """Return the irreversible drift of the variables `names`, which by default are the learned ones."""
        return State(**{name: getattr(self, f"drift_{name}")(state, contacts) for name in names or self.learned})

    def reversible_drift(self, state: State, contacts: Array | None = None) -> State:
        """Return the rest of b, for the variables that have any. This part must conserve phase-space volume."""
        return State()

    def whole_drift(self, state: State, contacts: Array | None = None) -> State:
        """Return b, the sum of the irreversible and the reversible drift."""
        reversible = self.reversible_drift(state, contacts)
        drift = self.drift(state, contacts, [variable.name for variable in self.variables if not variable.reversible])
        both = {name: drift[name] + part if name in drift.names else part for name, part in reversible.items()}
        return drift.replace(**both)

    def step(self, state: State, dt: float, blended: State, fresh: State) -> State:
        """Return the state a time `dt` later.

        `fresh` holds this step's standard normal numbers, and `blended` the integrator's mix of them and the next.
        """
        drift, moved = self.whole_drift(state), {}
        for variable in self.variables:
            name, here = variable.name, state[variable.name]
            noise = namespace(here).sqrt(2 * variable.diffusion * dt) * variable.along(here, blended[name])
            moved[name] = modulo(variable.onto(here + drift[name] * dt + noise), variable.periods)
        return State(**moved)

    @property
    def longest_step(self) -> float:
        """The time step beyond which the integration is unstable, or infinity if none is known."""
        return math.inf

    @abc.abstractmethod
    def initial_state(self, rng: np.random.Generator) -> State:
        """Return the state from which one replica starts, on (particle, axis)."""

    # ----- exact results, for NumPy arrays

    def divergence_of(self, formula: Formula, state: State, contacts: Array | None) -> State:
        """Estimate ∇_i·f_i on (..., particle) without bias, from one random probe of each learned variable."""
        state = state.map(lambda part: part.astype(np.float64))
        rng = np.random.default_rng(np.ravel(state.x)[:4].view(np.uint32))  # other snapshots get another probe
        divergences = {}
        for variable in self.learned_variables:
            name, here, length = variable.name, state[variable.name], NUDGE * variable.probe_length
            probe = variable.along(here, rng.choice([-1.0, 1.0], here.shape))
            ahead, behind = (formula(state.replace(**{name: here + s * probe}), contacts) for s in (length, -length))
            divergences[name] = ((ahead[name] - behind[name]) * probe).sum(-1) / (2 * length)
        return State(**divergences)

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        """Return ∇_i·b_i on (..., particle), or an unbiased estimate of it."""
        return self.divergence_of(self.drift, state, contacts)

    def driving(self, state: State, contacts: Array | None = None) -> State:
        """Return the drift less any term −D∇Φ. The smaller the rest, the more precise `global_epr` is."""
        return self.drift(state, contacts)

    def global_epr(self, state: State, contacts: Array | None = None) -> Array:
        """Return a function of the state whose stationary mean is the exact EPR per particle.

        The EPR of equation 17 of the paper is E[b·D⁻¹v]. No function Φ of the state drifts in a steady state, so the
        first b may be replaced by the driving f = b + D∇Φ. Integrating by parts then gives E[f·D⁻¹b + ∇·f].

        The values are on (..., particle), in k_B per unit time. Only their mean has a meaning.
        """
        driving, drift = self.driving(state, contacts), self.drift(state, contacts)
        divergence = self.divergence_of(self.driving, state, contacts)
        return sum(
            variable.dot(driving[variable.name], drift[variable.name]) + divergence[variable.name]
            for variable in self.learned_variables
        )

    # ----- input features and scales for a network

    @property
    def pooled(self) -> bool:
        """Whether a network should also see moments of the whole system."""
        return not self.box

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.learned

    @property
    def feature_reach(self) -> float:
        """The distance within which a network must know all neighbours, for the input features to be continuous."""
        return self.reach

    def input_features(self, state: State, contacts: Array | None = None) -> list[Array]:
        """Return vectors of order one that help a network, one for each of `feature_names`."""
        drift = self.drift(state, contacts)
        return [drift[variable.name] / self.typical_speed(variable) for variable in self.learned_variables]

    @property
    def typical_rate(self) -> float:
        """The rough size of the EPR per particle that the driving could cause."""
        return self.gamma or 1.0

    def typical_speed(self, variable: Variable) -> float:
        """Return the rough size of a variable's part of v."""
        return math.sqrt(float(np.mean(variable.diffusion)) * self.typical_rate)

    def loss_scale(self, variable: Variable) -> float:
        """Return the divisor of a variable's part of the loss. One divisor for all weighs them as the EPR does."""
        return self.typical_rate
