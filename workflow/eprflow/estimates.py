"""Values with standard errors: estimating them from correlated series on (replica, frame), and printing them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, "replica frame"]
BLOCKS = 8  # errors are taken over replicas; if there are fewer than this, over long blocks of their time
SIGNIFICANT = 5  # standard errors. Each case meets a dozen tests, and none should fire by chance.
DETECTED = 3  # standard errors by which a bound must exceed zero
IRREVERSIBLE = 0.01  # the p-value below which detailed balance counts as broken
PLAIN_POWERS = range(-4, 6)  # numbers of these orders of magnitude are written without an exponent
MOST_DIGITS = 6
TRANSFERRED = "_transferred"  # ends the name of a summary's row that belongs to the model before its refit


class Estimate(NamedTuple):
    """A value with one standard error."""

    value: float
    stderr: float


Rows = dict[str, Estimate]  # the quantities of a summary, by name


def with_error(estimate: Estimate, as_percent: bool = False) -> str:
    """Write a value and its error to the same decimal place, that of the error's second significant digit."""
    value, error = (100 * part for part in estimate) if as_percent else estimate
    unit = "%" if as_percent else ""
    if not math.isfinite(value):
        return "unknown"
    if not math.isfinite(error):
        return f"{value:.3g}{unit} with an unknown error"
    size = max(abs(value), error)
    if not size:
        return f"0{unit} ± 0{unit}"
    power = math.floor(math.log10(size))
    if power not in PLAIN_POWERS:
        return f"({with_error(Estimate(value / 10**power, error / 10**power))})e{power}{unit}"
    last_place = math.floor(math.log10(float(f"{error:.2g}"))) - 1 if error else power - 2
    decimals = max(-max(last_place, power - MOST_DIGITS + 1), 0)
    return f"{value:z.{decimals}f}{unit} ± {error:.{decimals}f}{unit}"


def is_cross_fitted(rows: Mapping[str, Estimate]) -> bool:
    """Return whether a summary is that of the basis, which scores every frame and tests detailed balance."""
    return "p_reversible" in rows


def is_irreversible(rows: Mapping[str, Estimate]) -> bool:
    """Return whether a summary's bound shows a nonequilibrium state. Any test of detailed balance must agree."""
    bound = rows["epr_bound"]
    if is_cross_fitted(rows):
        return rows["p_reversible"].value < IRREVERSIBLE and bound.value > 2 * bound.stderr
    return bound.value > DETECTED * bound.stderr


def _in_blocks(series: Series) -> list[Series]:
    return np.array_split(series, min(math.ceil(BLOCKS / len(series)), series.shape[1]), axis=1)


def estimate(*series: Series, of: Callable[..., Any] = lambda mean: mean) -> Estimate:
    """Estimate the function `of` of the means of `series`. The error is a jackknife over blocks, or NaN for one."""
    value = float(of(*(values.mean(dtype=np.float64) for values in series)))
    blocks = [np.concatenate([block.mean(1, dtype=np.float64) for block in _in_blocks(values)]) for values in series]
    n = len(blocks[0])
    if n < 2:
        return Estimate(value, math.nan)
    left_out = of(*((means.sum() - means) / (n - 1) for means in blocks))
    return Estimate(value, float(np.sqrt((n - 1) * np.var(left_out))))


def ratio(top: Estimate, bottom: Estimate) -> Estimate:
    """Divide two estimates as if they were independent. If they are positively correlated, the error is too large."""
    value = top.value / bottom.value if bottom.value else math.nan
    return Estimate(value, math.hypot(top.stderr, value * bottom.stderr) / abs(bottom.value or math.nan))


def independent_samples(series: Series) -> float:
    """Return the number of uncorrelated samples that would give the same error as the blocks."""
    error = estimate(series).stderr
    if not error > 0:
        return float(series.size)
    return float(min(series.var(ddof=1) / error**2, series.size))


def correlation_by_chance(series: Series) -> float:
    """Return the p-value of an F test: how often the blocks of independent samples would differ as much as these."""
    from scipy.special import betainc  # the figures' environment has no SciPy

    blocks = [row for part in _in_blocks(series.astype(float)) for row in part]
    within, total = sum(block.size * block.var() for block in blocks), series.size * series.var(dtype=float)
    if len(blocks) in (1, series.size) or not total > 0:
        return 1.0
    return float(betainc((series.size - len(blocks)) / 2, (len(blocks) - 1) / 2, min(within / total, 1)))
