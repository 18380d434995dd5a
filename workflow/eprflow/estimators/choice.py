"""Which evidence serves a system, and all that imported frames say of its premises."""

import xarray as xr

from eprflow.estimates import Estimate
from eprflow.estimators.base import Estimator
from eprflow.estimators.force_law import ForceLaw
from eprflow.estimators.free_rotation import FreeRotation
from eprflow.estimators.increments import Increments
from eprflow.estimators.recorded import Recorded
from eprflow.estimators.residual import ResidualDrift, ResidualSteps
from eprflow.estimators.velocities import Velocities
from eprflow.physics.observed import Observed
from eprflow.physics.systems.base import System

KINDS = (FreeRotation(), ForceLaw(), Recorded(), Velocities(), Increments())


def estimator_for(system: System) -> Estimator:
    """That on which its held-out figures rest."""
    if isinstance(system, Observed):
        return next(kind for kind in KINDS if kind.name == system.evidence)
    if system.velocity and not system.knows_drift:
        return Velocities()
    return FreeRotation() if system.learned == ("g",) and FreeRotation().concerns(system) else ForceLaw()


def for_training(system: System, loss: str) -> Estimator:
    if isinstance(system, Observed) and system.residuals:
        return ResidualSteps() if estimator_for(system).paired else ResidualDrift()
    return Increments() if loss == "stratonovich" and not system.observed else estimator_for(system)


def is_imported(trajectory: xr.Dataset) -> bool:
    """Simulated data meet their premises by construction."""
    return "integrator" not in trajectory.attrs


def assumptions(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None = None) -> dict[str, Estimate]:
    """Rows for the summary. `fields` are a model's, on snapshots that it was not trained on."""
    rows: dict[str, Estimate] = {}
    for evidence in KINDS:
        if evidence.concerns(system):
            rows |= evidence.assumptions(system, trajectory, fields, rows)
    if "n_types" in trajectory.attrs:
        rows["n_types"] = Estimate(trajectory.attrs["n_types"], 0.0)
    return rows
