"""The variance that belongs in the bound: the rate at which the noise grows in the sum of s over time and space.

The variance of single steps of single particles can be too small, which would make the bound too high:

- Motion blur spreads the noise of a step over two frames. The growth of the variance from one lag to the next is free
  of blur, so that growth is taken instead, with the growth of the mean.
- A short filter spreads the noise over a few frames. The growth is then taken one lag later, and the rest is added.
- A window, a long filter or inertia spreads the noise further. Then the covariances with all later steps are added.
- Contacts or a fluid share the noise among particles. So the variance is that of sums over patches or whole frames.
- Bonds also pass the noise on to a partner's later steps. So all of the above is applied to sums over molecules.

The variance can also be too large. Under strong driving, s varies because its mean, the local EPR, does. That variation
is no noise, so for diffusive motion s is taken relative to the local EPR.
"""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

CLEAR = 3.0  # a correlation counts if it exceeds so many standard errors
NEAR, FAR = slice(2, 5), slice(9, 15)  # shifts in frames that blur does not reach, and that a filter does not reach
SMOOTH = 1.15  # motion is diffusive if its variance grows at most so much faster beyond two frames
FADED = 0.02  # a correlation has ended once it falls to this share
LEAST_MEMORY, STRONG_MEMORY = 0.01, 0.2  # correlations of steps that are two frames apart
FAST_FADING = 3  # the factor by which a short filter's correlation falls from the second shift to the fourth
SLIGHT_BLUR = 0.05  # up to this correlation of consecutive steps, their covariance is simply added
OPEN_SHUTTER = 1.5  # the true variance of a step, over the variance seen with the shutter always open
ENTROPY, LOCAL_EPR, COUNT = range(3)  # the rows and columns of the products that `rates.Scorer` sums
PATCHES, WHOLE_FRAMES = range(2)  # the groups of particles over which it sums

Totals = Mapping[str, np.ndarray]  # one field's sums from `rates.Scorer`, added over some blocks of time
Products = Float[np.ndarray, "3 3"]
ByShift = Float[np.ndarray, " shift"]


class Recipe(NamedTuple):
    """How to take the mean and the variance from the sums. A recipe is chosen once, from all blocks of time."""

    lag: int  # the mean and the variance are what each gains from this lag to the next
    shifts: ByShift  # the weights with which the covariances with later steps are added
    group: int  # PATCHES or WHOLE_FRAMES
    is_smooth: bool = False  # the motion is not diffusive
    has_faded: bool = True  # the memory of the steps ends within the shifts that could be followed
    is_filtered: bool = False  # the motion is diffusive, but the noise of a step is spread over more than two frames


def _centring(products: Products, is_smooth: bool) -> Float[np.ndarray, "3"]:
    """Return the coefficients that subtract from s its regression on the local EPR, or for smooth motion its mean."""
    if is_smooth:
        return np.array([1, 0, -products[ENTROPY, COUNT] / max(products[COUNT, COUNT], 1)])
    sizes = np.sqrt(np.diag(products)[1:])
    sizes[sizes == 0] = np.inf
    slopes = np.linalg.lstsq(products[1:, 1:] / np.outer(sizes, sizes), products[ENTROPY, 1:] / sizes, rcond=1e-9)[0]
    return np.array([1, *(-slopes / sizes)])


def _per_site(totals: Totals) -> Float[np.ndarray, " lag"]:
    """Return the molecules for each particle, or 1 without bonds. Gaps leave a molecule fewer beads at longer lags."""
    return totals["by_lag"][:, COUNT, COUNT] / np.maximum(totals["count_by_lag"], 1)


def by_lag(totals: Totals, is_smooth: bool) -> tuple[Float[np.ndarray, " lag"], Float[np.ndarray, " lag"]]:
    """Return the mean and the variance of a single site's s, for steps over one frame and more."""
    counts = np.maximum(totals["by_lag"][:, COUNT, COUNT, None, None], 1)
    products = _per_site(totals)[:, None, None] * totals["by_lag"] / counts
    centrings = [_centring(each, is_smooth) for each in totals["by_lag"]]
    return products[:, ENTROPY, COUNT], np.einsum("la,lab,lb->l", centrings, products, centrings)


def _autocovariances(totals: Totals, is_smooth: bool) -> ByShift:
    """Return the covariance of a site's s with the same site's s, so many frames later."""
    centring = _centring(totals["by_lag"][0], is_smooth)
    counts = np.maximum(totals["by_shift"][:, COUNT, COUNT], 1)
    return _per_site(totals)[0] * (totals["by_shift"] @ centring @ centring) / counts


def sharing(totals: Totals, is_smooth: bool) -> Float[np.ndarray, "lag group"]:
    """Return the factor by which the covariances between particles change the variance."""
    centrings = [_centring(each, is_smooth) for each in totals["by_lag"]]
    together = np.einsum("la,lgab,lb->lg", centrings, totals["by_group"], centrings)
    alone = np.einsum("la,lab,lb->l", centrings, totals["by_lag"], centrings)[:, None]
    return np.divide(together, alone, out=np.ones_like(together), where=alone > 0)


def mean_and_variance(recipe: Recipe, totals: Totals) -> tuple[float, float]:
    """Return the mean and the variance of s that enter the bound, for one step of one site."""
    mean, variance = (np.diff(values, prepend=0)[recipe.lag] for values in by_lag(totals, recipe.is_smooth))
    variance += recipe.shifts @ _autocovariances(totals, recipe.is_smooth)
    return mean, variance * sharing(totals, recipe.is_smooth)[0, recipe.group]


