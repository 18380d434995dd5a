"""The rows of summary.csv for one case. docs/results.md defines each quantity."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from eprflow.checks import bounds, identities, shells, stationarity, truth
from eprflow.estimates import Estimate, Rows, Series, correlation_by_chance, estimate, independent_samples, ratio
from eprflow.estimators import choice
from eprflow.models import familiarity
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.fields import by_resolution

COLUMNS = ["experiment", "case", "n_particles", "phi", "v0", "resolution", "quantity", "value", "stderr"]


def without_model(system: System, trajectory: xr.Dataset) -> Rows:
    time = trajectory["time"].values
    rows = {"age": Estimate(float(time[0]), 0.0), "final_age": Estimate(float(time[-1]), 0.0)}
    if system.family == "series":  # its channels have no geometry, and `epr_trend` shows whether they drift
        return rows
    rows |= stationarity.drift(system, trajectory)
    has_exact_epr = system.complete and system.knows_learned_drift
    has_speed_ratio = not system.complete and system.knows_drift and (system.plain or not system.has_particles)
    if not (has_exact_epr or has_speed_ratio):
        return rows
    means = identities.trajectory_means(system, trajectory)
    if "epr" in means:
        return rows | {"epr_exact": estimate(means["epr"])}
    if system.v0:
        rows["speed_ratio"] = estimate(means["speed"], means["free_speed"], of=np.divide)
    return rows | {"force_divergence": estimate(means["compression"])}


def with_model(means: Mapping[str, Series], exact: Estimate | None) -> Rows:
    """Estimates from the per-snapshot `means`. `exact` is the global EPR, where there is one."""
    internal = ("explained", "error_squared", "truth_squared")
    rows = {name: estimate(series) for name, series in means.items() if name not in internal}
    headline = means["explained" if "explained" in means else "gain"]
    rows["independent_samples"] = Estimate(independent_samples(headline), 0.0)
    rows["snapshots"] = Estimate(headline.size, 0.0)
    rows["correlation_by_chance"] = Estimate(correlation_by_chance(headline), 0.0)
    for name in [name for name in rows if name.partition("[")[0] == "epr_total"]:
        rows[name.replace("epr_total", "epr_learned")] = rows.pop(name)
    size = means["epr_total" if "explained" in means else "u_squared"]
    if size.any():
        rows["stein_ratio"] = estimate(headline, size, of=np.divide)
    if exact and exact.value:
        rows["explained_share"] = ratio(estimate(headline), exact)
    if "truth_squared" in means and means["truth_squared"].mean() > 1e-12:
        rows["velocity_error"] = estimate(
            means["error_squared"], means["truth_squared"], of=lambda e, t: np.sqrt(e / t)
        )
    return rows


def measure(
    system: System, trajectory: xr.Dataset, samples: xr.Dataset, solution: xr.Dataset | None = None
) -> dict[float, Rows]:
    """Estimates by resolution. Those that need no model are under 0."""
    exact_v, known = truth.reference(system, solution)
    rows = {0.0: without_model(system, trajectory) | known}
    for level, part in by_resolution(samples).items():
        means = identities.snapshot_means(system, part, exact_v)
        rows[level] = rows.get(level, {}) | with_model(means, rows[0.0].get("epr_exact"))
        if exact_gain := truth.gain(system, level):
            rows[level] |= {"gain_exact": exact_gain, "explained_share": ratio(rows[level]["gain"], exact_gain)}
    return rows


def _of_imported(system: System, trajectory: xr.Dataset, samples: xr.Dataset) -> Rows:
    return choice.assumptions(system, trajectory, samples) if choice.is_imported(trajectory) else {}


def _evidence(system: System) -> Rows:
    return {f"evidence_{choice.estimator_for(system).name}": Estimate(1.0, 0.0)}


def summarise_observed(
    system: System, trajectory: xr.Dataset, samples: xr.Dataset, explained: xr.Dataset
) -> tuple[pd.DataFrame, xr.Dataset]:
    """As `summarise`. No identity holds for single snapshots without a formula for the drift: no statistics."""
    rows = without_model(system, trajectory) | _evidence(system) | _of_imported(system, trajectory, samples)
    rows |= {"whole_system": Estimate(1.0, 0.0)} if system.family == "series" else {}
    statistics = xr.Dataset(attrs=trajectories.inherited(samples.attrs))
    return table(trajectory.attrs, {0.0: rows | bounds.rows(explained)}), statistics


def summarise(
    system: System,
    trajectory: xr.Dataset,
    samples: xr.Dataset,
    fields: xr.Dataset,
    card: Mapping[str, Any],
    solution: xr.Dataset | None = None,
) -> tuple[pd.DataFrame, xr.Dataset]:
    """The table of a case, and the per-snapshot statistics of its `fields`, for histograms."""
    rows = measure(system, trajectory, samples, solution)
    if system.family == "trap" and system.complete:
        rows[0.0] |= shells.worst(samples)
    rows[0.0] |= _evidence(system) | _of_imported(system, trajectory, samples)
    if (trained := np.array(card.get("neighbourhoods", 0))).any():
        shown = familiarity.survey(system, trajectory, trajectories.everything(trajectory))
        rows[0.0]["unfamiliar_share"] = Estimate(familiarity.unfamiliar_share(trained, shown), 0.0)

    sharp = {level: identities.snapshot_means(system, part) for level, part in by_resolution(fields).items()}
    for level, means in sharp.items():
        if "fpe_residual" in means and fields.attrs["divergence"] == "exact":  # any noise would add to the square
            rows[level]["fpe_residual_rms"] = estimate(means["fpe_residual"] ** 2, of=np.sqrt)
    statistics = xr.Dataset(
        {
            name: (("resolution", "sample"), np.stack([m[name].ravel() for m in sharp.values()]))
            for name in means
            if "[" not in name
        },
        {"resolution": list(sharp)},
        trajectories.inherited(fields.attrs),
    )
    return table(trajectory.attrs, rows), statistics


def table(attributes: Mapping[str, Any], rows: Mapping[float, Rows]) -> pd.DataFrame:
    labels = [attributes.get(column, math.nan) for column in COLUMNS[:5]]
    lines = [[*labels, level, name, *value] for level, own in rows.items() for name, value in sorted(own.items())]
    return pd.DataFrame(lines, columns=COLUMNS)
