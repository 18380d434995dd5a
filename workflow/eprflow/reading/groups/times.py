"""What a container says about time: vectors of times or of frame numbers, and single numbers such as a frame rate."""

import math
import os
import re
from typing import NamedTuple

import numpy as np

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import clocks
from eprflow.reading.groups.variables import Group, Variable, describe
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular.text import FRAME, TIME

# These patterns are for `is_called`.
TIMES, TIMESTEPS = f"time {TIME} ts|tvec|timepoints", r"(time)?steps?|iter(ation)?s?"
RATE = r"fps|framerate(hz)?|framesper(sec(ond)?)?|(sampl(e|ing)|acquisition)(rate|freq(uency)?)(hz)?"
INTERVAL = r"frame(interval|time|period|duration|dt)|dt(frame|saved?|out(put)?|dump|sample)|(sampling|time)interval"
DT = r"dt|deltat|timestep"
EVERY = r"(save|dump|output|write|record)(every|freq(uency)?|interval|period|stride)|sampleevery|stride|stepsperframe"
MOST_RESTARTS = 0.05  # the share of the times that may repeat because a run was restarted
RISING = 0.75  # the share of its steps in which a vector must not fall, to be taken for a clock by its name


class Clock(NamedTuple):
    """The fields of a `Stack` that tell the time, for all frames."""

    step: np.ndarray
    time: np.ndarray | None
    counts_timesteps: bool
    metadata: Metadata


def _number(group: Group, pattern: str, near: Variable) -> tuple[str, float] | None:
    """Return the name and value of a positive number with a matching name, from the group nearest to a variable."""
    stated = group.stated(pattern)
    for place in sorted(stated, key=lambda place: -len(os.path.commonprefix([place, near.place]))):
        try:
            value = float(stated[place])
        except ValueError:
            continue
        if 0 < value < math.inf:
            return place[-1], value
    return None


def _unit_in(name: str) -> str:
    return match[1] if (match := re.search(r"[_(\[ ](ms|s|min)[)\]]?$", name)) else ""


def metadata(
    group: Group, near: Variable, has_times: bool, settings: Data, steps: np.ndarray | None = None
) -> Metadata:
    """Return the program, the units and the time per frame, or per timestep if these `steps` are counted.

    `near` holds the positions or a channel. If the file `has_times`, single numbers are not asked for the interval.
    """
    described = Metadata(
        program=group.text("sourcesoftware|software|program"),
        length_unit=near.units or group.text("(length|space|spatial)units?"),
        time_unit=group.text("timeunits?"),
    )
    if re.fullmatch("frames?", described.time_unit):
        described = described._replace(time_unit="")
    if has_times:
        return described
    spacing = 1.0 if steps is None or len(steps) < 2 else float(np.median(np.diff(steps))) or 1.0
    dt, every = _number(group, DT, near), _number(group, EVERY, near)
    if rate := _number(group, RATE, near):
        return described._replace(frame_interval=1 / rate[1] / spacing, time_unit="s")
    if near.ndim < 3 and (rate := _number(group, "fs", near)):  # in a simulation of swimmers, that may be a force
        note(f"{group.where}: {rate[0]} = {rate[1]:g} was taken for the sampling rate")
        return described._replace(frame_interval=1 / rate[1] / spacing, time_unit="s")
    if stated := _number(group, INTERVAL, near):
        interval, taken = stated[1] / spacing, ""
    elif (stated := dt) is None:
        return described
    elif steps is not None:
        interval, taken = stated[1], "the time per step. If it is the time between frames"
    elif every and every[1].is_integer():
        interval = stated[1] * every[1]
        taken = f"the integrator's step, with a frame every {every[0]} = {every[1]:g} steps. If that is wrong"
    else:
        interval, taken = stated[1], "the time between frames. If it is the integrator's step"
    if taken and not settings.states_dt:
        unit = "frame" if steps is None else "step"
        note(
            f"{group.where}: {stated[0]} = {stated[1]:g} was taken for {taken}, give the time per {unit} in `data.dt`"
            " (--dt)"
        )
    return described._replace(frame_interval=interval, time_unit=_unit_in(stated[0]) or described.time_unit)


def _values(group: Group, variable: Variable) -> np.ndarray | None:
    """Return a variable as one vector of floats. It may be repeated for each replica."""
    if not variable.is_real or not variable.size or variable.ndim not in (1, 2):
        return None
    values = group.whole(variable).astype(float)
    if variable.is_vector:
        return values.ravel()
    return next((rows[0] for rows in (values, values.T) if (rows == rows[0]).all()), None)


def _vector(group: Group, usual: str, near: Variable) -> tuple[Variable, np.ndarray] | None:
    """Return the first rising vector with a usual name that is as long as some axis. T may well be a temperature."""
    elsewhere = group.called(usual)  # a file's only clock counts in whichever group it lies
    for variable in group.called(usual, near) or (elsewhere if len(elsewhere) == 1 else []):
        values = _values(group, variable) if set(variable.shape) & set(near.shape) else None
        if values is None or len(values) not in near.shape:
            continue
        if len(values) == 1 or (np.mean(values[1:] >= values[:-1]) >= RISING and np.nanmax(values) > values[0]):
            return variable, values
    return None


