"""Active Ornstein-Uhlenbeck particles (AOUPs), which are the paper's swimmers."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from eprflow.physics.crystal import Crystal
from eprflow.physics.state import Array, State, about_z, rotated
from eprflow.physics.swimmer_parameters import SMALLEST_BOX, DiscParameters
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems import system_from
from eprflow.physics.variables import Variable
from eprflow.schema import Number, Positive, Section


class CrystalParameters(Section):
    columns: Annotated[int, Field(ge=2, le=2048), Number] = 30
    rows: Annotated[int, Field(ge=2, le=2048, multiple_of=2), Number] = 34
    spacing: Positive = 1.9


class OrnsteinUhlenbeckParameters(DiscParameters):
    crystal: CrystalParameters | None = None

    @model_validator(mode="before")
    @classmethod
    def _sized_by_the_crystal(cls, values: Any) -> Any:
        if not isinstance(values, dict) or values.get("crystal") is None:
            return values
        if any(values.get(key) for key in ("phi", "length", "trap_stiffness")):
            raise ValueError("`crystal` sets the box, so leave out `phi`, `length` and `trap_stiffness`")
        try:
            crystal = CrystalParameters.model_validate(values["crystal"])
        except ValidationError:  # pydantic reports the error later, under the key `crystal`
            return values
        return values | {"n_particles": crystal.columns * crystal.rows}

    def on(self, crystal: CrystalParameters) -> Self:
        """Return the same particles on a lattice."""
        stated = self.model_dump(exclude={"phi", "length", "trap_stiffness"}, exclude_unset=True)
        return self.model_validate(stated | {"crystal": crystal})

    @property
    def _lattice(self) -> Crystal | None:
        stated = self.crystal
        return Crystal(stated.columns, stated.rows, stated.spacing * self.radius) if stated else None

    @property
    def label(self) -> str:
        return "crystal" if self.crystal else super().label

    def conflicts(self, imported: bool) -> Iterator[str]:
        if (lattice := self._lattice) is None:
            yield from super().conflicts(imported)
            return
        system = system_from(self.attributes())
        if self.dimension != 2:
            yield "system.crystal: is a triangular lattice in the plane, so leave out `dimension`"
        elif imported or not (system.plain and system.knows_drift and self.v0 and self.k) or self.eps:
            yield "system.crystal: is solved for a simulated, plain system with v0 > 0 and eps = 0"
        elif min(lattice.box) < SMALLEST_BOX * self.radius:
            yield "system.crystal: its sides should be at least 7.2 radii, twice the force's range"
        elif not lattice.is_stable(system):
            yield "system.crystal: is unstable at this spacing and k"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        if (lattice := self._lattice) is None:
            return super().attributes(imported)
        phi = self.n_particles * math.pi * self.radius**2 / math.prod(lattice.box)
        return super().attributes(imported) | {"crystal": vars(lattice), "box": lattice.box, "phi": phi}


@dataclasses.dataclass(frozen=True)
class ActiveOrnsteinUhlenbeck(Swimmers):
    """The propulsion fluctuates in direction and in strength: ġ = −γ g + ω ẑ × g + √(2γ) η."""

    crystal: Crystal | None = None

    parameters = OrnsteinUhlenbeckParameters

    def initial_state(self, rng: np.random.Generator) -> State:
        return self.crystal.sample(self, rng) if self.crystal else super().initial_state(rng)

    @property
    def orientation(self) -> Variable:
        return Variable("g", self.by_particle("gamma"))

    @property
    def free_divergence_g(self) -> float:
        return -self.dimension * self.gamma

    def drift_g(self, state: State, contacts: Array | None = None) -> Array:
        decay = -self.by_particle("gamma") * state.g
        return decay + self.driving_g(state, contacts) if self.chiral else decay

    def advance_g(self, state: State, dt: float, normal: Array) -> Array:
        """The step is exact."""
        g, gamma = state.g, self.by_particle("gamma")
        if self.chiral:
            g = rotated(about_z(self.by_particle("chirality") * dt, self.dimension), g)
        expm1, sqrt = (np.expm1, np.sqrt) if self.species else (math.expm1, math.sqrt)
        return g + expm1(-gamma * dt) * g + sqrt(-expm1(-2 * gamma * dt)) * normal


ENTRY = ActiveOrnsteinUhlenbeck
