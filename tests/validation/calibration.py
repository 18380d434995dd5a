"""Whether the test of detailed balance and the error of the bound mean what they say. Prints a table by family.

Arguments choose the families whose names hold any of them. The limits then apply to those runs alone.
"""

import os
import sys
import zlib
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are too small for threads
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from families import ARTEFACTS, EITHER, PASSIVE
from fits import fitted_rows

from eprflow import runtime
from eprflow.checks import artefacts
from eprflow.config import stages
from eprflow.estimates import IRREVERSIBLE, is_irreversible

RUNS_AT_EQUILIBRIUM, DRIVEN_RUNS, RUNS_WITH_ARTEFACTS = 20, 10, 10  # of each family
MOST_REJECTED = 0.02  # the share of the runs at equilibrium in which detailed balance may be rejected
MOST_TOO_HIGH = 0.03  # the share of the driven runs in which the bound may be too high
ERRORS = 2  # by which a bound must exceed the truth to be too high
HEADER = ("family", "equilibrium: p < 0.01", "false claims", "driven: detected", "too high", "bound / truth")


class Run(NamedTuple):
    truth: float
    rows: dict

    @property
    def is_rejected(self):
        return self.rows["p_reversible"].value < IRREVERSIBLE

    @property
    def is_detected(self):
        return is_irreversible(self.rows)

    @property
    def is_claimed(self):
        """Whether irreversibility is detected, and no warning says that the recording could be its cause."""
        return self.is_detected and not any(check.finding(self.rows, stages.Checks()) for check in artefacts.CHECKS)

    @property
    def is_too_high(self):
        bound = self.rows["epr_bound"]
        return not bound.value <= self.truth + ERRORS * bound.stderr  # an unknown error counts too


def runs_of(name, families, count, driven=False):
    """No two runs of the study share a seed."""
    if name not in families:
        return []
    seeds = [zlib.crc32(f"{name} {driven} {number}".encode()) for number in range(count)]
    made = (families[name](seed, driven) for seed in seeds)
    return [Run(each.epr, fitted_rows(each)) for each in made]


def counted(runs, quality):
    return sum(getattr(run, quality) for run in runs)


def cell(runs, quality):
    return f"{counted(runs, quality)} of {len(runs)}" if runs else ""


def show(name, passive, driven):
    share = f"{np.mean([run.rows['epr_bound'].value / run.truth for run in driven]):.2f}" if driven else ""
    passive_cells = cell(passive, "is_rejected"), cell(passive, "is_claimed")
    print("|", " | ".join([name, *passive_cells, cell(driven, "is_detected"), cell(driven, "is_too_high"), share]), "|")
    sys.stdout.flush()


def chosen(families):
    return [name for name in families if any(word in name for word in sys.argv[1:] or [""])]


def main():
    runtime.keep_freed_memory()
    print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|")
    passive, driven, spoilt = [], [], []
    for name in chosen(EITHER | PASSIVE):
        at_equilibrium = runs_of(name, EITHER | PASSIVE, RUNS_AT_EQUILIBRIUM)
        with_driving = runs_of(name, EITHER, DRIVEN_RUNS, driven=True)
        show(name, at_equilibrium, with_driving)
        passive, driven = passive + at_equilibrium, driven + with_driving
    show("**all of these**", passive, driven)
    for name in chosen(ARTEFACTS):
        with_artefact = runs_of(name, ARTEFACTS, RUNS_WITH_ARTEFACTS)
        show(name, with_artefact, [])
        spoilt += with_artefact

    limits = {
        "detailed balance is rejected too often": (passive, "is_rejected", MOST_REJECTED),
        "artefacts pass for irreversibility too often": (spoilt, "is_claimed", MOST_REJECTED),
        "the bound is too high too often": (driven, "is_too_high", MOST_TOO_HIGH),
    }
    missed = [miss for miss, (runs, quality, most) in limits.items() if counted(runs, quality) > most * len(runs)]
    sys.exit(f"Out of bounds: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
