"""The unit of time that rates are in. A summary holds only numbers, so the name of one of its rows carries the unit."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from eprflow.estimates import Estimate, Rows

COUNTED = ("frame", "timestep")  # the units of a file that states no time
UNNAMED = "unit of time"
PREFIX = "time_unit_is_"
LONGEST_NAME = 24  # characters


def unit_name(text: object) -> str:
    """Return a unit as a file spells it, without the characters that have a meaning in a row's name or a figure."""
    return re.sub(r"[^\w .,/*^%()+-]", "", str(text))[:LONGEST_NAME].strip()


def time_unit_of(attributes: Mapping[str, Any]) -> str:
    """Return "frame", "timestep" or the unit that a store's file names. Return "" if it is not known."""
    counted = (unit for unit in COUNTED if attributes.get(PREFIX + unit))
    return next(counted, unit_name(attributes.get("time_unit", "")))


def time_unit_rows(attributes: Mapping[str, Any]) -> Rows:
    """Return a row such as `time_unit_is_frame` or `time_unit_is_s`, if a store's unit of time is known."""
    unit = time_unit_of(attributes)
    return {PREFIX + unit: Estimate(1.0, 0.0)} if unit else {}


def time_unit_in(quantities: Iterable[str]) -> str:
    """Return the words that follow "per" in a rate, given the names of a summary's rows."""
    return next((name.removeprefix(PREFIX) for name in quantities if name.startswith(PREFIX)), UNNAMED)
