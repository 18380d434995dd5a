"""The motion that all particles have in common. A stage that drifts or shakes is a current of the picture alone.

The mean of the particles' steps is a time series, which is fitted like any other. Subtracting it from every step is
even in time, so the bound then holds for the motion relative to the group.
"""

import math

import numpy as np
import xarray as xr

from eprflow.basis import rates
from eprflow.basis.estimators import NO_WINDOWS, FromSteps
from eprflow.basis.fitting import fitted
from eprflow.errors import EprflowError
from eprflow.estimates import IRREVERSIBLE, Estimate
from eprflow.storage.trajectories import DIMS

CROWD = 8  # particles in a frame, from which on their mean step shows the stage and hardly any one of them
LEAK = 1e-3  # the share of the common motion's rate that may be left in the relative steps; simulations show 4e-4


def mean_path(estimator: FromSteps) -> tuple[xr.Dataset, float]:
    """The sum of the particles' mean steps, as a time series; and the typical number of particles in that mean."""
    trajectory, dimension = estimator.trajectory, estimator.variables.dimension
    path = np.full((trajectory.sizes["replica"], trajectory.sizes["frame"], 1, dimension), np.nan, np.float32)
    reached, count, occupied = np.zeros((len(path), dimension)), 0, 0
    for stretch in estimator.stretches:
        frames, steps, followed, *_ = estimator.moves(stretch, NO_WINDOWS)
        common = estimator.common_steps(steps, followed, frames.step_size)
        places = reached[stretch.replica] + np.cumulative_sum(common, axis=0, include_initial=True)
        starts = np.flatnonzero(followed.any(-1))
        for frame in (starts, starts + 1):
            path[stretch.replica, stretch.starts.start + frame, 0] = places[frame]
        reached[stretch.replica], count, occupied = places[-1], count + followed.sum(), occupied + len(starts)
    attributes = {"system": "series", "evidence": "increments", "dimension": dimension}
    return xr.Dataset({"x": (DIMS, path)}, {"time": trajectory["time"]}, attributes), count / max(occupied, 1)


def common_motion(estimator: FromSteps, choice: str) -> dict[str, Estimate]:
    """Rows for the summary. `common_motion_subtracted` is among them if it should be taken out of the steps.

    Parameters
    ----------
    choice
        "include" or "subtract"; or "auto", which subtracts the motion of a crowd unless it is seen to be reversible.
    """
    path, count = mean_path(estimator)
    rows = {"particles_in_a_frame": Estimate(count, 0.0)}
    try:
        fit = fitted(FromSteps(path, estimator.threads))
    except EprflowError:  # the frames are too few to tell, or the centre of mass is held in place
        is_suspect = True
    else:
        whole = rates.jackknifed(rates.rates_of(fit.sums).figures, fit.sums)["epr_bound"]
        rows["epr_common_motion"] = Estimate(whole.value / count, whole.stderr / count)
        rows["p_common_motion"] = Estimate(fit.p_reversible, 0.0)
        is_suspect = fit.p_reversible < IRREVERSIBLE
    if choice == "subtract" or (choice == "auto" and is_suspect and count >= CROWD):
        rows["common_motion_subtracted"] = Estimate(1.0, 0.0)
    return rows


def allowing_for_leaks(rows: dict[str, Estimate]) -> dict[str, Estimate]:
    """The bounds among a summary's rows, with errors that allow for what subtracting the common motion leaves behind.

    A stage carries particles in at one edge of the view and out at the other. That selects their steps, however
    well the stage's own are known.
    """
    if not {"common_motion_subtracted", "epr_common_motion"} <= rows.keys():
        return {}
    leak = LEAK * rows["epr_common_motion"].value
    leaks = {"epr_bound": leak, "epr_bound_whole": leak * rows["particles_in_a_frame"].value}
    return {name: Estimate(rows[name].value, math.hypot(rows[name].stderr, error)) for name, error in leaks.items()}
