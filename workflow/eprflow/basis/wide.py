"""The linear term of a series with many channels, whose features are too many to multiply with each other.

For Gaussian channels they are uncorrelated in the basis of the modes, so C is diagonal. The sums form an antisymmetric
matrix of circulations between pairs of modes. A current in a few planes stands out of it as large singular values.
"""

import numpy as np
from jaxtyping import Bool, Float

from eprflow.basis.features import Weights
from eprflow.basis.inputs import WIDE, Inputs
from eprflow.basis.moments import Moments
from eprflow.basis.solving import random_signs, share_as_large, shrinkage

FLIPS = 499
EDGE = 1.05  # the factor by which a singular value must exceed the largest that noise gives


def _circulations(inputs: Inputs, moments: Moments) -> tuple[Float[np.ndarray, "block mode mode"], np.ndarray]:
    """The sums, scaled so that a step's noise has a variance of 1; and the factors that undo the scaling.

    Angles are left to the other terms. They come first, so the modes are the last rows and columns.
    """
    modes = inputs.modes
    moves = ~modes.odd & modes.step_mixing[:, modes.phases.shape[1] :].any(0)
    count, steps = int(moves.sum()), modes.slowest_steps(None, odd=False)
    sizes = np.linalg.norm(modes.mixing[:, moves], axis=0) / np.linalg.norm(steps[:, steps.shape[1] - count :], axis=0)
    sums = moments.sums[WIDE][:, moments.sums[WIDE].shape[1] - count :, steps.shape[1] - count :] * sizes
    noise = np.hypot(sizes[:, None], sizes)
    return (sums - sums.mT) / noise, noise / sizes / 2


def solved_wide(inputs: Inputs, moments: Moments, blocks: Bool[np.ndarray, " block"]) -> Weights:
    """The best weights for these blocks of time."""
    sums, factors = _circulations(inputs, moments)
    count, size = moments.counts[blocks].sum(), sums.shape[1]
    left, values, right = np.linalg.svd(sums[blocks].sum(0))
    edge = 2 * np.sqrt(size * count)
    clear = values > EDGE * edge
    planes = (left[:, clear] * np.sqrt(values[clear] ** 2 - edge**2)) @ right[clear]
    rest = left[:, ~clear].T @ sums @ right[~clear].T
    spread_out = shrinkage(rest.reshape(len(rest), -1), blocks) * (left[:, ~clear] * values[~clear]) @ right[~clear]
    weights = np.zeros_like(moments.sums[WIDE][0], np.float32)
    weights[len(weights) - size :, weights.shape[1] - size :] = 2 * (planes + spread_out) * factors / count
    return {WIDE: weights} if weights.any() else {}


def p_reversible_wide(inputs: Inputs, moments: Moments) -> list[float]:
    """As `solving.p_reversible`: for the strongest plane, and for all together."""
    sums = (_circulations(inputs, moments)[0] / np.sqrt(moments.counts.sum())).astype(np.float32)
    norms = []
    for signs in random_signs(len(sums), FLIPS).astype(np.float32):
        flipped = np.tensordot(signs, sums, 1)
        squares = np.linalg.eigvalsh(flipped @ flipped.T)
        norms.append([squares.max(initial=0), squares.sum()])
    return [share_as_large(norm) for norm in np.transpose(norms)]
