"""The config's section `system`. Each kind of system extends it, in its own file, with the keys that are its own."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import model_validator

from eprflow.schema import Count, NonNegative, Packing, Positive, Section, one_of

# Version 0.1.0 let every kind state these keys, if only at their defaults; and `dimension` at any value.
ONCE_SHARED: dict[str, tuple[Any, ...]] = {"barrier": (0, "0"), "drift": (None,), "diffusion": (None, [], ())}


class Parameters(Section):
    """The keys that every kind takes, which every store records."""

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
        def idle(key: str, value: Any) -> bool:
            return key not in cls.model_fields and (key == "dimension" or value in ONCE_SHARED.get(key, ()))

        return {key: v for key, v in values.items() if not idle(key, v)} if isinstance(values, dict) else values

    @property
    def files(self) -> list[str]:
        """Those of the user's that define the system."""
        return []

    @property
    def is_observed(self) -> bool:
        """Whether imported data stand in for the dynamics."""
        return False

    @property
    def side(self) -> float | None:
        return self.radius * math.sqrt(self.n_particles * math.pi / self.phi) if self.phi else self.length

    @property
    def label(self) -> str:
        """The name of a simulated case that has no packing fraction."""
        return f"v0_{self.v0:.12g}"

    def conflicts(self, imported: bool) -> Iterator[str]:
        """What is wrong for a system that is, or is not, imported; as `key: problem`."""
        if not imported and self.force == "unknown":
            yield "system.force = 'unknown': only imported data can do without the force law"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        """What stores record, and `system_from` reads. Imported data bring their own number of particles and box.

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
    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        stated = [rate for rate in (self.gamma, self.rotational_diffusion) if rate]
        if len(stated) > 1 or not (stated or self.is_observed):
            raise ValueError("needs one rate: `gamma`, or `rotational_diffusion` for active Brownian particles")
        return self
