"""From the held-out sums to rates with errors: the bound, its parts, its course with the lag, and the estimate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.basis import noise
from eprflow.basis.noise import Totals
from eprflow.basis.scoring import LAGS
from eprflow.estimates import Estimate

COARSE_BLOCKS = 5  # into which the blocks are merged for a second error, which allows for slow changes
STATED_TOLERANCE = 0.03  # the share by which a stated D may lie below the measured one, beyond two errors

Figures = dict[str, float]


def jackknifed(figures: Callable[..., Figures], *sums: xr.Dataset) -> dict[str, Estimate]:
    """Figures of the totals of `sums`, with errors from leaving out single blocks or runs of them: the larger."""
    arrays = [{str(name): values.values for name, values in each.items()} for each in sums]
    blocks = np.arange(sums[0].sizes["block"])

    def without(left_out: np.ndarray) -> Figures:
        return figures(*({name: np.delete(a, left_out, 0).sum(0) for name, a in each.items()} for each in arrays))

    values, errors = without(blocks[:0]), []
    for count in {len(blocks), min(COARSE_BLOCKS, len(blocks))} - {1}:
        partial = [without(run) for run in np.array_split(blocks, count)]
        errors.append(np.sqrt((count - 1) * np.var([[some[name] for name in values] for some in partial], 0)))
    largest = np.max(errors, 0) if errors else np.full(len(values), math.nan)
    return {
        name: Estimate(float(value), float(error)) for (name, value), error in zip(values.items(), largest, strict=True)
    }


def _over(top: float, bottom: float) -> float:
    return top / bottom if bottom > 0 else 0.0


class Rates(NamedTuple):
    """The figures of one field, as functions of its totals."""

    lag: float
    recipe: noise.Recipe | None  # None if the variance follows from the stated D alone
    takes_stated: bool
    doubt: float  # the variance of the mean of s, by which its square is too large
    labels: dict[str, tuple]  # the suffix for each part and species, with its place in `entropy`

    @property
    def is_smooth(self) -> bool:
        return self.recipe is not None and self.recipe.is_smooth

    @property
    def has_memory(self) -> bool:
        """Whether the noise of a step reaches beyond the next one, so that the lags cannot be carried to zero."""
        return self.recipe is not None and (self.recipe.is_smooth or self.recipe.is_filtered)

    def uncertainty_relation(self, mean: float, variance: float, frames: int = 1) -> float:
        """The rate 2 mean²/(variance τ), for steps over so many frames. A mean within its error of zero gives none."""
        return _over(2 * max(max(mean, 0) ** 2 - self.doubt * frames**2, 0), variance * frames * self.lag)

    def stated_variance(self, totals: Totals) -> float:
        return float(2 * self.lag * totals["stated"] / totals["count"].sum())

    def at_zero_lag(self, totals: Totals) -> Figures:
        """The slopes of the mean and the variance against the lag, and how much either bends within one frame.

        Localisation noise and motion blur only add an offset to the variance, so its slope is free of them.
        """
        assert self.recipe is not None
        powers = np.vander(LAGS, 3, increasing=True) / np.array(LAGS)[:, None]  # longer lags are noisier
        means, variances = (values / LAGS for values in noise.by_lag(totals, self.is_smooth))
        mean, mean_bend = np.linalg.lstsq(powers[:, 1:], means)[0]
        _, variance, variance_bend = np.linalg.lstsq(powers, variances)[0]
        bend = max(abs(_over(mean_bend, abs(mean))), abs(_over(variance_bend, abs(variance))))
        variance *= noise.sharing(totals, self.is_smooth)[0, self.recipe.group]
        return {"epr_estimate": _over(2 * mean**2, variance * self.lag), "variance": variance, "bend": bend}

    def _at_longer_lags(self, totals: Totals, variance: float) -> Figures:
        """The bound from steps over several frames, given the `variance` that holds for one."""
        assert self.recipe is not None
        means, variances = noise.by_lag(totals, self.is_smooth)
        variances = variances * noise.sharing(totals, self.is_smooth)[:, self.recipe.group]
        figures = {"epr_single_steps": self.uncertainty_relation(means[0], variances[0])}
        if self.takes_stated or self.is_smooth:
            variances = variance * np.array(LAGS)
        else:  # what blur takes from the variance of one step, it takes from that of several too
            variances = variances + max(variance - variances[0], 0)
        for frames, mean, of_steps in list(zip(LAGS, means, variances, strict=True))[1:]:
            figures[f"epr_bound_lag{frames}"] = self.uncertainty_relation(mean, of_steps, frames)
        return figures

    def figures(self, totals: Totals) -> Figures:
        count, entropy = totals["count"], totals["entropy"]
        if self.takes_stated or self.recipe is None:
            mean, variance = entropy.sum() / count.sum(), self.stated_variance(totals)
        else:
            mean, variance = noise.mean_and_variance(self.recipe, totals)
        bound = self.uncertainty_relation(mean, variance)
        figures = {"epr_bound_whole": bound * count.sum() / totals["frames"]}
        for suffix, (species, part) in self.labels.items():
            share = _over(entropy[species, part].sum() * count.sum(), entropy.sum() * count[species].sum())
            figures[f"epr_bound{suffix}"] = bound * share
        if self.recipe is None:
            return figures
        figures |= self._at_longer_lags(totals, variance) | self.at_zero_lag(totals)
        return figures | {f"lag{frames}_ratio": _over(figures[f"epr_bound_lag{frames}"], bound) for frames in LAGS[1:]}


def _labels(sums: xr.Dataset) -> dict[str, tuple]:
    everything = slice(None)
    parts = {"": everything} | {f"_{name}": number for number, name in enumerate(sums.attrs["parts"])}
    species = {"": everything} | {f"[{name}]": number for number, name in enumerate(sums.attrs["species_names"])}
    return {part + kind: (row, column) for kind, row in species.items() for part, column in parts.items()}


def _doubt(sums: xr.Dataset) -> float:
    """The variance of the mean of s. What the mean shares with the field's strength cancels in the bound."""
    ratio = jackknifed(lambda some: {"": _over(some["entropy"].sum(), some["stated"])}, sums[["entropy", "stated"]])
    return float(np.nan_to_num(ratio[""].stderr) * sums["stated"].sum() / sums["count"].sum()) ** 2


