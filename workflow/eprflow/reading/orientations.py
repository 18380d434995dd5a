"""Turning a file's angles, vectors or quaternions into the orientation g, and refusing what cannot be one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.stacks import NoOrientation, Stack, note

ANGLE, QUATERNION = 1, 4  # the number of values that each takes
IN_PLANE = 1e-4  # the largest component of a unit vector across the plane
SAME_LENGTH = 0.02  # relative, since files are often printed with three digits
MOST_CHANGED = 0.1  # the share of the directions whose length may differ from that in the first frame
FROZEN = 1e-7  # a smaller change is no turn
SIGNIFICANT = 5.0  # standard errors, from which on the steps follow an axis of the body
FULL_TURN = 2.01 * math.pi  # with some room for rounding
AXES_IN_DEGREES = ((-90, 90), (0, 180))  # the ranges in which programs give the axis of an ellipse
UNFILLED = 8.0  # degrees, by which angles may fall short of either end of such a range
LARGE_MARKS = (999, -999, 9999, -9999)  # what programs write for an angle that they did not find
ORDERS = {"wxyz": [0, 1, 2, 3], "xyzw": [3, 0, 1, 2]}  # the columns that hold w, i, j and k


class Convention(NamedTuple):
    """How a file's orientations are to be read."""

    order: str
    body_axis: str
    degrees: bool
    unit_length: bool  # g is a direction, so a vector is scaled to length 1
    axes: tuple[int, ...]  # the components that are kept
    may_leave_plane: bool
    needs_z: bool  # an angle or a vector in the xy plane cannot serve


def _finite_or_nan(values: np.ndarray) -> np.ndarray:
    """Return the values with NaN in place of infinity, of which NumPy would warn."""
    values = np.asarray(values, np.float64)
    return np.where(np.isinf(values), np.nan, values)


def _turned_axis(quaternions: np.ndarray, order: str, body_axis: str) -> np.ndarray:
    """Return the direction into which each rotation takes one axis of the body, on (..., 3)."""
    quaternions = _finite_or_nan(quaternions)
    w, vector = quaternions[..., ORDERS[order][0]], quaternions[..., ORDERS[order][1:]]
    axis = np.eye(3)["xyz".index(body_axis[-1])] * (-1 if body_axis.startswith("-") else 1)
    along = (w**2 - (vector**2).sum(-1))[..., None] * axis
    return along + 2 * (vector @ axis)[..., None] * vector + 2 * w[..., None] * np.cross(vector, axis)


def _leaves_plane(g: np.ndarray, axes: tuple[int, ...] = (0, 1)) -> bool:
    across = np.delete(g, axes, axis=-1)
    return bool((np.abs(across) > IN_PLANE * np.linalg.norm(g, axis=-1, keepdims=True)).any())


def _turning_in_the_plane(samples: Sequence[Stack], choices: list[tuple[str, str]]) -> tuple[str, str]:
    """Return the first order and body axis under which g turns and stays in the plane."""
    quaternions = np.concatenate([frame.orientation[0].astype(float) for frame in samples])
    for choice in choices:
        g = _turned_axis(quaternions, *choice)
        if not _leaves_plane(g) and np.ptp(g / (np.linalg.norm(g, axis=1, keepdims=True) + 1e-300), 0).max() > FROZEN:
            if choice != choices[0]:
                note(f"the quaternions were read in the order {choice[0]}, turning the body's {choice[1]} axis")
            return choice
    return choices[0]


def _followed_by_the_steps(samples: Sequence[Stack], choices: list[tuple[str, str]]) -> tuple[str, str]:
    """Return the first order and body axis, unless the first steps clearly follow another. In 3D, any axis turns."""
    scores = np.zeros(len(choices))
    if len(samples) > 1 and samples[0].x.shape == samples[1].x.shape:
        steps = samples[0].nearest_images(_finite_or_nan(samples[1].x) - _finite_or_nan(samples[0].x))
        error = math.sqrt(np.nansum(steps**2) / 3) or 1.0
        scores = np.array([np.nansum(steps * _turned_axis(samples[0].orientation, *c)) / error for c in choices])
    best = int(scores.argmax()) if scores.max() > max(SIGNIFICANT, 2 * scores[0]) else 0
    reading = "the quaternions were read in the order {}, turning the body's {} axis".format(*choices[best])
    if best:
        note(f"{reading}, since the particles move along that axis")
    elif len(choices) > 1 and scores[0] < SIGNIFICANT:
        note(f"{reading}. If the particles swim along another, set `data.body_axis` or `data.quaternion`")
    return choices[best]


