"""What the rest of the library needs to know of a system."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from eprflow import registry
from eprflow.physics import species as kinds
from eprflow.physics.forces.base import PairForce
from eprflow.physics.geometry import Geometry, modulo
from eprflow.physics.parameters import Parameters
from eprflow.physics.species import Particles, Species
from eprflow.physics.state import Array, State, namespace
from eprflow.physics.variables import Variable

NUDGE = 1e-6  # of a block's probe length, for derivatives by central differences

Formula = Callable[[State, Array | None], State]


@dataclasses.dataclass(frozen=True)
class System(abc.ABC):
    """The diffusion dr = b(r) dt + √(2D) dW: a geometry, species of particle, and blocks of coordinates.

    A kind of system gives its `coordinates`, its `initial_state`, and a method `drift_<name>(state, contacts)` for
    each block. That is the irreversible drift: the part of b that time reversal flips, as it flips the current.
    All else has a default that is right, if not the fastest.

    The fields are a store's attributes. `contacts` is a neighbour table that holds every pair within `reach`;
    without it all pairs are summed. Formulas take NumPy and JAX arrays alike.
    """

    n_particles: int = 1
    dimension: int = 2
    v0: float = 0.0
    gamma: float = 0.0
    eps: float = 0.0
    k: float = 0.0
    force: str = "soft"
    radius: float = 1.0
    mobility: float = 1.0
    trap_stiffness: float = 0.0
    orientation_only: bool = False
    box: tuple[float, ...] | None = None
    walls: tuple[str, ...] = ()
    obstacles: tuple[tuple[float, ...], ...] = ()
    tilt: tuple[float, ...] = ()
    species: tuple[Species, ...] = ()
    radius_range: tuple[float, float] | None = None  # where particles are not all of the size `radius`
    given_particles: Particles | None = dataclasses.field(default=None, compare=False, repr=False)
    given_bonds: np.ndarray | None = dataclasses.field(default=None, compare=False, repr=False)

    parameters: ClassVar[type[Parameters]] = Parameters  # its keys in the config
    has_particles: ClassVar[bool] = False  # its sites are particles with a radius, which have neighbours in space
    observed: ClassVar[bool] = False  # no formula gives its drift: imported data stand in for one

    # ----- what it is made of

    @property
    @abc.abstractmethod
    def variables(self) -> tuple[Variable, ...]:
        """All blocks, starting with the positions."""

    @property
    def learned_variables(self) -> tuple[Variable, ...]:
        """Those whose part of v is learned."""
        return tuple(block for block in self.variables if block.learned)

    @property
    def learned(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.learned_variables)

    def variable(self, name: str) -> Variable:
        return next(block for block in self.variables if block.name == name)

    @property
    def velocity(self) -> Variable | None:
        """The block that time reversal flips, if there is one."""
        return next((block for block in self.variables if block.odd), None)

    @property
    def driven(self) -> Variable | None:
        """The block on which the forces act, if the whole of v is learned."""
        return (self.velocity or self.variables[0]) if self.complete else None

    @property
    def complete(self) -> bool:
        """Whether the learned blocks hold the whole EPR."""
        return all(block.learned or block.reversible for block in self.variables)

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.box, self.walls, self.obstacles, self.tilt)

    @property
    def periods(self) -> Array | None:
        return self.geometry.periods

    @property
    def alike(self) -> bool:
        return not (self.species or self.radius_range)

    @functools.cached_property
    def particles(self) -> Particles:
        return self.given_particles or kinds.arranged(self.species, self.n_particles, self.radius)

    @property
    def bonds(self) -> np.ndarray | None:
        """The places of the two particles of each bond, on (bond, end). It is None if there are no bonds."""
        return self.given_bonds

    def by_species(self, name: str) -> list[float]:
        """A parameter's value for each species, which is the system's unless the species has its own."""
        values = [getattr(species, name) for species in self.species] or [None]
        return [getattr(self, name) if value is None else value for value in values]

    def by_particle(self, name: str) -> Array:
        """A parameter on (..., particle, 1), or as one number if there are no species."""
        if not self.species:
            return getattr(self, name)
        xp = namespace(self.particles.species)
        return xp.asarray(self.by_species(name), dtype=xp.float32)[self.particles.species][..., None]

    @property
    def temperatures(self) -> list[float]:
        return [eps / mobility for eps, mobility in zip(*map(self.by_species, ("eps", "mobility")), strict=True)]

    @property
    def largest_radius(self) -> float:
        return self.radius_range[1] if self.radius_range else self.radius

    @property
    def plain(self) -> bool:
        """Like the paper's discs: alike, overdamped, and without walls or torques. They have the fast stepper."""
        return False

    @property
    def chiral(self) -> bool:
        """Whether its mirror image follows other laws."""
        return False

    @property
    def family(self) -> str:
        """The set of figures that suits it."""
        return "particles" if self.has_particles and self.n_particles != 1 else "general"

    # ----- its dynamics

    @property
    def pair_force(self) -> PairForce | None:
        """None where the force law is not known."""
        return None if self.force == "unknown" else registry.lookup("physics.forces", self.force)(self.k, self.radius)

    @property
    def knows_drift(self) -> bool:
        """Whether the dynamics are known in full, beyond what the learned blocks need."""
        return self.force != "unknown"

    @property
    def knows_learned_drift(self) -> bool:
        return True

    @property
    def reach(self) -> float:
        """The distance within which particles affect each other's drift."""
        return math.inf

    @property
    def drift_couples(self) -> bool:
        """Whether the learned blocks' drift depends on other particles."""
        return True

    def drift(self, state: State, contacts: Array | None = None, names: Sequence[str] | None = None) -> State:
        """The irreversible drift of the blocks `names`; by default, of the learned ones."""
        return State(**{name: getattr(self, f"drift_{name}")(state, contacts) for name in names or self.learned})

    def reversible_drift(self, state: State, contacts: Array | None = None) -> State:
        """The rest of b, for the blocks that have any. It must keep volumes."""
        return State()

    def whole_drift(self, state: State, contacts: Array | None = None) -> State:
        reversible = self.reversible_drift(state, contacts)
        drift = self.drift(state, contacts, [block.name for block in self.variables if not block.reversible])
        both = {name: drift[name] + part if name in drift.names else part for name, part in reversible.items()}
        return drift.replace(**both)

    def step(self, state: State, dt: float, blended: State, fresh: State) -> State:
        """One step, given the integrator's blend of normals and fresh ones for each block."""
        drift, moved = self.whole_drift(state), {}
        for block in self.variables:
            here = state[block.name]
            noise = namespace(here).sqrt(2 * block.diffusion * dt) * block.along(here, blended[block.name])
            moved[block.name] = modulo(block.onto(here + drift[block.name] * dt + noise), block.periods)
        return State(**moved)

    @property
    def longest_step(self) -> float:
        """The time step from which on the integration is unstable, if that is known."""
        return math.inf

    @abc.abstractmethod
    def initial_state(self, rng: np.random.Generator) -> State: ...

    # ----- exact results, for NumPy arrays

    def divergence_of(self, formula: Formula, state: State, contacts: Array | None) -> State:
        """∇_i·f_i on (..., particle) for each block of `formula`, without bias, from one random probe of each."""
        state = state.map(lambda part: part.astype(np.float64))
        rng = np.random.default_rng(np.ravel(state.x)[:4].view(np.uint32))  # another probe for other snapshots
        found = {}
        for block in self.learned_variables:
            here, length = state[block.name], NUDGE * block.probe_length
            probe = block.along(here, rng.choice([-1.0, 1.0], here.shape))
            ahead, behind = (
                formula(state.replace(**{block.name: here + s * probe}), contacts) for s in (length, -length)
            )
            found[block.name] = ((ahead[block.name] - behind[block.name]) * probe).sum(-1) / (2 * length)
        return State(**found)

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        """∇_i·b_i on (..., particle), or an unbiased estimate of it."""
        return self.divergence_of(self.drift, state, contacts)

    def driving(self, state: State, contacts: Array | None = None) -> State:
        """The drift less any −D∇Φ. The less is left, the more precise is `global_epr`."""
        return self.drift(state, contacts)

    def global_epr(self, state: State, contacts: Array | None = None) -> Array:
        """A function on (..., particle) whose stationary mean is Ṡ/N: f·D⁻¹b + ∇·f, for the driving f."""
        driving, drift = self.driving(state, contacts), self.drift(state, contacts)
        divergence = self.divergence_of(self.driving, state, contacts)
        return sum(
            block.dot(driving[block.name], drift[block.name]) + divergence[block.name]
            for block in self.learned_variables
        )

    # ----- hints for learning

    @property
    def pooled(self) -> bool:
        """Whether a network should also see moments of the whole system."""
        return not self.box

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.learned

    @property
    def feature_reach(self) -> float:
        """The distance within which a network must know all neighbours, for the cues to be continuous."""
        return self.reach

    def input_features(self, state: State, contacts: Array | None = None) -> list[Array]:
        """Vectors of order one that help a network, one for each of `feature_names`."""
        drift = self.drift(state, contacts)
        return [drift[block.name] / self.typical_speed(block) for block in self.learned_variables]

    @property
    def typical_rate(self) -> float:
        """Roughly the EPR per particle that the driving could cause."""
        return self.gamma or 1.0

    def typical_speed(self, block: Variable) -> float:
        """Roughly the size of v in a block."""
        return math.sqrt(float(np.mean(block.diffusion)) * self.typical_rate)

    def loss_scale(self, block: Variable) -> float:
        """What a block's part of the loss is divided by. One scale for all weighs them as the EPR does."""
        return self.typical_rate
