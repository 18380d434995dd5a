"""Figures that check a model: its convergence, its training, its agreement with exact results, and its pair force."""

import functools
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from eprflow.config.stages import Style
from eprflow.estimates import TRANSFERRED
from eprflow.plotting.panels import colour_bar, colour_scale, heat, heat_maps, histogram, ticks_at
from eprflow.plotting.ring import axes_of_plane, visited
from eprflow.plotting.style import (
    COLOURS,
    GREY,
    WIDTH,
    Stores,
    canvas,
    footnote,
    nth_colour,
    plain,
    remark,
    rounded_like,
)

STATISTICS = {
    "epr_system": r"$\nabla\cdot v$",
    "fpe_residual": r"$\nabla\cdot v + v\cdot s$",
    "v_dot_score": r"$v\cdot s$",
    "score_identity_x": r"$|s_x|^2 + \nabla_x\cdot s_x$",
    "score_identity_g": r"$|s_g|^2 + \nabla_g\cdot s_g$",
    "score_identity_p": r"$|s_p|^2 + \nabla_p\cdot s_p$",
}
SIDES = {"seen": "training snapshots", "held_out": "held-out snapshots"}
NUDGE = 0.012  # of the axis, by which two points at one step are drawn apart
NEGLIGIBLE = 0.005  # of the largest gain; a term that adds less gets no bar
TERM_HEIGHT = 0.15  # inches
FEWEST_TERMS = 4  # that a panel has room for, so that a single bar does not fill it


def convergence(style: Style, statistics: Stores) -> Figure:
    """Draw histograms of statistics whose means should vanish. Only ∇·v + v·s should vanish in every snapshot."""
    names = [name for name in STATISTICS if name in statistics[0]]
    figure, axes = canvas(len(statistics), len(names), 0.7 + 1.1 * len(statistics))
    for row, store in zip(axes, statistics, strict=True):
        for axis, name in zip(row, names, strict=True):
            histogram(axis, store[name].values)
            axis.ticklabel_format(axis="x", style="plain")
        row[0].set_ylabel(f"$v_0 = {store.attrs['v0']:g}$" if "score_identity_g" in store else "snapshots")
    for axis, name in zip(axes[0], names, strict=True):
        axis.set_title(STATISTICS[name])
    figure.suptitle(f"Per particle, over {statistics[0].sizes['sample']} held-out snapshots; every mean should vanish")
    return figure


def _useful_terms(terms: pd.DataFrame) -> pd.DataFrame:
    return terms[terms["gain"].abs() > NEGLIGIBLE * terms["gain"].abs().max()]


def _terms(axis: Axes, terms: pd.DataFrame) -> None:
    """Draw a bar for each term of a basis. A bar starts at the sum of the gains before it."""
    terms = _useful_terms(terms)
    gains, places = terms["gain"].to_numpy(float), range(len(terms))
    if terms.empty:
        remark(axis, "No term of the basis\nfound a current.")
        axis.set(xticks=[], yticks=[])
        return
    colours = [COLOURS[1] if term == "network" else COLOURS[0] for term in terms["term"]]
    bars = axis.barh(places, gains, 0.65, gains.cumsum() - gains, color=colours)
    axis.bar_label(bars, [f"{rounded_like(gain, abs(gains).max()):+g}" for gain in gains], padding=2, fontsize=7)
    axis.set_yticks(places, map(plain, terms["term"]))
    spare = max(FEWEST_TERMS - len(terms), 0) / 2
    axis.set(xlabel="gain in the fit, which is not a bound", ylim=(len(terms) - 0.4 + spare, -0.6 - spare))
    axis.set_xlim(min(gains.cumsum().min(), 0), 1.3 * abs(gains.cumsum()).max())


