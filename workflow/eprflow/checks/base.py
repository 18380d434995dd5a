"""What a check is. Each is a function under `@check`, which reads the rows of a summary."""

import dataclasses
from collections.abc import Callable
from typing import Literal

from eprflow.config.stages import Checks
from eprflow.estimates import Rows, is_irreversible

TESTED = 0.5  # a parameter counts as tested if an error of this share of its value would have been noticed
MINOR = 0.1  # a share of the bound that does not matter
VARIABLES = {"x": "positions", "g": "orientations", "p": "velocities"}

Finder = Callable[[Rows, Checks], str | None]


@dataclasses.dataclass(frozen=True)
class Check:
    """Something that can be wrong with a result, and what the user can do about it."""

    reason: str  # its name in verdicts.csv
    consequence: Literal["warn", "fail"]
    meaning: str  # a sentence for a reader who does not know the method
    remedy: str
    finding: Finder  # it says what is wrong; or returns None if nothing is, or if the rows that it needs are absent


def check(reason: str, consequence: Literal["warn", "fail"], meaning: str, remedy: str) -> Callable[[Finder], Check]:
    """Turn a function of the rows and of the config's section `checks` into a check."""
    return lambda finding: Check(reason, consequence, meaning, remedy, finding)


def is_detected(rows: Rows) -> bool:
    """Return whether there is a bound, and it shows that detailed balance is broken."""
    return "epr_bound" in rows and is_irreversible(rows)


def by_species(rows: Rows) -> dict[str, Rows]:
    """Return all rows under "", and under each species' name its rows `<name>[<species>]` as plain `<name>`."""
    parts = {"": rows}
    for quantity, estimate in rows.items():
        name, _, species = quantity.removesuffix("]").partition("[")
        if species:
            parts.setdefault(species, {})[name] = estimate
    return parts
