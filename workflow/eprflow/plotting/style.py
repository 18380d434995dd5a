"""The look that all figures share: journal width, colour-blind safe, and no LaTeX."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from eprflow.config.stages import Style

WIDTH = 7.2  # inches: two columns of a journal
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]  # Okabe and Ito's
GREY, EMPTY = "#777777", "#ececec"
ONE_SIGN = 0.1  # a signal counts as positive if its negative values add up to less than this share of the others
NOTHING_FOUND = "No entropy production\nwas found."
ENDS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}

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


class Quantity(NamedTuple):
    label: str
    signed: bool


QUANTITIES = {
    "speed": Quantity(r"$|v|$", False),
    "speed_x": Quantity(r"$|v_x|$", False),
    "speed_g": Quantity(r"$|v_g|$", False),
    "v_g_squared": Quantity(r"$|v_g|^2$", False),
    "div_v_x": Quantity(r"$\nabla_x\cdot v_x$", True),
    "div_v_g": Quantity(r"$\nabla_g\cdot v_g$", True),
    "epr_system": Quantity(r"$\nabla\cdot v$", True),
    "epr_total": Quantity(r"$|v|^2_{D^{-1}}$", False),
    "epr_total_x": Quantity(r"$|v_x|^2/D_x$", False),
    "epr_total_g": Quantity(r"$|v_g|^2/D_g$", False),
}


def canvas(rows: int, columns: int, height: float, width: float = WIDTH, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def two_storeys(upper: float, lower: float) -> tuple[Figure, SubFigure, SubFigure]:
    """Return a figure and its two parts, which have these heights in inches and each a layout of its own."""
    figure = Figure((WIDTH, upper + lower), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(upper, lower))
    return figure, figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])


def square_panels(rows: int, columns: int, largest: float = 2.9) -> tuple[Figure, Any]:
    """A grid of square pictures with room for titles and one colour bar a row."""
    side = min((WIDTH - 0.95) / columns, largest)
    return canvas(rows, columns, rows * (side + 0.05) + 0.65, max(columns * side + 0.95, 3.6))


class Scale(NamedTuple):
    colours: ScalarMappable
    extend: str

    @property
    def diverges(self) -> bool:
        return bool(self.colours.get_clim()[0] < 0)

    @property
    def background(self) -> str:
        """Discs near the zero of a diverging map are white."""
        return "#b4b4b4" if self.diverges else "white"


def scale(values: Iterable[Any], signed: bool, style: Style, quantile: float = 0.99) -> Scale:
    """One colour scale for several arrays. Values of both signs diverge from zero; outliers saturate."""
    arrays = [a[np.isfinite(a)] for a in map(np.asarray, values)]
    top = max((float(np.quantile(np.abs(a), quantile)) for a in arrays if a.size), default=0.0) or 1.0
    negative, positive = (sum(np.clip(sign * a, 0, top).sum() for a in arrays) for sign in (-1, 1))
    if signed and negative > ONE_SIGN * positive:
        clipped = any((np.abs(a) > top).any() for a in arrays)
        return Scale(ScalarMappable(Normalize(-top, top), style.diverging), "both" if clipped else "neither")
    below, above = any((a < 0).any() for a in arrays), any((a > top).any() for a in arrays)
    return Scale(ScalarMappable(Normalize(0, top), style.sequential), ENDS[below, above])


def colour_bar(axes: Any, shown: Scale, label: str, **options: Any) -> None:
    axes = list(np.ravel(axes))
    formatter = ScalarFormatter(useMathText=True)
    formatter.set_powerlimits((-2, 4))
    ticks = MaxNLocator(4, symmetric=shown.diverges)
    options = {"shrink": 0.82, "pad": 0.02, "aspect": 16} | options
    bar = axes[0].figure.colorbar(shown.colours, ax=axes, extend=shown.extend, ticks=ticks, format=formatter, **options)
    bar.set_label(label)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.get_offset_text().set_fontsize(6)


def remark(axis: Axes, text: str = NOTHING_FOUND, height: float = 0.5) -> None:
    """Write across a panel why it shows so little."""
    box = {"facecolor": "white", "edgecolor": GREY, "linewidth": 0.5, "boxstyle": "round,pad=0.5"}
    axis.text(0.5, height, text, ha="center", va="center", transform=axis.transAxes, bbox=box, zorder=5)


def rounded_like(value: float, largest: float) -> float:
    """Round to the decimal place of the third digit of `largest`."""
    return round(float(value), 2 - math.floor(math.log10(abs(largest) or 1))) + 0.0  # adding zero turns −0 into 0


def sigma(resolution: float) -> str:
    return rf"$\sigma_x = {resolution:g}$"


def describe(attributes: Mapping[str, Any]) -> str:
    """A case's size and packing fraction."""
    packing = rf", $\phi = {attributes['phi']:.2g}$" if "phi" in attributes else ""
    return f"$N {'≤' if attributes.get('has_gaps') else '='} {attributes['n_particles']}${packing}"


def plain(text: Any) -> str:
    """Text that Matplotlib must not read as a formula."""
    return str(text).replace("$", r"\$")
