"""The time of each frame: what a file states of it, what `data.dt` does to that, and what the user is told."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eprflow.config.data import Data
from eprflow.reading import grids
from eprflow.reading.stacks import Metadata, Stack, in_stacks, note

UNITS = ("program", "length_unit", "time_unit", "time_unit_is_frame", "time_unit_is_timestep")  # a store's attributes
SAME_SPACING = 1e-4  # the relative difference up to which a simulator's times between frames count as equal
SAME_RATE = 0.01  # likewise for a camera's, which may have been fitted to rounded times
UNNOTICED = 1e-3  # the share of a frame interval by which times may be moved without a note
UNIT_IS_A_FRAME = "the unit of time is one frame"

TIME_UNIT = r"[fpnuµμm]?s|(m|milli|micro|nano)?sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|days?"
# The names of the time between frames and of its inverse. A `dt` may be an integrator's step, so it comes last.
INTERVAL = r"(frame|time|sampl(e|ing)|acquisition|imaging|lapse)[ _-]?(interval|period|duration)|frame[ _-]?time"
INTERVAL += r"|seconds[ _]per[ _]frame|(?<![^\W_][ _-])interval"  # but no "confidence interval"
RATE = r"fps|frames[ _]per[ _]second|(frame|sampl(e|ing)|acquisition)[ _-]?(rate|freq(uency)?)|(?<!\d )fs"
TIME_STEP = r"dt|[Δδ]t|delta[ _]?t|time[ _-]?step"
SAVING = r"(sav(ed?|ing)|dump(ed)?|output|writ(e|ten)|print(ed)?|record(ed)?|stored?|sampled?|image[sd]?)[ _-]?"
STRIDE = rf"stride|n_?(save|every|dump|out|skip)|{SAVING}(every|interval|freq(uency)?|period)"
STRIDE += r"|(every|interval)(?=[ :=]+\d+ ?(th|nd|rd|(time)?steps))"
# Some names mean a time, and no stride, only if a unit or decimals follow.
TIME_IF_MEASURED = (
    rf"(interval|{SAVING}every)(?=[ :=]+[\d.]+ ?({TIME_UNIT})\b)|{SAVING}(every|interval)(?=[ :=]+\d*\.\d)"
)
NUMBER = r"(?P<value>(\d+(\.\d*|,\d+(?![\d.,]))?|\.\d+)(e[-+]?\d+)?)(\s*/\s*(?P<divisor>\d+(\.\d+)?))?"
# Phrases that hold such a name or number, but say nothing of the frames: a camera's other times, and dates.
MISLEADING = r"(exposure|shutter|readout|playback)[ _a-z-]*"
MISLEADING += r"|\d+(?P<mark>[-/.])\d+(?P=mark)\d+|\d+:\d\d(:\d\d)?"


def _in_seconds(line: str) -> str:
    """Rewrite durations such as 00:01:30 and "1 min 30 s" as seconds, where they follow the word "interval"."""

    def seconds(match: re.Match[str]) -> str:
        hours, minutes, rest = (float(match[part] or 0) for part in ("h", "min", "s"))
        return f"{match['name']}{3600 * hours + 60 * minutes + rest} s"

    for duration in (r"(?P<h>\d+):(?P<min>\d\d):(?P<s>\d\d(\.\d+)?)", r"(?P<h>)(?P<min>\d+) ?min (?P<s>\d+) ?s\b"):
        line = re.sub(rf"(?i)(?P<name>interval[\s:=,;]+){duration}(?!\s*(-|to)\s*\d)", seconds, line)
    return line


def _value_of(name: str, lines: Sequence[str]) -> tuple[float, str] | None:
    """Return the first positive number, and its unit, that follow a name, as in "dt = 40 ms" or "dt (ms): 40"."""
    unit = rf"{TIME_UNIT}|k?hz|fps|(time)?steps|frames|%"
    pattern = rf"(?<![^\W_])({name})([ _]?[(\[]?(?P<before>{unit})[)\]]?)?[\"'\s:=,;]+{NUMBER}"
    pattern += rf"\s*(?P<after>({unit})(?!\w))?"
    for line in lines:
        line = re.sub(MISLEADING, "?", _in_seconds(line), flags=re.IGNORECASE)
        line = re.sub(r"(?i)(\d[\d.]*)\s*(fps|frames/s)\b(?!\s*[:=])", r"fps \1", line)
        if match := re.search(pattern, line, re.IGNORECASE):
            value = float(match["value"].replace(",", ".")) / (float(match["divisor"] or 1) or math.inf)
            if 0 < value < math.inf:
                return value, match["before"] or match["after"] or ""
    return None


def _interval_above(lines: Sequence[str]) -> tuple[float, str] | None:
    interval = _value_of(INTERVAL, lines) or _value_of(TIME_IF_MEASURED, lines)
    return interval if interval and re.fullmatch(f"({TIME_UNIT})?", interval[1], re.IGNORECASE) else None


def stated_above(lines: Sequence[str], steps_per_frame: float = 1.0) -> Metadata:
    """Return the time for each frame or step that the comments or the title above a table state, if they do."""
    if interval := _interval_above(lines):
        return Metadata(time_unit=interval[1], frame_interval=interval[0] / steps_per_frame)
    if rate := _value_of(RATE, lines):
        return Metadata(time_unit="ms" if rate[1].lower() == "khz" else "s", frame_interval=1 / rate[0])
    step = _value_of(TIME_STEP, lines)
    return Metadata(time_unit=step[1], frame_interval=step[0]) if step else Metadata()


def stride_above(lines: Sequence[str]) -> int:
    """Return the n of a comment such as "saved every n steps", unless the frames' own interval is stated too."""
    stride = _value_of(STRIDE, lines)
    if stride is None or stride[0] % 1 or _interval_above(lines):
        return 1
    return int(stride[0])


