"""The style that all figures share: a journal's width, colours that are safe for the colour-blind, and no LaTeX."""

import math
from collections.abc import Sequence
from typing import Any

import xarray as xr
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

Stores = Sequence[xr.Dataset]  # one for each case that a figure shows

WIDTH = 7.2  # inches: two columns of a journal
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]  # Okabe and Ito's
GREY, EMPTY = "#777777", "#ececec"

RC: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "errorbar.capsize": 1.5,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 5),
    "text.usetex": False,
    "pdf.fonttype": 42,
}


LABELS = {
    "speed": r"$|v|$",
    "speed_x": r"$|v_x|$",
    "speed_g": r"$|v_g|$",
    "v_g_squared": r"$|v_g|^2$",
    "div_v_x": r"$\nabla_x\cdot v_x$",
    "div_v_g": r"$\nabla_g\cdot v_g$",
    "epr_system": r"$\nabla\cdot v$",
    "epr_total": r"$|v|^2_{D^{-1}}$",
    "epr_total_x": r"$|v_x|^2/D_x$",
    "epr_total_g": r"$|v_g|^2/D_g$",
}


def canvas(rows: int, columns: int, height: float, width: float = WIDTH, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def two_rows(upper: float, lower: float) -> tuple[Figure, SubFigure, SubFigure]:
    """Return a figure and its two parts, which have these heights in inches and are laid out separately."""
    figure = Figure((WIDTH, upper + lower), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(upper, lower))
    return figure, figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])


def square_panels(rows: int, columns: int, largest: float = 2.9) -> tuple[Figure, Any]:
    """Return a grid of square pictures, with room for titles and for one colour bar in each row."""
    side = min((WIDTH - 0.95) / columns, largest)
    return canvas(rows, columns, rows * (side + 0.05) + 0.65, max(columns * side + 0.95, 3.6))


def remark(axis: Axes, text: str = "No entropy production\nwas found.", height: float = 0.5) -> None:
    """Write across a panel why it shows so little."""
    box = {"facecolor": "white", "edgecolor": GREY, "linewidth": 0.5, "boxstyle": "round,pad=0.5"}
    axis.text(0.5, height, text, ha="center", va="center", transform=axis.transAxes, bbox=box, zorder=5)


def footnote(figure: Figure, text: str) -> None:
    figure.supxlabel(text, fontsize=7)


def zero_line(axis: Axes) -> None:
    axis.axhline(0, color=GREY, linewidth=0.5)


def nth_colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def rounded_like(value: float, largest: float) -> float:
    """Round to the decimal place of the third digit of `largest`."""
    return round(float(value), 2 - math.floor(math.log10(abs(largest) or 1))) + 0.0  # adding zero turns −0 into 0


def sigma(resolution: float) -> str:
    return rf"$\sigma_x = {resolution:g}$"


def describe(store: xr.Dataset, resolution: float = 0.0) -> str:
    """Return a case's size and packing fraction, with the resolution if positions were blurred."""
    attributes, blur = store.attrs, f", {sigma(resolution)}" if resolution else ""
    packing = rf", $\phi = {attributes['phi']:.2g}$" if "phi" in attributes else ""
    return f"$N {'≤' if attributes.get('has_gaps') else '='} {attributes['n_particles']}${packing}{blur}"


def plain(text: object) -> str:
    """Escape text, so that Matplotlib does not read it as a formula."""
    return str(text).replace("$", r"\$")