def _group(totals: Totals, is_smooth: bool) -> int:
    """Choose patches, which are many and so give a precise variance, unless whole frames give a clearly larger one."""
    in_patches, in_frames = sharing(totals, is_smooth)[0]
    return WHOLE_FRAMES if in_frames > in_patches * (1 + CLEAR * math.sqrt(2 / totals["frames"])) else PATCHES


def _adding_up_to(last: int, covariances: ByShift) -> ByShift:
    """Return weights that add the covariances with the steps up to `last` frames away, if their sum is positive."""
    weights = np.zeros(len(covariances))
    weights[1 : last + 1] = 2
    return weights if weights @ covariances > 0 else 0 * weights


def _for_smooth_motion(totals: Totals, reach: int, error: float) -> Recipe:
    """Add the covariances for as long as they are positive. Localisation noise may make the first one negative."""
    covariances = _autocovariances(totals, is_smooth=True)
    ended = np.flatnonzero(covariances[2:] <= max(error * covariances[0], FADED * covariances[2]))
    last = max(int(ended[0]) + 1 if ended.size else len(covariances), reach + 2)
    return Recipe(0, _adding_up_to(last, covariances), _group(totals, True), is_smooth=True, has_faded=bool(ended.size))


def _lasting(covariances: ByShift) -> float:
    """Return the covariance that outlasts a filter."""
    return max(covariances[FAR].mean(), 0) if covariances[FAR].size else 0.0


def _memory(covariances: ByShift, products: Products) -> Literal["none", "short", "long"]:
    """Return how far the noise of a step reaches beyond the next step.

    A drift that the field has missed also correlates steps, but weakly, and equally at every shift. A filter's
    correlation fades fast, or is strong, or has its start hidden by localisation noise.
    """
    # Steps count in proportion to their local EPR, so fewer of them average the noise out.
    total_epr = products[LOCAL_EPR, COUNT]
    error = math.sqrt(products[LOCAL_EPR, LOCAL_EPR]) / total_epr if total_epr > 0 else math.inf
    variance, first, second = covariances[:3]
    least = max(CLEAR * error, LEAST_MEMORY) * variance
    if second <= least:
        return "none"
    later = covariances[NEAR][-1]
    if second > FAST_FADING * later and second - max(later, _lasting(covariances)) > least:
        return "short"
    is_hidden = first < second - least
    return "long" if is_hidden or second > STRONG_MEMORY * variance else "none"


def _for_filtered_motion(covariances: ByShift, group: int) -> Recipe:
    """Take the growth from the second lag to the third, which includes two shifts, and add the later covariances."""
    lag, weights = 2, np.zeros(len(covariances))
    weights[lag + 1 : FAR.start] = 2
    if _lasting(covariances):
        weights[FAR] = -weights.sum() / len(covariances[FAR])
    return Recipe(lag, weights if weights @ covariances > 0 else 0 * weights, group, is_filtered=True)


def choose_recipe(totals: Totals, reach: int, is_smooth: bool, has_bonds: bool) -> Recipe:
    """Choose how to take the variance, from the way in which s is correlated in time and between particles.

    Steps share some noise within `reach`, the frames that the field's longest window extends to either side. With
    `is_smooth`, the motion is already known not to be diffusive. With `has_bonds`, the sums are over molecules.
    """
    covariances, group = _autocovariances(totals, is_smooth=False), _group(totals, False)
    counts, weights = totals["by_lag"][:, COUNT, COUNT], np.zeros(len(covariances))
    variance, error = covariances[0], 1 / math.sqrt(max(counts[0], 1))
    if not variance > 0:
        return Recipe(0, weights, group)
    if len(covariances) < 3 or not counts[2]:  # the tracks are too short to show blur, so assume the worst
        weights[0] = OPEN_SHUTTER - 1
        return Recipe(0, weights, group, is_smooth=True, has_faded=False)
    if is_smooth:
        return _for_smooth_motion(totals, reach, error)
    if reach and has_bonds:
        # A window can move the noise of a bond's term into these covariances. They are kept even if their sum is
        # negative by chance, since the window would otherwise seem to gain, and with a small error.
        weights[1 : reach + 3] = 2
        return Recipe(0, weights, group)
    if reach:
        return Recipe(0, _adding_up_to(reach + 2, covariances), group)

    # A covariance that lasts for many frames is a drift that the field has missed. It grows as the square of the lag.
    shifts = min((NEAR, FAR), key=lambda some: covariances[some].mean() if covariances[some].size else np.inf)
    if covariances[shifts].mean() > 0:
        weights[shifts] = -1 / len(covariances[shifts])
    lags = np.count_nonzero(counts)
    growth = np.diff(by_lag(totals, False)[1][:lags], prepend=0) + (2 * np.arange(lags) + 1) * (weights @ covariances)
    margin = CLEAR * error * variance
    grows_faster = growth[2:].max() > SMOOTH * max(variance, growth[1]) + 3 * margin
    memory = _memory(covariances, totals["by_lag"][0])
    if grows_faster or memory == "long" or covariances[2] > max(growth[1], margin):
        return _for_smooth_motion(totals, reach, error)
    if memory == "short":
        return _for_filtered_motion(covariances, group)
    blur = covariances[1] - covariances[NEAR].mean()
    if blur > max(margin, SLIGHT_BLUR * variance):
        return Recipe(1, 3 * weights, group)  # the square of the lag grows by 3 from one frame to two
    return Recipe(0, _adding_up_to(1 if blur > margin else 0, covariances), group)