class Clocks:
    """The vectors of times and of frame numbers that go with the positions in `near`."""

    def __init__(self, group: Group, near: Variable, settings: Data) -> None:
        self.group, self.near, self.settings = group, near, settings
        self.times = self.counter = None
        if (settings.time or "").lower() in NONE:
            return
        self.times, self.counter = _vector(group, TIMES, near), _vector(group, f"({FRAME})s?", near)
        stated = group.named(settings.time) if settings.time else group.variables.get("time")
        if settings.time and stated is None:
            raise EprflowError(f"{group.where}: the times `{settings.time}` are missing; it holds {describe(group)}")
        if np.ndim(attribute := group.attributes.get(("time",), 0)) == 1 and stated is None:
            stated = Variable.in_memory(attribute)
        # Such a vector is taken whatever its values, and refused if it does not fit. One value may be the file's date.
        if stated and (settings.time or stated.size > 1):
            if (values := _values(group, stated)) is None:
                raise EprflowError(
                    f"{group.where}: {stated.name} holds {stated.dtype} of shape {stated.shape}; it should hold one"
                    " number for each frame"
                )
            self.times = stated, values
            if stated.is_called(f"({FRAME})s?"):
                self.times, self.counter = None, self.times

    @property
    def length(self) -> int | None:
        vector = self.times or self.counter
        return None if vector is None else len(vector[1])

    def clock(self, n_frames: int) -> Clock:
        group, settings = self.group, self.settings
        if (vector := self.times or self.counter) and self.length != n_frames:
            raise EprflowError(
                f"{group.where}: {vector[0].name or 'time'} has shape {vector[0].shape}; it should be ({n_frames},)"
            )
        counter = self.counter if self.counter and len(self.counter[1]) == n_frames else None
        counts_timesteps = counter is not None and counter[0].is_called(TIMESTEPS)
        if self.times is None:
            step = np.arange(n_frames) if counter is None else counter[1]
            if counter and settings.states_dt and (np.diff(step) != 1).any():
                note(f"{group.where}: `data.dt` was taken for the time per unit of {counter[0].name}, not per frame")
            stated = metadata(group, self.near, False, settings, step if counts_timesteps else None)
            return Clock(step, None, counts_timesteps, stated)

        variable, times = self.times
        stated = metadata(group, self.near, True, settings)
        unit = variable.units or _unit_in(variable.name) or stated.time_unit
        are_whole = bool((times == np.round(times)).all())
        says_frames = re.fullmatch("frames?", variable.units or group.text("timeunits?"))
        has_rate = not unit and (np.diff(times) == 1).all() and _number(group, RATE, self.near)
        if are_whole and (says_frames or has_rate):
            return Clock(times, None, False, metadata(group, self.near, False, settings))
        stated = stated._replace(time_unit=unit)
        if are_whole and not unit and settings.states_dt:  # they may count timesteps or frames
            return Clock(times, None, False, stated)
        if are_whole and not unit:
            self._note_unused_dt(variable)
        if counter and _counts_from_time_zero(counter[1], times):
            return Clock(counter[1], _unrounded(times, counter[1], group.where), counts_timesteps, stated)
        times = _unrounded(times, None, group.where)
        return Clock(times, times, False, stated)

    def _note_unused_dt(self, variable: Variable) -> None:
        dt = _number(self.group, DT, self.near)
        if dt and dt[1] != 1 and ("eprflow_version",) not in self.group.attributes:
            note(
                f"{self.group.where}: the whole numbers in {variable.name} were taken for times. If they count steps"
                f" of {dt[0]} = {dt[1]:g}, give that in `data.dt` (--dt)"
            )


def _unrounded(times: np.ndarray, frames: np.ndarray | None, where: str) -> np.ndarray:
    """Return even times in place of visibly rounded ones. A time that repeats only now and then marks a restart."""
    if len(times) < 3 or not np.isfinite(times).all() or (times == np.round(times)).all():
        return times
    intervals = np.diff(times)
    n_repeats = np.count_nonzero(intervals == 0)
    if np.ptp(intervals) <= clocks.UNNOTICED * intervals.max() or intervals.min() < 0:
        return times
    if frames is None and (n_repeats == 0 or n_repeats > max(MOST_RESTARTS * len(times), 1)):
        frames = clocks.frame_numbers(times, allows_jitter=False)
    return times if frames is None else clocks.evened(frames, times, allows_jitter=False, where=where)


def _counts_from_time_zero(counter: np.ndarray, times: np.ndarray) -> bool:
    """Return whether the counter can order the frames of several files, which it cannot if it restarts in each."""
    if len(counter) < 2 or not (np.diff(counter) > 0).all() or not np.isfinite(times).all():
        return False
    per_count = (times[-1] - times[0]) / (counter[-1] - counter[0])
    return bool(abs(times[0] - counter[0] * per_count) < 1.5 * per_count * (counter[1] - counter[0]))
