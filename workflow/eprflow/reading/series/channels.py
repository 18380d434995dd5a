"""Deciding what each column is: a channel, an angle, a velocity, a trial, or nothing to keep."""

from collections import defaultdict

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.series import roles
from eprflow.reading.series.roles import Channel, Summary
from eprflow.reading.series.rows import Timeline, even_grid, mostly_rises
from eprflow.reading.series.sheet import DATES, INDEX, TEXT, Sheet, is_whole
from eprflow.reading.tabular.text import CLOCK, TIME, TRIAL

KEYS = ("channels", "angles", "velocities", "trials")
SMALLEST_SPAN, LARGEST_VALUE = 1e-30, 1e30  # that float32 holds with digits to spare
FEWEST_RISES = 50  # with fewer steps, a channel may never fall by chance
MOST_NOISE = 0.4  # the standard deviation of such a channel's steps, relative to their mean
MOST_REASONS = 3  # that are given for one choice

Stated = dict[str, list[int]]  # the columns that each of the KEYS names


def stated_columns(sheet: Sheet) -> Stated:
    """Return the columns that the settings name as measurements. A column of labels is not among them."""
    stated = {key: sheet.named(key) for key in ("time", *KEYS)}
    are_labels = len(stated["trials"]) == 1
    exclusive = [("time", key) for key in KEYS] + [("angles", "velocities")]
    exclusive += [("trials", key) for key in KEYS if are_labels and key != "trials"]
    for first, second in exclusive:
        if shared := set(stated[first]) & set(stated[second]):
            raise sheet.error(f"{sheet.names[min(shared)]!r} is named in both `data.{first}` and `data.{second}`")
    return {key: [] if are_labels and key == "trials" else stated[key] for key in KEYS}


def _counts_rows(sheet: Sheet, column: int) -> bool:
    described = sheet.columns[column]
    # pandas saves its index as a first column without a name.
    is_nameless_first = column == 0 and any(other.header for other in sheet.columns)
    if described.is_called(INDEX) and (described.header or is_nameless_first):
        values = sheet.read(column)
        if is_whole(values) and len(np.unique(values)) > sheet.rows / 2:
            return True
    if described.is_called(CLOCK) and mostly_rises(sheet.read(column), sheet.same_trial):
        return True
    return any(even_grid(sheet, column, sign) for sign in (1, -1))


def _measurements(sheet: Sheet, stated: Stated, timeline: Timeline) -> dict[int, Summary]:
    """Summarise the columns that will be stored, and say which were dropped."""
    names, wanted = sheet.names, list(dict.fromkeys(column for key in KEYS for column in stated[key]))
    free = [column for column in range(len(names)) if column not in timeline.time + timeline.labels]
    if stated["trials"] and (extra := [names[column] for column in wanted if column not in stated["trials"]]):
        raise sheet.error(f"`data.trials` names the trials of one single channel, so {extra[0]!r} cannot be kept too")
    summaries, dropped = {}, defaultdict(list)
    for column in wanted if stated["channels"] else free:
        described, name = sheet.columns[column], names[column]
        if described.content in (TEXT, DATES) and column in wanted:
            raise sheet.error(f"{name!r} holds {described.content}, not numbers")
        if stated["trials"] and column not in wanted:
            dropped["not among the trials"].append(name)
        elif described.flaw and not (described.content == DATES or described.is_called(TIME)):
            raise EprflowError(described.flaw)
        elif described.content in (TEXT, DATES) or described.flaw:
            dropped["not numbers"].append(name)
        elif (summary := roles.summarise(sheet, column)) is None:
            dropped["empty"] += [name] if described.header or column < len(names) - 1 else []
        elif summary.steps and not summary.step:
            dropped["constant" if summary.span == 0 else "constant within each trial"].append(name)
        elif column not in wanted and _counts_rows(sheet, column):
            dropped["counters or clocks"].append(name)
        elif 0 < summary.span < SMALLEST_SPAN or max(-summary.least, summary.greatest) > LARGEST_VALUE:
            raise sheet.error(
                f"{name!r} spans {summary.least:.3g} to {summary.greatest:.3g}, which single precision cannot hold."
                " Change its unit, and write missing values as NaN"
            )
        else:
            summaries[column] = summary
            if not summary.falls and summary.steps >= FEWEST_RISES and column not in wanted:
                _warn_of_rising(sheet, column, timeline)
    causes = [f"{', '.join(listed)[:200]} ({cause})" for cause, listed in dropped.items() if listed]
    if not summaries:
        causes += [f"{names[column]} (the time)" for column in timeline.time]
        raise sheet.error(f"no column is left to be a channel, only {'; '.join(causes) or 'labels'}")
    if causes:
        sheet.note(f"dropped the columns {'; '.join(causes)}")
    return summaries


