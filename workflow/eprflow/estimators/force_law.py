import xarray as xr

from eprflow.estimates import Estimate
from eprflow.estimators.assumptions import balance, propulsion
from eprflow.estimators.base import Estimator
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import System


class ForceLaw(Estimator):
    """The stated dynamics give the drift of every snapshot, so the frames may be any distance apart."""

    name = "force_law"

    def concerns(self, system: System) -> bool:
        return isinstance(system, Swimmers)

    def assumptions(
        self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, known: dict[str, Estimate]
    ) -> dict[str, Estimate]:
        assert isinstance(system, Swimmers)
        rows = propulsion.measure(system, trajectory, known.get("rate_measured"))
        return rows | balance.measure(system, trajectory, rows.get("eps_measured"))
