"""Rows that a tracker filled in without saying so, by holding a position or by drawing a straight line.

Real particles also rest and run straight. But a held particle has moved on unseen, so the step that ends the hold is
too long. And an interpolated particle cuts the corners of its true path, so it is too slow.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from eprflow.reading.mending.spool import Spool
from eprflow.reading.mending.windows import OWN, ROUNDOFF, Overview, Runs, Window, dot, moves_through, runs
from eprflow.reading.stacks import note

MOST_FILLED = 0.5  # the share of the detections beyond which a recording is refused
ADVICE = "Export the tracks without filling their gaps"

COMPARED = np.arange(2, 6)  # the steps beyond a rest with which the step at its end is compared
SCATTER = 4.1  # the variance of the logarithmic excess of a rest's two squared end steps, for diffusion in a plane
CLASSES = np.array([2, 4, 8, 32])  # rests are judged in classes of their length, which change at these numbers of steps
SHORT = np.array([True, True, True, False, False])  # the classes of rests that are too brief for most animals
CERTAIN, DOUBTFUL = 8.0, -2.0  # logarithms of the likelihood ratio between holding and resting
CLEAR = 3.0  # standard errors
NEAR = 3.0  # steps of up to so many grid spacings tell how many round to zero by chance
FEWEST_STILL = 10  # steps, from which on a particle that never moves is counted

COARSEST = 2e-4  # relative to the largest coordinate: what printing five digits does to a second difference
# Straight detections stand out if there are so many, and far fewer have a bend of up to so many tolerances.
STANDING_OUT = ((12, 4), (4, 16), (2, 128))
CORNER = 4.0  # tolerances; a line must have such a bend at one of its ends
USUAL = 0.45  # the share of straight detections from which on they are the usual way of moving
REGULAR, FEWEST_REGULAR = 0.8, 12  # the share of lines of one length, and their number, that show a regular grid
SAME_SPEED = 0.05  # the logarithm of a squared ratio of steps


def _rests(spool: Spool) -> Iterator[Runs]:
    """Yield the runs of steps of no length. Each end has its step's length, and that step's excess over the next."""

    def describe(window: Window, rows: np.ndarray, slots: np.ndarray, outwards: int) -> np.ndarray:
        end, lengths = window.lengths[rows + outwards, slots], window.lengths
        further, slots = rows + outwards * COMPARED[:, None], slots[None]
        others = lengths[further, slots]
        is_plain = (others > 0) & (lengths[further - 1, slots] != 0) & (lengths[further + 1, slots] != 0)
        is_plain &= end > 0
        excess = 2 * np.log(np.divide(end, others, out=np.ones_like(others), where=is_plain)).sum(0)
        return np.stack([end, excess / np.where(is_plain.any(0), is_plain.sum(0), np.nan)], -1)

    return runs(spool.windows(), lambda window: window.lengths == 0, describe)


def _class_of(rests: Runs) -> np.ndarray:
    return CLASSES.searchsorted(rests["last"] - rests["first"] + 1, "right")


def _held_classes(evidence: np.ndarray, counts: np.ndarray, overview: Overview) -> np.ndarray:
    """Return which classes of rests are holds, from each class's log likelihood ratio and number of rests."""
    is_held = evidence > CERTAIN
    is_coarse = overview.lengths.median < CERTAIN * overview.resolution
    if is_coarse or overview.lengths.between(0, NEAR * overview.resolution) > counts[SHORT].sum():
        return is_held
    # Rounding does not explain the repeats, and a real particle hardly stops dead for an instant.
    are_brief = counts[SHORT].sum() > counts[~SHORT].sum()
    if is_held.any() or evidence.sum() > CERTAIN or (are_brief and evidence.sum() > DOUBTFUL):
        return evidence > np.where(SHORT, -CERTAIN, DOUBTFUL)
    return is_held


def drop_held(spool: Spool) -> None:
    """Drop the repeats of a position that was held while the particle was lost, and count particles that never move.

    After a hold of n steps, the square of one end step is at least n + 1 times too large. If that is clearly always
    the same end, the detection at the other end is real, and stays.
    """
    overview = spool.overview
    if not overview.lengths.zeros:
        return
    evidence, counts = np.zeros(len(SHORT)), np.zeros(len(SHORT), int)
    lean, variance, has_still = np.zeros(len(SHORT)), np.zeros(len(SHORT)), False
    for rests in _rests(spool):
        (step_in, before), (step_out, after) = rests["before"].T, rests["after"].T
        has_still = has_still or bool((np.isnan(step_in) & np.isnan(step_out)).any())
        known = ~np.isnan(before + after)
        classes, expected = _class_of(rests)[known], np.log(rests["last"] - rests["first"] + 2)[known]
        counts += np.bincount(classes, minlength=len(SHORT))
        evidence += np.bincount(classes, expected * ((before + after)[known] - expected / 2), len(SHORT)) / SCATTER
        lean += np.bincount(classes, expected * (after - before)[known], len(SHORT))
        variance += np.bincount(classes, SCATTER * expected**2, len(SHORT))
    if has_still:
        _note_still_particles(spool)
    if not (is_held := _held_classes(evidence, counts, overview)).any():
        return

    leaning, n_held = lean[is_held].sum() / np.sqrt(variance[is_held].sum()), 0
    for rests in _rests(spool):
        chosen = is_held[_class_of(rests)] & ((rests["before"][:, 0] > 0) | (rests["after"][:, 0] > 0))
        first = rests["first"] + 1 if leaning > CLEAR else rests["first"]
        last = rests["last"] if leaning < -CLEAR else rests["last"] + 1
        n_held += spool.drop_runs(first[chosen], last[chosen], rests["slot"][chosen])
    finding = f"{n_held:,} of {overview.n_detections:,} detections repeat a position exactly"
    finding += ", as when a tracker holds a lost particle in place"
    if n_held > MOST_FILLED * overview.n_detections:
        raise spool.refusal(finding, ADVICE)
    spool.note(f"{finding}, and were dropped")


