"""`eprflow analyse` with nothing stated but the frame interval, on recordings whose EPR is known. Prints a table."""

import argparse
import functools
import sys
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from commands import RESULTS, analyse, summary_of

# isort: split
import recordings

from eprflow.estimates import Estimate

ERRORS = 2  # by which a bound must exceed the truth to be too high
FOLDER = "known_tracks"
HEADER = ("case", "true EPR", "bound / truth", "estimate / truth", "verdicts", "seconds")


class Case(NamedTuple):
    make: Callable  # the recording, from a seed
    least_share: float = 0.0  # of the truth, that the bound must reach on average over the seeds
    tolerance: float | None = None  # the share by which the estimate may be off on average, if one is required


class Outcome(NamedTuple):
    bound: Estimate
    verdict: pd.Series
    seconds: float
    estimate: Estimate | None


def chain(beads, cold=1.0):
    return functools.partial(recordings.chain, beads=beads, cold=cold)


CASES = {
    "gyrator": Case(recordings.gyrator, 0.85),
    "gyrator_rotated": Case(recordings.gyrator_rotated, 0.85),
    "gyrator_noisy": Case(recordings.gyrator_noisy, tolerance=0.15),
    "ring": Case(recordings.ring, 0.85),
    "ring_blurred": Case(recordings.ring_blurred, 0.85),
    "ring_and_stuck": Case(recordings.ring_and_stuck, 0.85),
    "rotors": Case(recordings.rotors, 0.85),
    "two_temperatures": Case(recordings.two_temperatures, 0.55),
    "drift": Case(recordings.drift),
    "vibration": Case(recordings.vibration),
    "come_and_go": Case(recordings.come_and_go),
    "mislinked": Case(recordings.mislinked),
    "chain_2": Case(chain(2), 0.93, 0.1),
    "chain_5": Case(chain(5), 0.93, 0.1),
    "chain_16": Case(chain(16, cold=0.20768), 0.85, 0.1),  # as in Kim et al. (2020), for an EPR of 1
}


def run(name, seed):
    """The true EPR, and what the command made of the file."""
    recording = CASES[name].make(seed)
    (RESULTS / FOLDER).mkdir(parents=True, exist_ok=True)
    path = recording.saved(RESULTS / FOLDER, f"{name}_{seed}")
    folder = f"{FOLDER}/{path.stem}"
    outcome = analyse(path, folder, "--dt", str(recording.dt))
    return recording.epr, Outcome(*outcome, summary_of(folder).get("epr_estimate"))


def shares(truths, figures):
    """Of the truth. That of a figure which the summary lacks is NaN."""
    return np.array([figure.value if figure else np.nan for figure in figures]) / truths


def misses(case, truths, outcomes):
    for truth, outcome in zip(truths, outcomes, strict=True):
        is_too_high = not outcome.bound.value <= truth + ERRORS * outcome.bound.stderr
        if is_too_high and outcome.verdict["verdict"] == "pass":
            yield f"passes with {outcome.bound.value:.3g} ± {outcome.bound.stderr:.2g}, where the truth is {truth:.3g}"
        if outcome.verdict["verdict"] == "fail":
            yield f"fails for {outcome.verdict['reasons']}"
    if case.least_share and not shares(truths, [each.bound for each in outcomes]).mean() >= case.least_share:
        yield f"the bound is below {case.least_share} of the truth"
    if case.tolerance and not abs(shares(truths, [each.estimate for each in outcomes]).mean() - 1) <= case.tolerance:
        yield f"the estimate is missing, or off by more than {case.tolerance:.0%}"


def spread(values):
    """The mean and the range of those that are given."""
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=5, help="how many recordings of each case")
    options = parser.parse_args()
    if unknown := set(options.cases) - CASES.keys():
        parser.error(f"no such case: {', '.join(sorted(unknown))}")

    print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|")
    missed = []
    for name in options.cases or CASES:
        truths, outcomes = zip(*(run(name, seed) for seed in range(options.seeds)), strict=True)
        truths = np.array(truths)
        print("|", " | ".join([name, *cells(truths, outcomes)]), "|", flush=True)
        missed += [f"{name}: {miss}" for miss in misses(CASES[name], truths, outcomes)]
    sys.exit("\n".join(missed) if missed else 0)


if __name__ == "__main__":
    main()
