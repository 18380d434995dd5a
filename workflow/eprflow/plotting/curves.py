"""Quantities against resolution, size, packing fraction and distance."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from eprflow.config.stages import Style
from eprflow.plotting.panels import band
from eprflow.plotting.style import (
    COLOURS,
    GREY,
    Stores,
    canvas,
    describe,
    nth_colour,
    plain,
    sigma,
)

SIGNAL = r"$\nabla_g\cdot v_g\,/\,\gamma$"


def resolution(style: Style, profiles: Stores, summaries: pd.DataFrame) -> Figure:
    """Draw the orientational system EPR against local density and depth, and its mean against the resolution."""
    store, gamma = profiles[0], profiles[0].attrs["gamma"]
    figure, axes = canvas(1, 3, 2.7)
    by_packing, by_depth, overall = axes[0]
    means = summaries[summaries["quantity"] == "div_v_g_over_gamma"]
    for number, (_, row) in enumerate(means.iterrows()):
        curves, colour = store.sel(resolution=row["resolution"], method="nearest"), nth_colour(number)
        band(by_packing, curves, "div_v_g_by_packing", gamma, color=colour, label=sigma(row["resolution"]))
        band(by_depth, curves, "div_v_g_by_depth", gamma, color=colour)
        overall.errorbar(row["resolution"], row["value"], 2 * row["stderr"], fmt="o", color=colour)
    by_packing.set(xlabel="local packing fraction", ylabel=SIGNAL)
    by_depth.set(xlabel="distance to the interface\n(dense phase < 0)")
    by_depth.axvline(0, color=GREY, linewidth=0.5)
    overall.set(xlabel=r"resolution $\sigma_x$", ylabel="mean over all particles")
    if (means["resolution"] > 0).all():
        overall.set_xscale("log")
        overall.set_xticks(means["resolution"], [f"{level:g}" for level in means["resolution"]])
        overall.xaxis.set_minor_formatter(NullFormatter())
    if (means["value"] > 0).all():
        for axis in axes[0]:
            axis.set_yscale("log")
        for axis in (by_packing, by_depth):  # a band that reaches zero must not stretch the axis
            axis.set_ylim(bottom=max(axis.get_ylim()[0], means["value"].min() / 100))
    limit = summaries.loc[summaries["quantity"] == "force_divergence", "value"] / gamma
    if len(limit) and store.attrs["eps"] == 0:
        overall.axhline(limit.iloc[0], color="black", linestyle="--", linewidth=0.8)
        text = rf"exact as $\sigma_x \to 0$: {limit.iloc[0]:,.0f}"
        overall.annotate(
            text, (0.5, limit.iloc[0]), (0, -4), ("axes fraction", "data"), "offset points", ha="center", va="top"
        )
    figure.legend(loc="outside upper center", ncols=6, title=describe(store))
    return figure


def phase_diagram(style: Style, summaries: pd.DataFrame) -> Figure:
    """Draw the gain, the Stein check and the mean EPR against the packing fraction and the number of particles."""
    figure, axes = canvas(3, 2, 5.6, sharex="col", sharey="row")
    quantities = {
        "gain": "gain",
        "stein_ratio": r"Stein check: gain / $E|u|^2$",
        "epr_total_g": r"mean EPR $|v_g|^2/\gamma$",
    }
    levels = sorted(summaries.loc[summaries["quantity"] == "gain", "resolution"].unique())
    for column, along, fixed in ((axes[:, 0], "phi", "n_particles"), (axes[:, 1], "n_particles", "phi")):
        lengths = summaries.groupby(fixed)[along].nunique()
        sweeps = lengths.index[lengths == lengths.max()]
        for axis, quantity in zip(column, quantities, strict=True):
            for number, level in enumerate(levels):
                for marker, value in zip("osD^v<>" * len(sweeps), sweeps, strict=False):
                    chosen = (summaries["quantity"] == quantity) & (summaries["resolution"] == level)
                    rows = summaries[chosen & (summaries[fixed] == value)].sort_values(along)
                    options = {"marker": marker, "color": nth_colour(number), "label": sigma(level)}
                    axis.errorbar(rows[along], rows["value"], 2 * rows["stderr"], **options)
        symbol = "N" if fixed == "n_particles" else r"\phi"
        column[0].set_title(f"${symbol}$ = " + ", ".join(f"{value:g}" for value in sweeps))
        column[1].axhline(1, color=GREY, linewidth=0.5)
    for axis, (quantity, label) in zip(axes[:, 0], quantities.items(), strict=True):
        axis.set_ylabel(label)
        values = summaries.loc[summaries["quantity"] == quantity, "value"]
        if quantity != "stein_ratio" and values.min() > 0:
            axis.set_yscale("log")
        elif quantity == "gain":
            axis.set_yscale("symlog", linthresh=0.1, linscale=0.4)
            axis.set_ylim(1.5 * values.min() - 0.05, 2 * abs(values.max()))
    sizes = sorted(summaries["n_particles"].unique())
    axes[2, 0].set_xlabel(r"packing fraction $\phi$")
    axes[2, 1].set(xlabel="$N$", xscale="log")
    axes[2, 1].set_xticks(sizes, map(str, sizes))
    axes[2, 1].minorticks_off()
    entries = dict(zip(*reversed(axes[0, 0].get_legend_handles_labels()), strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=6, title="Bars are two standard errors")
    return figure


def force(style: Style, curves: Stores) -> Figure:
    """Draw the smoothed pair force and its slope, beside those of a spring with a hard cutoff."""
    figure, axes = canvas(1, 2, 2.3, 6.0)
    store = curves[0]
    for axis, suffix, label in zip(axes[0], ("", "_slope"), ("force $f(r)$", "slope $f'(r)$"), strict=True):
        axis.plot(store["r"], store[f"hard{suffix}"], "--", color=COLOURS[1], label="hard cutoff")
        axis.plot(store["r"], store[f"force{suffix}"], color=COLOURS[0], label=plain(store.attrs["force"]))
        axis.set(xlabel="separation $r$", ylabel=label)
    axes[0, 0].legend(title=f"$k = {store.attrs['k']:g}$")
    return figure
