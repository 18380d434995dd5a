"""Positions that repeat exactly: because a tracker held a lost particle in place, or because the particle rests.

A held particle has moved on unseen, so the step that ends a hold is too long. The steps around a real rest are not.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from eprflow.reading.mending.stored import StoredRecording
from eprflow.reading.mending.windows import OWN, Overview, Runs, Window, runs
from eprflow.reading.stacks import note

COMPARED = np.arange(2, 6)  # the steps beyond a rest with which the step at its end is compared
# The variance of a rest's excess, per variance of the logarithm of a squared step: two ends, each against four steps.
SCATTER = 2.5
DIFFUSIVE, STEADIEST = 1.64, 0.1  # the variance of that logarithm for diffusion in a plane, and the least assumed
CLASSES = np.array([2, 4, 8, 32])  # rests are judged in classes, which change at these numbers of steps
SHORT = np.array([True, True, True, False, False])  # the classes of rests that are too brief for most animals
BRIEF = 7  # steps, the mean length of rests below which they are suspect
CERTAIN, DOUBTFUL = 8.0, -2.0  # logarithms of the likelihood ratio between holding and resting
CLEAR = 3.0  # standard errors
NEAR, FAIRLY_NEAR = 3.0, 10.0  # steps of up to so many grid spacings tell how many round to zero by chance
FEWEST_STILL = 10  # steps, from which on a particle that never moves is counted


def _rests(recording: StoredRecording) -> Iterator[Runs]:
    """Yield the runs of steps of no length.

    Each end has the length of its step, and the logarithm of that step's squared ratio to the steps beyond it, which
    is its excess. It also has the sum of squares and the degrees of freedom by which those logarithms scatter.
    """

    def describe(window: Window, rows: np.ndarray, slots: np.ndarray, outwards: int) -> np.ndarray:
        lengths, further = window.lengths, rows + outwards * COMPARED[:, None]
        end, others = lengths[rows + outwards, slots], lengths[further, slots]
        is_plain = (end > 0) & (others > 0) & (lengths[further - 1, slots] != 0) & (lengths[further + 1, slots] != 0)
        ratios, count = 2 * np.log(np.divide(end, others, out=np.ones_like(others), where=is_plain)), is_plain.sum(0)
        excess = ratios.sum(0) / np.where(count, count, np.nan)
        return np.stack([end, excess, ((ratios - excess) ** 2).sum(0, where=is_plain), np.maximum(count - 1, 0)], -1)

    return runs(recording.windows(), lambda window: window.lengths == 0, describe)


def _lengths(rests: Runs) -> np.ndarray:
    return rests["last"] - rests["first"] + 1


def _classes(rests: Runs) -> np.ndarray:
    return CLASSES.searchsorted(_lengths(rests), "right")


class _Evidence:
    """Whether the rests of each class are holds. A hold of n steps has an excess of log(n + 1) or more, a rest none."""

    def __init__(self, all_rests: Iterable[Runs]) -> None:
        self.has_still = False  # some particle rests for as long as it is seen
        self.n_enclosed = self._n_repeats = 0
        self.n_frozen = 0  # long rests at the start or the end of a track that moves
        likelihood, self._lean, weight = np.zeros((3, len(SHORT)))
        squares, freedom = DIFFUSIVE, 1.0
        for rests in all_rests:
            (step_in, before, *_), (step_out, after, *_) = rests["before"].T, rests["after"].T
            is_still = np.isnan(step_in) & np.isnan(step_out)
            self.has_still |= bool(is_still.any())
            self.n_enclosed += int(np.count_nonzero(~np.isnan(step_in + step_out)))
            is_open = np.isnan(step_in) != np.isnan(step_out)
            self.n_frozen += int(np.count_nonzero(is_open & (_lengths(rests) >= FEWEST_STILL)))
            self._n_repeats += int(_lengths(rests)[~is_still].sum())
            squares, freedom = (rests["before"] + rests["after"])[:, 2:].sum(0) + np.array([squares, freedom])
            known = ~np.isnan(before + after)
            classes, expected = _classes(rests)[known], np.log(_lengths(rests)[known] + 1)
            likelihood += np.bincount(classes, expected * ((before + after)[known] - expected / 2), len(SHORT))
            self._lean += np.bincount(classes, expected * (after - before)[known], len(SHORT))
            weight += np.bincount(classes, expected**2, len(SHORT))
        scatter = SCATTER * max(squares / freedom, STEADIEST)
        self._log_ratio, self._variance = likelihood / scatter, weight * scatter

    def _may_be_rounding(self, overview: Overview) -> bool:
        return overview.lengths.between(0, NEAR * overview.resolution) > self.n_enclosed

    def leaves_doubt(self, overview: Overview) -> bool:
        """Return whether neither rounding nor the steps around the rests rule out that they are holds."""
        return self.n_enclosed > 0 and not self._may_be_rounding(overview) and self._log_ratio.sum() > -CERTAIN

    def held_classes(self, overview: Overview) -> np.ndarray:
        """Return whether the rests of each class are taken for holds."""
        ratio, lengths = self._log_ratio, overview.lengths
        if self._may_be_rounding(overview):
            return ratio > CERTAIN
        if max(ratio.max(), ratio.sum()) > CERTAIN:
            return ratio > np.where(SHORT, -CERTAIN, DOUBTFUL)
        # Less evidence will do where rounding explains nothing, as a real particle hardly stops dead for an instant.
        are_surprising = lengths.between(0, FAIRLY_NEAR * overview.resolution) < self.n_enclosed
        are_suspect = are_surprising and self._n_repeats < BRIEF * self.n_enclosed and ratio.sum() > DOUBTFUL
        return (SHORT | (ratio >= 0)) & are_suspect

    def lean(self, classes: np.ndarray) -> float:
        """Return the standard errors by which the step after a hold is longer than the step before it."""
        variance = self._variance[classes].sum()
        return float(self._lean[classes].sum() / np.sqrt(variance)) if variance else 0.0


def drop_held(recording: StoredRecording) -> None:
    """Drop the repeats of a position that was held while the particle was lost. Count particles that never move.

    If the long step is clearly at the same end of all holds, the detection at the other end is real, and stays.
    """
    overview = recording.overview
    if not overview.lengths.zeros:
        return
    evidence = _Evidence(_rests(recording))
    if evidence.has_still:
        _note_still_particles(recording)
    if not (is_held := evidence.held_classes(overview)).any():
        _note_doubtful_rests(recording, evidence)
        return
    lean, n_held = evidence.lean(is_held), 0
    for rests in _rests(recording):
        chosen = is_held[_classes(rests)] & ((rests["before"][:, 0] > 0) | (rests["after"][:, 0] > 0))
        first = rests["first"] + 1 if lean > CLEAR else rests["first"]
        last = rests["last"] if lean < -CLEAR else rests["last"] + 1
        n_held += recording.drop_runs(first[chosen], last[chosen], rests["slot"][chosen])
    finding = "repeat a position exactly, as when a tracker holds a lost particle in place"
    recording.report_filled(n_held, overview.n_detections, finding)


def _note_doubtful_rests(recording: StoredRecording, evidence: _Evidence) -> None:
    if evidence.leaves_doubt(recording.overview):
        finding = f"tracks stop dead in {evidence.n_enclosed:,} places, where they repeat one position exactly"
    elif evidence.n_frozen and not evidence.n_enclosed:  # no step shows whether the particle moved on unseen
        finding = f"{evidence.n_frozen:,} tracks start or end by repeating one position exactly"
    else:
        return
    advice = "if the tracker had lost the particle there, remove those rows"
    note(f"{recording.start.source}: {finding}. They were kept; {advice}")


def _note_still_particles(recording: StoredRecording) -> None:
    totals = pd.DataFrame({"count": [], "sum": []})  # of each particle's steps
    for window in recording.windows():
        lengths = pd.Series(window.lengths[OWN].ravel(), window.ids[OWN].ravel()).dropna()
        totals = totals.add(lengths.groupby(level=0).agg(["count", "sum"]), fill_value=0)
    # Where positions are coarse, a slow particle may stay within its pixel for a while.
    moves = totals["sum"] > 0
    n_pauses = recording.overview.lengths.zeros - totals["count"][~moves].sum()
    moving = 1 - n_pauses / max(totals["count"][moves].sum(), 1)  # the share of the other particles' steps
    is_still = ~moves & (totals["count"] * moving**2 >= min(FEWEST_STILL, recording.n_frames / 2))
    if is_still.any() and moves.any():
        note(
            f"{recording.start.source}: {is_still.sum():,} of the {len(totals):,} particles never move. They were"
            " kept, and lower the averages over particles; remove them if they are dirt or landmarks"
        )