def _warn_of_rising(sheet: Sheet, column: int, timeline: Timeline) -> None:
    """Warn of a column that never falls, and refuse it if its steps vary more than noise on a drift could make them."""
    steps, finding = sheet.steps(column), f"{sheet.names[column]!r} never decreases, but is too uneven for a clock"
    if not (timeline.time or sheet.settings.time) and steps.std() > MOST_NOISE * steps.mean():
        raise sheet.error(
            f"{finding}: its steps are {steps.min():.4g} to {steps.max():.4g}. A series needs evenly spaced"
            " rows. If the column is no time, set `data.time` to none, or name the column in `data.trials`"
        )
    sheet.note(f"{finding}, so it was taken for a channel. Otherwise, name it in `data.time` or choose `data.channels`")


def _trials_in_columns(sheet: Sheet, stated: Stated, summaries: dict[int, Summary], timeline: Timeline) -> list[int]:
    """Return all summarised columns if they are trials of one channel, and otherwise none."""
    columns = list(summaries)
    if stated["trials"] or sheet.keyword("trials") == "all":
        return columns
    if sheet.keyword("trials") != "auto" or sheet.keyword("channels") != "auto" or timeline.labels or len(columns) < 2:
        return []
    if any(0 < len(set(stated[key]) & set(columns)) < len(columns) for key in ("angles", "velocities")):
        return []
    if set(columns) <= set(sheet.called(rf"{TRIAL}\d+")):
        return sheet.infer("trials", columns, f"the columns have names such as {sheet.names[min(columns)]}")
    if sheet.interchangeable and roles.are_trials(sheet, columns, list(summaries.values())):
        return sheet.infer("trials", columns, f"the {len(columns)} columns are statistically alike and independent")
    return []


def choose(sheet: Sheet, stated: Stated, timeline: Timeline) -> list[Channel]:
    """Return the channels. Any roles that were not stated are recorded in `sheet.inferred`."""
    summaries, names = _measurements(sheet, stated, timeline), sheet.names
    trials = _trials_in_columns(sheet, stated, summaries, timeline)
    groups = [trials] if trials else [[column] for column in summaries]
    channels = [Channel(group, roles.pooled([summaries[column] for column in group])) for group in groups]
    infers_angles, infers_velocities = (sheet.keyword(key) == "auto" for key in ("angles", "velocities"))
    reasons: dict[str, dict[int, str]] = {"angles": {}, "velocities": {}}  # for each column

    # Names of velocities come first, since theta_dot is no angle. Derivatives come last, since angles wrap.
    for channel in channels:
        columns, first = channel.columns, channel.columns[0]
        named_angle, named_velocity = (not set(columns).isdisjoint(stated[key]) for key in ("angles", "velocities"))
        is_angle = named_angle or (sheet.keyword("angles") == "all" and not named_velocity)
        channel.is_velocity = named_velocity or (sheet.keyword("velocities") == "all" and not is_angle)
        if infers_velocities and not is_angle and roles.is_called_velocity(sheet.columns[first]):
            channel.is_velocity = True
            reasons["velocities"] |= dict.fromkeys(columns, f"the column is called {names[first]}")
        if infers_angles and not channel.is_velocity and (reason := roles.why_an_angle(sheet, channel)):
            is_angle = True
            reasons["angles"] |= dict.fromkeys(columns, reason)
        if is_angle:
            channel.period = roles.period_of_angle(sheet, channel)
    if infers_velocities and len(channels) > 1:
        for column, source in roles.derivatives(sheet, channels).items():
            channels[groups.index([column])].is_velocity = True
            reasons["velocities"][column] = f"{names[column]} is the time derivative of {names[source]}"

    for key, by_column in reasons.items():
        if distinct := list(dict.fromkeys(by_column.values())):
            more = ", and so on" if len(distinct) > MOST_REASONS else ""
            sheet.infer(key, sorted(by_column), "; ".join(distinct[:MOST_REASONS]) + more)
    return channels
