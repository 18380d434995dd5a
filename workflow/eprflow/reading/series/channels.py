"""Deciding what each column is: a channel, an angle, a velocity, a trial, or nothing to keep."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.frame import note
from eprflow.reading.series import roles
from eprflow.reading.series.roles import TURN, TURN_IN_DEGREES, Summary
from eprflow.reading.series.rows import Choice, Timeline, even_grid, is_whole, mostly_rises
from eprflow.reading.series.sheet import INDEX, TRIAL, Content, Sheet, as_ranges, is_stated, says
from eprflow.reading.text import CLOCK, TIME

KEYS = ("channels", "angles", "velocities", "trials")
SMALLEST_SPAN, LARGEST_VALUE = 1e-30, 1e30  # that float32 holds with digits to spare
FEWEST_RISES = 50  # with fewer steps, a channel may never fall by chance
MOST_NOISE = 0.4  # the standard deviation of such a channel's steps, relative to their mean
MOST_REASONS = 3  # that are given for one choice

Groups = dict[int, list[int]]  # the columns of each channel, under the first of those columns
Stated = dict[str, list[int]]  # the columns that each of the KEYS names


class Channel(NamedTuple):
    name: str
    columns: list[int]  # several, if each is a trial
    origin: float = 0.0
    period: float = 0.0  # in the file's unit, if it is an angle
    is_velocity: bool = False


def stated_columns(sheet: Sheet, settings: Data) -> Stated:
    """Return the columns that the settings name as measurements. A column of labels is not among them."""
    stated = {key: sheet.named_columns(getattr(settings, key), key) for key in KEYS}
    clock = sheet.named_columns([settings.time or ""], "time")
    labels = stated["trials"] if len(stated["trials"]) == 1 else []
    stated["trials"] = [] if labels else stated["trials"]
    reserved = {"time": clock, "trials": labels}
    clashes = [("time", "trials", set(clock) & set(labels))]
    clashes += [(role, key, set(reserved[role]) & set(stated[key])) for role in reserved for key in KEYS]
    clashes += [("angles", "velocities", set(stated["angles"]) & set(stated["velocities"]))]
    for first, second, shared in clashes:
        if shared:
            name = sheet.names[min(shared)]
            raise EprflowError(f"{sheet.where}: {name!r} is named in both `data.{first}` and `data.{second}`")
    return stated


def _counts_rows(sheet: Sheet, column: int, timeline: Timeline) -> bool:
    described, same_trial = sheet.columns[column], timeline.same_trial
    # pandas saves its index as a first column without a name.
    is_nameless_first = column == 0 and any(other.header for other in sheet.columns)
    if described.is_called(INDEX) and (described.header or is_nameless_first):
        values = sheet.read(column)
        if is_whole(values) and len(np.unique(values)) > sheet.rows / 2:
            return True
    is_clock = described.is_called(CLOCK)
    if is_clock and mostly_rises(sheet.read(column), same_trial):
        return True
    return any(even_grid(sheet, column, same_trial, sign) for sign in (1, -1))


def _measurements(
    sheet: Sheet, columns: Sequence[int], wanted: Collection[int], timeline: Timeline
) -> dict[int, Summary]:
    """Summarise the columns that vary, and say which were dropped. The `wanted` ones were named by the user."""
    summaries, dropped = {}, defaultdict(list)
    consecutive, labels = timeline.consecutive, sheet.names
    for column in columns:
        described = sheet.columns[column]
        if described.content in (Content.TEXT, Content.DATES) and column in wanted:
            raise EprflowError(f"{sheet.where}: {labels[column]!r} holds {described.content.value}, not numbers")
        if described.flaw and not (described.content is Content.DATES or described.is_called(TIME)):
            raise EprflowError(described.flaw)
        if described.content in (Content.TEXT, Content.DATES) or described.flaw:
            dropped["not numbers"].append(labels[column])
        elif (summary := roles.summarise(sheet.read(column), consecutive)) is None:
            dropped["empty"] += [labels[column]] if described.header or column < len(labels) - 1 else []
        elif summary.steps and not summary.step:
            dropped["constant" if summary.span == 0 else "constant within each trial"].append(labels[column])
        elif column not in wanted and _counts_rows(sheet, column, timeline):
            dropped["counters or clocks"].append(labels[column])
        else:
            summaries[column] = summary
    causes = [f"{', '.join(listed)[:200]} ({cause})" for cause, listed in dropped.items() if listed]
    if not summaries:
        causes += [f"{labels[column]} (the time)" for column in timeline.time.columns]
        raise EprflowError(f"{sheet.where}: no column is left to be a channel, only {'; '.join(causes) or 'labels'}")
    if causes:
        note(f"{sheet.where}: dropped the columns {'; '.join(causes)}")
    return summaries


def _require_single_precision(sheet: Sheet, summaries: dict[int, Summary]) -> None:
    for column, summary in summaries.items():
        if 0 < summary.span < SMALLEST_SPAN or max(-summary.least, summary.greatest) > LARGEST_VALUE:
            raise EprflowError(
                f"{sheet.where}: {sheet.names[column]!r} spans {summary.least:.3g} to {summary.greatest:.3g}, which"
                " single precision cannot hold. Change its unit, and write missing values as NaN"
            )


def _warn_of_rising(sheet: Sheet, settings: Data, column: int, timeline: Timeline) -> None:
    """Warn of a column that never falls, and refuse it if its steps vary more than noise on a drift could make them."""
    steps = np.diff(sheet.read(column))[timeline.consecutive]
    finding = f"{sheet.where}: {sheet.names[column]!r} never decreases, but is too uneven for a clock"
    if not (timeline.time.columns or settings.time) and np.nanstd(steps) > MOST_NOISE * np.nanmean(steps):
        raise EprflowError(
            f"{finding}: its steps are {np.nanmin(steps):.4g} to {np.nanmax(steps):.4g}. A series needs evenly spaced"
            " rows. If the column is no time, set `data.time` to none, or name the column in `data.trials`"
        )
    note(f"{finding}, so it was taken for a channel. Otherwise, name it in `data.time` or choose `data.channels`")


def _trials_in_columns(
    sheet: Sheet, settings: Data, stated: Stated, summaries: dict[int, Summary], timeline: Timeline
) -> Choice:
    if stated["trials"] or says(settings.trials, "all"):
        return Choice(list(summaries))
    if is_stated(settings.trials) or is_stated(settings.channels) or timeline.labels.columns:
        return Choice([])
    set_apart = any(0 < len(set(stated[key]) & set(summaries)) < len(summaries) for key in ("angles", "velocities"))
    if set_apart or len(summaries) < 2:
        return Choice([])
    if all(sheet.columns[column].is_called(rf"{TRIAL}\d+") for column in summaries):
        return Choice(list(summaries), f"the columns have names such as {sheet.names[min(summaries)]}")
    if sheet.interchangeable and roles.are_trials(sheet, summaries, timeline.consecutive):
        return Choice(list(summaries), f"the {len(summaries)} columns are statistically alike and independent")
    return Choice([])


def _stated_channels(
    setting: Sequence[str], stated: Collection[int], groups: Groups, others: Collection[int]
) -> dict[int, str]:
    """Return the channels that a setting names, which need no reason. `all` leaves out the `others`."""
    if says(setting, "all"):
        return {first: "" for first, group in groups.items() if set(group).isdisjoint(others)}
    return {first: "" for first, group in groups.items() if not set(group).isdisjoint(stated)}


def _with_reasons(reasons: dict[int, str], groups: Groups) -> Choice:
    distinct = list(dict.fromkeys(filter(None, reasons.values())))
    summary = "; ".join(distinct[:MOST_REASONS]) + (", and so on" if len(distinct) > MOST_REASONS else "")
    return Choice([column for first in sorted(reasons) for column in groups[first]], summary)


def _kept(sheet: Sheet, settings: Data, stated: Stated, timeline: Timeline) -> dict[int, Summary]:
    """Summarise the columns that will be stored."""
    wanted = list(dict.fromkeys(column for key in KEYS for column in stated[key]))
    free = [n for n in range(len(sheet.columns)) if n not in timeline.time.columns + timeline.labels.columns]
    if stated["trials"] and (extra := [column for column in wanted if column not in stated["trials"]]):
        raise EprflowError(
            f"{sheet.where}: each column of `data.trials` is a trial of one single channel, so"
            f" {sheet.names[extra[0]]!r} cannot be a channel beside them"
        )
    if stated["trials"] and (unused := [name for n, name in enumerate(sheet.names) if n in free and n not in wanted]):
        note(f"{sheet.where}: dropped the columns {', '.join(unused)[:200]} (not among the trials)")
    columns = wanted if stated["channels"] else sorted(wanted) if stated["trials"] else free
    summaries = _measurements(sheet, columns, wanted, timeline)
    _require_single_precision(sheet, summaries)
    for column, summary in summaries.items():
        if not summary.falls and summary.steps >= FEWEST_RISES and column not in wanted:
            _warn_of_rising(sheet, settings, column, timeline)
    return summaries


def choose(sheet: Sheet, settings: Data, stated: Stated, timeline: Timeline) -> tuple[list[Channel], dict[str, Choice]]:
    """Return the channels, and the choices of `trials`, `angles` and `velocities`."""
    summaries = _kept(sheet, settings, stated, timeline)
    trials = _trials_in_columns(sheet, settings, stated, summaries, timeline)
    groups = {trials.columns[0]: trials.columns} if trials.columns else {column: [column] for column in summaries}
    consecutive, labels = timeline.consecutive, sheet.names

    # Names of velocities come first, since theta_dot is no angle. Derivatives come last, since angles wrap.
    angles = _stated_channels(settings.angles, stated["angles"], groups, stated["velocities"])
    velocities = _stated_channels(settings.velocities, stated["velocities"], groups, angles)
    if not is_stated(settings.velocities):
        called = [first for first in groups if first not in angles and roles.is_called_velocity(sheet.columns[first])]
        velocities = {first: f"the column is called {labels[first]}" for first in called}

    periods = dict.fromkeys(groups, 0.0)
    for first, group in groups.items():
        candidate = roles.PossibleAngle(sheet, {column: summaries[column] for column in group}, consecutive)
        is_undecided = not is_stated(settings.angles) and first not in velocities
        if is_undecided and (reason := candidate.reason(settings.angle_unit)):
            angles[first] = reason
        if first in angles:
            periods[first] = TURN_IN_DEGREES if candidate.in_degrees(settings.angle_unit) else TURN

    if not is_stated(settings.velocities) and len(groups) > 1:
        sources = roles.derivatives(sheet, list(periods), list(periods.values()), consecutive, velocities)
        velocities |= {n: f"{labels[n]} is the time derivative of {labels[source]}" for n, source in sources.items()}

    channels = []
    for first, group in groups.items():
        name = labels[first] if len(group) == 1 else f"columns {', '.join(as_ranges(group))}"
        is_ordinary = first not in angles and first not in velocities
        origin = float(np.median([summaries[column].median for column in group])) if is_ordinary else 0.0
        channels.append(Channel(name, group, origin, periods[first], first in velocities))
    choices = {"angles": _with_reasons(angles, groups), "velocities": _with_reasons(velocities, groups)}
    return channels, {"trials": trials, **choices}
