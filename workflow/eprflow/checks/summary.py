"""The rows of summary.csv for one case. docs/results.md defines each quantity.

`summarise` serves a system with a formula for its drift, and `summarise_observed` one that is known only from data.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from eprflow.checks import identities, stationarity, training, truth
from eprflow.estimates import (
    TRANSFERRED,
    Estimate,
    Rows,
    Series,
    correlation_by_chance,
    estimate,
    independent_samples,
    ratio,
)
from eprflow.estimators import choice
from eprflow.estimators.units import time_unit_rows
from eprflow.models import familiarity
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.fields import by_resolution

LABELS = ["experiment", "case", "n_particles", "phi", "v0"]
COLUMNS = [*LABELS, "resolution", "quantity", "value", "stderr"]
COMPARED = ("gain", "stein_ratio", "explained_share", "epr_total_g")  # between a refit and the transferred model
FLAG = Estimate(1.0, 0.0)  # the value of a row that only says that something holds


def table(attributes: Mapping[str, Any], levels: Mapping[float, Rows]) -> pd.DataFrame:
    """Return a case's table, from the attributes of its trajectory and its rows at each resolution."""
    labels = [attributes.get(label, math.nan) for label in LABELS]
    lines = [[*labels, level, name, *value] for level, rows in levels.items() for name, value in sorted(rows.items())]
    return pd.DataFrame(lines, columns=COLUMNS)


def without_model(system: System, trajectory: xr.Dataset) -> Rows:
    """Measure what needs no model: the age, the stationarity and, from a force law, the EPR or the mean speed."""
    time = trajectory["time"].values
    rows = {"age": Estimate(float(time[0]), 0.0), "final_age": Estimate(float(time[-1]), 0.0)}
    rows |= time_unit_rows(trajectory.attrs)
    if system.family == "series":  # channels have no geometry, and `epr_trend` shows whether they drift
        return rows
    rows |= stationarity.drift(system, trajectory)
    if system.complete and system.knows_learned_drift:
        rows["epr_exact"] = estimate(identities.trajectory_means(system, trajectory)["epr"])
    elif not system.complete and system.knows_drift and (system.plain or not system.has_particles):
        means = identities.trajectory_means(system, trajectory)
        if system.v0:
            rows["speed_ratio"] = estimate(means["speed"], means["free_speed"], of=np.divide)
        rows["force_divergence"] = estimate(means["compression"])
    return rows


def _estimator_and_assumptions(system: System, trajectory: xr.Dataset, samples: xr.Dataset) -> Rows:
    rows = {f"evidence_{choice.estimator_for(system).name}": FLAG}
    is_simulated = "integrator" in trajectory.attrs  # such frames meet the assumptions by construction
    return rows if is_simulated else rows | choice.assumptions(system, trajectory, samples)


def _sample_size(series: Series, snapshots: int) -> Rows:
    return {
        "snapshots": Estimate(float(snapshots), 0.0),
        "independent_samples": Estimate(independent_samples(series), 0.0),
        "correlation_by_chance": Estimate(correlation_by_chance(series), 0.0),
    }


# ----- observed systems


