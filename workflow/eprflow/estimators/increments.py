import numpy as np
import xarray as xr

from eprflow.estimates import Estimate
from eprflow.estimators.assumptions import steps, tracking
from eprflow.estimators.base import Estimator, Observations
from eprflow.physics.geometry import is_present
from eprflow.physics.observed import Observed
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region


def across(system: System, before: State, after: State, lag: np.ndarray) -> Observations:
    """The middle of each pair of frames, and the rate of change across it."""
    change = {block.name: block.increment(before[block.name], after[block.name]) for block in system.variables}
    middle = State(**{name: system.variable(name).midpoint(before[name], step) for name, step in change.items()})
    return Observations(middle, State(**change).map(lambda step: step / lag[:, None, None]))


class Increments(Estimator):
    """The mean of Δr/τ, given the midpoint of two close frames, is v. It needs D, but no drift.

    A pair and its reverse have one midpoint and opposite increments. So at equilibrium no field gains anything, at any
    lag, as long as nothing that selects pairs or particles can tell the first frame from the second.
    """

    name = "increments"
    paired = True

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        frames = [trajectories.flat(trajectories.read(trajectory, starts.later(n))) for n in range(span + 1)]
        time = trajectory["time"].values
        lag = np.tile(time[starts.later(span).frames] - time[starts.frames], len(starts.replicas))
        followed = np.all([is_present(frame.x) for frame in frames], 0)
        followed &= trajectories.is_usual(lag / span, trajectory)[:, None]
        found = across(system, frames[0], frames[-1], lag.astype(np.float32))
        return Observations(*(state.map(lambda part: np.where(followed[..., None], part, np.nan)) for state in found))

    def concerns(self, system: System) -> bool:
        """Close frames are also the only test of the noise, and of dynamics that have no exact one."""
        return system.observed or bool(steps.untested_otherwise(system))

    def assumptions(
        self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, known: dict[str, Estimate]
    ) -> dict[str, Estimate]:
        if isinstance(system, Observed):
            return tracking.measure(system, trajectory)
        return steps.measure(system, trajectory, fields)