def rates_of(sums: xr.Dataset) -> Rates:
    """How the figures follow from one field's sums.

    The attributes `reach`, `is_smooth` and `states_diffusion` say whether it has windows, whether the motion is known
    to be smooth, and whether the user gave a D.
    """
    totals, attributes = {str(name): array.values.sum(0) for name, array in sums.items()}, sums.attrs
    rates = Rates(attributes["lag"], None, True, _doubt(sums), _labels(sums))
    if "by_shift" not in sums:
        return rates
    recipe = noise.recipe_for(totals, attributes["reach"], attributes["is_smooth"])
    rates = rates._replace(recipe=recipe, takes_stated=False)
    if not attributes["states_diffusion"] or attributes["reach"]:
        return rates
    # One D for all is a bound only if none of the motion that F weighs is noisier than that.
    stated = rates.stated_variance(totals)
    measured = jackknifed(rates.at_zero_lag, sums)["variance"]
    is_credible = recipe.is_smooth or stated >= (1 - STATED_TOLERANCE) * measured.value - 2 * measured.stderr
    return rates._replace(takes_stated=is_credible and stated < noise.mean_and_variance(recipe, totals)[1])


def gain(first: xr.Dataset, second: xr.Dataset) -> dict[str, Estimate]:
    """By how much each figure of the second field exceeds that of the first. They share their frames and most noise."""
    before, after = rates_of(first), rates_of(second)

    def differences(of_first: Totals, of_second: Totals) -> Figures:
        earlier = before.figures(of_first)
        return {name: value - earlier[name] for name, value in after.figures(of_second).items()}

    return jackknifed(differences, first, second)
