"""Curves against a single coordinate. They replace the maps of a one-channel series and of particles on a line."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from eprflow.plotting.panels import density, has_no_epr, maps_by_species
from eprflow.plotting.style import canvas, describe, nth_colour, plain, remark, zero_line
from eprflow.storage.fields import species_labels

LOCAL_EPR = "local EPR"
HEIGHT = 2.2  # inches


def curves(maps: xr.Dataset, label: str) -> Figure:
    """Draw the density, the current velocity and the local EPR, with a curve for each species."""
    groups = maps_by_species(maps)
    panels = {"probability density": [density(cells) for cells in groups]}
    if not (is_blank := has_no_epr(maps)):
        panels["current velocity"] = [cells["v_x_along_x"] for cells in groups]
    panels[LOCAL_EPR] = [cells["epr_total"] for cells in groups]
    names = [plain(name) for name in species_labels(maps.attrs)]
    figure, (axes,) = canvas(1, len(panels), HEIGHT, sharex=True)
    for axis, (quantity, by_species) in zip(axes, panels.items(), strict=True):
        zero_line(axis)
        axis.set(xlabel=label, ylabel=quantity)
        if is_blank and quantity == LOCAL_EPR:
            axis.set(yticks=[0], ylim=(-0.05, 1))
            remark(axis)
            continue
        lines = [axis.plot(maps["x"], values, color=nth_colour(n))[0] for n, values in enumerate(by_species)]
        if names and axis is axes[0]:
            axis.legend(lines, names)
    return figure


def averaged(maps: xr.Dataset) -> Figure:
    """Draw the curves of particles on a line, in the user's coordinate."""
    return curves(maps.assign_coords(x=maps["x"].values + maps.attrs.get("origin", 0.0)), "x")


def snapshot(frame: xr.Dataset) -> Figure:
    """Draw each particle's EPR against its place in one frame."""
    figure, ((axis,),) = canvas(1, 1, HEIGHT)
    x, epr = (frame["x"].values + frame.attrs.get("origin", 0.0))[:, 0], frame["epr_total"].values
    names = [plain(name) for name in species_labels(frame.attrs)]
    species = frame["species"].values if names else np.zeros(len(x), int)
    dots = [axis.plot(x[species == n], epr[species == n], "o", color=nth_colour(n))[0] for n in range(len(names) or 1)]
    zero_line(axis)
    axis.set(xlabel="x", ylabel=LOCAL_EPR, title=f"{describe(frame)}: particles on a line")
    if names:
        axis.legend(dots, names)
    if has_no_epr(frame):
        axis.set(yticks=[0], ylim=(-0.05, 1))
        remark(axis)
    return figure
