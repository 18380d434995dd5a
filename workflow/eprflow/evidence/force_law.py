import xarray as xr

from eprflow.estimates import Estimate
from eprflow.evidence.base import Evidence
from eprflow.evidence.premises import balance, propulsion
from eprflow.physics.discs import Discs
from eprflow.physics.systems.base import System


class ForceLaw(Evidence):
    """The stated dynamics give the drift of every snapshot, so the frames may be any distance apart."""

    name = "force_law"

    def concerns(self, system: System) -> bool:
        return isinstance(system, Discs)

    def premises(
        self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, known: dict[str, Estimate]
    ) -> dict[str, Estimate]:
        assert isinstance(system, Discs)
        rows = propulsion.measure(system, trajectory, known.get("rate_measured"))
        return rows | balance.measure(system, trajectory, rows.get("eps_measured"))
