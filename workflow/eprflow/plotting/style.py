"""The style that all figures share: a journal's width, colours that are safe for the colour-blind, and no LaTeX."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import ArrayLike

from eprflow.config.stages import Style

Stores = Sequence[xr.Dataset]  # one for each case that a figure shows

WIDTH = 7.2  # inches: two columns of a journal
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]  # Okabe and Ito's
GREY, EMPTY = "#777777", "#ececec"
ONE_SIGN = 0.1  # a signal counts as positive if its negative values add up to less than this share of the others
NO_EPR = "No entropy production\nwas found."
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
    signed: bool = False

    @property
    def mean(self) -> "Quantity":
        return Quantity(f"mean {self.label}", self.signed)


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


def two_rows(upper: float, lower: float) -> tuple[Figure, SubFigure, SubFigure]:
    """Return a figure and its two parts, which have these heights in inches and are laid out separately."""
    figure = Figure((WIDTH, upper + lower), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(upper, lower))
    return figure, figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])


def square_panels(rows: int, columns: int, largest: float = 2.9) -> tuple[Figure, Any]:
    """Return a grid of square pictures, with room for titles and for one colour bar in each row."""
    side = min((WIDTH - 0.95) / columns, largest)
    return canvas(rows, columns, rows * (side + 0.05) + 0.65, max(columns * side + 0.95, 3.6))


class Scale(NamedTuple):
    """A colour scale."""

    colours: ScalarMappable
    extend: str  # the ends of the colour bar beyond which there are values

    def rgba(self, values: np.ndarray) -> np.ndarray:
        return self.colours.to_rgba(values)

    @property
    def top(self) -> float:
        return float(self.colours.get_clim()[1])

    @property
    def diverges(self) -> bool:
        return bool(self.colours.get_clim()[0] < 0)

    @property
    def background(self) -> str:
        """The colour behind the discs. It is grey for a diverging scale, on which discs near zero are white."""
        return "#b4b4b4" if self.diverges else "white"


def colour_scale(values: Iterable[ArrayLike], signed: bool, style: Style, quantile: float = 0.99) -> Scale:
    """Return one scale for several arrays. It diverges from zero for both signs, and saturates beyond `quantile`."""
    arrays = [a[np.isfinite(a)] for a in map(np.asarray, values)]
    top = max((float(np.quantile(np.abs(a), quantile)) for a in arrays if a.size), default=0.0) or 1.0
    negative, positive = (sum(np.clip(sign * a, 0, top).sum() for a in arrays) for sign in (-1, 1))
    if signed and negative > ONE_SIGN * positive:
        clipped = any((np.abs(a) > top).any() for a in arrays)
        return Scale(ScalarMappable(Normalize(-top, top), style.diverging), "both" if clipped else "neither")
    below, above = any((a < 0).any() for a in arrays), any((a > top).any() for a in arrays)
    return Scale(ScalarMappable(Normalize(0, top), style.sequential), ENDS[below, above])


def colour_bar(axes: Axes | Sequence[Axes], scale: Scale, label: str, **options: Any) -> None:
    axes = [axes] if isinstance(axes, Axes) else list(axes)
    formatter = ScalarFormatter(useMathText=True)
    formatter.set_powerlimits((-2, 4))
    ticks = MaxNLocator(4, symmetric=scale.diverges)
    options = {"shrink": 0.82, "pad": 0.02, "aspect": 16} | options
    bar = axes[0].figure.colorbar(scale.colours, ax=axes, extend=scale.extend, ticks=ticks, format=formatter, **options)
    bar.set_label(label)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.get_offset_text().set_fontsize(6)


def remark(axis: Axes, text: str = NO_EPR, height: float = 0.5) -> None:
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
