"""A few consecutive held-out frames with their fields, for the page's viewer to play."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from eprflow.config import budget
from eprflow.config.stages import Evaluation
from eprflow.evaluation.datasets import write_fields
from eprflow.models.saved import SavedModel
from eprflow.storage.trajectories import Region


def write_clip(
    model: SavedModel,
    trajectory: xr.Dataset,
    held_out: Region,
    frames: int | None,
    resolutions: Sequence[float],
    path: Path,
) -> None:
    """Write a clip that ends on a frame of `fields.zarr`. Nothing is written if it would hold only that frame."""
    count = budget.clip_frames(trajectory.sizes["particle"], frames)
    region = Region(held_out.replicas[:1], held_out.frames[-count:])
    if region.size > 1:
        write_fields(model, trajectory, region, Evaluation(resolutions=tuple(resolutions)), "fast", path)