def in_degrees(frames: np.ndarray, settings: Data, where: str) -> bool:
    """Return whether angles on (frame, particle) are degrees.

    They are if that is stated, or if they just fill the range of an axis. Others that look like degrees are refused.
    """
    if settings.angle_unit != "auto":
        return settings.angle_unit == "degrees"
    frames = _finite_or_nan(frames)
    angles, first, change = (part[np.isfinite(part)] for part in (frames, frames[0], np.diff(frames[:2], axis=0)))
    if marks := [mark for mark in LARGE_MARKS if mark in (angles.min(initial=0), angles.max(initial=0))]:
        raise EprflowError(
            f"{where}: the angles reach exactly {marks[0]}, which usually marks a lost heading. Replace it by NaN, or"
            " set `data.orientation` to none. If the angle is real, set `data.angle_unit`"
        )
    starts_as_radians = first.size and np.abs(first).max() <= FULL_TURN and np.ptp(first) > 1
    if np.abs(angles).max(initial=0) <= FULL_TURN or starts_as_radians:
        return False
    if any(0 <= angles.min() - low < UNFILLED and 0 <= high - angles.max() < UNFILLED for low, high in AXES_IN_DEGREES):
        note(f"{where}: the angles span {angles.min():.4g} to {angles.max():.4g}, so they were read as degrees")
        return True
    within_one_turn_of_degrees = angles.min() >= -180 and angles.max() <= 360 and np.ptp(angles) > 120
    jumps = change.size and np.median(np.abs(change)) > math.pi / 2
    if within_one_turn_of_degrees or jumps:
        raise EprflowError(
            f"{where}: the angles span {angles.min():.4g} to {angles.max():.4g}, which looks like degrees."
            " Set `data.angle_unit` to degrees, or to radians if they are unwrapped"
        )
    return False


def convention(
    samples: Sequence[Stack], settings: Data, system: str | None, axes: tuple[int, ...], is_projection: bool
) -> Convention:
    """Decide how to read the orientations, from `samples`: the first two frames of a run, and some later ones."""
    first, is_3d = samples[0], len(axes) == 3 or is_projection
    if settings.body_axis != "auto" and first.orientation_width != QUATERNION:
        raise EprflowError(f"{first.where}: `data.body_axis` is for quaternions, which the file does not hold")
    degrees = settings.angle_unit == "degrees"
    if len(axes) < 3 and all((f.orientation_width, f.n_particles) == (ANGLE, first.n_particles) for f in samples):
        degrees = in_degrees(np.stack([frame.orientation.ravel() for frame in samples]), settings, first.where)

    orders = list(ORDERS) if settings.quaternion == "auto" else [settings.quaternion]
    body_axes = list("xyz" if is_3d else "xz") if settings.body_axis == "auto" else [settings.body_axis]
    choices: list[tuple[str, str]] = [(order, axis) for order in orders for axis in body_axes]
    choice = choices[0]
    if with_quaternions := [frame for frame in samples if frame.orientation_width == QUATERNION]:
        choice = (_followed_by_the_steps if is_3d else _turning_in_the_plane)(with_quaternions, choices)
    unit_length = system == "abp" or (system is None and first.direction_only)
    needs_z = len(axes) == 3 or (2 in axes and not settings.orientation)
    return Convention(*choice, degrees, unit_length, axes, is_projection and system != "abp", needs_z)


