"""The coefficients of a damped Runge-Kutta-Chebyshev step of first order.

A step h of s stages multiplies a mode that relaxes at the rate λ by T_s(w0 − w1 λ h) / T_s(w0), where T_s is a
Chebyshev polynomial. That factor stays below 1 up to λ h ≈ 1.5 s², where s steps of Euler's reach only 2 s.
"""

import itertools

import numpy as np
from numpy.polynomial import Chebyshev

DAMPING = 0.5  # w0 = 1 + DAMPING / s². A stiff mode then keeps at most two thirds of its amplitude in a step.


def _shift_and_scale(stages: int) -> tuple[float, float]:
    """Return w0, and the w1 that makes the step exact to first order."""
    polynomial, w0 = Chebyshev.basis(stages), 1 + DAMPING / stages**2
    return w0, float(polynomial(w0) / polynomial.deriv()(w0))


def damped_range(stages: int) -> float:
    """Return the largest λ h that a step damps fully. Just beyond it, the step is unstable."""
    w0, w1 = _shift_and_scale(stages)
    return (1 + w0) / w1


def fewest_stages(rate_times_step: float) -> int:
    """Return the number of stages that damps every mode up to this λ h."""
    return next(stages for stages in itertools.count(1) if damped_range(stages) >= rate_times_step)


def coefficients(stages: int) -> np.ndarray:
    """Return a row (carried, weight, share) for each stage of a step h.

    A stage moves x by `carried` times the previous stage's move, plus `weight` times h b(x). Under a constant drift b,
    that is its `share` of the whole move.
    """
    w0, w1 = _shift_and_scale(stages)
    t = np.cosh(np.arange(stages + 1) * np.arccosh(w0))  # T_j(w0)
    rows = [(0.0, w1 / w0, w1 / w0)]
    for j in range(2, stages + 1):
        carried, weight, previous_share = t[j - 2] / t[j], 2 * w1 * t[j - 1] / t[j], rows[-1][-1]
        rows.append((carried, weight, carried * previous_share + weight))
    return np.array(rows)
