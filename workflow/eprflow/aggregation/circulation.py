"""The plane in which the channels of a time series circulate with the most entropy production.

Take coordinates z with unit covariance. In a steady state the matrix Ω = ⟨v zᵀ⟩ is antisymmetric, so the linear part
of the flow is a set of independent rotations, each in a plane of its own. The affinity A is the antisymmetric part of
⟨F zᵀ⟩, where F is the thermodynamic force. The rotation in the plane of the orthonormal directions a and b produces
entropy at the rate 2 (a·A b)(a·Ω b). These rates are not negative, and they add up to the EPR of the linear flow. They
are the same for any units or linear mixture of the channels.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Channels = Float[np.ndarray, "frame channel"]

DEGENERATE = 1e-9  # the share of the largest variance below which a combination of channels counts as constant
STILL = 1e-9  # the share of the highest frequency below which a plane does not rotate


class Plane(NamedTuple):
    weights: Float[np.ndarray, "2 channel"]  # they turn centred channels into uncorrelated coordinates of variance 1
    rate: float  # the EPR of the circulation in this plane
    linear_rate: float  # that of the circulations in all planes


def _whitening(x: Channels) -> tuple[Float[np.ndarray, "channel mode"], Float[np.ndarray, "channel mode"]]:
    """Return the matrix that whitens centred channels and their velocities, and the one that transforms forces."""
    spread = x.std(0)
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    variances, directions = np.linalg.eigh(x.T @ x / len(x) * np.outer(inverse, inverse))
    varies = variances > DEGENERATE * variances.max(initial=0)
    sizes, directions = np.sqrt(variances[varies]), directions[:, varies]
    return inverse[:, None] * directions / sizes, spread[:, None] * directions * sizes


def steady_velocity(x: Channels, velocity: Channels) -> Channels:
    """Return the velocity without the part that would change the mean or the covariance of the centred channels `x`.

    A steady flow has no such part. A fitted one has a little by chance, which strongly correlated channels magnify.
    A channel of `x` that is zero throughout keeps its velocity.
    """
    whitening, colouring = _whitening(x)
    z, whitened = x @ whitening, velocity @ whitening
    flow = whitened.T @ z / len(z)
    return velocity - (whitened.mean(0) + z @ (flow + flow.T) / 2) @ colouring.T


def leading_plane(x: Channels, force: Channels, velocity: Channels) -> Plane | None:
    """Find the two combinations of channels whose circulation produces the most entropy.

    Within their plane, the first coordinate is as close as it can be to a single channel, and the second is chosen so
    that the flow turns anticlockwise.

    Parameters
    ----------
    x
        Channels that are not angles, with a mean of zero.
    force, velocity
        The thermodynamic force and the current velocity in those frames.

    Returns
    -------
    The plane, or None if nothing circulates.
    """
    whitening, colouring = _whitening(x)
    if whitening.shape[1] < 2:
        return None
    z = x @ whitening
    flow, push = whitening.T @ (velocity.T @ z) / len(z), colouring.T @ (force.T @ z) / len(z)
    circulation, affinity = (flow - flow.T) / 2, (push - push.T) / 2
    frequencies, modes = np.linalg.eigh(1j * circulation)  # each plane is spanned by a mode's two parts
    turning = frequencies > STILL * frequencies.max()
    frequencies, modes = frequencies[turning], modes[:, turning]
    rates = 2 * frequencies * np.sum(modes.conj() * (1j * affinity @ modes), 0).real
    if not rates.max(initial=0) > 0:
        return None

    mode = modes[:, rates.argmax()]
    correlations = colouring @ mode / np.maximum(x.std(0), np.finfo(float).tiny)
    mode = mode * np.exp(-1j * np.angle(correlations[np.abs(correlations).argmax()]))
    plane = np.sqrt(2) * np.stack([mode.real, mode.imag])
    return Plane(plane @ whitening.T, float(rates.max()), float(rates.sum()))
