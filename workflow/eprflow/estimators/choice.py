"""Choosing the estimator for a system, and measuring the assumptions of all estimators."""

import xarray as xr

from eprflow.estimates import Estimate, Rows
from eprflow.estimators.base import Estimator, Observations
from eprflow.estimators.force_law import ForceLaw
from eprflow.estimators.free_rotation import FreeRotation, is_assumed_to_rotate_freely
from eprflow.estimators.increments import Increments
from eprflow.estimators.recorded import Recorded, Velocities
from eprflow.physics.observed import Observed
from eprflow.physics.state import Array
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable
from eprflow.storage.trajectories import Region

# Free rotation comes first, since the test of a force law uses the rate that it measures.
ESTIMATORS = (FreeRotation(), ForceLaw(), Recorded(), Velocities(), Increments())


class ResidualDrift(Estimator):
    """The estimator for a network that refines a basis. It observes the recorded drift less the basis's v."""

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        assert isinstance(system, Observed) and system.residuals is not None
        return system.residuals(trajectory, starts)


class ResidualSteps(ResidualDrift):
    """The estimator for a network that refines a basis of steps, and so learns what the basis left of v.

    It observes two vectors side by side: the rate of change around a frame less the basis's v, and the next step over
    √(2τ). The loss is that of the basis, s²/2 − 2s per unit time with s = v̂·D⁻¹Δr, which holds for any D.
    """

    paired = True

    def loss(self, variable: Variable, v: Array, observed: Array, divergence: Array | None) -> Array:
        axes = v.shape[-1]
        return variable.dot(v, observed[..., axes:]) ** 2 - 2 * variable.dot(v, observed[..., :axes])


def estimator_for(system: System) -> Estimator:
    """Return the estimator that scores this system's held-out frames."""
    if isinstance(system, Observed):
        return next(estimator for estimator in ESTIMATORS if estimator.name == system.evidence)
    if system.velocity and not system.knows_drift:
        return Velocities()
    return FreeRotation() if system.learned == ("g",) and is_assumed_to_rotate_freely(system) else ForceLaw()


def for_training(system: System, loss: str) -> Estimator:
    """Return the estimator that a network is trained with. `loss` is the config's `training.loss`."""
    if isinstance(system, Observed) and system.residuals:
        return ResidualSteps() if estimator_for(system).paired else ResidualDrift()
    return Increments() if loss == "stratonovich" and not system.observed else estimator_for(system)


def assumptions(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None = None) -> Rows:
    """Measure every assumption on which this system's results rest. See `Estimator.assumptions` for the arguments."""
    rows: Rows = {}
    for estimator in ESTIMATORS:
        rows |= estimator.assumptions(system, trajectory, fields, rows)
    if "n_types" in trajectory.attrs:
        rows["n_types"] = Estimate(trajectory.attrs["n_types"], 0.0)
    return rows
