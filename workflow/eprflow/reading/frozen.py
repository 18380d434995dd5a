"""Quantities that never change, as when a program saves them only once or never updates them.

Orientations are judged in `orientations.py`, once they have been turned into vectors.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from eprflow.config.data import AUTO, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES
from eprflow.reading.stacks import RECORDED, Stack, note

FEWEST_STEPS = 3  # from one frame to the next; fewer frames are snapshots, which get a warning but are read
FROZEN = "are frozen: they never change"
PLURALS = {"velocity": "velocities", "force": "forces", "torque": "torques"}
IN_HOOMD = {
    "x": "add 'property' to the GSD writer's `dynamic`",
    "velocity": "add 'momentum' to the GSD writer's `dynamic`",
    "force": "log `forces` in every frame",
    "torque": "log `torques` in every frame",
}


def changes(stacks: Iterable[Stack], *names: str) -> Iterator[dict[str, np.ndarray]]:
    """Yield how these fields change from each frame to the next, on (step, particle, component).

    A change is NaN unless the same particle is seen in both frames. Frames that do not fit together, which are
    refused later on, give no change.
    """
    last: dict[str, np.ndarray] = {}
    for stack in stacks:
        fields = {name: np.atleast_3d(values) for name, values in stack.arrays(*names, "tracks").items()}
        if any(name not in last or last[name].shape[1:] != values.shape[1:] for name, values in fields.items()):
            last = {name: values[:0] for name, values in fields.items()}
        with np.errstate(invalid="ignore"):  # of infinite values
            steps = {name: np.diff(values, axis=0, prepend=last[name]) for name, values in fields.items()}
        last = {name: values[-1:] for name, values in fields.items()}
        if (other_track := steps.pop("tracks", None)) is not None:
            steps = {name: np.where(other_track, np.nan, step) for name, step in steps.items()}
        yield steps


class _Motion:
    """Which components of one quantity have changed in a run, on (particle, component)."""

    def __init__(self, first: np.ndarray) -> None:
        self.has_changed, self.n_steps = np.zeros(np.atleast_3d(first).shape[1:], bool), 0

    def update(self, steps: np.ndarray | None) -> None:
        if steps is not None and steps.shape[1:] == self.has_changed.shape:
            self.has_changed |= (np.abs(steps) > 0).any(axis=0)
            self.n_steps += int(np.count_nonzero(np.isfinite(steps).any(axis=(1, 2))))

    @property
    def is_frozen(self) -> bool:
        return self.n_steps > 0 and not self.has_changed.any()


def never_moves_along_z(stacks: Iterable[Stack]) -> bool:
    """Return whether every particle keeps its z, while some move in the plane."""
    n_steps = 0
    for steps in changes(stacks, "x"):
        has_moved = np.abs(steps["x"]) > 0
        if has_moved[..., 2:].any():
            return False
        n_steps += int(np.count_nonzero(has_moved.any(axis=(1, 2))))
    return n_steps >= FEWEST_STEPS


def require_motion(stacks: Iterable[Stack], first: Stack, where: str) -> None:
    """Refuse a run whose positions never change, and warn if only some particles move, or only along some axes.

    `first` is the run's first frame. The `stacks` are read only until all is seen to move, so usually only one is.
    """
    motion = _Motion(first.x)
    for steps in changes(stacks, "x"):
        motion.update(steps["x"])
        along_axis, of_particle = (np.ravel(motion.has_changed.any(axis=axis)) for axis in (0, 1))
        if along_axis.all() and (first.gaps or of_particle.all()):
            return
    if motion.n_steps < FEWEST_STEPS:
        if motion.is_frozen:
            note(f"{where}: the positions {FROZEN}")
        return
    if motion.is_frozen:
        raise EprflowError(f"{where}: the positions {FROZEN}. {_advice('x', first)}")
    if still_axes := [axis for axis, moved in zip(AXES, along_axis, strict=False) if not moved]:
        note(
            f"{where}: no particle ever moves along {' or '.join(still_axes)}, which lowers the measured diffusion"
            " coefficient. Name only the other axes in `data.positions`"
        )
    if not first.gaps and not of_particle.all():
        note(
            f"{where}: {np.count_nonzero(~of_particle):,} of the {len(of_particle):,} particles never move, which"
            " lowers every mean per particle. If they are stuck or form a wall, leave them out of the file"
        )


def to_drop(runs: Sequence[Iterable[Stack]], first: Stack, settings: Data, physics: Mapping[str, Any]) -> set[str]:
    """Return those of `RECORDED` that never change and must be left out. Refuse them if they cannot be spared.

    `runs` holds each run's frames, and `first` is the first frame. A run is read only until each quantity has been
    seen to change, which is usually within its first stack.
    """
    names = [name for name in first.arrays(*RECORDED) if not _is_plain_drive(name, first)]
    frozen: dict[str, _Motion] = {}
    for stacks in runs if names else ():
        motions = {name: _Motion(getattr(first, name)) for name in names}
        for steps in changes(stacks, *names):
            for name, motion in motions.items():
                motion.update(steps.get(name))
            if all(motion.has_changed.any() for motion in motions.values()):
                break
        frozen |= {name: motion for name, motion in motions.items() if motion.is_frozen}
    return {name for name in names if name in frozen and _is_dropped(name, frozen[name], first, settings, physics)}


def _is_plain_drive(name: str, first: Stack) -> bool:
    """Return whether a force or torque is, up to its sign, the same for all particles of a type.

    Such a quantity may truly be constant, and so may a torque of zero. A force of zero has just not been recorded.
    """
    values = np.abs(np.atleast_3d(getattr(first, name))[0])
    values = values[np.isfinite(values).all(axis=1)]
    if name == "velocity" or (name == "force" and not values.any()):
        return False
    n_types = 1 if first.types is None else len(np.unique(first.types))
    return len(np.unique(values[:, 0])) <= n_types and len(np.unique(values, axis=0)) <= n_types


def _advice(name: str, first: Stack) -> str:
    advice = "Save the values that the dynamics update, in every frame"
    return f"{advice}; in HOOMD, {IN_HOOMD[name]}" if first.metadata.program == "HOOMD-blue" else advice


def _is_dropped(name: str, motion: _Motion, first: Stack, settings: Data, physics: Mapping[str, Any]) -> bool:
    """Warn of a frozen velocity, force or torque, or refuse it."""
    state = FROZEN if np.nan_to_num(getattr(first, name)).any() else "are all zero"
    cause, advice = f"{settings.path}: the {PLURALS[name]} {state}", _advice(name, first)
    is_named, may_be_constant = getattr(settings, name) != AUTO, name != "velocity"
    if motion.n_steps < FEWEST_STEPS or (is_named and may_be_constant):
        note(cause)
        return False
    if may_be_constant:
        advice += f". If they truly are constant, name them in `data.{name}`"
    is_needed = {
        "velocity": bool(physics.get("mass")) or physics.get("evidence") == "velocities",
        "force": physics.get("evidence") == "recorded",
        "torque": physics.get("evidence") in ("recorded", "velocities") and physics.get("system") == "abp",
    }
    if is_needed[name] or is_named:
        raise EprflowError(f"{cause}. {advice}")
    note(f"{cause}, so they were not read. {advice}")
    return True
