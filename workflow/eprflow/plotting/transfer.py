"""Figures of one model on systems that it was not trained on, as it stands and after a refit."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from eprflow.config.stages import Style
from eprflow.estimates import TRANSFERRED
from eprflow.plotting.panels import ticks_at
from eprflow.plotting.periodic import SHOWN, age, latest, note_enlargement
from eprflow.plotting.scenes import paint
from eprflow.plotting.style import (
    COLOURS,
    GREY,
    WIDTH,
    Stores,
    canvas,
    describe,
    nth_colour,
    sigma,
    square_panels,
    zero_line,
)

BEFORE_REFIT: dict[str, Any] = {"linestyle": "--", "markerfacecolor": "none"}
SWEPT = {"gain": "gain", "stein_ratio": r"Stein check: gain / $E|u|^2$", "epr_total_g": r"mean EPR $|v_g|^2/\gamma$"}
MARKERS = "osD^v<>"


def snapshots(style: Style, fields: Stores, resolution: float, **choice: Any) -> Figure:
    """Draw the fields of one model on several systems, in a column for each system."""
    figure, axes = square_panels(2, len(fields))
    pictures = [latest(store, resolution, (figure.get_figwidth() - 1) / len(fields), **choice) for store in fields]
    note_enlargement(figure, pictures)
    for row, name in zip(axes, SHOWN, strict=True):
        paint(row, pictures, name, style, aspect=12)
    for (top, bottom), store, shown in zip(axes.T, fields, pictures, strict=True):
        top.set_title(describe(store).replace(", ", "\n") if len(fields) > 4 else describe(store))
        bottom.set_xlabel(shown.view.name, fontsize=6)
    figure.suptitle(f"One model at {sigma(resolution)}, {age(pictures[0])}")
    return figure


def _curve(axis: Axes, table: pd.DataFrame, quantity: str, along: str, **options: Any) -> None:
    """Draw a quantity with two standard errors, if the table has it."""
    if len(rows := table[table["quantity"] == quantity].sort_values(along)):
        axis.errorbar(rows[along], rows["value"], 2 * rows["stderr"], **options)


def _scale_for_gains(axis: Axes, values: pd.Series) -> None:
    """Take a logarithmic scale, which is linear near zero if a model does worse than v = 0."""
    if values.min() > 0:
        axis.set_yscale("log")
    else:
        axis.set_yscale("symlog", linthresh=0.1, linscale=0.4)
        axis.set_ylim(1.5 * values.min() - 0.05, 2 * abs(values.max()))


def _relative_gains(axis: Axes, table: pd.DataFrame) -> None:
    """Draw both models' gains as shares of the exact one, or of the refitted one where no exact gain is known."""
    reference = "gain_exact" if (table["quantity"] == "gain_exact").any() else "gain"
    whole = table[table["quantity"] == reference].set_index("resolution")["value"]
    unit = table["resolution"].map(whole.where(whole > 0))
    shares = table.assign(value=table["value"] / unit, stderr=table["stderr"] / unit)
    _curve(axis, shares, "gain", "resolution", marker="o", color=COLOURS[0], label="refitted")
    before = BEFORE_REFIT | {"marker": "o", "color": COLOURS[1], "label": "transferred"}
    _curve(axis, shares, f"gain{TRANSFERRED}", "resolution", **before)
    ticks_at(axis, sorted(whole.index))
    zero_line(axis)
    axis.set_xlabel(r"resolution $\sigma_x$")
    axis.set_title(f"over the {'exact' if reference == 'gain_exact' else 'refitted'} gain", fontsize=7)


def refit(
    style: Style, transferred: Stores, fields: Stores, summaries: pd.DataFrame, resolution: float, **choice: Any
) -> Figure:
    """Draw the orientational system EPR before and after the refit, above the gains, in a column for each case."""
    width = min(WIDTH, 1.2 + 2.2 * len(fields))
    side = (width - 0.6) / len(fields)
    figure, axes = canvas(3, len(fields), 2 * side + 2.9, width, height_ratios=(side, side, 1.5))
    shown = []
    for (top, middle, bottom), *pair in zip(axes.T, transferred, fields, strict=True):
        pictures, attributes = [latest(store, resolution, side, **choice) for store in pair], pair[0].attrs
        paint([top, middle], pictures, "div_v_g", style, location="bottom", aspect=12, shrink=0.8)
        top.set_title("the crystal" if "crystal" in attributes else describe(pair[0]))
        shown.append(pictures[0])

        _relative_gains(bottom, summaries[summaries["case"] == attributes["case"]])
    for axis, label in zip(axes[:, 0], ("transferred", "refitted", "gain"), strict=True):
        axis.set_ylabel(label)
    axes[2, 0].legend()
    note_enlargement(figure, shown)
    figure.suptitle(f"Before and after the refit. The pictures are at {sigma(resolution)}.")
    return figure


def phase_diagram(style: Style, summaries: pd.DataFrame) -> Figure:
    """Draw the gain, the Stein check and the mean EPR against the packing fraction and the number of particles."""
    figure, axes = canvas(3, 2, 5.6, sharex="col", sharey="row")
    levels = sorted(summaries.loc[summaries["quantity"] == "gain", "resolution"].unique())
    for column, along, fixed in ((axes[:, 0], "phi", "n_particles"), (axes[:, 1], "n_particles", "phi")):
        lengths = summaries.groupby(fixed)[along].nunique()
        sweeps = lengths.index[lengths == lengths.max()]
        for number, level in enumerate(levels):
            for marker, value in zip(MARKERS * len(sweeps), sweeps, strict=False):
                table = summaries[(summaries["resolution"] == level) & (summaries[fixed] == value)]
                options = {"marker": marker, "color": nth_colour(number)}
                for axis, quantity in zip(column, SWEPT, strict=True):
                    _curve(axis, table, quantity, along, label=sigma(level), **options)
                    _curve(axis, table, quantity + TRANSFERRED, along, linewidth=0.6, **options, **BEFORE_REFIT)
        symbol = "N" if fixed == "n_particles" else r"\phi"
        column[0].set_title(f"${symbol}$ = " + ", ".join(f"{value:g}" for value in sweeps))
        column[1].axhline(1, color=GREY, linewidth=0.5)
    for axis, (quantity, label) in zip(axes[:, 0], SWEPT.items(), strict=True):
        axis.set_ylabel(label)
        if quantity != "stein_ratio":
            _scale_for_gains(
                axis, summaries.loc[summaries["quantity"].isin([quantity, quantity + TRANSFERRED]), "value"]
            )
    axes[2, 0].set_xlabel(r"packing fraction $\phi$")
    axes[2, 1].set_xlabel("$N$")
    ticks_at(axes[2, 1], sorted(summaries["n_particles"].unique()))
    entries: dict[str, Any] = dict(zip(*reversed(axes[0, 0].get_legend_handles_labels()), strict=True))
    if summaries["quantity"].str.endswith(TRANSFERRED).any():
        entries["refitted"] = Line2D([], [], color=GREY, marker="o")
        entries["transferred"] = Line2D([], [], color=GREY, marker="o", linewidth=0.6, **BEFORE_REFIT)
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=6, title="Bars are two standard errors")
    return figure
