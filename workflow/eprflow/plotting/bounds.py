"""The lower bound on an observed system's EPR: its parts, and how it and the measured diffusion depend on the lag."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.estimators.units import UNNAMED, time_unit_in
from eprflow.physics.state import USUAL_VARIABLES
from eprflow.plotting.style import COLOURS, GREY, WIDTH, canvas, plain, remark, zero_line

LAGS = {1: "", 2: "_lag2", 3: "_lag3", 4: "_lag4"}  # in frames, with the suffixes of their rows
SIGNIFICANT, NOTICEABLE = 3, 0.05  # common motion gets a bar beyond so many errors, and beyond this share of the bound
PLURALS = {UNNAMED: "units of time", "frame": "frames", "timestep": "timesteps"}
PANEL_WIDTH = 3.6  # inches


def _rate_label(rows: pd.DataFrame) -> str:
    extent = "of the whole system" if "whole_system" in rows.index else "per particle"
    return f"EPR {extent},\nin $k_B$ per {time_unit_in(rows.index)}"


def _parts(rows: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """Return the label and the colour of each row that gets a bar. A single variable would only repeat the bound."""
    values, parts = rows["value"], {"epr_bound": ("bound", COLOURS[0])}
    if values["epr_bound"]:
        variables = [name for name in USUAL_VARIABLES if f"epr_bound_{name}" in values]
        if len(variables) > 1:
            parts |= {f"epr_bound_{name}": (f"in ${name}$", COLOURS[5]) for name in variables}
        species = [name for name in rows.index if name.startswith("epr_bound[")]
        parts |= {name: (plain(name[len("epr_bound[") : -1]), COLOURS[2]) for name in species}
    common, error = values.get("epr_common_motion", 0), rows["stderr"].get("epr_common_motion", 0)
    if common > max(SIGNIFICANT * error, NOTICEABLE * values["epr_bound"]):
        is_left_out = "common_motion_subtracted" in values
        parts["epr_common_motion"] = (f"common motion\n({'left out' if is_left_out else 'included'})", GREY)
    return parts


def _bars(axis: Axes, rows: pd.DataFrame) -> None:
    parts = _parts(rows)
    shown, (labels, colours) = rows.loc[list(parts)], zip(*parts.values(), strict=True)
    axis.bar(range(len(parts)), shown["value"], 0.6, yerr=2 * shown["stderr"], color=colours)
    axis.set_xticks(range(len(parts)), labels)
    title = "The bound and its parts" if parts.keys() - {"epr_bound", "epr_common_motion"} else "The bound"
    axis.set(ylabel=_rate_label(rows), title=title, xlim=(-0.8, len(parts) - 0.2))


def _by_lag(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the rows of a quantity at each lag that it was measured for, with the lag in frames as the index."""
    lags = {name + suffix: lag for lag, suffix in LAGS.items() if name + suffix in rows.index}
    return rows.loc[list(lags)].rename(lags)


def _rate_against_lag(axis: Axes, rows: pd.DataFrame) -> None:
    shown, interval = _by_lag(rows, "epr_bound"), rows["value"].get("frame_interval")
    lags = shown.index.to_numpy(float) * (interval or 1)
    axis.errorbar(lags, shown["value"], 2 * shown["stderr"], fmt="o-", label="lower bound")
    if "epr_estimate" in rows.index:
        value, error = rows["value"]["epr_estimate"], rows["stderr"]["epr_estimate"]
        label = "estimate, which is not a bound"
        axis.errorbar(0, value, 2 * error, fmt="D", color=COLOURS[1], mfc="white", markersize=4.5, label=label)
    unit = time_unit_in(rows.index) if interval else "frame"
    axis.set(xlabel=f"lag, in {PLURALS.get(unit, unit)}", ylabel=_rate_label(rows))
    axis.set(title="The rate against the lag", xticks=[0, *lags], xlim=(-0.08 * lags[-1], 1.08 * lags[-1]))
    axis.xaxis.set_major_formatter("{x:.4g}")
    if not shown["value"].any():
        axis.set_ylim(top=2.2 * axis.get_ylim()[1])
        remark(axis, height=0.82)


def _diffusion_against_lag(axis: Axes, rows: pd.DataFrame) -> None:
    for name, colour in zip(USUAL_VARIABLES, COLOURS, strict=False):
        if len(shown := _by_lag(rows, f"step_noise_{name}")):
            label = f"in ${name}$"
            axis.errorbar(shown.index, shown["value"], 2 * shown["stderr"], fmt="o-", label=label, color=colour)
    axis.set(xlabel="lag, in frames", ylabel="measured $D$ over stated $D$", title="Pure diffusion would be level")
    axis.locator_params(axis="x", integer=True)
    axis.margins(x=0.15)
    axis.legend(loc="best")


def bound(style: Style, summaries: pd.DataFrame) -> Figure:
    """Draw as many of the three panels as the summary has rows for."""
    rows = summaries.set_index("quantity")
    has_lags = "epr_bound_lag2" in rows.index
    wanted = {
        _rate_against_lag: has_lags,
        _bars: len(_parts(rows)) > 1 or not has_lags,
        _diffusion_against_lag: has_lags and any(f"step_noise_{name}" in rows.index for name in USUAL_VARIABLES),
    }
    panels = [draw for draw, is_wanted in wanted.items() if is_wanted]
    figure, (axes,) = canvas(1, len(panels), 2.7, min(PANEL_WIDTH * len(panels), WIDTH))
    for axis, draw in zip(axes, panels, strict=True):
        zero_line(axis)
        axis.margins(y=0.1)
        draw(axis, rows)
    handles, labels = axes[0].get_legend_handles_labels()
    note = "Bars are two standard errors."
    figure.legend(handles, labels, loc="outside lower center", ncols=2, title=note, title_fontsize=7)
    return figure
