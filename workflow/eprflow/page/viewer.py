"""What the page's viewer shows of each case, as data for assets/viewer.js."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps

from eprflow.config.stages import Style
from eprflow.page import packing
from eprflow.physics.geometry import AXES, Geometry, is_present, is_recentred, is_tilted, modulo, recentred
from eprflow.plotting.panels import SATURATION, colour_scale, diverges
from eprflow.storage.fields import (
    by_resolution,
    is_observed,
    is_of_few_beads,
    is_on_a_line,
    original_ids,
    radii,
    species_labels,
)
from eprflow.storage.trajectories import bonds_of

MOST_PARTICLES = 2**17  # of a larger system, only a window is shown
LARGEST_BEAD = 0.02  # of the scene: the radius at which a lone bead is drawn at most, so that its trail shows
SUMS = {"epr_total": "Total EPR", "epr_system": "System EPR, ∇·v", "epr_medium": "Medium EPR"}
FIELDS = SUMS | {
    "epr_total_x": "Total EPR, positions",
    "epr_total_g": "Total EPR, orientations",
    "epr_total_p": "Total EPR, velocities",
    "div_v_x": "System EPR, positions",
    "div_v_g": "System EPR, orientations",
    "div_v_p": "System EPR, velocities",
}
ARROWS = {
    "v_x": "Current of positions, v_x",
    "v_g": "Current of orientations, v_g",
    "v_p": "Current of velocities, v_p",
    "g": "Orientation, g",
    "p": "Velocity, p",
}
Json = dict[str, Any]


def _central(frames: xr.Dataset) -> xr.Dataset:
    """Return the most central particles that the viewer can hold, with the bonds among them."""
    x, bonds = frames["x"][-1].values, bonds_of(frames)
    distance = np.abs(x - np.nanmedian(x, 0)).max(-1)
    kept = np.sort(np.argsort(distance)[:MOST_PARTICLES])
    if "id" not in frames.coords:
        frames = frames.assign_coords(id=("particle", np.arange(len(x))))
    if bonds is not None:
        among_kept = np.searchsorted(kept, bonds[np.isin(bonds, kept).all(1)])
        frames = frames.drop_vars("bonds").assign_coords(bonds=(("bond", "end"), among_kept))
    return frames.load().isel(particle=kept)


def _in_the_plane(frames: xr.Dataset) -> xr.Dataset:
    """Put particles that are tracked along one axis on the line y = 0, in a strip that is one diameter wide."""
    radius, attributes = float(np.max(radii(frames))), frames.attrs
    plane = frames.pad(axis=(0, 1), constant_values=0)
    plane["x"].values[..., 1] = np.where(is_present(frames["x"].values), radius, np.nan)
    strip = {"box": [*attributes["box"], 2 * radius], "origin": [*attributes.get("origin", [0]), -radius]}
    return plane.assign_attrs(attributes | strip | {"walls": [*attributes.get("walls", ()), "y"]})


def _radii(frames: xr.Dataset) -> np.ndarray:
    """Return the radii to draw. A few tracked beads are drawn small, since their estimated radius means little."""
    sizes = np.broadcast_to(radii(frames), frames.sizes["particle"])
    if is_of_few_beads(frames) and frames.attrs.get("open_view") and "radius" not in frames.coords:
        return np.minimum(sizes, LARGEST_BEAD * max(frames.attrs["box"]))
    return sizes


def _scene(frames: xr.Dataset, is_whole: bool) -> Json:
    """Describe the space in stored coordinates, to which `origin` is added for the user. A window has no box."""
    attributes, x, dimension = frames.attrs, frames["x"].values, frames.sizes["axis"]
    geometry, seen = Geometry.from_attributes(attributes), x[is_present(x)]
    has_box = geometry.box is not None and is_whole
    low, high = (seen.min(0), seen.max(0)) if seen.size else (np.zeros(dimension), np.ones(dimension))
    outline, periods = np.array([low, high]), np.zeros((dimension, dimension))
    if has_box:
        outline = np.array([np.zeros(dimension), geometry.box])
        low, high = np.minimum(low, 0), np.maximum(high, geometry.box)
        periods = geometry.periods if is_tilted(geometry.periods) else np.diag(geometry.periods)
    margin = np.where(np.diag(periods), 0, 2 * _radii(frames).max())
    low, high = low - margin, high + margin
    middle = centre = (low + high) / 2
    # Moving a tilted box would show particles at images with other coordinates, by which a slab could not be cut.
    if has_box and is_recentred(attributes) and is_present(x[-1]).all() and not geometry.tilt:
        centre = modulo(middle + x[-1, 0] - recentred(x[-1], geometry)[0], geometry.periods)
    missing = (0, len(AXES) - dimension)
    return {
        "low": low.tolist(),
        "high": high.tolist(),
        "centre": np.pad(centre, missing).tolist(),
        "outline": (outline - middle).tolist(),  # two opposite corners of the box, from the centre
        "periods": np.pad(periods, missing).tolist(),  # the edges as rows, with zeros for a bounded axis
        "origin": attributes.get("origin", [0] * dimension),
        "box": attributes.get("box"),
        "walls": list(geometry.walls) if has_box and not attributes.get("open_view") else [],
        "obstacles": [list(obstacle) for obstacle in geometry.obstacles],
    }


def _identities(frames: xr.Dataset) -> Json:
    """Return the ids, on (frame, particle) or (particle), and the species. Without ids the viewer counts from 0."""
    source = next((name for name in ("track", "id") if name in frames.variables), None)
    entries: Json = {}
    if source:
        used, ids = np.unique(frames[source].values, return_inverse=True)
        names = original_ids(frames.attrs, used).astype(str).tolist()
        entries = {"ids": packing.packed(ids.astype(np.uint32)), "names": names}
    if "species" in frames.coords and (labels := species_labels(frames.attrs)):
        entries |= {"species": packing.packed(frames["species"].values.astype(np.uint8)), "labels": labels}
    return entries


def _field(frames: xr.Dataset, name: str, style: Style) -> Json:
    values, signed = frames[name].values, not name.startswith("epr_total")
    scale = colour_scale([values], style, SATURATION)
    return {
        "name": name,
        "label": FIELDS[name] + (" (qualitative)" if signed and is_observed(frames) else ""),
        "values": packing.numbers(values),
        "range": [float(limit) for limit in scale.get_clim()],
        "signed": signed or diverges(scale),
        "diverges": diverges(scale),
    }


def _arrows(frames: xr.Dataset, name: str) -> Json:
    _, longest = colour_scale([np.linalg.norm(frames[name].values, axis=-1)], Style(), SATURATION).get_clim()
    return {"name": name, "label": ARROWS[name], "values": packing.arrows(frames[name].values, longest)}


def _clip(frames: xr.Dataset, resolution: float, style: Style) -> Json:
    total = frames.sizes["particle"]
    frames = frames.load() if total <= MOST_PARTICLES else _central(frames)
    frames = _in_the_plane(frames) if is_on_a_line(frames) else frames
    scene, bonds = _scene(frames, total <= MOST_PARTICLES), bonds_of(frames)
    coordinates = zip(np.moveaxis(frames["x"].values, -1, 0), scene["low"], scene["high"], strict=True)
    # With a single variable, the parts of the EPR would only repeat the sums.
    has_parts = sum(str(name).startswith("v_") for name in frames) != 1 or "epr_total" not in frames
    names = [name for name in FIELDS if name in frames and (has_parts or name in SUMS)]
    entries = _identities(frames)
    if bonds is not None and bonds.size:
        entries["bonds"] = packing.packed(bonds.astype(np.uint32))
    return entries | {
        "resolution": resolution,
        "count": frames.sizes["particle"],
        "total": total,
        "times": frames["time"].values.tolist(),
        "frames": frames["step" if "step" in frames.coords else "frame"].values.tolist(),
        "scene": scene,
        "x": [packing.positions(*coordinate) for coordinate in coordinates],
        "radii": packing.numbers(_radii(frames)),
        "hasTrails": is_of_few_beads(frames),
        "fields": [_field(frames, name, style) for name in names],
        "arrows": [_arrows(frames, name) for name in ARROWS if name in frames],
    }


def clips_of(fields: xr.Dataset, clip: xr.Dataset | None, style: Style) -> list[Json]:
    """Return an entry for each resolution: the frames of `clip` if it has that resolution, or else one frame."""
    first_replica = np.flatnonzero(fields["replica"].values == fields["replica"].values[0])
    still = fields.isel(sample=first_replica[-1:])  # the frame on which a clip ends
    frames = by_resolution(still) | (by_resolution(clip) if clip is not None else {})
    return [_clip(frames[resolution], resolution, style) for resolution in frames]


def viewer_data(cases: list[Json], style: Style) -> Json:
    """Return all that the viewer reads. Each packed array becomes its number in `blobs`, which holds it only once."""
    blobs: dict[bytes, int] = {}
    numbered = json.loads(json.dumps(cases, default=lambda blob: blobs.setdefault(blob, len(blobs))))
    colours = {
        kind: colormaps[getattr(style, kind)](np.linspace(0, 1, 256), bytes=True)[:, :3].tolist()
        for kind in ("sequential", "diverging")
    }
    return {"cases": numbered, "blobs": [blob.decode() for blob in blobs], "steps": packing.STEPS, "colours": colours}
