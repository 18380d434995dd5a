"""How much of a time series' EPR each pair of channels carries.

The EPR is Σ_i ⟨F_i v_i⟩. Each component F_i of the thermodynamic force is fitted with a sum over the channels j of
functions of x_i and x_j. The terms of F_i with j and of F_j with i belong to the pair. For a linear system that gives
the pair's affinity times the rate at which it sweeps out area. A gradient in F adds nothing, since the flow is steady.
"""

import numpy as np
from jaxtyping import Bool, Float

from eprflow.aggregation.circulation import Channels

MOST_NONLINEAR = 12  # channels, up to which the fit has products of two channels
SATURATION = 3.0  # in standard deviations: squares stop growing beyond it
RIDGE = 1e-10  # it makes the fit unique where channels repeat each other


def _functions(x: Channels, is_angle: np.ndarray, with_squares: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return centred functions of single channels on (frame, function), and the channel of each."""
    spread = x.std(0)
    z = (x - x.mean(0)) / np.where(spread > 0, spread, np.inf)
    first = np.where(is_angle, np.cos(x), z)
    second = np.where(is_angle, np.sin(x), (SATURATION * np.tanh(z / SATURATION)) ** 2)
    has_second = np.flatnonzero(is_angle | with_squares)
    functions = np.concatenate([first, second[:, has_second]], 1)
    return functions - functions.mean(0), np.concatenate([np.arange(x.shape[1]), has_second])


def _rates(functions: np.ndarray, force: Channels, velocity: Channels) -> Float[np.ndarray, "function channel"]:
    """Return what each function's term in the fit of each F_i adds to ⟨F_i v_i⟩."""
    products = functions.T @ functions / len(functions)
    weights = np.linalg.solve(products + RIDGE * np.eye(len(products)), functions.T @ force / len(functions))
    return weights * (functions.T @ velocity / len(functions))


def pair_rates(
    x: Channels, force: Channels, velocity: Channels, is_angle: Bool[np.ndarray, " channel"]
) -> Float[np.ndarray, "channel channel"]:
    """Return the EPR of each pair of channels, as a symmetric matrix.

    The diagonal holds what a channel produces alone, as an angle does that winds round. The diagonal and one triangle
    add up to the EPR, less what needs three channels at once or the recent past. A pair's rate can be negative.
    """
    count = x.shape[1]
    is_nonlinear = count <= MOST_NONLINEAR
    functions, channels = _functions(x, is_angle, is_nonlinear)
    directed = np.diag(force.mean(0) * velocity.mean(0))  # on (j, i): what the terms with j add to ⟨F_i v_i⟩
    if is_nonlinear:
        for i in range(count):
            mine, others = functions[:, channels == i], functions[:, channels != i]
            products = (mine[:, :, None] * others[:, None]).reshape(len(x), -1)
            terms = np.concatenate([functions, products - products.mean(0)], 1)
            partners = np.concatenate([channels, np.tile(channels[channels != i], mine.shape[1])])
            directed[:, i] += np.bincount(partners, _rates(terms, force[:, [i]], velocity[:, [i]])[:, 0], count)
    else:
        np.add.at(directed, channels, _rates(functions, force, velocity))
    return directed + directed.T - np.diag(np.diag(directed))
