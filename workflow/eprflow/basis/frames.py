"""Frames as the features see them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Frames(NamedTuple):
    """All is zero where a site is absent. Whatever comes from other frames is even in time, but for the `slopes`."""

    values: Float[np.ndarray, "frame site component"]
    present: Bool[np.ndarray, "frame site"]
    species: Int[np.ndarray, "frame site"]
    step_size: Float[np.ndarray, "frame site"]  # the track's mean square step, over the typical one
    offsets: Float[np.ndarray, "frame site axis"]  # from the track's mean position
    bends: Float[np.ndarray, "frame site window component"]  # the mean over a window, less the value in its middle
    slopes: Float[np.ndarray, "frame site window component"]  # the change across a window

    def part(self, frames: slice) -> "Frames":
        return Frames(*(array[frames] for array in self))


def lone_frames(values: Float[np.ndarray, "frame site component"], species: np.ndarray, dimension: int) -> Frames:
    """Snapshots, with NaN for absent sites, of which nothing earlier or later is known."""
    present = ~np.isnan(values).any(-1)
    no_windows = np.zeros((*present.shape, 0, values.shape[-1]))
    return Frames(
        np.where(present[..., None], values, 0),
        present,
        np.broadcast_to(species, present.shape),
        step_size=np.broadcast_to(1.0, present.shape),
        offsets=np.broadcast_to(0.0, (*present.shape, dimension)),
        bends=no_windows,
        slopes=no_windows,
    )


def windows(steps: Float[np.ndarray, "step site component"], reaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bends and the slopes of a path, for windows that reach so many frames to either side.

    `steps` has a margin of the longest reach at each end, and the frames within the margins get the values. Both are
    scaled so that a random walk gives them about the size of one step.
    """
    margin = int(max(reaches, default=0))
    frames = len(steps) + 1 - 2 * margin
    bends, slopes = np.empty((2, frames, steps.shape[1], len(reaches), steps.shape[2]), np.float32)
    if not margin:
        return bends, slopes
    path = np.cumulative_sum(steps, axis=0, include_initial=True)
    summed = np.cumulative_sum(path, axis=0, include_initial=True)

    def shifted(array: np.ndarray, by: int) -> np.ndarray:
        return array[margin + by : margin + by + frames]

    for number, reach in enumerate(reaches):
        mean = (shifted(summed, reach + 1) - shifted(summed, -reach)) / (2 * reach + 1)
        bends[:, :, number] = (mean - shifted(path, 0)) * np.sqrt(6 / reach)
        slopes[:, :, number] = (shifted(path, reach) - shifted(path, -reach)) / np.sqrt(2 * reach)
    return bends, slopes
