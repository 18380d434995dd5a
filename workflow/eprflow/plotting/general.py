"""A small system of any kind."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.plotting.marks import density, heat
from eprflow.plotting.style import QUANTITIES, canvas, colour_bar, scale


def overview(style: Style, maps: list[xr.Dataset], fields: list[xr.Dataset], summaries: pd.DataFrame) -> Figure:
    figure, axes = canvas(1, 3, 2.3)
    name = "epr_total" if "epr_total" in maps[0] else "epr_total_g"
    means, label = maps[0].isel(resolution=0, missing_dims="ignore"), f"mean {QUANTITIES[name].label}"
    for axis, values, text in zip(axes[0], (density(means), means[name]), ("density", label), strict=False):
        shown = scale([values], False, style)
        heat(axis, values, shown)
        colour_bar(axis, shown, text)
        axis.set(xlabel="first coordinate", ylabel="second coordinate")
    own = fields[0][name].isel(resolution=0, missing_dims="ignore").values
    bars = axes[0, 2]
    bars.bar(np.arange(own.shape[1]), own.mean(0), label="learned")
    for exact in summaries.loc[summaries["quantity"] == "epr_exact", "value"]:
        bars.axhline(exact, color="black", linestyle="--", label="exact mean")
    bars.set(xlabel="particle", title="EPR of each particle", ylim=(0, 1.35 * bars.get_ylim()[1]))
    bars.locator_params(axis="x", integer=True)
    bars.legend(loc="upper right")
    return figure
