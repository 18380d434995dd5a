"""Exact answers, where a system has them, in the form that the summary and the figures need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from eprflow.checks.identities import Truth
from eprflow.config.stages import GroundTruth
from eprflow.estimates import Estimate
from eprflow.physics.forces.harmonic import Harmonic
from eprflow.physics.gaussian import Gaussian
from eprflow.physics.grid import extrapolate, solve_ring
from eprflow.physics.state import State
from eprflow.physics.systems import system_from
from eprflow.physics.systems.aoup import ActiveOrnsteinUhlenbeck
from eprflow.physics.systems.base import System


def ring_solution(attributes: dict, settings: GroundTruth) -> xr.Dataset:
    """The grid solution. Its EPR is extrapolated with that on half the cells, and the change is its error."""
    system = system_from(attributes)
    coarse, fine = (solve_ring(system, (settings.x_cells // n, settings.g_cells // n)) for n in (2, 1))
    parts = [extrapolate(*pair) for pair in zip(coarse.epr, fine.epr, strict=True)]
    epr = {"epr": sum(parts), "epr_x": parts[0], "epr_g": parts[1], "epr_error": abs(sum(parts) - sum(fine.epr))}
    fields = {"density": fine.density, "v_x": fine.velocity.x, "v_g": fine.velocity.g}
    return xr.Dataset({k: (("x", "g"), v) for k, v in fields.items()}, {"x": fine.x, "g": fine.g}, attributes | epr)


def interpolated(solution: xr.Dataset) -> Truth:
    values = np.stack([solution["v_x"].values, solution["v_g"].values], -1)
    table = RegularGridInterpolator(
        (solution["x"].values, solution["g"].values), values, bounds_error=False, fill_value=None
    )
    return lambda state: State(*np.split(table(np.concatenate(list(state), -1)), 2, -1))


def reference(system: System, solution: xr.Dataset | None) -> tuple[Truth | None, dict[str, Estimate]]:
    """The exact v if it is known, and exact values for the summary."""
    if solution is not None:
        return interpolated(solution), {"epr_grid": Estimate(solution.attrs["epr"], solution.attrs["epr_error"])}
    if not (isinstance(system, ActiveOrnsteinUhlenbeck) and system.plain and system.trap_stiffness and system.complete):
        return None, {}
    free = Gaussian.free_in_trap(system)

    def velocity(state: State) -> State:
        return State(*(row[0] * state.x + row[1] * state.g for row in free.velocity))

    return velocity if system.k == 0 else None, {"epr_without_forces": Estimate(system.dimension * free.epr, 0.0)}


def gain(system: System, resolution: float) -> Estimate | None:
    """The true gain, which is known for the active crystal."""
    crystal = system.crystal if isinstance(system, ActiveOrnsteinUhlenbeck) else None
    return Estimate(crystal.gain(system, resolution), 0.0) if crystal else None


def force_curves(attributes: Mapping[str, Any]) -> xr.Dataset:
    """A system's pair force and the hard-cutoff spring of the same k, with their slopes."""
    force = system_from(attributes).pair_force
    assert force is not None
    r = force.radius * np.linspace(1.0 if force.bounded else 1.9, 3, 401)
    variables: dict[str, Any] = {}
    for name, law in {"force": force, "hard": Harmonic(force.k, force.radius)}.items():
        variables |= {
            name: ("r", law.magnitude(r) * (r < law.cutoff)),
            f"{name}_slope": ("r", law.slope(r) * (r < law.cutoff)),
        }
    return xr.Dataset(variables, {"r": r}, dict(attributes))
