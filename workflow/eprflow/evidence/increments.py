from collections.abc import Callable

import xarray as xr

from eprflow.estimates import Estimate
from eprflow.evidence.base import Evidence
from eprflow.evidence.premises import steps
from eprflow.physics.state import State
from eprflow.physics.systems.base import System


class Increments(Evidence):
    """The mean of Δr/τ, given the midpoint of two close frames, is v. It needs D, but no drift."""

    paired = True

    def observed(self, drift: Callable[[], State], rates: State | None) -> State:
        assert rates is not None
        return rates

    def concerns(self, system: System) -> bool:
        """Close frames are also the only test of dynamics that have no exact one."""
        return bool(steps.untested_otherwise(system))

    def premises(
        self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, known: dict[str, Estimate]
    ) -> dict[str, Estimate]:
        return steps.measure(system, trajectory, fields)
