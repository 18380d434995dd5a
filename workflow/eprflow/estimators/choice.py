"""Choosing the estimator for a system, and measuring the assumptions of all estimators."""

import xarray as xr

from eprflow.estimates import Estimate, Rows
from eprflow.estimators.base import Estimator
from eprflow.estimators.force_law import ForceLaw
from eprflow.estimators.free_rotation import FreeRotation, is_assumed_to_rotate_freely
from eprflow.estimators.increments import Increments, ResidualSteps
from eprflow.estimators.recorded import Recorded, ResidualDrift, Velocities
from eprflow.physics.observed import Observed
from eprflow.physics.systems.base import System

# Free rotation comes first, since the test of a force law uses the rate that it measures.
ESTIMATORS = (FreeRotation(), ForceLaw(), Recorded(), Velocities(), Increments())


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


def is_imported(trajectory: xr.Dataset) -> bool:
    """Return whether the frames come from a user's file. Simulated frames meet the assumptions by construction."""
    return "integrator" not in trajectory.attrs


def assumptions(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None = None) -> Rows:
    """Measure every assumption on which this system's results rest. See `Estimator.assumptions` for the arguments."""
    rows: Rows = {}
    for estimator in ESTIMATORS:
        rows |= estimator.assumptions(system, trajectory, fields, rows)
    if "n_types" in trajectory.attrs:
        rows["n_types"] = Estimate(trajectory.attrs["n_types"], 0.0)
    return rows
