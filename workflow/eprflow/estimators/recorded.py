import xarray as xr

from eprflow.estimates import Estimate
from eprflow.estimators.assumptions import recorded_forces
from eprflow.estimators.base import Estimator, Observations
from eprflow.physics.observed import Observed
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region


class Recorded(Estimator):
    """The file's forces and torques give the drift of each snapshot, which is all that is needed of a force law.

    They must be all the forces but friction and noise, so propulsion too. The frames may be any distance apart.

    Euler's steps heat stiff contacts, which would pass for an EPR. Taking the field half a step on, as the increment
    over that step would, removes this: exactly so for harmonic contacts.
    """

    name = "recorded"

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        assert isinstance(system, Observed)
        state = trajectories.flat(trajectories.read(trajectory, starts))
        drift = system.recorded_drift(state, **trajectories.recorded(trajectory, starts))
        return Observations(
            state.replace(x=state.x + drift.x * system.time_step / 2) if system.time_step else state, drift
        )

    def concerns(self, system: System) -> bool:
        return isinstance(system, Observed) and (system.evidence == self.name or system.has_torques)

    def assumptions(
        self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, known: dict[str, Estimate]
    ) -> dict[str, Estimate]:
        assert isinstance(system, Observed)
        return recorded_forces.measure(system, trajectory)
