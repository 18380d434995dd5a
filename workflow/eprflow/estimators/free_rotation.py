import xarray as xr

from eprflow.estimates import Estimate
from eprflow.estimators.assumptions import rotation
from eprflow.estimators.base import Estimator
from eprflow.physics.observed import Observed
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import System


class FreeRotation(Estimator):
    """Where nothing but noise and a steady chirality turns g, its drift is known without any force law."""

    name = "free_rotation"

    def concerns(self, system: System) -> bool:
        if isinstance(system, Observed):  # increments need no drift, and recorded torques are one
            return "g" in system.learned and system.evidence != "increments" and not system.has_torques
        return isinstance(system, Swimmers) and system.turns_freely

    def assumptions(
        self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, known: dict[str, Estimate]
    ) -> dict[str, Estimate]:
        return rotation.measure(system, trajectory, fields)
