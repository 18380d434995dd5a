"""What a container says about time: vectors of times or of frame numbers, and single numbers such as a frame rate."""

import math
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading import clocks
from eprflow.reading.groups.variables import Group, Variable, describe
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular.text import FRAME, TIME, is_called

# These patterns are for `is_called`.
TIMES, TIMESTEPS = f"time {TIME} ts|tvec|timepoints", r"(time)?steps?|iter(ation)?s?"
RATE = r"fps|framerate(hz)?|framesper(sec(ond)?)?|(sampl(e|ing)|acquisition)(rate|freq(uency)?)(hz)?"
INTERVAL = r"frame(interval|time|period|duration|dt)|dt(frame|saved?|out(put)?|dump|sample)|(sampling|time)interval"
DT = r"dt|deltat|timestep"
EVERY = r"(save|dump|output|write|record)(every|freq(uency)?|interval|period|stride)|sampleevery|stride|stepsperframe"
WITH_UNIT = re.compile(r"\s*([\d.]+(?:[eE][-+]?\d+)?)\s*([a-zA-Zµμ]*)\s*")  # a number as text, such as "50 ms"
MOST_RESTARTS = 0.05  # the share of the times that may repeat because a run was restarted
RISING = 0.75  # the share of its steps in which a vector must not fall, to be taken for a clock by its name


class Clock(NamedTuple):
    """The fields of a `Stack` that tell the time, for all frames."""

    step: np.ndarray
    time: np.ndarray | None
    counts_timesteps: bool
    metadata: Metadata


class Number(NamedTuple):
    """A single number that a file states."""

    name: str
    value: float
    unit: str


def _number(group: Group, pattern: str, near: Variable) -> Number | None:
    """Return a positive number with a matching name, from the group nearest to a variable."""
    stated = group.stated(pattern)
    for place in sorted(stated, key=lambda place: -len(os.path.commonprefix([place, near.place]))):
        match = WITH_UNIT.fullmatch(str(stated[place]))
        try:
            value = float(match[1] if match else stated[place])
        except ValueError:
            continue
        if 0 < value < math.inf:
            variable = group.variables.get(group.separator.join(place))
            unit = (match and match[2]) or (variable and variable.units) or _unit_in(place[-1])
            return Number(place[-1], value, unit)
    return None


def _unit_in(name: str) -> str:
    return match[1] if (match := re.search(r"[_(\[ ](ms|s|min)[)\]]?$", name)) else ""


def clock_name(group: Group, near: Variable, name: str, parts: Sequence[np.ndarray]) -> str:
    """Return a column's name, or "frame" if its times rise in steps of 1 although the file states a frame rate."""
    if not is_called(name, TIME) or _unit_in(name) or parts[0].dtype.kind not in "iuf":
        return name
    steps = np.concatenate([np.diff(np.unique(part)) for part in parts])
    counts_frames = len(steps) and steps.min() == 1 and all((part == np.round(part)).all() for part in parts)
    return "frame" if counts_frames and _rate(group, near) and not group.called(FRAME) else name


def _rate(group: Group, near: Variable) -> float | None:
    """Return the frames per second."""
    rate = _number(group, RATE, near)
    return rate and rate.value * (1000 if rate.unit == "kHz" else 1)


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
    if per_second := _rate(group, near):
        return described._replace(frame_interval=1 / per_second / spacing, time_unit="s")
    if near.ndim < 3 and (rate := _number(group, "fs", near)):  # in a simulation of swimmers, that may be a force
        note(f"{group.where}: {rate.name} = {rate.value:g} was taken for the sampling rate")
        return described._replace(frame_interval=1 / rate.value / spacing, time_unit="s")
    if stated := _number(group, INTERVAL, near):
        interval, taken = stated.value / spacing, ""
    elif (stated := dt) is None:
        return described
    elif steps is not None:
        interval, taken = stated.value, "the time per step. If it is the time between frames"
    elif every and every.value.is_integer():
        interval = stated.value * every.value
        taken = f"the integrator's step, with a frame every {every.name} = {every.value:g} steps. If that is wrong"
    else:
        interval, taken = stated.value, "the time between frames. If it is the integrator's step"
    if taken and not settings.states_dt:
        unit = "frame" if steps is None else "step"
        note(
            f"{group.where}: {stated.name} = {stated.value:g} was taken for {taken}, give the time per {unit} in"
            " `data.dt` (--dt)"
        )
    return described._replace(frame_interval=interval, time_unit=stated.unit or described.time_unit)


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


def _times_in_attributes(group: Group, near: Variable, has_times: bool) -> Variable | None:
    """Return the file's attribute `time`, or else times among the attributes of the positions or of their groups."""
    if np.ndim(times := group.attributes.get(("time",), 0)) == 1:
        return Variable.in_memory(times)
    around = {place[-1]: v for place, v in group.attributes.items() if place[:-1] == near.place[: len(place) - 1]}
    for name, values in () if has_times else {**around, **near.attributes}.items():
        is_vector = isinstance(values, np.ndarray | list) and len(values) in near.shape and len(values) > 3
        if is_vector and is_called(name, TIME) and (variable := Variable.in_memory(values)).is_real:
            variable.name = name
            return variable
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
        stated = stated or _times_in_attributes(group, near, has_times=self.times is not None)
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
        has_rate = not unit and (np.diff(times) == 1).all() and _rate(group, self.near)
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
        if dt and dt.value != 1 and ("eprflow_version",) not in self.group.attributes:
            note(
                f"{self.group.where}: the whole numbers in {variable.name} were taken for times. If they count steps"
                f" of {dt.name} = {dt.value:g}, give that in `data.dt` (--dt)"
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