def times(stack: Stack, settings: Data) -> np.ndarray:
    """Return the frames' own times, or else their steps times `data.dt` or the interval that the file states."""
    if stack.time is not None:
        return stack.time
    interval = settings.dt if settings.states_dt else stack.metadata.frame_interval or 1.0
    return stack.step.astype(float) * interval


def spaced_alike(times: np.ndarray, others: np.ndarray, unit: float = 1.0, are_measured: bool = False) -> bool:
    """Return whether the intervals of `times` are those of `others`, which count in this `unit`."""
    tolerance = SAME_RATE if are_measured else SAME_SPACING
    for intervals in in_stacks(len(times) - 1, n_particles=1):  # all at once would take much memory
        ends = slice(intervals.start, intervals.stop + 1)
        if not np.allclose(np.diff(times[ends]), np.diff(others[ends]) * unit, rtol=tolerance, atol=0):
            return False
    return True


def note_if_overruled(interval: float, settings: Data, where: str) -> bool:
    """Say that `data.dt` replaces the file's time per frame, if the two differ. Return whether they do."""
    if differ := not math.isclose(interval, settings.dt, rel_tol=SAME_RATE):
        note(f"{where}: `data.dt` = {settings.dt:g} overrules the file, which states {interval:.6g} for each frame")
    return differ


def describe_units(first: Stack, steps: np.ndarray, time: np.ndarray, settings: Data) -> dict[str, Any]:
    """Return those of the attributes `UNITS` that apply, and tell the user where the times came from.

    `first` is a recording's first frame, and `steps` and `time` are those of all its frames.
    """
    where, (program, length_unit, time_unit, interval) = settings.path, first.metadata
    is_frame = is_timestep = False
    if first.time is not None:
        if settings.states_dt and not spaced_alike(time, steps, settings.dt):
            note(f"{first.where}: the times in the file were taken, although they disagree with `data.dt`")
    elif settings.states_dt:
        if interval is None or note_if_overruled(interval, settings, where):
            time_unit = ""
    elif interval is not None:
        note(f"{where}: the file states a time of {interval:.6g} {time_unit}".rstrip() + " for each frame or step")
    elif len(steps) > 1:
        is_timestep, time_unit = first.counts_timesteps, ""
        is_frame = not is_timestep and (first.from_table or steps[1] - steps[0] == settings.stride)
    if is_frame:
        note(f"{where}: states no times, so {UNIT_IS_A_FRAME}. To set it, state `data.dt`")
    values = (program, length_unit, time_unit, bool(is_frame), is_timestep)
    return {name: value for name, value in zip(UNITS, values, strict=True) if value}


def units_kept(attributes: Mapping[str, Any], time: np.ndarray) -> dict[str, Any]:
    """Return a dataset's `UNITS`. Times that the user has rescaled to fractions count no frames or steps."""
    outdated = ("time_unit_is_frame", "time_unit_is_timestep") if (time % 1).any() else ()
    return {name: attributes[name] for name in UNITS if name in attributes and name not in outdated}


def evened(frames: np.ndarray, stated: np.ndarray, allows_jitter: bool, where: str) -> np.ndarray:
    """Return the times on a straight line through the stated ones, if those differ from it only by rounding.

    With `allows_jitter` they may also scatter as a computer's timestamps do. Other times are returned as they are.
    """
    if len(frames) < 3:
        return stated
    frames = np.arange(len(frames)) if np.array_equal(frames, stated) else frames  # a file may have only times
    centred = frames - frames.mean()
    interval = centred @ (stated - stated.mean()) / (centred @ centred)
    line = stated.mean() + interval * centred
    frame_time, error = interval * np.diff(frames).min(), np.abs(stated - line)
    if not interval > 0 or error.max() <= grids.EXACT * frame_time:
        return stated
    last_digits = grids.last_digits(stated)
    steps_off = np.abs(np.diff(stated) - np.diff(line))
    # A line that is fitted to few rounded times is itself off by a part of the last digit.
    is_rounded = (error <= last_digits).all() and (steps_off <= np.maximum(last_digits[1:], last_digits[:-1])).all()
    jitters = allows_jitter and np.sqrt(np.mean(error**2)) <= grids.MOST_JITTER * frame_time
    if not (is_rounded or jitters):
        return stated
    if error.max() > UNNOTICED * frame_time:
        cause = "are rounded" if is_rounded else "jitter"
        note(f"{where}: the times {cause}, so even times were fitted to the frames, with {interval:.6g} for each")
    return line - line[0] + stated[0]


def frame_numbers(stated: np.ndarray, allows_jitter: bool) -> np.ndarray | None:
    """Return the frame of each of these rising times, counted from 0, or None if they lie on no regular grid."""
    grid = grids.fit_grid(stated, np.ones(len(stated) - 1, bool), allows_jitter)
    return None if grid is None else np.append(0.0, np.cumsum(grid.advances))