def _require_steady_length(stack: Stack, first: Stack, is_only_frame: bool) -> None:
    """Refuse directions whose length changes. Like dipoles, they may have a few different but constant lengths."""
    if first.orientation is None or stack.orientation.shape[1:] != first.orientation.shape[1:]:
        return
    now, then = (np.linalg.norm(_finite_or_nan(frames.orientation), axis=-1) for frames in (stack, first))
    varies = (np.mean(np.abs(now - then) > SAME_LENGTH * then, axis=1) > MOST_CHANGED).any()
    if is_only_frame:
        distinct = np.count_nonzero(np.diff(np.sort(now)) > 1e-3 * now.max())
        varies = np.ptp(now) > SAME_LENGTH * now.max() and distinct >= max(min(now.size // 2, 8), 3)
    if varies:
        raise EprflowError(
            f"{stack.where}: the orientations are not of unit length, nor of any steady one: they span"
            f" {now.min():.2g} to {now.max():.2g}. If this is a 3D run, dump the z of the positions and orientations"
            " too. If g is meant to fluctuate in length, set the system's kind to aoup"
        )


def as_vectors(stack: Stack, rules: Convention, first: Stack, is_only_frame: bool) -> np.ndarray:
    """Return g on (frame, particle, axis). `first` is the first frame of the same run."""
    g, width = _finite_or_nan(stack.orientation), stack.orientation_width
    if width < 3 and rules.needs_z:
        raise NoOrientation(
            f"{stack.where}: the positions are 3D, but the orientations lie in a plane. Name three components or a"
            " quaternion in `data.orientation`, or set it to none"
        )
    if width == ANGLE:
        angle = np.radians(g) if rules.degrees else g
        return np.concatenate([np.cos(angle), np.sin(angle)], -1)
    length = np.linalg.norm(g, axis=-1)
    if (rules.unit_length or width == QUATERNION) and not length.all():
        raise EprflowError(f"{stack.where}: the orientation is missing (zero) for {(length == 0).sum()} particles")
    if width == QUATERNION:
        if (np.abs(length - 1).max(axis=1) > SAME_LENGTH).any():
            raise EprflowError(
                f"{stack.where}: the quaternions are not of unit length: they span {length.min():.3g} to"
                f" {length.max():.3g}. Name the right columns in `data.orientation`"
            )
        g = _turned_axis(g, rules.order, rules.body_axis)
    if width > 2 and not rules.may_leave_plane and _leaves_plane(g, rules.axes):
        hint = ". If they should not, check `data.quaternion` and `data.body_axis`" if width == QUATERNION else ""
        raise EprflowError(
            f"{stack.where}: the positions are read as 2D, but the orientations are 3D, as they leave the plane{hint}."
            " If z varies, name three columns in `data.positions`. Otherwise set `data.orientation` to none"
        )
    kept = g[..., list(rules.axes)] if width > 2 else g
    if width != QUATERNION and not rules.unit_length:
        return kept
    if width != QUATERNION:
        _require_steady_length(stack, first, is_only_frame)
    return kept / np.linalg.norm(g, axis=-1, keepdims=True)


class Turning:
    """Records whether each particle of a run ever turns."""

    def __init__(self, n_particles: int) -> None:
        self.earliest = np.full((n_particles, 1), np.nan)  # each particle's first g
        self.has_turned = np.zeros(n_particles, bool)

    def update(self, g: np.ndarray) -> None:
        """Take in the next frames' g, on (frame, particle, axis). It is NaN where a particle is absent."""
        if self.has_turned.all():
            return
        if (unseen := np.isnan(self.earliest)).any():
            earliest = np.take_along_axis(g, np.isnan(g).argmin(axis=0, keepdims=True), axis=0)[0]
            self.earliest = np.where(unseen, earliest, self.earliest)
        self.has_turned |= (np.abs(g - self.earliest) > FROZEN).any(axis=0).any(axis=-1)

    def require(self, where: str, has_gaps: bool) -> None:
        if not self.has_turned.any():
            raise NoOrientation(
                f"{where}: the orientations are frozen: no particle has turned since the first frame. Dump the"
                " orientations that the dynamics update, and check `data.orientation` and `data.body_axis`"
            )
        if not (self.has_turned.all() or has_gaps):
            note(f"{np.sum(~self.has_turned)} of the {len(self.has_turned)} particles never turn")
