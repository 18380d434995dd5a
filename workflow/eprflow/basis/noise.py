"""The variance of s that belongs in the bound: the rate at which the noise in its sum over time and space grows.

That of single steps of single particles can be too small, which would make the bound too high:

- Motion blur spreads the noise of a step over two frames. The growth of the variance from one lag to the next is free
  of that, so it is taken instead, with the growth of the mean.
- A short filter spreads it over a few frames. The growth is then taken one lag later, and what it misses is added.
- A window, a long filter or inertia spreads it further. Then the covariances with all later steps are added.
- Contacts or a fluid share it among particles. So it is taken from sums over patches, or over whole frames.

It can also be too large. Where the driving is strong, s varies because its mean, the local EPR, does. That is no noise,
so for diffusive motion s is taken relative to the local EPR.
"""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

CLEAR = 3.0  # standard errors, beyond which a correlation counts
NEAR, FAR = slice(2, 5), slice(9, 15)  # the shifts that blur does not reach; and those that a filter does not
SMOOTH = 1.15  # the factor by which the variance may grow faster beyond two frames, in motion that counts as diffusive
FADED = 0.02  # the share of a correlation at which it is taken to have ended
LEAST_MEMORY, STRONG_MEMORY = 0.01, 0.2  # correlations of steps that are two frames apart
FAST_FADING = 3  # the factor by which a short filter's correlation falls from the second shift to the fourth
SLIGHT_BLUR = 0.05  # the correlation of consecutive steps up to which their covariance is simply added
OPEN_SHUTTER = 1.5  # the variance of a step, over that seen with the shutter always open

Totals = Mapping[str, np.ndarray]  # one field's sums from `scoring.py`, added over some blocks


class Recipe(NamedTuple):
    """How the mean and the variance are taken from the sums. It is settled once, from all blocks."""

    lag: int  # they are what each gains from this lag to the next
    shifts: Float[np.ndarray, " shift"]  # the weights of the covariances with later steps, which are added
    group: int  # 0 for patches, and 1 for whole frames
    is_smooth: bool = False  # the steps are not those of a diffusion
    has_faded: bool = True  # their memory ends within the shifts that could be followed
    is_filtered: bool = False  # they are those of a diffusion, but their noise is spread over more than two frames


def _centring(products: Float[np.ndarray, "3 3"], is_smooth: bool) -> Float[np.ndarray, "3"]:
    """The combination of s, the local EPR and 1 that is s less its regression on the other two, or on 1 alone."""
    if is_smooth:
        return np.array([1, 0, -products[0, 2] / max(products[2, 2], 1)])
    sizes = np.sqrt(np.diag(products)[1:])
    sizes[sizes == 0] = np.inf
    slopes = np.linalg.lstsq(products[1:, 1:] / np.outer(sizes, sizes), products[0, 1:] / sizes, rcond=1e-9)[0]
    return np.array([1, *(-slopes / sizes)])


def by_lag(totals: Totals, is_smooth: bool) -> tuple[Float[np.ndarray, " lag"], Float[np.ndarray, " lag"]]:
    """The mean and the variance of s for single sites, for steps over one frame and more."""
    products = totals["by_lag"] / np.maximum(totals["by_lag"][:, 2:, 2:], 1)
    combinations = [_centring(each, is_smooth) for each in totals["by_lag"]]
    return products[:, 0, 2], np.einsum("la,lab,lb->l", combinations, products, combinations)


def covariances(totals: Totals, is_smooth: bool) -> Float[np.ndarray, " shift"]:
    """Those of a site's s with its own, so many frames later."""
    combination = _centring(totals["by_lag"][0], is_smooth)
    return totals["by_shift"] @ combination @ combination / np.maximum(totals["by_shift"][:, 2, 2], 1)


def sharing(totals: Totals, is_smooth: bool) -> Float[np.ndarray, "lag group"]:
    """The factor by which the covariance between particles changes the variance."""
    combinations = [_centring(each, is_smooth) for each in totals["by_lag"]]
    together = np.einsum("la,lgab,lb->lg", combinations, totals["by_group"], combinations)
    alone = np.einsum("la,lab,lb->l", combinations, totals["by_lag"], combinations)[:, None]
    return np.divide(together, alone, out=np.ones_like(together), where=alone > 0)


def mean_and_variance(recipe: Recipe, totals: Totals) -> tuple[float, float]:
    """Of s, for one step of one site."""
    mean, variance = (np.diff(values, prepend=0)[recipe.lag] for values in by_lag(totals, recipe.is_smooth))
    variance += recipe.shifts @ covariances(totals, recipe.is_smooth)
    return mean, variance * sharing(totals, recipe.is_smooth)[0, recipe.group]


