"""Checks that every frame must pass.

A stack is refused if any of its frames fails, but the message describes its first frame. So a caller cuts a stack
that was refused down to the frame at fault, and checks that again.
"""

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.frame import MEASURED, Stack

SAME_BOX = 1e-6  # the relative difference up to which the sides of two boxes count as equal
FLAT, SMALLEST_WIDTH = 1e-6, 1e-30  # z may vary by this share of the width that the particles span


def require_same(stack: Stack, first: Stack) -> None:
    if stack.n_particles != first.n_particles:
        raise EprflowError(
            f"{stack.where}: the number of particles changes from {first.n_particles} to {stack.n_particles}."
            " If each processor wrote a file, dump `id` too, and name all the files with a glob"
        )
    if (stack.ids[1:] == stack.ids[:-1]).any():
        raise EprflowError(f"{stack.where}: a particle id appears twice")
    if not np.array_equal(stack.ids, first.ids):
        raise EprflowError(f"{stack.where}: the particle ids differ from those of the first frame")
    if stack.bounded != first.bounded:
        axes = " and ".join(stack.bounded or first.bounded)
        raise EprflowError(f"{stack.where}: the box is not periodic in {axes} in only one of this and the first frame")
    if any(
        (getattr(stack, name) is None) != (getattr(first, name) is None) for name in ("velocity", "force", "torque")
    ):
        raise EprflowError(
            f"{stack.where}: does not record the same of velocities, forces and torques as {first.where}"
        )
    if bool(stack.orientation_width) != bool(first.orientation_width):
        raise EprflowError(f"{stack.where}: only one of this and {first.where} has orientations")
    if (stack.box is None) != (first.box is None):
        raise EprflowError(f"{stack.where}: only one of this and {first.where} has a box")
    if stack.box is not None and first.box is not None:
        sides = stack.box[0].tolist()
        if not (np.isfinite(stack.box).all() and (stack.box > 0).all()):
            raise EprflowError(f"{stack.where}: the box has sides {sides}, which should be positive")
        if not (np.abs(stack.box - first.box) <= SAME_BOX * first.box).all():
            raise EprflowError(f"{stack.where}: the box changes from {first.box[0].tolist()} to {sides}")


def require_flat(stack: Stack) -> None:
    absent = stack.absent
    for values in stack.arrays(*MEASURED).values():
        finite = np.isfinite(values)
        if not (finite.all() or finite[~absent].all()):
            raise EprflowError(f"{stack.where}: holds NaN or infinite values")
    if stack.x.shape[-1] == 3:
        x = np.where(absent[..., None], np.nan, stack.x) if absent.any() else stack.x
        x = np.ascontiguousarray(x.T)  # on (axis, particle, frame), which NumPy reduces far faster
        low, high = np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)  # they pass over NaN
        width = high[:2].max(axis=0) - low[:2].min(axis=0)
        if (high[2] - low[2] > FLAT * np.maximum(width, SMALLEST_WIDTH)).any():
            raise EprflowError(f"{stack.where}: the data are 3D (z varies); only 2D systems are supported")


def require_forwards(time: np.ndarray, time_before: float | None, stack: Stack) -> None:
    times = time if time_before is None else np.concatenate([[time_before], time])
    if not (times[1:] > times[:-1]).all():
        raise EprflowError(f"{stack.where}: time runs backwards, from {times[0]:g} to {times[1]:g}")
