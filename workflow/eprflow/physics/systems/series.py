"""An imported time series, which is a table of channels against time."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from eprflow.physics.observed import Observed
from eprflow.physics.parameters import Parameters
from eprflow.physics.systems.base import POSITION_PROBE
from eprflow.physics.variables import Scalars, Variable


class SeriesParameters(Parameters):
    evidence: Literal["increments"] = "increments"

    @property
    def is_observed(self) -> bool:
        return True

    def conflicts(self, imported: bool) -> Iterator[str]:
        if not imported:
            yield "system.kind = 'series': needs imported data"
        for key in self.model_dump(exclude_defaults=True, exclude={"kind", "eps"}):
            yield f"system.{key}: describes particles, so a series takes none"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        return {"system": self.kind, "evidence": self.evidence, "eps": self.eps, "v0": 0.0, "force": "unknown"}


@dataclasses.dataclass(frozen=True)
class Series(Observed):
    """The whole system is a single site, and the components of its variable `x` are the channels."""

    channels: tuple[str, ...] = ()
    angles: tuple[int, ...] = ()  # the channels that have the period 2π
    velocities: tuple[int, ...] = ()  # the channels that time reversal flips

    parameters = SeriesParameters
    has_particles = False
    family = "series"

    @property
    def periods(self) -> np.ndarray:
        return np.where(np.isin(np.arange(self.dimension), self.angles), 2 * math.pi, 0.0)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (Scalars("x", self.eps, probe_length=POSITION_PROBE, periods=self.periods, velocities=self.velocities),)


ENTRY = Series