def _note_still_particles(spool: Spool) -> None:
    totals = pd.DataFrame({"count": [], "sum": []})  # of each particle's steps
    for window in spool.windows():
        lengths = pd.Series(window.lengths[OWN].ravel(), window.ids[OWN].ravel()).dropna()
        totals = totals.add(lengths.groupby(level=0).agg(["count", "sum"]), fill_value=0)
    # Where positions are coarse, a slow particle may stay within its pixel for a while.
    moves = totals["sum"] > 0
    n_pauses = spool.overview.lengths.zeros - totals["count"][~moves].sum()
    moving = 1 - n_pauses / max(totals["count"][moves].sum(), 1)  # the share of the other particles' steps
    is_still = ~moves & (totals["count"] * moving**2 >= min(FEWEST_STILL, spool.n_frames / 2))
    if is_still.any() and moves.any():
        note(
            f"{spool.start.source}: {is_still.sum():,} of the {len(totals):,} particles never move at all. They were"
            " kept, and lower the averages over particles; remove them if they are dirt or landmarks"
        )


def _tolerance(overview: Overview) -> float | None:
    """Return the bend below which there are far more detections than the larger bends suggest, if there is one."""
    bends, tolerance = overview.bends, 1.25 * overview.resolution
    coarsest = max(tolerance, COARSEST * overview.magnitude)
    found = None
    while tolerance <= coarsest and bends.between(CORNER * tolerance):
        n_straight = bends.zeros + bends.between(0, tolerance)
        for fewest, width in STANDING_OUT:
            if n_straight >= fewest and n_straight > 2 * bends.between(tolerance, width * tolerance):
                found = found if found and bends.between(found, tolerance) < n_straight / 100 else tolerance
        tolerance *= 2
    return found


def _lines(spool: Spool, tolerance: float) -> Iterator[Runs]:
    """Yield the runs of detections that lie midway between their neighbours, and that end in corners.

    Each end has the bend and the cosine of its corner, the logarithm of the squared ratio of the steps inside and
    outside it, and the bend at the next detection outside.
    """

    def is_straight(window: Window) -> np.ndarray:
        return (window.bends.max(0) <= tolerance) & moves_through(window)

    def describe(window: Window, rows: np.ndarray, slots: np.ndarray, outwards: int) -> np.ndarray:
        inner = rows if outwards > 0 else rows - 1
        inside, outside = window.lengths[inner, slots], window.lengths[inner + outwards, slots]
        outside = np.where((outside > 0) & (inside > tolerance), outside, np.nan)
        cosine = dot(window.steps[:, inner, slots], window.steps[:, inner + outwards, slots]) / (inside * outside)
        corner, next_bend = (window.bends[:, rows + distance * outwards, slots].max(0) for distance in (1, 2))
        return np.stack([corner, cosine, 2 * np.log(inside / outside), next_bend], -1)

    for lines in runs(spool.windows(), is_straight, describe):
        has_corner = np.fmax(lines["before"][:, 0], lines["after"][:, 0]) > CORNER * tolerance
        yield {name: values[has_corner] for name, values in lines.items()}


def _are_interpolated(spool: Spool, tolerance: float) -> bool:
    """Return whether the straight lines were drawn by a tracker, and not run by a swimmer or a free particle."""
    sums = np.zeros(4)  # over the ends that lead to a measured step: 1, the cosine, the slowing and its square
    n_straight, speed_changes, by_length = 0, False, Counter[int]()
    for lines in _lines(spool, tolerance):
        _, cosine, slowing, next_bend = np.concatenate([lines["before"], lines["after"]]).T
        known = ~np.isnan(slowing) & (next_bend > tolerance)
        sums += [known.sum(), cosine[known].sum(), slowing[known].sum(), slowing[known] @ slowing[known]]
        lengths = lines["last"] - lines["first"] + 1
        n_straight += lengths.sum()
        by_length.update(lengths.tolist())
        speed_changes = speed_changes or bool((np.abs(slowing) > SAME_SPEED).any())
    are_usual = n_straight > USUAL * (spool.overview.bends.zeros + spool.overview.bends.between(0))
    if are_usual and by_length.total() >= FEWEST_REGULAR and max(by_length.values()) > REGULAR * by_length.total():
        return speed_changes  # only every so many frames were measured
    if not sums[0]:
        return False
    cosine, slowing, square = sums[1:] / sums[0]
    error = np.sqrt(max(square - slowing**2, 0) / sums[0])
    halfway = np.log(max(1 + cosine, ROUNDOFF) / 2) / 2  # to the slowing of a line that cuts one such corner
    # Where straight runs are the usual way of moving, they have the benefit of the doubt.
    return bool(slowing + CLEAR * error < halfway if are_usual else slowing - CLEAR * error < halfway)


def drop_interpolated(spool: Spool) -> None:
    """Drop the detections that were put on a straight line between two real ones."""
    n_detections, tolerance = spool.overview.n_detections, _tolerance(spool.overview)
    if tolerance is None or not _are_interpolated(spool, tolerance):
        return
    n_filled = sum(spool.drop_runs(lines["first"], lines["last"], lines["slot"]) for lines in _lines(spool, tolerance))
    finding = f"{n_filled:,} of {n_detections:,} detections lie exactly on a straight line between two others"
    finding += ", as when a tracker interpolates"
    if n_filled > MOST_FILLED * n_detections:
        raise spool.refusal(finding, ADVICE)
    spool.note(f"{finding}, and were dropped")