def summarise_observed(
    system: System, trajectory: xr.Dataset, samples: xr.Dataset, explained: xr.Dataset
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Summarise a case whose drift has no formula, from the held-out scores `explained`, as in explained.zarr.

    The other arguments and the results are those of `summarise`. The statistics need a drift, so here they are empty.
    """
    rows = without_model(system, trajectory) | _estimator_and_assumptions(system, trajectory, samples)
    if system.family == "series":
        rows["whole_system"] = FLAG
    statistics = xr.Dataset(attrs=trajectories.inherited(samples.attrs))
    return table(trajectory.attrs, {0.0: rows | held_out_bound(explained)}), statistics


def _ratio_of_sums(top: Series, bottom: Series) -> Estimate:
    """Divide two sums. An error from a few blocks is often low by chance, so that of independent frames is a floor."""
    with np.errstate(divide="ignore", invalid="ignore"):
        value, error = estimate(top, bottom, of=np.divide)
    independent = np.std(top - value * bottom) / abs(bottom.mean()) / math.sqrt(top.size - 1 or math.nan)
    return Estimate(value, float(np.fmax(error, independent)))


def held_out_bound(explained: xr.Dataset) -> Rows:
    """Return the bound and its companions. A basis has stored its rows, and a network its sums over each frame."""
    if "quantities" in explained.attrs:
        estimates = map(Estimate, explained["value"].values.tolist(), explained["stderr"].values.tolist())
        return dict(zip(explained.attrs["quantities"], estimates, strict=True))

    names = list(map(str, explained))
    variables = [name.removeprefix("explained_") for name in names if name.startswith("explained_") and "[" not in name]

    def total(sums: xr.Dataset, species: str = "") -> Series:
        return np.sum([sums[f"explained_{variable}{species}"].values for variable in variables], axis=0)

    first = explained.isel(lag=0)
    rows: Rows = {}
    for species in (name.removeprefix("count") for name in names if name.startswith("count")):  # "" stands for all
        series = {"epr_bound": total(first, species), "epr_learned": first[f"learned{species}"].values}
        series |= {f"epr_bound_{variable}": first[f"explained_{variable}{species}"].values for variable in variables}
        if (count := first[f"count{species}"].values).any():
            rows |= {name + species: _ratio_of_sums(sums, count) for name, sums in series.items()}

    whole, count, learned = total(first), first["count"].values, first["learned"].values
    rows |= _sample_size(whole - rows["epr_bound"].value * count, int(np.count_nonzero(count)))
    if learned.any():
        rows["stein_ratio"] = _ratio_of_sums(whole, learned)
    for lag in explained["lag"].values[1:]:
        later = explained.sel(lag=lag)
        if (followed := later["count"].values).any():
            rows[f"epr_bound_lag{lag}"] = _ratio_of_sums(total(later), followed)
            if whole.any():
                rows[f"lag{lag}_ratio"] = _ratio_of_sums(total(later) / followed.mean(), whole / count.mean())
    return rows


# ----- systems with a known drift


def with_model(means: Mapping[str, Series], exact_epr: Estimate | None) -> Rows:
    """Average the `means` of `identities.snapshot_means`, and compare them with the exact EPR if that is known."""
    internal = ("explained", "error_squared", "truth_squared")
    rows = {name: estimate(series) for name, series in means.items() if name not in internal}
    for name in [name for name in rows if name.partition("[")[0] == "epr_total"]:
        rows[name.replace("epr_total", "epr_learned")] = rows.pop(name)
    is_complete = "explained" in means
    bound, learned = (means["explained"], means["epr_total"]) if is_complete else (means["gain"], means["u_squared"])
    rows |= _sample_size(bound, bound.size)
    if learned.any():
        rows["stein_ratio"] = estimate(bound, learned, of=np.divide)
    if exact_epr and exact_epr.value:
        rows["explained_share"] = ratio(estimate(bound), exact_epr)
    if "truth_squared" in means and means["truth_squared"].mean() > 1e-12:
        squares = means["error_squared"], means["truth_squared"]
        rows["velocity_error"] = estimate(*squares, of=lambda error, exact: np.sqrt(error / exact))
    return rows


def _scores(
    system: System, samples: xr.Dataset, exact_epr: Estimate | None, exact_v: identities.ExactVelocity | None = None
) -> dict[float, Rows]:
    """Return the rows that need a model, by resolution."""
    levels = {}
    for level, fields in by_resolution(samples).items():
        rows = levels[level] = with_model(identities.snapshot_means(system, fields, exact_v), exact_epr)
        if exact_gain := truth.gain(system, level):
            rows |= {"gain_exact": exact_gain, "explained_share": ratio(rows["gain"], exact_gain)}
    return levels


def measure(
    system: System, trajectory: xr.Dataset, samples: xr.Dataset, solution: xr.Dataset | None = None
) -> dict[float, Rows]:
    """Score a model. Return its rows by resolution, with those that need no model under 0. See `summarise`."""
    exact_v, exact_rows = truth.reference(system, solution)
    levels = {0.0: without_model(system, trajectory) | exact_rows}
    for level, rows in _scores(system, samples, levels[0.0].get("epr_exact"), exact_v).items():
        levels[level] = levels.get(level, {}) | rows
    return levels


def with_transferred(summary: pd.DataFrame, system: System, samples: xr.Dataset) -> pd.DataFrame:
    """Add to a refitted case's table the main scores of the model before the refit, whose fields are `samples`."""
    exact = summary.loc[summary["quantity"] == "epr_exact", ["value", "stderr"]].to_numpy()
    levels = _scores(system, samples, Estimate(*exact[0]) if len(exact) else None)
    for level, rows in levels.items():
        levels[level] = {name + TRANSFERRED: rows[name] for name in COMPARED if name in rows}
    return pd.concat([summary, table(samples.attrs, levels)], ignore_index=True)


def summarise(
    system: System,
    trajectory: xr.Dataset,
    samples: xr.Dataset,
    fields: xr.Dataset,
    card: Mapping[str, Any],
    solution: xr.Dataset | None = None,
    losses: pd.DataFrame | None = None,
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Summarise a case whose drift has a formula.

    Parameters
    ----------
    system, trajectory
        The case's physics and frames.
    samples
        The model's fields on many held-out snapshots, as in samples.zarr.
    fields
        Its fields on a few snapshots, with a precise divergence, as in fields.zarr.
    card
        The model's description, as in model.json.
    solution
        The grid solution of the ring, for that system.
    losses
        The course of the model's training, as in losses.csv.

    Returns
    -------
    The case's table, and the mean of each quantity in each snapshot of `fields`, for histograms.
    """
    levels = measure(system, trajectory, samples, solution)
    if system.family == "trap" and system.complete:
        levels[0.0] |= identities.worst_shell(samples)
    levels[0.0] |= _estimator_and_assumptions(system, trajectory, samples) | training.course(card, losses)
    if (trained := np.array(card.get("neighbourhoods", 0))).any():
        shown = familiarity.survey(system, trajectory, trajectories.everything(trajectory))
        levels[0.0]["unfamiliar_share"] = Estimate(familiarity.unfamiliar_share(trained, shown), 0.0)

    precise = {level: identities.snapshot_means(system, part) for level, part in by_resolution(fields).items()}
    for level, means in precise.items():
        if "fpe_residual" in means and fields.attrs["divergence"] == "exact":  # any noise would add to the square
            levels[level]["fpe_residual_rms"] = estimate(means["fpe_residual"] ** 2, of=np.sqrt)
    variables = {
        name: (("resolution", "sample"), np.stack([means[name].ravel() for means in precise.values()]))
        for name in next(iter(precise.values()))
        if "[" not in name
    }
    statistics = xr.Dataset(variables, {"resolution": list(precise)}, trajectories.inherited(fields.attrs))
    return table(trajectory.attrs, levels), statistics
