"""From a file's angles, vectors or quaternions to g in the plane, refusing what cannot be a swimmer's direction."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.frame import NoOrientation, Stack, note

IN_PLANE = 1e-4  # the largest z of a unit vector
SAME_LENGTH = 0.02  # relative: files are often printed with three digits
FROZEN = 1e-7
ORDERS = {"wxyz": [0, 1, 2, 3], "xyzw": [3, 0, 1, 2]}  # the columns that hold w, i, j and k


class Convention(NamedTuple):
    order: str
    body_axis: str
    degrees: bool
    unit_length: bool  # g is a direction, so a vector is scaled to length 1


def _turned_axis(quaternions: np.ndarray, order: str, body_axis: str) -> np.ndarray:
    """Where rotations take one axis of the body, on (..., 3)."""
    w, vector = quaternions[..., ORDERS[order][0]], quaternions[..., ORDERS[order][1:]]
    axis = np.eye(3)["xyz".index(body_axis[-1])] * (-1 if body_axis.startswith("-") else 1)
    along = (w**2 - (vector**2).sum(-1))[..., None] * axis
    return along + 2 * (vector @ axis)[..., None] * vector + 2 * w[..., None] * np.cross(vector, axis)


def _leaves_plane(g: np.ndarray) -> bool:
    return bool((np.abs(g[..., 2:]) > IN_PLANE * np.linalg.norm(g, axis=-1, keepdims=True)).any())


def _quaternion_convention(samples: Sequence[Stack], settings: Data) -> tuple[str, str]:
    """The first order and axis, of those that the settings allow, that turn and stay in the plane."""
    orders = list(ORDERS) if settings.quaternion == "auto" else [settings.quaternion]
    axes = ["x", "z"] if settings.body_axis == "auto" else [settings.body_axis]
    choices = [(order, axis) for order in orders for axis in axes]
    quaternions = [frame.orientation[0].astype(float) for frame in samples if frame.orientation_width == 4]
    for choice in choices if quaternions else ():
        g = _turned_axis(np.concatenate(quaternions), *choice)
        if not _leaves_plane(g) and np.ptp(g / (np.linalg.norm(g, axis=1, keepdims=True) + 1e-300), 0).max() > FROZEN:
            if choice != choices[0]:
                note(f"the quaternions were read in the order {choice[0]}, turning the body's {choice[1]} axis")
            return choice
    return choices[0]


def in_degrees(frames: np.ndarray, settings: Data, where: str) -> bool:
    """Of angles on (frame, particle). Beyond 2π they are degrees or unwrapped radians; only the latter pass unasked."""
    if settings.angle_unit != "auto":
        return settings.angle_unit == "degrees"
    angles, first, change = (part[np.isfinite(part)] for part in (frames, frames[0], np.diff(frames[:2], axis=0)))
    turn = 2.01 * math.pi
    starts_as_radians = first.size and np.abs(first).max() <= turn and np.ptp(first) > 1
    if np.abs(angles).max(initial=0) <= turn or starts_as_radians:
        return False
    within_one_turn_of_degrees = angles.min() >= -180 and angles.max() <= 360 and np.ptp(angles) > 120
    jumps = change.size and np.median(np.abs(change)) > math.pi / 2
    if within_one_turn_of_degrees or jumps:
        raise EprflowError(
            f"{where}: the angles span {angles.min():.4g} to {angles.max():.4g}, which looks like degrees."
            " Set `data.angle_unit` to degrees, or to radians if they are unwrapped"
        )
    return False


def convention(samples: Sequence[Stack], settings: Data, system: str | None) -> Convention:
    """How to read orientations, judged from `samples`: the first two frames of a run, and some later ones."""
    if settings.body_axis != "auto" and samples[0].orientation_width != 4:
        raise EprflowError(f"{samples[0].where}: `data.body_axis` is for quaternions, which the file does not hold")
    unit_length = system == "abp" or (system is None and samples[0].direction_only)
    degrees = settings.angle_unit == "degrees"
    if all(frame.orientation.shape == (1, samples[0].n_particles, 1) for frame in samples):
        degrees = in_degrees(np.stack([frame.orientation.ravel() for frame in samples]), settings, samples[0].where)
    return Convention(*_quaternion_convention(samples, settings), degrees, unit_length)


def _require_steady_length(stack: Stack, first: Stack, alone: bool) -> None:
    """A direction may be scaled, as a dipole is, but by a constant. Alone, a frame may have a few such lengths."""
    if stack.orientation.shape[1:] != first.orientation.shape[1:]:
        return
    now, then = (np.linalg.norm(frames.orientation, axis=-1) for frames in (stack, first))
    varies = (np.mean(np.abs(now - then) > SAME_LENGTH * then, axis=1) > 0.1).any()
    if alone:
        gaps = np.diff(np.sort(now)) > 1e-3 * now.max()
        varies = np.ptp(now) > SAME_LENGTH * now.max() and gaps.sum() >= max(min(now.size // 2, 8), 3)
    if varies:
        raise EprflowError(
            f"{stack.where}: the orientations are not of unit length, nor of any steady one: they span"
            f" {now.min():.2g} to {now.max():.2g}. A 3D run dumped without z looks like this, and only 2D is"
            " supported. If g is meant to fluctuate in length, set the system's kind to aoup"
        )


def planar(stack: Stack, rules: Convention, first: Stack, alone: bool = False) -> np.ndarray:
    """g on (frame, particle, 2). `first` is the first frame of the same run; `alone` says that it is the only one."""
    g, width = np.asarray(stack.orientation, np.float64), stack.orientation_width
    if width == 1:
        angle = np.radians(g) if rules.degrees else g
        return np.concatenate([np.cos(angle), np.sin(angle)], -1)
    length = np.linalg.norm(g, axis=-1)
    if (rules.unit_length or width == 4) and not length.all():
        raise EprflowError(f"{stack.where}: the orientation is missing (zero) for {(length == 0).sum()} particles")
    if width == 4:
        if (np.abs(length - 1).max(axis=1) > SAME_LENGTH).any():
            raise EprflowError(
                f"{stack.where}: the quaternions are not of unit length: they span {length.min():.3g} to"
                f" {length.max():.3g}. Name the right columns in `data.orientation`"
            )
        g = _turned_axis(g, rules.order, rules.body_axis)
    if width > 2 and _leaves_plane(g):
        hint = ". If they are not, check `data.quaternion` and `data.body_axis`" if width == 4 else ""
        raise EprflowError(f"{stack.where}: the data are 3D (orientations leave the plane); only 2D is supported{hint}")
    if width < 4 and not rules.unit_length:
        return g[..., :2]
    if width < 4:
        _require_steady_length(stack, first, alone)
    return g[..., :2] / np.linalg.norm(g, axis=-1, keepdims=True)


class Turning:
    """Watches whether the particles of a run ever turn."""

    def __init__(self, particles: int) -> None:
        self.first, self.turned = np.full((particles, 2), np.nan), np.zeros(particles, bool)

    def see(self, g: np.ndarray) -> None:
        """Take in the next frames' g, on (frame, particle, 2). It is NaN where a particle is absent."""
        if self.turned.all():
            return
        if (unseen := np.isnan(self.first)).any():
            earliest = np.take_along_axis(g, np.isnan(g).argmin(axis=0, keepdims=True), axis=0)[0]
            self.first = np.where(unseen, earliest, self.first)
        self.turned |= (np.abs(g - self.first) > FROZEN).any(axis=0).any(axis=-1)

    def require(self, where: str, gaps: bool) -> None:
        if not self.turned.any():
            raise NoOrientation(
                f"{where}: the orientations are frozen: no particle has turned since the first frame. Dump the"
                " orientations that the dynamics update, and check `data.orientation` and `data.body_axis`"
            )
        if not (self.turned.all() or gaps):
            note(f"{np.sum(~self.turned)} of the {len(self.turned)} particles never turn")
