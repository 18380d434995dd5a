"""A trajectory that has been read already, as frames again, so that it can be imported under other physics."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from eprflow.config.data import NONE, Data
from eprflow.physics.geometry import CIRCLE
from eprflow.reading.frame import Frame
from eprflow.storage import trajectories
from eprflow.storage.fields import species_labels


def _steps(trajectory: xr.Dataset, replica: int) -> np.ndarray:
    if "step_of_the_file" in trajectory.attrs:
        return np.round(trajectory["time"].values / trajectory.attrs["step_of_the_file"])
    if "step" in trajectory.coords:
        return trajectory["step"].values[replica]
    return np.arange(trajectory.sizes["frame"])


def _wanted(trajectory: xr.Dataset, settings: Data) -> dict[str, str]:
    """The variable behind each field of a frame."""
    names = {"x": "x", "tracks": "track"} | ({} if settings.orientation == NONE else {"orientation": "g"})
    recorded = {"velocity": "p", "force": "force", "torque": "torque"}
    names |= {field: name for field, name in recorded.items() if getattr(settings, field) not in ((), NONE)}
    return {field: name for field, name in names.items() if name in trajectory}


def _constant(trajectory: xr.Dataset) -> Frame:
    """All that is the same in every frame."""
    attributes, labels = trajectory.attrs, species_labels(trajectory.attrs)
    nothing = np.zeros((trajectory.sizes["particle"], 0))
    return Frame(
        "",
        step=0,
        x=nothing,
        orientation=nothing,
        box=np.array(attributes["box"], float) if "box" in attributes else None,
        origin=np.array(attributes.get("origin", (0, 0)), float),
        ids=trajectory["id"].values if "id" in trajectory.coords else None,
        direction_only=False,
        bounded=tuple(axis for axis in attributes.get("walls", ()) if axis != CIRCLE),
        types=np.array(labels)[trajectory["species"].values] if labels else None,
        radii=trajectory["radius"].values if "radius_range" in attributes else None,
        stepped="step_of_the_file" in attributes,
        gaps=bool(attributes.get("has_gaps")),
        tabled="step" in trajectory.coords,
    )


def frames(trajectory: xr.Dataset, settings: Data) -> Iterator[Frame]:
    constant, wanted, times = _constant(trajectory), _wanted(trajectory, settings), trajectory["time"].values
    whole = trajectories.everything(trajectory)
    for replica in whole.replicas:
        steps = _steps(trajectory, replica)
        for block in trajectories.blocks(trajectory, whole._replace(replicas=range(replica, replica + 1))):
            arrays = trajectories.recorded(trajectory, block, list(wanted.values()))
            for place, number in enumerate(block.frames):
                yield constant._replace(
                    where=f"{settings.path}, frame {number}",
                    step=float(steps[number]),
                    time=float(times[number]),
                    replica=replica,
                    **{field: arrays[name][place] for field, name in wanted.items()},
                )
