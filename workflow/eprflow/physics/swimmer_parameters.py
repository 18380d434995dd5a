"""The config's keys for discs and spheres: their box, their species and their bonds."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from eprflow import registry
from eprflow.physics.geometry import CIRCLE, Geometry, ball_volume
from eprflow.physics.parameters import SwimmerParameters, means_three
from eprflow.physics.species import Particles, Species, arranged, in_blocks
from eprflow.schema import Label, Listed, Name, NonNegative, Number, Ordered, Positive, Real, Section, Share, later

SMALLEST_BOX = 7.2  # radii: twice the range of the soft force
LONGEST_STRETCH = 5  # standard deviations of a bond's length, which half the box must hold
OBSERVED = ("recorded", "increments", "velocities")  # the estimators that need no force law
ROOTS = {2: math.sqrt, 3: math.cbrt}  # by dimension, the side of a box from its volume


def _centre_and_radius(obstacle: tuple[float, ...]) -> tuple[float, ...]:
    if len(obstacle) - 1 not in ROOTS or obstacle[-1] <= 0:
        raise ValueError("should be [x, y, radius] or [x, y, z, radius], with a radius greater than 0")
    return obstacle


class BoxParameters(SwimmerParameters):
    """Particles in two or three dimensions, in a box or a trap."""

    # Released configs may state any dimension here, and all but 3 mean the plane.
    dimension: Annotated[int, BeforeValidator(lambda stated: 3 if means_three(stated) else 2)] = later(2)
    walls: Annotated[tuple[Literal["x", "y", "z", "circle"], ...], Listed, Ordered] = ()
    obstacles: tuple[Annotated[tuple[Real, ...], AfterValidator(_centre_and_radius)], ...] = ()

    @model_validator(mode="after")
    def _walls_fit(self) -> Self:
        if CIRCLE in self.walls and len(self.walls) > 1:
            raise ValueError("`walls` should be circle, or else axes")
        if (self.walls or self.obstacles) and self.trap_stiffness:
            raise ValueError("`walls` and `obstacles` belong in a box, and a trap is in open space")
        return self

    def _radii(self) -> np.ndarray:
        """Return each particle's radius, or a single one if all are equal."""
        return np.array([self.radius])

    @property
    def side(self) -> float | None:
        """The box's side. With `phi`, the particles fill that share of the volume between the walls."""
        d, moment = self.dimension, float(np.mean(self._radii() ** self.dimension))
        # Stores are known by their box to the last bit, so equal discs keep the rounding of the simpler formula.
        if not self.phi or (d == 2 and moment == self.radius**2 and not self.walls and not self.obstacles):
            return super().side
        filled = self.n_particles * ball_volume(1, d) * moment
        volume = filled / self.phi + sum(ball_volume(radius, d) for *_, radius in self.obstacles)
        return ROOTS[d](volume / ball_volume(0.5, d) if CIRCLE in self.walls else volume)

    def conflicts(self, imported: bool) -> Iterator[str]:
        yield from super().conflicts(imported)
        if imported:
            if self.force not in (None, "unknown") and not {"k", "v0"} <= self.model_fields_set:
                yield f"system.force = {self.force!r}: a known force law also needs `k` and `v0`"
            return
        if len([size for size in (self.phi, self.length, self.trap_stiffness) if size]) != 1:
            yield "system: needs exactly one of `phi`, `length` and `trap_stiffness`"
        if not (side := self.side):
            return
        if self.k and side < SMALLEST_BOX * self._radii().max():
            yield f"system: the box's side, {side:.3g}, should be at least 7.2 radii, twice the force's range"
        for *centre, _ in self.obstacles:
            if not all(0 <= coordinate <= side for coordinate in centre):
                yield f"system.obstacles: the centre {centre} lies outside the box, whose side is {side:.4g}"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        values, d = super().attributes(imported), self.dimension
        values |= self.model_dump(mode="json", include={"walls", "obstacles"}, exclude_defaults=True)
        if imported:
            return values
        values["dimension"] = d
        if side := self.side:
            values["box"] = [side] * d
            if_equal = self.n_particles * ball_volume(1, d) * (self.radius / side) ** d
            room = Geometry.from_attributes(values).volume / math.prod(values["box"])
            values["phi"] = self.phi or if_equal * (float(np.mean(self._radii() ** d)) / self.radius**d) / room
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


