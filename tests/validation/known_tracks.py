"""`eprflow analyse` with nothing stated but the frame interval, on recordings whose EPR is known. Prints a table."""

import argparse
import sys
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from commands import RESULTS, analyse, summary_of

# isort: split
import recordings

from eprflow.estimates import IRREVERSIBLE, Estimate, Rows, with_error

ERRORS = 2  # by which a bound must exceed the truth to be too high
HEADER = ("case", "true EPR", "bound / truth", "estimate / truth", "verdicts", "seconds")


class Case(NamedTuple):
    write: Callable  # takes a seed and a path without a suffix; returns the file, its frame interval and its EPR
    least_share: float = 0.0  # of the truth, that the bound must reach on average over the seeds
    tolerance: float | None = None  # the share by which the estimate may be off on average, if one is required
    must_be_reversible: bool = False  # the test of detailed balance must pass


class Outcome(NamedTuple):
    bound: Estimate
    verdict: pd.Series
    seconds: float
    rows: Rows

    @property
    def estimate(self):
        return self.rows.get("epr_estimate")


def saved(generator, **options):
    """Return a `Case.write` for one of the generators in `recordings.py`."""

    def write(seed, path):
        recording = generator(seed, **options)
        return recording.saved(path.parent, path.name), recording.dt, recording.epr

    return write


CASES = {
    "gyrator": Case(saved(recordings.gyrator), 0.85),
    "gyrator_rotated": Case(saved(recordings.gyrator_rotated), 0.85),
    "gyrator_noisy": Case(saved(recordings.gyrator_noisy), tolerance=0.15),
    "ring": Case(saved(recordings.ring), 0.85),
    "ring_blurred": Case(saved(recordings.ring_blurred), 0.85),
    "ring_and_stuck": Case(saved(recordings.ring_and_stuck), 0.85),
    "rotors": Case(saved(recordings.rotors), 0.85),
    "two_temperatures": Case(saved(recordings.two_temperatures), 0.55),
    "drift": Case(saved(recordings.drift)),
    "vibration": Case(saved(recordings.vibration)),
    "come_and_go": Case(saved(recordings.come_and_go)),
    "mislinked": Case(saved(recordings.mislinked)),
    "chain_2": Case(saved(recordings.chain, beads=2), 0.93, 0.1),
    "chain_5": Case(saved(recordings.chain, beads=5), 0.93, 0.1),
    "chain_16": Case(
        saved(recordings.chain, beads=16, cold=0.20768), 0.85, 0.1
    ),  # as in Kim et al. (2020), for an EPR of 1
}


def run(case, seed, name):
    """Return the true EPR, and what the command made of the file."""
    (RESULTS / name).parent.mkdir(parents=True, exist_ok=True)
    path, dt, epr = case.write(seed, RESULTS / name)
    return epr, Outcome(*analyse(path, name, "--dt", str(dt)), summary_of(name))


def shares(truths, figures):
    """Return each figure over the truth, or NaN where the summary lacks the figure."""
    return np.array([figure.value if figure else np.nan for figure in figures]) / truths


def misses(case, truths, outcomes):
    for truth, outcome in zip(truths, outcomes, strict=True):
        is_too_high = not outcome.bound.value <= truth + ERRORS * outcome.bound.stderr
        if is_too_high and outcome.verdict["verdict"] == "pass":
            yield f"passes with {with_error(outcome.bound)}, where the truth is {truth:.3g}"
        if case.must_be_reversible and outcome.rows["p_reversible"].value < IRREVERSIBLE:
            yield "detailed balance is rejected"
        if outcome.verdict["verdict"] == "fail":
            yield f"fails for {outcome.verdict['reasons']}"
    if case.least_share and not shares(truths, [each.bound for each in outcomes]).mean() >= case.least_share:
        yield f"the bound is below {case.least_share} of the truth"
    if case.tolerance and not abs(shares(truths, [each.estimate for each in outcomes]).mean() - 1) <= case.tolerance:
        yield f"the estimate is missing, or off by more than {case.tolerance:.0%}"


def spread(values):
    """Return the mean and the range of the values that are not NaN."""
    given = values[~np.isnan(values)]
    if not given.size:
        return "none"
    missing = f"; none in {values.size - given.size}" if given.size < values.size else ""
    return f"{given.mean():.2f} ({given.min():.2f} to {given.max():.2f}{missing})"


def verdict_of(outcome):
    """The verdict, with its first reason."""
    return ": ".join(filter(None, [outcome.verdict["verdict"], outcome.verdict["reasons"].partition(" (")[0]]))


def cells(truths, outcomes):
    bounds, estimates = [each.bound for each in outcomes], [each.estimate for each in outcomes]
    if truths.any():
        figures = spread(shares(truths, bounds)), spread(shares(truths, estimates))
    else:
        figures = f"the bound is at most {max(bound.value for bound in bounds):.2g}", ""
    verdicts = "; ".join(f"{count} × {verdict}" for verdict, count in Counter(map(verdict_of, outcomes)).items())
    return f"{truths.mean():.3g}", *figures, verdicts, f"{np.median([each.seconds for each in outcomes]):.0f}"


def study(cases, folder, description, seeds):
    """Run the cases that the command line names, print their table, and exit with an error if any misses its aim."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {', '.join(cases)}")
    parser.add_argument("--seeds", type=int, default=seeds, help="how many recordings of each case")
    options = parser.parse_args()
    if unknown := set(options.cases) - cases.keys():
        parser.error(f"no such case: {', '.join(sorted(unknown))}")

    print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|")
    missed = []
    for name in options.cases or cases:
        runs = [run(cases[name], seed, f"{folder}/{name}_{seed}") for seed in range(options.seeds)]
        truths, outcomes = zip(*runs, strict=True)
        truths = np.array(truths)
        print("|", " | ".join([name, *cells(truths, outcomes)]), "|", flush=True)
        missed += [f"{name}: {miss}" for miss in misses(cases[name], truths, outcomes)]
    sys.exit("\n".join(missed) if missed else 0)


if __name__ == "__main__":
    study(CASES, "known_tracks", __doc__, seeds=5)
