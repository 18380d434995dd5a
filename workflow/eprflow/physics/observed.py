"""Imported particles whose force law is unknown, so that only the data say how they move."""

import dataclasses
from collections.abc import Callable

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.state import Array, State, about_z, spun
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction, Variable

FEW = 512  # up to this many particles in a field of view, a network also sees the moments of the whole group


@dataclasses.dataclass(frozen=True)
class Observed(System):
    """A system of which no symmetry is assumed. g is learned if it has a rate, and is otherwise only an input.

    Data without a box get the smallest box that holds them, as their field of view. Its edges are listed as walls,
    since no axis is periodic, but particles may cross them. An absent particle is at NaN.
    """

    system: str = "tracer"  # the kind, which says what g is, if anything
    evidence: str = "increments"  # the name of the estimator
    time_step: float = 0.0  # the time step of the simulation that made the frames, if that took Euler steps
    open_view: bool = False  # the box is a field of view
    has_torques: bool = False  # the trajectory records torques that are not zero
    speeds: tuple[float, ...] = ()  # the rough size of v in each learned variable, which training measures
    # While a network refines a basis, this function gives the part of some frames' drift that the basis leaves.
    residuals: Callable | None = dataclasses.field(default=None, compare=False, repr=False)

    has_particles = True
    observed = True
    family = "particles"
    complete = True  # hidden variables are unknown, so the EPR is by definition that of the learned variables
    chiral = True
    # No formula gives the drift, so there are no neighbours or input features to compute from one.
    knows_learned_drift = False
    drift_couples = False
    reach = 0.0
    feature_names = ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        position = Variable("x", self.by_particle("eps"), probe_length=self.radius / 4, periods=self.periods)
        if not self.mass:
            return position, *self._orientation
        carried = dataclasses.replace(position, diffusion=0.0, learned=False, reversible=True)
        return carried, *self._orientation, self.thermal_velocity()

    @property
    def _orientation(self) -> tuple[Variable, ...]:
        if self.system == "tracer":
            return ()
        rates, space = self.by_species("gamma"), Direction if self.system == "abp" else Variable
        return (space("g", self.by_particle("gamma"), learned=any(rates), partly_still=any(rates) and 0 in rates),)

    def recorded_drift(self, state: State, force: Array = None, torque: Array = None) -> State:
        """Return the irreversible drift of the learned variables, from the forces and torques in a trajectory.

        `force` is on (..., particle, axis). So is `torque` in three dimensions, while in the plane it has no last axis.
        Rotation is taken to have the same temperature as translation.
        """
        mobility, rate = self.by_particle("mobility"), self.by_particle("gamma")
        drift = State(p=-state.p / self.inertial_time) if self.mass else State(x=mobility * force)
        if "g" not in self.learned:
            return drift
        turning = about_z(self.by_particle("chirality"), state.g.shape[-1])
        if self.has_torques:
            components = torque if torque.ndim == state.g.ndim else torque[..., None]
            turning = turning + rate * mobility / self.by_particle("eps") * components
        decay = 0 if self.system == "abp" else rate * state.g
        return drift.replace(g=spun(turning, state.g) - decay)

    @property
    def pooled(self) -> bool:
        return self.open_view and 1 < self.n_particles <= FEW

    def initial_state(self, rng: np.random.Generator) -> State:
        raise EprflowError("a system whose forces are unknown cannot be simulated")

    def input_features(self, state: State, contacts: Array | None = None) -> list[Array]:
        return []

    def typical_speed(self, variable: Variable) -> float:
        return self.speeds[self.learned.index(variable.name)]

    @property
    def typical_rate(self) -> float:
        variables = self.learned_variables
        return sum(self.typical_speed(variable) ** 2 / float(np.mean(variable.diffusion)) for variable in variables)
