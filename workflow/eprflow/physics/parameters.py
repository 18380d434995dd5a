"""The keys of the config's section `system` that all kinds share. Each kind adds its keys in its file."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import model_validator

from eprflow.schema import Count, NonNegative, Packing, Positive, Section, one_of

# Released configs may state these keys for any kind, at these values. They may state `dimension` at any value.
ONCE_SHARED: dict[str, tuple[Any, ...]] = {"barrier": (0, "0"), "drift": (None,), "diffusion": (None, [], ())}


def means_three(dimension: Any) -> bool:
    """Whether a stated dimension is 3, which the command line gives as text."""
    return str(dimension) in ("3", "3.0")


class Parameters(Section):
    """The keys that every kind takes, and that every store records."""

    kind: Annotated[str, one_of("physics.systems")]
    n_particles: Count = 1
    v0: NonNegative = 0.0
    gamma: Positive | None = None
    rotational_diffusion: Positive | None = None
    eps: NonNegative = 0.0
    force: Annotated[str, one_of("physics.forces", "unknown")] | None = None
    k: NonNegative = 1.0
    radius: Positive = 1.0
    mobility: Positive = 1.0
    phi: Packing | None = None
    length: Positive | None = None
    trap_stiffness: NonNegative = 0.0
    orientation_only: bool = False

    @model_validator(mode="before")
    @classmethod
    def _without_other_kinds_keys(cls, values: Any) -> Any:
        def ignored(key: str, value: Any) -> bool:
            return key not in cls.model_fields and (key == "dimension" or value in ONCE_SHARED.get(key, ()))

        return {key: v for key, v in values.items() if not ignored(key, v)} if isinstance(values, dict) else values

    @property
    def files(self) -> list[str]:
        """The user's files that define the system."""
        return []

    @property
    def is_observed(self) -> bool:
        """Whether imported data stand in for the force law."""
        return False

    @property
    def side(self) -> float | None:
        return self.radius * math.sqrt(self.n_particles * math.pi / self.phi) if self.phi else self.length

    @property
    def label(self) -> str:
        """The name of a simulated case that has no packing fraction."""
        return f"v0_{self.v0:.12g}"

    def conflicts(self, imported: bool) -> Iterator[str]:
        """Yield each reason why the system cannot be simulated, or imported, in the form `key: problem`."""
        if not imported and self.force == "unknown":
            yield "system.force = 'unknown': only imported data can do without the force law"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        """Return the attributes that a store records and that `system_from` reads.

        For imported data, the reader adds the number of particles and the box, and sets the dimension.
        A key that is at its default must add nothing, or every stored result would look out of date.
        """
        values = self.model_dump(include={"v0", "eps", "k", "radius", "mobility", "trap_stiffness"})
        values |= {
            "system": self.kind,
            "gamma": self.gamma or self.rotational_diffusion or 0.0,
            "force": self.force or ("unknown" if imported else "soft"),
            "dimension": 2,
            "orientation_only": self.orientation_only,
        }
        if values["force"] == "unknown":
            values["k"] = 0.0
        if not imported:
            values["n_particles"] = self.n_particles
        return values


class SwimmerParameters(Parameters):
    """Particles with an orientation g, which decorrelates at a stated rate."""

    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        stated = [rate for rate in (self.gamma, self.rotational_diffusion) if rate]
        if len(stated) > 1 or not (stated or self.is_observed):
            raise ValueError("needs one rate: `gamma`, or `rotational_diffusion` for active Brownian particles")
        return self
