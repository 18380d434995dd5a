"""How many tracks a trajectory holds, how long they are, and how often their particles were missed."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from eprflow.physics.geometry import is_present
from eprflow.storage import trajectories


class TrackLengths(NamedTuple):
    frames: np.ndarray  # of each track, from its first detection to its last
    gap_share: float  # of those frames, in which the particle was not detected


def track_lengths(trajectory: xr.Dataset) -> TrackLengths:
    """Measure every track, a block of frames at a time. The same id in another movie is another track."""
    sizes = trajectory.sizes
    if not (trajectory.attrs.get("has_gaps") or "track" in trajectory):
        return TrackLengths(np.full(sizes["replica"] * sizes["particle"], sizes["frame"]), 0.0)
    parts = []
    for region in trajectories.blocks(trajectory, trajectories.everything(trajectory)):
        block = trajectories.within(trajectory, region)
        replica, frame, slot = seen = np.nonzero(is_present(block["x"].values))
        detections = {"movie": region.replicas.start + replica, "frame": region.frames.start + frame}
        detections["track"] = block["track"].values[seen] if "track" in block else slot
        parts.append(pd.DataFrame(detections).groupby(["movie", "track"])["frame"].agg(["min", "max", "count"]))
    tracks = pd.concat(parts).groupby(level=["movie", "track"]).agg({"min": "min", "max": "max", "count": "sum"})
    frames = (tracks["max"] - tracks["min"] + 1).to_numpy()
    return TrackLengths(frames, float(1 - tracks["count"].sum() / frames.sum()))
