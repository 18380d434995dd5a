"""The cluster in a harmonic trap, across self-propulsion speeds v0."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.estimates import DETECTED
from eprflow.plotting.panels import band, colour_bar, colour_scale, finest, heat_maps
from eprflow.plotting.scenes import Snapshot, discs, frame, title
from eprflow.plotting.style import COLOURS, EMPTY, GREY, LABELS, Stores, canvas, footnote, square_panels
from eprflow.storage.views import View

FEWEST = 5e-6  # on a grid of 256 by 256, cells with a smaller share of all entries are too noisy to show
FOLLOWED = 4  # particles whose attention is shown


def _speed(store: xr.Dataset) -> str:
    return f"$v_0 = {store.attrs['v0']:g}$"


def _well_sampled(maps: xr.Dataset) -> xr.Dataset:
    count = maps["count"]
    return finest(maps).where(count > FEWEST * count.sum() * (256 / len(count)) ** 2)


def _sign_is_settled(profiles: xr.Dataset, distance: xr.DataArray) -> xr.DataArray:
    """Say where the limits on the true ∇·v lie clearly on one side of zero, in the shell nearest to each distance."""
    if profiles.sizes.get("shell", 0) < 2:
        return xr.zeros_like(distance, bool)
    positive = profiles["epr_system_lower"] > DETECTED * profiles["epr_system_lower_stderr"]
    negative = profiles["epr_system_upper"] < -DETECTED * profiles["epr_system_upper_stderr"]
    nearest = (positive | negative).sel(shell=distance, method="nearest")
    return nearest & (abs(nearest["shell"] - distance) <= profiles["shell"].diff("shell").min() / 2)


def _hatch_unsettled(axis: Axes, mean: xr.DataArray, profiles: xr.Dataset) -> None:
    """Hatch the map of ∇·v wherever its sign is not settled. A view of a 3D trap mixes shells, and so settles none."""
    across, up = (mean[name] for name in mean.dims)
    unsettled = mean.notnull()
    if profiles.attrs["dimension"] == 2:
        unsettled &= ~_sign_is_settled(profiles, (across**2 + up**2) ** 0.5)
    hatched = axis.contourf(across, up, unsettled.values.T, [0.5, 1.5], colors="none", hatches=["////"])
    hatched.set(edgecolor=GREY, linewidth=0, hatch_linewidth=0.4)


def sweep(style: Style, fields: Stores, maps: Stores, quantities: list[str], profiles: Stores = ()) -> Figure:
    """For each quantity, draw snapshots above and maps below, in the maps' view and on scales shared across v0.

    Given the `profiles`, the map of ∇·v is hatched where their limits leave its sign open.
    """
    figure, axes = square_panels(2 * len(quantities), len(fields), 1.8)
    view, means = View(maps[0]), [_well_sampled(store) for store in maps]
    snapshots = [Snapshot(finest(store).isel(sample=0), view) for store in fields]
    mapped = [float(abs(mean[view.axes[0]]).where(mean["count"].notnull()).max()) for mean in means]
    reach = max(*(shown.reach for shown in snapshots), *mapped)
    for name, above, below in zip(quantities, axes[::2], axes[1::2], strict=True):
        scale = colour_scale([shown.scalars[name] for shown in snapshots], style, 0.98)
        colour_bar(above, scale, LABELS[name], aspect=10)
        heat_maps(below, [mean[name] for mean in means], f"mean {LABELS[name]}", style, aspect=10)
        for top, bottom, shown in zip(above, below, snapshots, strict=True):
            shown.draw(top, scale.to_rgba(shown.scalars[name]))
            frame(top, -reach, reach)
            frame(bottom, -reach, reach, EMPTY)
        if name == "epr_system" and profiles:
            for axis, mean, limits in zip(below, means, profiles, strict=True):
                _hatch_unsettled(axis, mean[name], limits)
        above[0].set_ylabel("snapshot")
        below[0].set_ylabel("map")
    for axis, store in zip(axes[0], fields, strict=True):
        axis.set_title(_speed(store))
    width = 2 * reach / view.attributes["radius"]
    hatching = "\nWhere a map is hatched, its sign is not settled." if profiles else ""
    footnote(figure, f"Each panel is {width:.0f} radii wide; rarely visited cells are grey.{hatching}")
    title(figure, "", view)
    return figure


def radial(style: Style, profiles: Stores) -> Figure:
    """Draw the parts of the EPR against the distance from the centre, with a curve for each v0."""
    names = [n for n in ("epr_total_x", "epr_total_g", "div_v_x", "div_v_g") if f"{n}_by_radius" in profiles[0]]
    figure, axes = canvas(len(names) // 2, 2, 0.4 + 1.0 * len(names), sharex=True)
    shades = colormaps[style.sequential](np.linspace(0, 0.85, len(profiles)))
    for axis, name in zip(axes.flat, names, strict=True):
        for store, colour in zip(profiles, shades, strict=True):
            band(axis, finest(store), f"{name}_by_radius", color=colour, label=_speed(store))
        axis.set_ylabel(f"mean {LABELS[name]}")
    for axis in axes[-1]:
        axis.set_xlabel("distance from the trap's centre")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def attention(style: Style, attention: Stores) -> Figure:
    """Draw the attention rollout of four particles from the centre outwards, in a row for each case."""
    figure, axes = square_panels(len(attention), FOLLOWED)
    for row, store in zip(axes, attention, strict=True):
        view, radius, rollout = View(store), store.attrs["radius"], store["attention"].values
        x = store["x"].values - store["x"].values.mean(0)
        order, reach = view.back_to_front(x), np.abs(x).max() + 2 * radius
        outwards = np.argsort(np.linalg.norm(x, axis=-1))
        followed = outwards[np.linspace(0, len(x) - 1, FOLLOWED).astype(int)]
        # A particle's weight on itself is by far the largest, and would flatten the pattern of all others.
        others = np.where(np.eye(len(x), dtype=bool), np.nan, rollout)
        relative = (others / np.nanmean(others, axis=1, keepdims=True))[followed]
        scale = ScalarMappable(Normalize(np.nanmin(relative), np.nanmax(relative)), style.sequential)
        colour_bar(row, scale, "weight over their mean", aspect=10)
        for axis, particle, weights in zip(row, followed, relative, strict=True):
            axis.set_xlabel(f"weight on itself {rollout[particle, particle]:.2f}")
            discs(axis, view.in_plane(x[order]), radius, facecolors=scale.to_rgba(weights[order]))
            discs(axis, view.in_plane(x[[particle]]), radius, facecolors="white", edgecolors=COLOURS[1], linewidths=1.3)
            frame(axis, -reach, reach)
        row[0].set_ylabel(_speed(store))
    title(figure, "Attention rollout: the other particles that the transformer draws on for the outlined one", view)
    return figure


def flow(style: Style, flow: Stores) -> Figure:
    """Draw paths of the dynamics, its time reversal and the probability flow, and the radii at which they end."""
    paths, view = flow[0], View(flow[0])
    figure, ((*axes, spread),) = canvas(1, 4, 2.15)
    titles = {"forward": "Dynamics", "reverse": "Time reversal", "flow": "Probability flow"}
    reach = max(float(np.abs(paths[f"{kind}_x"][0]).max()) for kind in titles) + 1.5 * paths.attrs["radius"]
    start = np.linalg.norm(paths["flow_x"].values[:, 0], axis=-1)
    spread.ecdf(start.ravel(), color=GREY, linewidth=3, alpha=0.5, label="start")
    for axis, (kind, text), colour in zip(axes, titles.items(), COLOURS, strict=False):
        x = paths[f"{kind}_x"].values
        Snapshot(xr.Dataset({"x": paths[f"{kind}_x"][0, -1]}, attrs=paths.attrs), view).draw(axis, EMPTY)
        axis.plot(*np.moveaxis(view.in_plane(x[0]), -1, 0), color=colour, linewidth=0.5)
        frame(axis, -reach, reach)
        axis.set_title(text)
        spread.ecdf(np.linalg.norm(x[:, -1], axis=-1).ravel(), color=colour, linewidth=0.8)
    spread.set(xlabel="distance from the centre", ylabel="share within", title="Radii at the end")
    spread.legend(loc="lower right", handlelength=1)
    title(figure, f"From the same snapshots, for a time of {float(paths['time'][-1]):g} at {_speed(paths)}", view)
    return figure
