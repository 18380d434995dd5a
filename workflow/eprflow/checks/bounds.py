"""The held-out bound of an observed system, from what its model explains of each frame."""

import math

import numpy as np
import xarray as xr

from eprflow.estimates import Estimate, Rows, Series, correlation_by_chance, estimate, independent_samples


def _ratio(top: Series, bottom: Series) -> Estimate:
    """An error from a few blocks is often low by chance, so it is at least that of independent frames."""
    with np.errstate(divide="ignore", invalid="ignore"):
        found = estimate(top, bottom, of=np.divide)
    independent = np.std(top - found.value * bottom) / abs(bottom.mean()) / math.sqrt(top.size - 1 or math.nan)
    return Estimate(found.value, float(np.fmax(found.stderr, independent)))


def _parts(sums: xr.Dataset, suffix: str = "") -> dict[str, Series]:
    """What is explained in each block."""
    blocks = [str(name).removeprefix("explained_") for name in sums if str(name).startswith("explained_")]
    return {block: sums[f"explained_{block}{suffix}"].values for block in blocks if "[" not in block}


def _whole(sums: xr.Dataset, suffix: str = "") -> Series:
    return np.sum(list(_parts(sums, suffix).values()), axis=0)


def _per_particle(sums: xr.Dataset, suffix: str = "") -> Rows:
    count = sums[f"count{suffix}"].values
    series = {"epr_bound": _whole(sums, suffix), "epr_learned": sums[f"learned{suffix}"].values}
    series |= {f"epr_bound_{block}": part for block, part in _parts(sums, suffix).items()}
    return {name + suffix: _ratio(values, count) for name, values in series.items()} if count.any() else {}


def rows(explained: xr.Dataset) -> Rows:
    if "quantities" in explained.attrs:  # those of a cross-fitted model
        pairs = zip(explained["value"].values.tolist(), explained["stderr"].values.tolist(), strict=True)
        return dict(zip(explained.attrs["quantities"], map(Estimate._make, pairs), strict=True))
    first = explained.isel(lag=0)
    found = _per_particle(first)
    for name in map(str, explained):
        found |= _per_particle(first, name.removeprefix("count")) if name.startswith("count[") else {}
    whole, count, learned = _whole(first), first["count"].values, first["learned"].values
    scatter = whole - found["epr_bound"].value * count
    found["independent_samples"] = Estimate(independent_samples(scatter), 0.0)
    found["snapshots"] = Estimate(float(np.count_nonzero(count)), 0.0)
    found["correlation_by_chance"] = Estimate(correlation_by_chance(scatter), 0.0)
    found |= {"stein_ratio": _ratio(whole, learned)} if learned.any() else {}
    for lag in explained["lag"].values[1:]:
        later = explained.sel(lag=lag)
        if not (followed := later["count"].values).any():
            continue
        found[f"epr_bound_lag{lag}"] = _ratio(_whole(later), followed)
        if whole.any():
            found[f"lag{lag}_ratio"] = _ratio(_whole(later) / followed.mean(), whole / count.mean())
    return found
