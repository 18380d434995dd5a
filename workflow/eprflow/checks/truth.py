"""Exact answers, where a system has them, in the form that the summary and the figures need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from eprflow.checks.identities import ExactVelocity
from eprflow.config.stages import GroundTruth
from eprflow.estimates import Estimate, Rows
from eprflow.physics.forces.harmonic import Harmonic
from eprflow.physics.gaussian import Gaussian
from eprflow.physics.grid import extrapolate, solve_ring
from eprflow.physics.state import State
from eprflow.physics.systems import system_from
from eprflow.physics.systems.aoup import ActiveOrnsteinUhlenbeck
from eprflow.physics.systems.base import System


def ring_solution(attributes: dict, settings: GroundTruth) -> xr.Dataset:
    """Solve the ring's Fokker-Planck equation on a grid.

    The EPR is extrapolated from this grid and one with half the cells, and its error is the size of that correction.
    """
    system = system_from(attributes)
    coarse, fine = (solve_ring(system, (settings.x_cells // n, settings.g_cells // n)) for n in (2, 1))
    parts = [extrapolate(*pair) for pair in zip(coarse.epr, fine.epr, strict=True)]
    epr = {"epr": sum(parts), "epr_x": parts[0], "epr_g": parts[1], "epr_error": abs(sum(parts) - sum(fine.epr))}
    fields = {"density": fine.density, "v_x": fine.velocity.x, "v_g": fine.velocity.g}
    variables = {name: (("x", "g"), values) for name, values in fields.items()}
    return xr.Dataset(variables, {"x": fine.x, "g": fine.g}, attributes | epr)


def interpolated(solution: xr.Dataset) -> ExactVelocity:
    """Return the exact v of the ring as a function, from its grid solution."""
    values = np.stack([solution["v_x"].values, solution["v_g"].values], -1)
    table = RegularGridInterpolator(
        (solution["x"].values, solution["g"].values), values, bounds_error=False, fill_value=None
    )
    return lambda state: State(*np.split(table(np.concatenate(list(state), -1)), 2, -1))


def reference(system: System, solution: xr.Dataset | None) -> tuple[ExactVelocity | None, Rows]:
    """Return the exact v if it is known, and the exact values that the summary lists."""
    if solution is not None:
        return interpolated(solution), {"epr_grid": Estimate(solution.attrs["epr"], solution.attrs["epr_error"])}
    if not (isinstance(system, ActiveOrnsteinUhlenbeck) and system.plain and system.trap_stiffness and system.complete):
        return None, {}
    free = Gaussian.free_in_trap(system)

    def velocity(state: State) -> State:
        return State(*(row[0] * state.x + row[1] * state.g for row in free.velocity))

    return velocity if system.k == 0 else None, {"epr_without_forces": Estimate(system.dimension * free.epr, 0.0)}


def gain(system: System, resolution: float) -> Estimate | None:
    """Return the exact gain at a resolution σ_x. It is known only for the active crystal."""
    crystal = system.crystal if isinstance(system, ActiveOrnsteinUhlenbeck) else None
    return Estimate(crystal.gain(system, resolution), 0.0) if crystal else None


def force_curves(attributes: Mapping[str, Any]) -> xr.Dataset:
    """Tabulate a system's pair force and the harmonic repulsion of the same stiffness, with their slopes."""
    force = system_from(attributes).pair_force
    assert force is not None
    r = force.radius * np.linspace(1.0 if force.bounded else 1.9, 3, 401)
    variables = {}
    for name, law in {"force": force, "hard": Harmonic(force.k, force.radius)}.items():
        variables[name] = "r", np.where(r < law.cutoff, law.magnitude(r), 0)
        variables[f"{name}_slope"] = "r", np.where(r < law.cutoff, law.slope(r), 0)
    return xr.Dataset(variables, {"r": r}, dict(attributes))