def _losses(axis: Axes, curve: pd.DataFrame) -> None:
    smooth = curve["loss"].rolling(max(len(curve) // 30, 1), min_periods=1, center=True).mean()
    axis.plot(curve["step"], smooth, color="#c4c4c4", label="running mean in training")
    points = curve.dropna(subset="held_out_loss")
    for (side, label), colour, shift in zip(SIDES.items(), COLOURS, (-1, 1), strict=False):
        if f"{side}_loss" in points:
            errors = 2 * points[f"{side}_stderr"] if f"{side}_stderr" in points else None
            steps = points["step"] + shift * NUDGE * len(curve)
            axis.errorbar(steps, points[f"{side}_loss"], errors, fmt="o", color=colour, label=label)
    if "validation_loss" in curve:
        validated = curve.dropna(subset="validation_loss")
        axis.plot(validated["step"], validated["validation_loss"], ".-", color=COLOURS[2], label="validation snapshots")
    axis.set_xlabel("step")


def training(style: Style, models: dict[str, pd.DataFrame]) -> Figure:
    """Draw a panel for each model: what each term of a basis gains, or a network's loss against the step."""
    columns = min(len(models), 4)
    rows = -(-len(models) // columns)
    bars = max((len(_useful_terms(table)) for table in models.values() if "term" in table), default=0)
    height = max(1.8, 0.3 + TERM_HEIGHT * bars)
    figure, axes = canvas(rows, columns, 0.4 + height * rows, min(WIDTH, 0.8 + 2.8 * columns + (0.8 if bars else 0)))
    curves: list[Axes] = []
    for axis, (name, table) in zip(axes.flat, models.items(), strict=False):
        axis.set_title(plain(name))
        if "term" in table:
            _terms(axis, table)
            continue
        _losses(axis, table)
        if axis in axes[:, 0] or not curves:
            axis.set_ylabel("loss, relative to $v = 0$")
        curves.append(axis)
    for axis in axes.flat[len(models) :]:
        axis.set_axis_off()
    if curves:
        figure.legend(*curves[0].get_legend_handles_labels(), loc="outside upper center", ncols=min(columns + 1, 3))
        footnote(figure, "Points are the averaged weights on fixed batches, with two standard errors.")
    return figure


def _fields_against_grid(figure: SubFigure, plane: xr.Dataset, style: Style) -> None:
    axes, fields = figure.subplots(2, 3, sharex=True, sharey=True), visited(plane)
    for row, part in zip(axes, "xg", strict=True):
        exact, learned = fields[f"exact_v_{part}"], fields[f"v_{part}"]
        scale = colour_scale([exact], style, 1)
        heat(row[0], exact, scale)
        heat(row[1], learned, scale)
        colour_bar(row[:2], scale, f"$v_{part}$", aspect=12)
        heat_maps(row[2:], [learned - exact], f"error in $v_{part}$", style, aspect=12)
        for axis, title in zip(row, ("Grid solution", "Learned", "Difference"), strict=True):
            axes_of_plane(axis, plane, title if part == "x" else "")
            axis.label_outer()


def _against_speed(axis: Axes, table: pd.DataFrame, quantity: str, label: str, **options: Any) -> None:
    if len(rows := table[table["quantity"] == quantity]):
        errors = 2 * rows["stderr"] if rows["stderr"].any() else None
        axis.errorbar(rows["v0"], rows["value"], errors, label=label, **options)


def _global_epr(figure: SubFigure, summaries: pd.DataFrame) -> None:
    epr, share = figure.subplots(1, 2, sharex=True)
    for number, (name, table) in enumerate(summaries.groupby("experiment")):
        colour, label = nth_colour(number), plain(name)
        if (table["quantity"] == "epr_without_forces").sum() > 1:  # a single point would draw no line
            _against_speed(epr, table, "epr_without_forces", f"{label}, exact for $k = 0$", fmt=":", color=GREY)
        _against_speed(epr, table, "epr_exact", f"{label}, exact", fmt="-o", color=colour, mfc="none", markersize=6)
        _against_speed(epr, table, "epr_learned", f"{label}, learned", fmt="x", color=colour)
        _against_speed(share, table, "explained_share", label, fmt="-o", color=colour)
    share.axhline(1, color=GREY, linewidth=0.5)
    epr.set(xlabel="$v_0$", ylabel="global EPR per particle")
    share.set(xlabel="$v_0$", ylabel="explained share", title="Bars are two standard errors")
    epr.legend()


def _crystal(figure: SubFigure, summaries: pd.DataFrame) -> None:
    gain, share = figure.subplots(1, 2, sharex=True)
    for number, (name, table) in enumerate(summaries.groupby("experiment")):
        colour = nth_colour(number + 2)
        exact, learned, shares = (table[table["quantity"] == key] for key in ("gain_exact", "gain", "explained_share"))
        options = {"color": colour, "markerfacecolor": "none", "markersize": 6}
        gain.plot(exact["resolution"], exact["value"], "-o", label="exact, to harmonic order", **options)
        positive = learned[learned["value"] > 0]
        gain.plot(positive["resolution"], positive["value"], "x", color=colour, label=f"the model of {plain(name)}")
        share.errorbar(shares["resolution"], shares["value"], 2 * shares["stderr"], fmt="-o", color=colour)
        if len(before := table[table["quantity"] == f"explained_share{TRANSFERRED}"]):
            points = before["resolution"], before["value"], 2 * before["stderr"]
            share.errorbar(*points, fmt="--o", color=colour, markerfacecolor="none", label="before the refit")
            share.legend(loc="upper right", bbox_to_anchor=(1, 0.9))  # below the line at 1
    ticks_at(gain, sorted(exact["resolution"]))
    gain.set(xlabel=r"resolution $\sigma_x$", ylabel="gain of the active crystal", yscale="log")
    share.set(xlabel=r"resolution $\sigma_x$", ylabel="explained share")
    for height in (0, 1):
        share.axhline(height, color=GREY, linewidth=0.5)
    gain.legend()


def validation(style: Style, summaries: pd.DataFrame, plane: Stores = ()) -> Figure:
    """Compare learned with exact results, in a row each for the ring's v, the global EPR and the active crystal."""
    on_lattice = summaries["case"].isin(summaries.loc[summaries["quantity"] == "gain_exact", "case"])
    parts = [(3.2, functools.partial(_fields_against_grid, plane=store, style=style)) for store in plane]
    for compare, table in ((_global_epr, summaries[~on_lattice]), (_crystal, summaries[on_lattice])):
        if len(table):
            parts.append((2.2, functools.partial(compare, summaries=table)))
    heights = [height for height, _ in parts]
    figure = Figure((WIDTH, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(parts), 1, squeeze=False, height_ratios=heights)[:, 0]
    for row, (_, draw) in zip(rows, parts, strict=True):
        draw(row)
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
