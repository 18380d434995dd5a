"""The bound of an observed system: its parts, and how it and the noise depend on the lag."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.physics.state import USUAL_VARIABLES
from eprflow.plotting.style import COLOURS, GREY, WIDTH, canvas, plain, remark

LAGS = {1: "", 2: "_lag2", 4: "_lag4"}  # in frames, with the suffixes of their rows
BASIS_LAGS = {1: "", 2: "_lag2", 3: "_lag3", 4: "_lag4"}
# The common motion gets a bar if it is so many standard errors large, and such a share of the bound.
SIGNIFICANT, NOTICEABLE = 3, 0.05
PANEL_WIDTH = 3.6  # inches


def _parts(axis: Axes, rows: pd.DataFrame) -> None:
    labels = {"epr_bound": "whole"} | {f"epr_bound_{block}": f"in ${block}$" for block in USUAL_VARIABLES}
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


def _basis_parts(rows: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """Return the label and the colour of each row that gets a bar. A single block would only repeat the bound."""
    blocks = {
        name: (f"in ${block}$", COLOURS[5]) for block in USUAL_VARIABLES if (name := f"epr_bound_{block}") in rows.index
    }
    parts = {"epr_bound": ("bound", COLOURS[0])}
    if rows["value"]["epr_bound"]:
        species = [name for name in rows.index if name.startswith("epr_bound[")]
        parts |= blocks if len(blocks) > 1 else {}
        parts |= {name: (plain(name[len("epr_bound[") : -1]), COLOURS[2]) for name in species}
    common, error = (rows[column].get("epr_common_motion", 0) for column in ("value", "stderr"))
    if common > max(SIGNIFICANT * error, NOTICEABLE * rows["value"]["epr_bound"]):
        is_left_out = "common_motion_subtracted" in rows.index
        parts["epr_common_motion"] = (f"common motion\n({'left out' if is_left_out else 'included'})", GREY)
    return parts


def _basis_bars(axis: Axes, rows: pd.DataFrame, label: str) -> None:
    parts = _basis_parts(rows)
    shown, (names, colours) = rows.loc[list(parts)], zip(*parts.values(), strict=True)
    axis.bar(range(len(parts)), shown["value"], 0.6, yerr=2 * shown["stderr"], color=colours)
    axis.set_xticks(range(len(parts)), names)
    title = "The bound and its parts" if parts.keys() - {"epr_bound", "epr_common_motion"} else "The bound"
    axis.set(ylabel=label, title=title, xlim=(-0.8, len(parts) - 0.2))


def _rate_against_lag(axis: Axes, rows: pd.DataFrame, label: str) -> None:
    interval = float(rows["value"]["frame_interval"])
    lags = {name: lag * interval for lag, suffix in BASIS_LAGS.items() if (name := f"epr_bound{suffix}") in rows.index}
    shown = rows.loc[list(lags)]
    axis.errorbar(list(lags.values()), shown["value"], 2 * shown["stderr"], fmt="o-", label="lower bound")
    if "epr_estimate" in rows.index:
        value, error = (rows[column]["epr_estimate"] for column in ("value", "stderr"))
        look: Any = {"fmt": "D", "color": COLOURS[1], "markerfacecolor": "white", "markersize": 4.5}
        axis.errorbar(0, value, 2 * error, label="estimate, which is no bound", **look)
    longest = max(lags.values())
    axis.set(xlabel="lag, in units of time", ylabel=label, title="The rate against the lag")
    axis.set(xticks=[0, *lags.values()], xlim=(-0.08 * longest, 1.08 * longest))
    axis.xaxis.set_major_formatter("{x:.4g}")
    if not shown["value"].any():
        axis.set_ylim(top=2.2 * axis.get_ylim()[1])
        remark(axis, height=0.82)


def _diffusion_against_lag(axis: Axes, rows: pd.DataFrame, label: str) -> None:
    for block, colour in zip(USUAL_VARIABLES, COLOURS, strict=False):
        _against_lag(axis, rows, f"step_noise_{block}", label=f"in ${block}$", color=colour)
    axis.set(xlabel="lag, in frames", ylabel="diffusion, over that stated", title="A diffusion would be level")
    axis.locator_params(axis="x", integer=True)
    axis.margins(x=0.15)
    axis.legend(loc="best")


def _of_basis(rows: pd.DataFrame) -> Figure:
    label = "EPR of the whole system" if "whole_system" in rows.index else "EPR per particle"
    has_lags = {"frame_interval", "epr_bound_lag2"} <= set(rows.index)
    wanted = {
        _rate_against_lag: has_lags,
        _basis_bars: len(_basis_parts(rows)) > 1 or not has_lags,
        _diffusion_against_lag: has_lags and any(f"step_noise_{block}" in rows.index for block in USUAL_VARIABLES),
    }
    panels = [draw for draw, is_wanted in wanted.items() if is_wanted]
    figure, axes = canvas(1, len(panels), 2.7, min(PANEL_WIDTH * len(panels), WIDTH))
    for axis, draw in zip(axes[0], panels, strict=True):
        axis.axhline(0, color=GREY, linewidth=0.5)
        axis.margins(y=0.1)
        draw(axis, rows, f"{label},\nin $k_B$ per unit of time")
    handles, names = axes[0, 0].get_legend_handles_labels()
    note = {"title": "Bars are two standard errors.", "title_fontsize": 7}
    figure.legend(handles, names, loc="outside lower center", ncols=2, **note)
    return figure


def bound(style: Style, summaries: pd.DataFrame) -> Figure:
    rows = summaries.set_index("quantity")
    if "p_reversible" in rows.index:
        return _of_basis(rows)
    paired = "evidence_increments" in rows.index
    figure, axes = canvas(1, 3, 2.3) if paired else canvas(1, 1, 2.3, 3.6)
    _parts(axes[0, 0], rows)
    figure.supxlabel("From held-out frames. Bars are two standard errors.", fontsize=7)
    if not paired:
        return figure
    _against_lag(axes[0, 1], rows, "epr_bound")
    for block, colour in zip(USUAL_VARIABLES, COLOURS, strict=False):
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