def _group(totals: Totals, is_smooth: bool) -> int:
    """Patches are many, so their variance is precise. That of whole frames is taken where it is clearly larger."""
    of_patches, of_frames = sharing(totals, is_smooth)[0]
    return int(of_frames > of_patches * (1 + CLEAR * math.sqrt(2 / totals["frames"])))


def _adding_up_to(last: int, found: np.ndarray) -> np.ndarray:
    """Weights that add the covariances with earlier and later steps, up to the shift `last`, unless that lowers it."""
    weights = np.zeros(len(found))
    weights[1 : last + 1] = 2
    return weights if weights @ found > 0 else 0 * weights


def _for_smooth_motion(totals: Totals, reach: int, error: float) -> Recipe:
    """The covariances are added for as long as they are positive. Localisation noise may make the first negative."""
    found = covariances(totals, is_smooth=True)
    ended = np.flatnonzero(found[2:] <= max(error * found[0], FADED * found[2]))
    last = max(int(ended[0]) + 1 if ended.size else len(found), reach + 2)
    return Recipe(0, _adding_up_to(last, found), _group(totals, True), is_smooth=True, has_faded=bool(ended.size))


def _lasting(found: np.ndarray) -> float:
    """The covariance that outlasts a filter."""
    return max(found[FAR].mean(), 0) if found[FAR].size else 0.0


def _memory(found: np.ndarray, products: Float[np.ndarray, "3 3"]) -> Literal["none", "short", "long"]:
    """How far the noise of a step reaches beyond the next one.

    A drift that the field has missed also correlates steps, but weakly, and alike from the first shift on. A filter's
    correlation fades fast, or is strong, or has its start hidden by localisation noise.
    """
    # Steps count in proportion to their local EPR, so fewer of them average the noise out.
    error = math.sqrt(products[1, 1]) / products[1, 2] if products[1, 2] > 0 else math.inf
    least = max(CLEAR * error, LEAST_MEMORY) * found[0]
    if found[2] <= least:
        return "none"
    later = found[NEAR][-1]
    if found[2] > FAST_FADING * later and found[2] - max(later, _lasting(found)) > least:
        return "short"
    is_hidden = found[1] < found[2] - least
    return "long" if is_hidden or found[2] > STRONG_MEMORY * found[0] else "none"


def _for_filtered_motion(found: np.ndarray, group: int) -> Recipe:
    """The growth from the second lag to the third takes in two shifts. The covariances of the others are added."""
    lag, weights = 2, np.zeros(len(found))
    weights[lag + 1 : FAR.start] = 2
    if _lasting(found):
        weights[FAR] = -weights.sum() / len(found[FAR])
    return Recipe(lag, weights if weights @ found > 0 else 0 * weights, group, is_filtered=True)


def recipe_for(totals: Totals, reach: int, is_smooth: bool) -> Recipe:
    """Choose how to take the variance.

    Parameters
    ----------
    totals
        One field's sums, added over all blocks.
    reach
        That of the field's longest window. Steps within it have parts in common.
    is_smooth
        Whether the motion is already known not to be diffusive.
    """
    found, group = covariances(totals, is_smooth=False), _group(totals, False)
    error, weights = 1 / math.sqrt(max(totals["by_lag"][0, 2, 2], 1)), np.zeros(len(found))
    if not found[0] > 0:
        return Recipe(0, weights, group)
    if len(found) < 3 or not totals["by_lag"][2, 2, 2]:  # nothing can be told of blur, so the worst is assumed
        weights[0] = OPEN_SHUTTER - 1
        return Recipe(0, weights, group, is_smooth=True, has_faded=False)
    if is_smooth:
        return _for_smooth_motion(totals, reach, error)
    if reach:
        return Recipe(0, _adding_up_to(reach + 2, found), group)

    # What persists for many frames is a drift that the field has missed. It adds to the variance as the lag squared.
    shifts = min((NEAR, FAR), key=lambda some: found[some].mean() if found[some].size else np.inf)
    if found[shifts].mean() > 0:
        weights[shifts] = -1 / len(found[shifts])
    followed = np.count_nonzero(totals["by_lag"][:, 2, 2])
    growth = np.diff(by_lag(totals, False)[1][:followed], prepend=0) + (2 * np.arange(followed) + 1) * (weights @ found)
    margin = CLEAR * error * found[0]
    has_more_memory = growth[2:].max() > SMOOTH * max(found[0], growth[1]) + 3 * margin
    memory = _memory(found, totals["by_lag"][0])
    if has_more_memory or memory == "long" or found[2] > max(growth[1], margin):
        return _for_smooth_motion(totals, reach, error)
    if memory == "short":
        return _for_filtered_motion(found, group)
    blur = found[1] - found[NEAR].mean()
    if blur > max(margin, SLIGHT_BLUR * found[0]):
        return Recipe(1, 3 * weights, group)  # the square of the lag grows by 3 from one frame to two
    return Recipe(0, _adding_up_to(int(blur > margin), found), group)
