"""The keys of discs: their geometry, their species, and what turns and pushes them."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from eprflow import registry
from eprflow.physics.geometry import CIRCLE, Geometry
from eprflow.physics.parameters import SwimmerParameters
from eprflow.physics.species import Species, arranged, counts
from eprflow.schema import Label, Listed, Name, NonNegative, Ordered, Positive, Real, Section, Share, later

SMALLEST_BOX = 7.2  # radii: twice the range of the soft force
OBSERVED = ("recorded", "increments", "velocities")  # the kinds of evidence that need nothing stated of the forces


class BoxParameters(SwimmerParameters):
    """Particles in the plane, in a box or a trap."""

    walls: Annotated[tuple[Literal["x", "y", "circle"], ...], Listed, Ordered] = ()
    obstacles: tuple[tuple[Real, Real, Positive], ...] = ()

    @model_validator(mode="after")
    def _walls_fit(self) -> Self:
        if CIRCLE in self.walls and len(self.walls) > 1:
            raise ValueError("`walls` should be circle, or else axes")
        if (self.walls or self.obstacles) and self.trap_stiffness:
            raise ValueError("`walls` and `obstacles` belong in a box, and a trap is in open space")
        return self

    @property
    def mean_square_radius(self) -> float:
        return self.radius**2

    @property
    def largest_radius(self) -> float:
        return self.radius

    @property
    def side(self) -> float | None:
        """`phi` is the share of the area between the walls that the particles cover."""
        if not self.phi or (self.mean_square_radius == self.radius**2 and not self.walls and not self.obstacles):
            return super().side
        covered = self.n_particles * math.pi * self.mean_square_radius
        area = covered / self.phi + sum(math.pi * radius**2 for *_, radius in self.obstacles)
        return math.sqrt(4 * area / math.pi if CIRCLE in self.walls else area)

    def conflicts(self, imported: bool) -> Iterator[str]:
        yield from super().conflicts(imported)
        if imported:
            if self.force not in (None, "unknown") and not {"k", "v0"} <= self.model_fields_set:
                yield f"system.force = {self.force!r}: a known force law also needs `k` and `v0`"
            return
        if sum(map(bool, (self.phi, self.length, self.trap_stiffness))) != 1:
            yield "system: needs exactly one of `phi`, `length` and `trap_stiffness`"
        if self.side and self.k and self.side < SMALLEST_BOX * self.largest_radius:
            yield f"system: the box's side, {self.side:.3g}, should be at least 7.2 radii, twice the force's range"
        for *centre, _ in self.obstacles if self.side else ():
            if not all(0 <= coordinate <= (self.side or 0) for coordinate in centre):
                yield f"system.obstacles: the centre {centre} lies outside the box, whose side is {self.side:.4g}"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        values = super().attributes(imported)
        values |= {"walls": list(self.walls)} if self.walls else {}
        values |= {"obstacles": [list(obstacle) for obstacle in self.obstacles]} if self.obstacles else {}
        if self.side and not imported:
            values["box"] = [self.side] * values["dimension"]
            alike = self.n_particles * math.pi * (self.radius / self.side) ** 2
            room = Geometry.from_attributes(values).volume / math.prod(values["box"])
            values["phi"] = self.phi or alike * (self.mean_square_radius / self.radius**2) / room
        return values


class SpeciesParameters(Section):
    share: Positive = 1.0
    type: Label | None = None
    radius: Positive | None = None
    v0: NonNegative | None = None
    gamma: NonNegative | None = None
    rotational_diffusion: NonNegative | None = None
    eps: NonNegative | None = None
    mobility: Positive | None = None
    chirality: Real | None = None
    feels: dict[Name, Real] = {}

    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        if self.gamma is not None and self.rotational_diffusion is not None:
            raise ValueError("takes `gamma` or `rotational_diffusion`, not both")
        return self


class DiscParameters(BoxParameters):
    species: Annotated[dict[Name, SpeciesParameters], Field(max_length=16)] = {}
    polydispersity: Share = 0.0
    radii: tuple[Positive, ...] = ()
    chirality: Real = 0.0
    mass: NonNegative = 0.0
    evidence: Literal["force_law", "recorded", "increments", "velocities", "free_rotation"] | None = later(None)
    time_step: NonNegative = later(0.0)

    @property
    def is_observed(self) -> bool:
        return self.evidence in OBSERVED

    @model_validator(mode="after")
    def _species_fit(self) -> Self:
        for name, own in self.species.items():
            if unknown := set(own.feels) - set(self.species):
                raise ValueError(f"species.{name}.feels names {unknown.pop()!r}, which is no species")
            passive = own.v0 == 0 or self.is_observed
            if 0 in (own.gamma, own.rotational_diffusion) and (self.kind != "abp" or not passive or own.chirality):
                raise ValueError(f"species.{name}: only a species of `abp` with v0 = 0 may have a rate of 0")
        if self.radii and (len(self.radii) != self.n_particles or self.polydispersity):
            raise ValueError(f"`radii` should list all {self.n_particles} particles, and excludes `polydispersity`")
        if self.mass and not self.states_diffusion:
            raise ValueError("inertia needs a temperature: set `eps`, which is the mobility times it")
        return self

    def _species(self) -> list[Species]:
        """In order of their names. A species' ε is by default that of the system's temperature."""
        names, found = sorted(self.species), []
        for name in names:
            own = self.species[name]
            values = own.model_dump(exclude={"rotational_diffusion", "feels"})
            if own.rotational_diffusion is not None:
                values["gamma"] = own.rotational_diffusion
            if own.eps is None:
                values["eps"] = self.eps * (own.mobility or self.mobility) / self.mobility
            feels = tuple(own.feels.get(other, 1.0) for other in names) if own.feels else ()
            found.append(Species(name, **values, feels=feels))
        return found

    @property
    def states_diffusion(self) -> bool:
        return all([own.eps for own in self._species()] or [self.eps])

    def _radii(self) -> np.ndarray:
        if self.radii:
            return np.array(self.radii)
        if not (self.polydispersity or any(own.radius for own in self.species.values())):
            return np.array([self.radius])
        return arranged(self._species(), self.n_particles, self.radius, self.polydispersity).radius.astype(float)

    @property
    def mean_square_radius(self) -> float:
        return float(np.mean(self._radii() ** 2))

    @property
    def largest_radius(self) -> float:
        return float(self._radii().max())

    def _unsupported(self, imported: bool) -> Iterator[str]:
        """Why the stated evidence cannot serve."""
        if self.evidence is None:
            return
        if not imported:
            yield "is for imported data"
        if (self.evidence == "force_law") != (self.force not in (None, "unknown")):
            yield "`force` should be stated for force_law, and for no other"
        if self.evidence != "force_law" and (self.evidence == "velocities") != bool(self.mass):
            yield "`mass` should be stated for velocities, and for no other but force_law"
        if self.is_observed and self.evidence != "increments" and not self.states_diffusion:
            yield "needs `eps`, which `eprflow inspect` measures"
        if self.is_observed and (self.orientation_only or getattr(self, "alignment", None)):
            yield "excludes `orientation_only` and `alignment`"

    def conflicts(self, imported: bool) -> Iterator[str]:
        yield from super().conflicts(imported)
        yield from (f"system.evidence = {self.evidence!r}: {problem}" for problem in self._unsupported(imported))
        if imported:
            if self.radii or self.polydispersity:
                yield "system: imported data bring their own radii, so leave out `radii` and `polydispersity`"
            types = [own.type for own in self.species.values()]
            if None in types or len(set(types)) < len(types):
                yield "system.species: each needs a `type` of its own, its label in the imported file"
            return
        if self.species and not counts([own.share for own in self._species()], self.n_particles).all():
            yield f"system.species: {self.n_particles} particles leave a species without any"
        repels = self.k and self.force != "unknown" and registry.lookup("physics.forces", self.force or "soft").repels
        if (self.walls or self.obstacles) and not repels:
            yield "system: walls push with the pair force, which must repel and have k > 0"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        values = super().attributes(imported)
        values |= self.model_dump(include={"chirality", "mass", "polydispersity"}, exclude_defaults=True)
        values |= {"evidence": self.evidence} if self.is_observed else {}
        values |= {"time_step": self.time_step} if self.time_step and self.evidence == "recorded" else {}
        values |= {"radii": list(self.radii)} if self.radii else {}
        if self.species:
            entries = (vars(own) | {"feels": list(own.feels) or None} for own in self._species())
            values["species"] = [{key: value for key, value in own.items() if value is not None} for own in entries]
        if not imported and (self._radii() != self.radius).any():
            values["radius_range"] = [float(self._radii().min()), self.largest_radius]
        return values
