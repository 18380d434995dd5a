"""A check: what it looks for, what follows if it finds it, and what the user can do."""

import dataclasses
from collections.abc import Callable
from typing import Literal

from eprflow.config.stages import Checks
from eprflow.estimates import Rows

TESTED = 0.5  # a parameter counts as tested if being off by this share of it would have been seen

Finder = Callable[[Rows, Checks], str | None]


@dataclasses.dataclass(frozen=True)
class Check:
    reason: str
    consequence: Literal["warn", "fail"]
    meaning: str  # for a reader who does not know the method
    remedy: str
    evidence: Finder  # what it found, in words; None if nothing, or if the rows lack what it looks at


def check(reason: str, consequence: Literal["warn", "fail"], meaning: str, remedy: str) -> Callable[[Finder], Check]:
    return lambda evidence: Check(reason, consequence, meaning, remedy, evidence)
