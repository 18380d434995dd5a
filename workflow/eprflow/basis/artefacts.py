"""What can give time a direction in a recording of equilibrium: a moving stage, a trend, a filter or swapped tracks.

The functions here measure each of these. `eprflow.checks.artefacts` turns the figures into warnings.
"""

import math

import numpy as np
import xarray as xr
from scipy.special import expit

from eprflow.basis.estimators import Estimator, FromSteps
from eprflow.basis.frames import BLOCKS, Stretch, spread_over
from eprflow.basis.sampling import Modes, Sample
from eprflow.basis.variance import CLEAR
from eprflow.estimates import Estimate, Rows
from eprflow.physics.neighbours import Within
from eprflow.storage.trajectories import DIMS

LEAK = 1e-3  # the share of the common motion's rate that may be left in the relative steps; simulations show 4e-4
TREND_MODES = 8  # a trend shows in the slowest modes
NEGLIGIBLE = 1e-6  # a combination of features counts as constant below this relative size
PERSISTENT = 0.05  # from this correlation of consecutive steps on, a filter may be at work
SWAP_REACH = 4  # two steps are never confused if their midpoints are so many standard deviations of a step apart
SWAP_SAMPLE = 100_000  # steps


def common_path(estimator: FromSteps) -> tuple[xr.Dataset, float]:
    """Return the sum of the particles' mean steps as a time series, and the typical number of particles in the mean.

    A stage that drifts or shakes shows in this path. Subtracting the mean step from every step commutes with time
    reversal, so the bound then holds for the motion relative to the group.
    """
    trajectory, dimension = estimator.trajectory, estimator.layout.dimension
    path = np.full((trajectory.sizes["replica"], trajectory.sizes["frame"], 1, dimension), np.nan, np.float32)
    reached, step_count, frame_count = np.zeros((len(path), dimension)), 0, 0
    for stretch in estimator.stretches:
        frames, steps, followed, *_ = estimator.moves(stretch)
        common = estimator.common_steps(steps, followed, frames.step_size)
        places = reached[stretch.replica] + np.cumulative_sum(common, axis=0, include_initial=True)
        starts = np.flatnonzero(followed.any(-1))
        for frame in (starts, starts + 1):
            path[stretch.replica, stretch.starts.start + frame, 0] = places[frame]
        reached[stretch.replica] = places[-1]
        step_count += followed.sum()
        frame_count += len(starts)
    attributes = {"system": "series", "evidence": "increments", "dimension": dimension}
    return xr.Dataset({"x": (DIMS, path)}, {"time": trajectory["time"]}, attributes), step_count / max(frame_count, 1)


def allowing_for_leaks(rows: Rows) -> Rows:
    """Return the rows, with errors of the bounds that allow for what subtracting the common motion leaves behind.

    A stage carries particles in at one edge of the field of view and out at the other. That selects their steps,
    however well the motion of the stage is known.
    """
    if not {"common_motion_subtracted", "epr_common_motion"} <= rows.keys():
        return rows
    leak = LEAK * rows["epr_common_motion"].value
    leaks = {"epr_bound": leak, "epr_bound_whole": leak * rows["particles_in_a_frame"].value}
    return rows | {name: Estimate(rows[name].value, math.hypot(rows[name].stderr, leaks[name])) for name in leaks}


def trend_epr(estimator: Estimator, modes: Modes) -> float:
    """Return the rate that a trend alone would add to the bound of one particle or of a time series.

    In a steady state no mode changes on average, and no square of a mode does. A drifting stage, a fading signal or
    trials that all start from one place do change them. A channel that is an angle may turn for ever, so it is left
    out. But a particle that keeps crossing a periodic box counts as a trend.
    """
    mixing = modes.mixing[:, ~modes.odd][:, :TREND_MODES]
    crossings = modes.phases if estimator.layout.are_particles else modes.phases[:, :0]

    def measure(stretch: Stretch) -> tuple[np.ndarray, np.ndarray, int]:
        frames, steps, followed, *_ = estimator.moves(stretch)
        steps = steps[followed][:, :-1]
        changes = steps @ mixing
        middles = (frames.values[:-1][followed] - modes.centre) @ mixing + changes / 2
        features = np.concatenate([changes, middles * changes, steps @ crossings], -1)
        return features.sum(0), features.T @ features, len(features)

    by_stretch = estimator.map(measure, estimator.stretches)
    totals, products, count = (np.sum(parts, 0) for parts in zip(*by_stretch, strict=True))
    sizes = np.sqrt(np.diag(products))
    sizes[sizes == 0] = np.inf
    weights = np.linalg.lstsq(products / np.outer(sizes, sizes), totals / sizes, rcond=NEGLIGIBLE)[0]
    return float(2 * weights @ (totals / sizes) / count / estimator.lag)


def has_smooth_steps(sample: Sample) -> bool:
    """Return whether any component keeps its direction from step to step, beyond a steady drift.

    A causal filter has that effect, and windows then find irreversibility even at equilibrium.
    """
    is_followed, mean = sample.later_steps[:, -1] > 0, sample.steps[:, :-1].mean(0)
    steps, later = sample.steps[is_followed, :-1] - mean, sample.later_steps[is_followed, :-1] - mean
    least = max(PERSISTENT, CLEAR / math.sqrt(max(len(steps), 1)))
    return bool(np.any((steps * later).sum(0) > least * (steps**2).sum(0)))


def doubtful_share(estimator: Estimator) -> float:
    """Return the share of the steps in which even the best tracker would swap two particles.

    Let r and r′ be the vectors between two like particles in consecutive frames, and σ² the variance of a step along
    one axis. The shorter way to link the particles is then exp(|r·r′|/σ²) times as likely as the other way.
    """
    assert estimator.tracks is not None
    layout, sites = estimator.layout, estimator.sites
    typical = estimator.tracks.typical_square / layout.dimension
    confusable = Within(SWAP_REACH * math.sqrt(typical))
    swapped = count = 0.0
    for stretch in spread_over(estimator.stretches, int(np.clip(SWAP_SAMPLE // sites, 1, BLOCKS))):
        first_frames = stretch.starts[: max(SWAP_SAMPLE // (BLOCKS * sites), 1)]
        frames, steps, followed, *_ = estimator.moves(stretch._replace(starts=first_frames))
        midpoints = frames.values[:-1, :, layout.x] + steps[..., layout.x] / 2
        first, second, apart = confusable.pairs(midpoints, followed, layout.periods)
        steps, variances = steps[..., layout.x].reshape(-1, layout.dimension), typical * frames.step_size[:-1].ravel()
        overlap = (apart**2).sum(-1) - ((steps[second] - steps[first]) ** 2).sum(-1) / 4  # r·r′
        swapped += 2 * expit(-2 * np.abs(overlap) / (variances[first] + variances[second])).sum()
        count += followed.sum()
    return min(swapped / max(count, 1), 1.0)
