"""A check: what it looks for, what follows if it finds it, and what the user can do."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Literal

from eprflow.config.stages import Checks
from eprflow.estimates import Estimate

TESTED = 0.5  # a parameter counts as tested if being off by this share of it would have been seen

Rows = Mapping[str, Estimate]  # the summary's quantities for one case and resolution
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


def with_error(estimate: Estimate, form: str = ".3g") -> str:
    if not math.isfinite(estimate.value):
        return "unknown"
    if not math.isfinite(estimate.stderr):
        return f"{estimate.value:{form}} with an unknown error"
    if form.endswith("g") and 1e3 <= abs(estimate.value) < 1e6:
        return f"{estimate.value:.0f} ± {estimate.stderr:{'.0f' if estimate.stderr >= 10 else '.2g'}}"
    return f"{estimate.value:{form}} ± {estimate.stderr:{'.2g' if form.endswith('g') else form}}"