class ChainParameters(Section):
    """Harmonic springs, which join consecutive particles into chains or lie along the bonds of imported data."""

    length: Annotated[int, Field(ge=2), Number] | None = None  # beads
    stiffness: Positive
    rest_length: NonNegative = 2.0  # in radii
    sequence: Annotated[tuple[Name, ...], Listed] = ()  # the species of consecutive beads

    @model_validator(mode="after")
    def _sequence_fits(self) -> Self:
        period = len(self.sequence)
        if period and self.length and period % self.length and self.length % period:
            raise ValueError(f"`sequence` has {period} beads, which should divide `length` or be a multiple of it")
        return self


class DiscParameters(BoxParameters):
    """Discs or spheres that may differ from each other, and may be imported."""

    species: Annotated[dict[Name, SpeciesParameters], Field(max_length=16)] = {}
    polydispersity: Share = 0.0
    radii: tuple[Positive, ...] = ()
    chirality: Real = 0.0
    mass: NonNegative = 0.0
    chains: ChainParameters | None = later(None)
    evidence: Literal["force_law", "recorded", "increments", "velocities", "free_rotation"] | None = later(None)
    time_step: NonNegative = later(0.0)

    @property
    def is_observed(self) -> bool:
        return self.evidence in OBSERVED

    @model_validator(mode="after")
    def _species_fit(self) -> Self:
        for name, species in self.species.items():
            if unknown := set(species.feels) - set(self.species):
                raise ValueError(f"species.{name}.feels names {unknown.pop()!r}, which is no species")
            may_be_still = self.kind == "abp" and (species.v0 == 0 or self.is_observed) and not species.chirality
            if 0 in (species.gamma, species.rotational_diffusion) and not may_be_still:
                raise ValueError(f"species.{name}: only a species of `abp` with v0 = 0 may have a rate of 0")
        if self.chains and self.chains.sequence:
            if set(self.chains.sequence) != set(self.species):
                raise ValueError(
                    f"`chains.sequence` should name each of the species {sorted(self.species)}, and no other"
                )
            if any(species.share != 1 for species in self.species.values()):
                raise ValueError("`chains.sequence` sets the species' shares, so leave out `share`")
        if self.radii and (len(self.radii) != self.n_particles or self.polydispersity):
            raise ValueError(f"`radii` should list all {self.n_particles} particles, and excludes `polydispersity`")
        if self.mass and not self.states_diffusion:
            raise ValueError("inertia needs a temperature: set `eps`, which is the mobility times the temperature")
        return self

    def _species(self) -> list[Species]:
        """Return the species in the order of their names. By default, all have the system's temperature."""
        names, resolved = sorted(self.species), []
        for name in names:
            stated = self.species[name]
            values = stated.model_dump(exclude={"rotational_diffusion", "feels"})
            if stated.rotational_diffusion is not None:
                values["gamma"] = stated.rotational_diffusion
            if stated.eps is None:
                values["eps"] = self.eps * (stated.mobility or self.mobility) / self.mobility
            if self.chains and self.chains.sequence:
                values["share"] = float(self.chains.sequence.count(name))
            feels = tuple(stated.feels.get(other, 1.0) for other in names) if stated.feels else ()
            resolved.append(Species(name, **values, feels=feels))
        return resolved

    @property
    def states_diffusion(self) -> bool:
        """Whether every particle has a diffusion coefficient greater than 0."""
        return all([species.eps for species in self._species()] or [self.eps])

    def _sequence(self) -> list[int]:
        """Return the numbers of the species along the chains. By default, each chain has one block of each."""
        if not (self.chains and self.chains.length and self.species):
            return []
        stated = [sorted(self.species).index(name) for name in self.chains.sequence]
        return stated or in_blocks(self._species(), self.chains.length).tolist()

    def _particles(self) -> Particles:
        return arranged(self._species(), self.n_particles, self.radius, self.polydispersity, self._sequence())

    def _radii(self) -> np.ndarray:
        if self.radii:
            return np.array(self.radii)
        if self.polydispersity or any(species.radius for species in self.species.values()):
            return self._particles().radius.astype(float)
        return super()._radii()

    def _estimator_conflicts(self, imported: bool) -> Iterator[str]:
        if self.evidence is None:
            return
        if not imported:
            yield "is for imported data"
        if (self.evidence == "force_law") != (self.force not in (None, "unknown")):
            yield "`force` should be stated for force_law, and for no other"
        if self.evidence != "force_law" and (self.evidence == "velocities") != bool(self.mass):
            yield "`mass` is needed for velocities, is optional for force_law, and should otherwise be left out"
        if self.is_observed and self.evidence != "increments" and not self.states_diffusion:
            yield "needs `eps`, which `eprflow inspect` measures"
        if self.is_observed and (self.orientation_only or getattr(self, "alignment", None)):
            yield "excludes `orientation_only` and `alignment`"

    def _chain_conflicts(self, chains: ChainParameters, imported: bool) -> Iterator[str]:
        if imported:
            if chains.length or chains.sequence:
                yield "imported data bring their bonds and species, so leave out `length` and `sequence`"
            if self.force in (None, "unknown"):
                yield "the springs are part of a force law, so state `force` too, or leave them out"
        elif not chains.length:
            yield "needs `length`, the number of beads in a chain"
        elif self.n_particles % chains.length:
            yield f"n_particles = {self.n_particles} should be a multiple of `length`, {chains.length}"
        elif self.side and self.side < 2 * (longest := self._longest_bond(chains, chains.length)):
            yield (
                f"a bond can stretch to about {longest:.3g}, which is over half the box's side of {self.side:.3g};"
                " raise `stiffness`, or enlarge the box"
            )

    def _longest_bond(self, chains: ChainParameters, beads: int) -> float:
        """Estimate from above how far heat and propulsion stretch a bond."""
        variances = []
        for species in self._species() or [Species("all", eps=self.eps)]:
            mobility, v0 = species.mobility or self.mobility, self.v0 if species.v0 is None else species.v0
            relaxation = mobility * chains.stiffness
            turning = species.gamma or self.gamma or self.rotational_diffusion or 0.0
            # Propulsion acts as a temperature if it turns quickly, and else as a steady pull on each bead.
            active = v0**2 / max(turning, 4 * relaxation / beads)
            variances.append(((species.eps or 0.0) + active) / relaxation)
        return chains.rest_length * self.radius + LONGEST_STRETCH * math.sqrt(max(variances))

    def conflicts(self, imported: bool) -> Iterator[str]:
        yield from super().conflicts(imported)
        yield from (f"system.evidence = {self.evidence!r}: {text}" for text in self._estimator_conflicts(imported))
        if self.chains:
            yield from (f"system.chains: {text}" for text in self._chain_conflicts(self.chains, imported))
        if imported:
            if self.radii or self.polydispersity:
                yield "system: imported data bring their own radii, so leave out `radii` and `polydispersity`"
            types = [species.type for species in self.species.values()]
            if None in types or len(set(types)) < len(types):
                yield "system.species: each needs a different `type`, which is its label in the imported file"
            return
        if self.species and len(np.unique(self._particles().species)) < len(self.species):
            along = f" in chains of {self.chains.length}" if self.chains else ""
            yield f"system.species: {self.n_particles} particles{along} leave a species without any"
        repels = self.k and self.force != "unknown" and registry.lookup("physics.forces", self.force or "soft").repels
        if (self.walls or self.obstacles) and not repels:
            yield "system: walls push with the pair force, which must repel and have k > 0"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        optional: dict[str, Any] = {
            "chirality": self.chirality,
            "mass": self.mass,
            "polydispersity": self.polydispersity,
            "evidence": self.evidence if self.is_observed else None,
            "time_step": self.time_step if self.evidence == "recorded" else None,
            "radii": list(self.radii),
            "species": [_entry(species) for species in self._species()],
            "sequence": self._sequence(),
        }
        if self.chains:
            optional["chain_length"] = self.chains.length
            optional["bond_stiffness"] = self.chains.stiffness
            optional["rest_length"] = self.chains.rest_length * self.radius
        if not imported and ((radii := self._radii()) != self.radius).any():
            optional["radius_range"] = [float(radii.min()), float(radii.max())]
        return super().attributes(imported) | {key: value for key, value in optional.items() if value}


def _entry(species: Species) -> dict[str, Any]:
    values = vars(species) | {"feels": list(species.feels) or None}
    return {key: value for key, value in values.items() if value is not None}
