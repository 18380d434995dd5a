"""The physics of an experiment, as the config states it and as stores record it."""

import math
from typing import Annotated, Any, Self

from pydantic import model_validator

from eprflow.schema import Count, Listed, NonNegative, Packing, Positive, Section, one_of


class SystemSettings(Section):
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
    barrier: NonNegative = 0.0
    orientation_only: bool = False
    drift: str | None = None
    dimension: Count = 1
    diffusion: Annotated[tuple[Positive, ...], Listed] = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind == "custom":
            size = self.n_particles * self.dimension
            if self.drift is None or len(self.diffusion) not in (1, size):
                raise ValueError(f"a custom system needs `drift`, a file, and 1 or {size} values of `diffusion`")
            return self
        if self.drift or self.diffusion:
            raise ValueError("`drift` and `diffusion` belong to kind: custom")
        if (self.gamma is None) == (self.rotational_diffusion is None):
            raise ValueError("needs one rate: `gamma`, or `rotational_diffusion` for active Brownian particles")
        if self.kind == "ring" and (self.length is None or self.eps == 0 or self.n_particles != 1 or self.phi):
            raise ValueError("the ring needs `length` and eps > 0, and takes neither `n_particles` nor `phi`")
        if self.barrier and (self.kind != "abp" or self.trap_stiffness):
            raise ValueError("`barrier` belongs to kind: abp in a periodic box")
        return self

    @property
    def discs(self) -> bool:
        return self.kind not in ("ring", "custom")

    @property
    def side(self) -> float | None:
        return self.radius * math.sqrt(self.n_particles * math.pi / self.phi) if self.phi else self.length

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        """What stores record. Imported data bring their own number of particles and box."""
        values = self.model_dump(include={"v0", "eps", "k", "radius", "mobility", "trap_stiffness"})
        values |= {
            "system": self.kind,
            "gamma": self.gamma or self.rotational_diffusion or 0.0,
            "force": self.force or ("unknown" if imported else "soft"),
            "dimension": 2 if self.discs else 1,
            "orientation_only": self.orientation_only,
        }
        if self.kind == "custom":
            noise = self.diffusion * (self.n_particles * self.dimension // len(self.diffusion))
            values |= {"dimension": self.dimension, "noise": list(noise), "force": "unknown"}
        if values["force"] == "unknown":
            values["k"] = 0.0
        if self.barrier:
            values["barrier"] = self.barrier
        if not imported:
            values["n_particles"] = self.n_particles
            if self.side:
                values["box"] = [self.side] * values["dimension"]
            if self.side and self.discs:
                values["phi"] = self.phi or self.n_particles * math.pi * (self.radius / self.side) ** 2
        return values
