"""Whether a tracker could have swapped particles, which can make even equilibrium look irreversible.

Let r and r′ be the vectors between two like particles in consecutive frames, and σ² the variance of a step along one
axis. The shorter way to link them is then exp(|r·r′|/σ²) times as likely as the other. So the positions alone say how
often even the best tracker must go wrong.
"""

import math

import numpy as np
from scipy.special import expit

from eprflow.basis.estimators import NO_WINDOWS, FromSteps
from eprflow.basis.stretches import BLOCKS, spread_over
from eprflow.physics.neighbours import Within

REACH = 4  # in σ: the distance between the midpoints of two steps, beyond which they are never confused
SAMPLE = 100_000  # links


def doubtful_share(estimator: FromSteps) -> float:
    """The share of the links that a tracker which knows only the positions would swap."""
    x, sites = estimator.variables.x, estimator.trajectory.sizes["particle"]
    assert estimator.tracks is not None
    typical = estimator.tracks.typical_square / estimator.variables.dimension
    swapped = links = 0.0
    for stretch in spread_over(estimator.stretches, int(np.clip(SAMPLE // sites, 1, BLOCKS))):
        first_frames = stretch.starts[: max(SAMPLE // (BLOCKS * sites), 1)]
        frames, steps, followed, *_ = estimator.moves(stretch._replace(starts=first_frames), NO_WINDOWS)
        midpoints, reach = frames.values[:-1, :, x] + steps[..., x] / 2, REACH * math.sqrt(typical)
        first, second, apart = Within(reach).pairs(midpoints, followed, estimator.variables.periods)
        steps, variances = steps[..., x].reshape(-1, apart.shape[-1]), typical * frames.step_size[:-1].ravel()
        overlap = (apart**2).sum(-1) - ((steps[second] - steps[first]) ** 2).sum(-1) / 4  # r·r′
        swapped += 2 * expit(-2 * np.abs(overlap) / (variances[first] + variances[second])).sum()
        links += followed.sum()
    return min(swapped / max(links, 1), 1.0)
