"""What a trend alone would add to the bound of one particle or of a time series.

In a steady state no coordinate, and no square of one, changes on average. A drifting stage, a fading signal or trials
that all start from one place do change them, and that gives time a direction without any steady current.
"""

import numpy as np

from eprflow.basis.estimators import NO_WINDOWS, FromSteps
from eprflow.basis.inputs import Inputs
from eprflow.basis.stretches import Stretch

MOST_MODES = 8  # a trend shows in the slowest
NEGLIGIBLE = 1e-6  # relative size of the features' combinations that count as constant


def trend_epr(estimator: FromSteps, inputs: Inputs) -> float:
    """The rate that the steps of the slowest modes and of their squares give on their own.

    A channel that is an angle may turn for ever, and is left out. A particle that crosses a periodic box is not.
    """
    modes = inputs.modes
    mixing = modes.mixing[:, ~modes.odd][:, :MOST_MODES]
    crossings = modes.phases if estimator.variables.are_particles else modes.phases[:, :0]

    def measured(stretch: Stretch) -> tuple[np.ndarray, np.ndarray, int]:
        frames, steps, followed, *_ = estimator.moves(stretch, NO_WINDOWS)
        steps = steps[followed][:, :-1]
        changes = steps @ mixing
        middles = (frames.values[:-1][followed] - modes.centre) @ mixing + changes / 2
        features = np.concatenate([changes, middles * changes, steps @ crossings], -1)
        return features.sum(0), features.T @ features, len(features)

    totals, products, count = (np.sum(parts, 0) for parts in zip(*estimator.map(measured, estimator.stretches)))  # noqa: B905
    sizes = np.sqrt(np.diag(products))
    sizes[sizes == 0] = np.inf
    weights = np.linalg.lstsq(products / np.outer(sizes, sizes), totals / sizes, rcond=NEGLIGIBLE)[0]
    return float(2 * weights @ (totals / sizes) / count / estimator.lag)
