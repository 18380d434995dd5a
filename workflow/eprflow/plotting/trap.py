"""The trapped cluster, across v0."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.plotting.marks import band, discs, frame, heat, radii
from eprflow.plotting.style import COLOURS, EMPTY, GREY, QUANTITIES, Scale, canvas, colour_bar, scale, square_panels
from eprflow.storage.fields import scalars

FEWEST = 5e-6  # cells with a smaller share of all entries are too noisy to show

Stores = list[xr.Dataset]


def _title(store: xr.Dataset) -> str:
    return f"$v_0 = {store.attrs['v0']:g}$"


def _finest(store: xr.Dataset) -> xr.Dataset:
    return store.isel(resolution=0, missing_dims="ignore")


def sweep(style: Style, fields: Stores, maps: Stores, quantities: list[str]) -> Figure:
    """For each quantity, particles above and maps below, on colour scales shared across v0."""
    figure, axes = square_panels(2 * len(quantities), len(fields), 1.8)
    snapshots = [_finest(store).isel(sample=0) for store in fields]
    means = [_finest(m).where(m["count"] > FEWEST * m["count"].sum() * (256 / m.sizes["x"]) ** 2) for m in maps]
    a = fields[0].attrs["radius"]
    reach = max(float(np.abs(s["x"]).max()) + 1.5 * a for s in snapshots)
    reach = max(reach, *(float(abs(m["x"]).where(m["count"].notnull()).max()) for m in means))
    for name, above, below in zip(quantities, axes[::2], axes[1::2], strict=True):
        label, signed = QUANTITIES[name]
        values = [scalars(snapshot)[name] for snapshot in snapshots]
        of_particles, of_maps = scale(values, signed, style, 0.98), scale([m[name] for m in means], signed, style)
        for top, bottom, snapshot, own, mean in zip(above, below, snapshots, values, means, strict=True):
            discs(top, snapshot["x"].values, radii(snapshot), own, of_particles)
            heat(bottom, mean[name], of_maps)
            frame(top, -reach, reach)
            frame(bottom, -reach, reach, EMPTY)
        colour_bar(above, of_particles, label, aspect=10)
        colour_bar(below, of_maps, f"mean {label}", aspect=10)
        above[0].set_ylabel("snapshot")
        below[0].set_ylabel("map")
    for axis, store in zip(axes[0], fields, strict=True):
        axis.set_title(_title(store))
    figure.supxlabel(f"Each panel is {2 * reach / a:.0f} radii wide; rarely visited cells are grey.", fontsize=7)
    return figure


def radial(style: Style, profiles: Stores) -> Figure:
    names = [n for n in ("epr_total_x", "epr_total_g", "div_v_x", "div_v_g") if f"{n}_by_radius" in profiles[0]]
    figure, axes = canvas(len(names) // 2, 2, 0.4 + 1.0 * len(names), sharex=True)
    shades = colormaps[style.sequential](np.linspace(0, 0.85, len(profiles)))
    for axis, name in zip(axes.flat, names, strict=True):
        for store, colour in zip(profiles, shades, strict=True):
            band(axis, _finest(store), f"{name}_by_radius", color=colour, label=_title(store))
        axis.set_ylabel(f"mean {QUANTITIES[name].label}")
    for axis in axes[-1]:
        axis.set_xlabel("distance from the trap's centre")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def attention(style: Style, attention: Stores) -> Figure:
    """A row for each case, following four particles from the centre outwards."""
    figure, axes = square_panels(len(attention), 4)
    for row, store in zip(axes, attention, strict=True):
        x, a = store["x"].values - store["x"].values.mean(0), store.attrs["radius"]
        outwards = np.argsort(np.linalg.norm(x, axis=-1))
        followed, rollout = outwards[np.linspace(0, len(x) - 1, 4).astype(int)], store["attention"].values
        # A particle's own weight is far the largest, and would flatten the pattern of all others.
        others = np.where(np.eye(len(x), dtype=bool), np.nan, rollout)
        relative = (others / np.nanmean(others, axis=1, keepdims=True))[followed]
        shown = Scale(ScalarMappable(Normalize(np.nanmin(relative), np.nanmax(relative)), style.sequential), "neither")
        colour_bar(row, shown, "weight over their mean", aspect=10)
        for axis, i, weights in zip(row, followed, relative, strict=True):
            axis.set_xlabel(f"own weight {rollout[i, i]:.2f}")
            discs(axis, x, a, weights, shown)
            discs(axis, x[[i]], a, facecolors="white", edgecolors=COLOURS[1], linewidths=1.3)
            frame(axis, -np.abs(x).max() - 2 * a, np.abs(x).max() + 2 * a)
        row[0].set_ylabel(_title(store))
    figure.suptitle("Attention rollout: the other particles that the transformer draws on for the outlined one")
    return figure


def flow(style: Style, flow: Stores) -> Figure:
    paths, a = flow[0], flow[0].attrs["radius"]
    figure, axes = canvas(1, 4, 2.15)
    titles = {"forward": "Dynamics", "reverse": "Time reversal", "flow": "Probability flow"}
    reach = max(float(np.abs(paths[f"{kind}_x"][0]).max()) for kind in titles) + 1.5 * a
    spread = axes[0, 3]

    def cumulative(x: np.ndarray, **look: object) -> None:
        spread.ecdf(np.linalg.norm(x, axis=-1).ravel(), **look)

    cumulative(paths["flow_x"].values[:, 0], color=GREY, linewidth=3, alpha=0.5, label="start")
    for axis, (kind, title), colour in zip(axes[0], titles.items(), COLOURS, strict=False):
        x = paths[f"{kind}_x"].values
        discs(axis, x[0, -1], a, facecolors=EMPTY)
        axis.plot(x[0, :, :, 0], x[0, :, :, 1], color=colour, linewidth=0.5)
        frame(axis, -reach, reach)
        axis.set_title(title)
        cumulative(x[:, -1], color=colour, linewidth=0.8)
    spread.set(xlabel="distance from the centre", ylabel="share within", title="Radii at the end")
    spread.legend(loc="lower right", handlelength=1)
    figure.suptitle(f"From the same snapshots, for a time of {float(paths['time'][-1]):g} at {_title(paths)}")
    return figure
