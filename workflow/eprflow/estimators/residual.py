"""What is left of v once the basis has been fitted, which is what a network that refines it is trained on."""

import xarray as xr

from eprflow.estimators.base import Observations
from eprflow.estimators.increments import Increments
from eprflow.estimators.recorded import Recorded
from eprflow.physics.observed import Observed
from eprflow.physics.state import Array
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable
from eprflow.storage.trajectories import Region


def _residuals(system: System, trajectory: xr.Dataset, starts: Region) -> Observations:
    assert isinstance(system, Observed) and system.residuals is not None
    return system.residuals(trajectory, starts)


class ResidualDrift(Recorded):
    """The recorded drift less the basis's v. The loss is the usual one."""

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        return _residuals(system, trajectory, starts)


class ResidualSteps(Increments):
    """Two vectors side by side: the rate of change around a frame less the basis's v, and the next step over √(2τ).

    The loss is that of the basis, s²/2 − 2s for each unit of time, with s = F·Δ and F = v̂/D. So D drops out.
    """

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        return _residuals(system, trajectory, starts)

    def loss(self, block: Variable, v: Array, observed: Array, divergence: Array | None) -> Array:
        axes = v.shape[-1]
        return block.dot(v, observed[..., axes:]) ** 2 - 2 * block.dot(v, observed[..., :axes])
