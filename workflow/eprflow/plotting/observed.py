"""The bound of an observed system: its parts, and how it and the noise depend on the lag."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.physics.state import BLOCKS
from eprflow.plotting.style import COLOURS, GREY, canvas, plain

LAGS = {1: "", 2: "_lag2", 4: "_lag4"}  # in frames, with the suffixes of their rows


def _parts(axis: Axes, rows: pd.DataFrame) -> None:
    labels = {"epr_bound": "whole"} | {f"epr_bound_{block}": f"in ${block}$" for block in BLOCKS}
    labels |= {name: plain(name[len("epr_bound[") : -1]) for name in rows.index if name.startswith("epr_bound[")}
    shown = rows.loc[[name for name in labels if name in rows.index]]
    colours = [COLOURS[0 if name == "epr_bound" else 2 if "[" in name else 5] for name in shown.index]
    axis.bar(range(len(shown)), shown["value"], 0.6, yerr=2 * shown["stderr"], color=colours)
    axis.set_xticks(range(len(shown)), [labels[name] for name in shown.index])
    axis.axhline(0, color=GREY, linewidth=0.5)
    axis.set(ylabel="bound per particle", title="The bound and its parts")


def _against_lag(axis: Axes, rows: pd.DataFrame, stem: str, **look: str) -> None:
    lags = {stem + suffix: lag for lag, suffix in LAGS.items() if stem + suffix in rows.index}
    if shown := list(lags):
        axis.errorbar(list(lags.values()), rows.loc[shown, "value"], 2 * rows.loc[shown, "stderr"], fmt="o-", **look)  # type: ignore[arg-type]


def bound(style: Style, summaries: pd.DataFrame) -> Figure:
    rows = summaries.set_index("quantity")
    paired = "evidence_increments" in rows.index
    figure, axes = canvas(1, 3, 2.3) if paired else canvas(1, 1, 2.3, 3.6)
    _parts(axes[0, 0], rows)
    figure.supxlabel("From held-out frames. Bars are two standard errors.", fontsize=7)
    if not paired:
        return figure
    _against_lag(axes[0, 1], rows, "epr_bound")
    for block, colour in zip(BLOCKS, COLOURS, strict=False):
        _against_lag(axes[0, 2], rows, f"step_noise_{block}", label=f"in ${block}$", color=colour)
    axes[0, 1].set(ylabel="bound per particle", title="An EPR would be level")
    axes[0, 2].set(ylabel="diffusion, over that assumed", title="A diffusion would be level")
    for axis, ticks in zip(axes[0, 1:], (list(LAGS), list(LAGS)[:2]), strict=True):
        axis.axhline(0, color=GREY, linewidth=0.5)
        axis.set(xlabel="lag, in frames", xticks=ticks)
        axis.margins(0.15)
    if axes[0, 2].containers:
        axes[0, 2].legend(loc="best")
    return figure
