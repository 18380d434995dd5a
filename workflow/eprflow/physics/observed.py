"""Imported discs whose forces are unknown. The data themselves are the evidence of how they move."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.state import Array, State, turned
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction, Variable

FEW = 512  # particles, up to which what all of them do together says much about each


@dataclasses.dataclass(frozen=True)
class Observed(System):
    """It assumes no symmetry. g is learned if it has a rate, and is otherwise only seen.

    Data without a box get the smallest that holds them, as an `open_view`. Its edges are listed as walls, since no
    axis is periodic, but particles may cross them. An absent particle is at NaN.
    """

    system: str = "tracer"  # the kind, which says what g is, if anything
    evidence: str = "increments"
    chirality: float = 0.0
    mass: float = 0.0
    time_step: float = 0.0  # that of the Euler steps which made the frames, if they did
    open_view: bool = False
    has_torques: bool = False  # the trajectory records some that are not zero
    speeds: tuple[float, ...] = ()  # roughly the size of v in each learned block; training measures them
    # While a network refines a basis: what that leaves to be learned of some frames.
    residuals: Callable | None = dataclasses.field(default=None, compare=False, repr=False)

    has_particles = True
    observed = True

    @property
    def variables(self) -> tuple[Variable, ...]:
        eps = self.by_particle("eps")
        position = Variable("x", eps, probe_length=self.radius / 4, periods=self.periods)
        if not self.mass:
            return position, *self._orientation
        thermal_speed = math.sqrt(max(self.temperatures) / self.mass)
        velocity = Variable("p", eps / self.inertial_time**2, odd=True, probe_length=thermal_speed)
        carried = dataclasses.replace(position, diffusion=0.0, learned=False, reversible=True)
        return carried, *self._orientation, velocity

    @property
    def _orientation(self) -> tuple[Variable, ...]:
        if self.system == "tracer":
            return ()
        rates, space = self.by_species("gamma"), Direction if self.system == "abp" else Variable
        return (space("g", self.by_particle("gamma"), learned=any(rates), partly_still=any(rates) and 0 in rates),)

    @property
    def inertial_time(self) -> Array:
        """The time mμ over which friction stops a particle."""
        return self.mass * self.by_particle("mobility")

    def recorded_drift(self, state: State, force: Array = None, torque: Array = None) -> State:
        """The irreversible drift of the learned blocks. Rotation feels the temperature that translation does."""
        mobility, rate = self.by_particle("mobility"), self.by_particle("gamma")
        drift = State(p=-state.p / self.inertial_time) if self.mass else State(x=mobility * force)
        if "g" not in self.learned:
            return drift
        turning = self.by_particle("chirality")
        if self.has_torques:
            turning = turning + rate * mobility / self.by_particle("eps") * torque[..., None]
        decay = 0 if self.system == "abp" else rate * state.g
        return drift.replace(g=turning * turned(state.g) - decay)

    @property
    def complete(self) -> bool:
        """Nothing says what else the particles hide, so the sums are over whatever is learned."""
        return True

    @property
    def chiral(self) -> bool:
        return True

    @property
    def pooled(self) -> bool:
        return self.open_view and 1 < self.n_particles <= FEW

    @property
    def family(self) -> str:
        return "particles"

    @property
    def knows_learned_drift(self) -> bool:
        return False

    @property
    def reach(self) -> float:
        return 0.0

    @property
    def drift_couples(self) -> bool:
        return False

    def initial_state(self, rng: np.random.Generator) -> State:
        raise EprflowError("a system whose forces are unknown cannot be simulated")

    @property
    def feature_names(self) -> tuple[str, ...]:
        return ()

    def input_features(self, state: State, contacts: Array | None = None) -> list[Array]:
        return []

    def typical_speed(self, block: Variable) -> float:
        return self.speeds[self.learned.index(block.name)]

    @property
    def typical_rate(self) -> float:
        return sum(self.typical_speed(block) ** 2 / float(np.mean(block.diffusion)) for block in self.learned_variables)
