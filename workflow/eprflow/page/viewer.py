"""What the page's viewer shows of each case, as data for assets/viewer.js."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps

from eprflow.config.stages import Style
from eprflow.page import packing
from eprflow.physics.geometry import CIRCLE, Geometry, is_present, is_recentred, recentred
from eprflow.storage.fields import radii
from eprflow.plotting.style import colour_scale
from eprflow.storage.fields import by_resolution, is_of_few_beads, original_ids, species_labels

MOST_PARTICLES = 2**17  # of a larger system, only a window is shown
LARGEST_BEAD = 0.02  # of the scene: the radius at which a lone bead is drawn at most, so that its trail shows
SATURATION = 0.96  # the quantile at which colours and arrows stop growing
FIELDS = {
    "epr_total": "Total EPR",
    "epr_system": "System EPR, ∇·v",
    "epr_medium": "Medium EPR",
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


class Blobs:
    """Packed arrays, each kept once: a case's resolutions share their positions."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def add(self, text: str) -> int:
        return self.numbers.setdefault(text, len(self.numbers))


def _still(fields: xr.Dataset) -> xr.Dataset:
    """The frame on which a clip ends."""
    first_replica = np.flatnonzero(fields["replica"].values == fields["replica"].values[0])
    return fields.isel(sample=first_replica[-1:])


def _windowed(frames: xr.Dataset) -> tuple[xr.Dataset, bool]:
    """And whether particles were left out."""
    if frames.sizes["particle"] <= MOST_PARTICLES:
        return frames, False
    x = frames["x"][-1].values
    distance = np.abs(x - np.nanmedian(x, 0)).max(-1)
    kept = np.sort(np.argsort(distance)[:MOST_PARTICLES])
    numbered = frames if "id" in frames.coords else frames.assign_coords(id=("particle", np.arange(len(x))))
    return numbered.load().isel(particle=kept), True


def _radii(frames: xr.Dataset) -> np.ndarray:
    """A few beads hardly tell their size by meeting. So they are drawn small, unless each has a radius of its own."""
    sizes = np.broadcast_to(radii(frames), frames.sizes["particle"])
    if is_of_few_beads(frames) and frames.attrs.get("open_view") and "radius" not in frames.coords:
        return np.minimum(sizes, LARGEST_BEAD * max(frames.attrs["box"]))
    return sizes


def _scene(frames: xr.Dataset, windowed: bool) -> Json:
    """In stored coordinates; `origin` leads back to the user's."""
    attributes, x = frames.attrs, frames["x"].values
    geometry, seen = Geometry.from_attributes(attributes), x[is_present(x)]
    boxed = geometry.box is not None and not windowed
    low, high = (seen.min(0), seen.max(0)) if seen.size else (np.zeros(2), np.ones(2))
    if boxed:
        low, high = np.minimum(low, 0), np.maximum(high, geometry.box)
    periods = geometry.periods if boxed and geometry.periods is not None else np.zeros(2)
    margin = np.where(periods, 0, 2 * _radii(frames).max())
    low, high = low - margin, high + margin
    centre = (low + high) / 2
    if boxed and is_recentred(attributes) and is_present(x[-1]).all():
        centre = centre + x[-1, 0] - recentred(x[-1], geometry)[0]
    walled = boxed and not attributes.get("open_view")
    return {
        "low": low.tolist(),
        "high": high.tolist(),
        "centre": centre.tolist(),
        "periods": np.asarray(periods, float).tolist(),
        "origin": attributes.get("origin", [0, 0]),
        "box": attributes.get("box"),
        "walls": list(geometry.walls) if walled else [],
        "round": walled and CIRCLE in geometry.walls,
        "obstacles": [list(obstacle) for obstacle in geometry.obstacles],
    }


def _identities(frames: xr.Dataset, blobs: Blobs) -> Json:
    """Ids on (frame, particle) or (particle); without any, the viewer counts."""
    source = next((name for name in ("track", "id") if name in frames.variables), None)
    found: Json = {}
    if source:
        used, ids = np.unique(frames[source].values, return_inverse=True)
        names = original_ids(frames.attrs, used).astype(str).tolist()
        found = {"ids": blobs.add(packing.packed(ids.astype(np.uint32))), "names": names}
    if "species" in frames.coords and (labels := species_labels(frames.attrs)):
        found |= {"species": blobs.add(packing.packed(frames["species"].values.astype(np.uint8))), "labels": labels}
    return found


def _field(frames: xr.Dataset, name: str, style: Style, blobs: Blobs) -> Json:
    values, signed = frames[name].values, not name.startswith("epr_total")
    shown = colour_scale([values], signed, style, SATURATION)
    qualitative = signed and "evidence" in frames.attrs
    return {
        "name": name,
        "label": FIELDS[name] + (" (qualitative)" if qualitative else ""),
        "values": blobs.add(packing.numbers(values)),
        "range": [float(limit) for limit in shown.colours.get_clim()],
        "signed": signed,
        "diverges": shown.diverges,
    }


def _arrows(frames: xr.Dataset, name: str, blobs: Blobs) -> Json:
    sizes = np.linalg.norm(frames[name].values, axis=-1)
    sizes = sizes[np.isfinite(sizes)]
    longest = (float(np.quantile(sizes, SATURATION)) if sizes.size else 0.0) or 1.0
    return {"name": name, "label": ARROWS[name], "values": blobs.add(packing.arrows(frames[name].values, longest))}


def _clip(frames: xr.Dataset, resolution: float, style: Style, blobs: Blobs) -> Json:
    whole = frames.sizes["particle"]
    frames, windowed = _windowed(frames)
    frames = frames.load()
    scene, x = _scene(frames, windowed), frames["x"].values
    single_block = sum(str(name).startswith("v_") for name in frames) == 1 and "epr_total" in frames
    names = [name for name in FIELDS if name in frames and not (single_block and name[-2] == "_")]
    return _identities(frames, blobs) | {
        "resolution": resolution,
        "count": frames.sizes["particle"],
        "of": whole,
        "times": frames["time"].values.tolist(),
        "frames": frames["step" if "step" in frames.coords else "frame"].values.tolist(),
        "scene": scene,
        "x": [blobs.add(packing.positions(x[..., i], scene["low"][i], scene["high"][i])) for i in (0, 1)],
        "radii": blobs.add(packing.numbers(_radii(frames))),
        "hasTrails": is_of_few_beads(frames),
        "fields": [_field(frames, name, style, blobs) for name in names],
        "arrows": [_arrows(frames, name, blobs) for name in ARROWS if name in frames],
    }


def clips_of(fields: xr.Dataset, clip: xr.Dataset | None, style: Style, blobs: Blobs) -> list[Json]:
    """One for each resolution: the frames of `clip` if it has that one, or else a still."""
    frames = by_resolution(_still(fields)) | (by_resolution(clip) if clip is not None else {})
    return [_clip(own, resolution, style, blobs) for resolution, own in frames.items()]


def shared(style: Style, blobs: Blobs) -> Mapping[str, Any]:
    def table(name: str) -> list[list[int]]:
        return colormaps[name](np.linspace(0, 1, 256), bytes=True)[:, :3].tolist()

    steps = {"absent": packing.ABSENT, "angle": 2 * math.pi / packing.ANGLES, "length": 1 / packing.LENGTHS}
    colours = {"sequential": table(style.sequential), "diverging": table(style.diverging)}
    return {"blobs": list(blobs.numbers), "steps": steps, "colours": colours}
