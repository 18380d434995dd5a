"""Which evidence serves a system, and all that imported frames say of its premises."""

import xarray as xr

from eprflow.estimates import Estimate
from eprflow.evidence.base import Evidence
from eprflow.evidence.force_law import ForceLaw
from eprflow.evidence.free_rotation import FreeRotation
from eprflow.evidence.increments import Increments
from eprflow.evidence.recorded import Recorded
from eprflow.evidence.residual import ResidualDrift, ResidualSteps
from eprflow.evidence.velocities import Velocities
from eprflow.physics.observed import Observed
from eprflow.physics.systems.base import System

KINDS = (FreeRotation(), ForceLaw(), Recorded(), Velocities(), Increments())


def of(system: System) -> Evidence:
    """That on which its held-out figures rest."""
    if isinstance(system, Observed):
        return next(kind for kind in KINDS if kind.name == system.evidence)
    if system.velocity and not system.knows_drift:
        return Velocities()
    return FreeRotation() if system.learned == ("g",) and FreeRotation().concerns(system) else ForceLaw()


def for_training(system: System, loss: str) -> Evidence:
    if isinstance(system, Observed) and system.residuals:
        return ResidualSteps() if of(system).paired else ResidualDrift()
    return Increments() if loss == "stratonovich" and not system.observed else of(system)


def is_imported(trajectory: xr.Dataset) -> bool:
    """Simulated data meet their premises by construction."""
    return "integrator" not in trajectory.attrs


def premises(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None = None) -> dict[str, Estimate]:
    """Rows for the summary. `fields` are a model's, on snapshots that it was not trained on."""
    rows: dict[str, Estimate] = {}
    for evidence in KINDS:
        if evidence.concerns(system):
            rows |= evidence.premises(system, trajectory, fields, rows)
    if "n_types" in trajectory.attrs:
        rows["n_types"] = Estimate(trajectory.attrs["n_types"], 0.0)
    return rows
