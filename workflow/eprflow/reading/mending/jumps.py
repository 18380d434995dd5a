"""Steps that no particle could have made: to a false detection, to another particle, or round an undeclared box.

A step's excess is its length over the median of the steps around it, so that fast particles and fast stretches are
judged by their own pace. The limit on the excess rises for as long as the recording shows real motion of that size.
"""

import numpy as np

from eprflow.reading.mending.stored import JUMPED, StoredRecording
from eprflow.reading.mending.windows import MARGIN, OWN, Histogram, Window, dot, norm, own_places, shifted

LEAST_EXCESS = 10.0  # of a jump. Gaussian steps stay below half of this
AROUND = np.delete(np.arange(2 - MARGIN, MARGIN - 1), MARGIN - 2)[:, None]  # the steps that set the pace
SETTLING = 7  # frames, after which a particle that really moved is still away
COMPARABLE = 0.2  # the least ratio of two steps of one dart
TAIL = 0.25  # the steps just below the limit, per step above it, from which on those are the tail of real motion
DARTS = 0.1  # likewise for the steps that are part of a dart
HOPS, FEWEST_HOPS = 0.004, 5  # the share and the number of steps from which on lone hops are the way of moving
FAR = 0.25  # of the field of view; a longer step is no hop
SMALLEST_BOX = 6.0  # median steps
ACROSS, PARTWAY = 0.75, 0.35  # of an axis's extent; steps that wrap go across, and few others go even partway
ROUNDS = 8  # a crowd of jumps hides some of its members until the others are gone
MOST_DROPPED = 1 / 3


def _excess(window: Window, usual: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, the slots and the excess of the steps that have at least half of the least excess.

    The margins are searched as far as the steps that touch the neighbours of the window's own frames.
    """
    lengths, least = window.lengths, LEAST_EXCESS / 2
    rows, slots = np.nonzero(lengths[MARGIN - 2 : 1 - MARGIN] > least * usual)
    rows += MARGIN - 2
    has_jumped = window.fates == JUMPED  # the steps that were cut count as short, so that a crowd of jumps wears away
    around = np.where(has_jumped | np.roll(has_jumped, -1, axis=0), 0, lengths)[rows + AROUND, slots]
    n_known = np.count_nonzero(~np.isnan(around), axis=0)
    stands_out = (n_known > 0) & (2 * np.count_nonzero(least * around < lengths[rows, slots], axis=0) >= n_known)
    rows, slots, n_known = rows[stands_out], slots[stands_out], n_known[stands_out]
    pace = np.sort(around[:, stands_out], axis=0)[(n_known - 1) // 2, np.arange(len(rows))]

    # A step may grow in proportion to its interval.
    intervals = np.append(np.diff(window.clock), np.nan)
    intervals[~(intervals > 0)] = np.nan
    stretch = np.fmax(intervals[rows] / np.fmin.reduce(intervals[rows + AROUND], axis=0), 1)
    return rows, slots, lengths[rows, slots] / (np.maximum(pace, usual) * stretch)


def _are_swaps(window: Window, rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return whether each step is one of two by which particles change places."""
    start, end = window.x[:, rows, slots], window.x[:, rows + 1, slots]
    order = np.lexsort(((start + end)[0], rows))
    start, end = start[:, order], end[:, order]
    mismatch = norm(start[:, 1:] - end[:, :-1]) + norm(start[:, :-1] - end[:, 1:])
    are_pairs = (np.diff(rows[order]) == 0) & (mismatch < norm(end - start)[1:] / 2)
    are_swaps = np.zeros(len(rows), bool)
    are_swaps[order[1:][are_pairs]] = are_swaps[order[:-1][are_pairs]] = True
    return are_swaps


def _stay(window: Window, rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return whether the particle is still away after each step, judged as far on either side as it is seen."""
    reach = np.arange(1, SETTLING + 1)[:, None]
    ends = []
    for further in (rows - reach, rows + 1 + reach):
        is_followed = np.logical_and.accumulate(~np.isnan(window.x[0, further, slots]))
        ends.append(window.x[:, further[np.maximum(is_followed.sum(0) - 1, 0), np.arange(len(rows))], slots])
    return norm(ends[1] - ends[0]) > window.lengths[rows, slots] / 2


def _long_steps(recording: StoredRecording) -> tuple[Histogram, Histogram, Histogram]:
    """Return the excess of all long steps, of those in a dart over several frames, and of short hops that stay."""
    overview, usual = recording.overview, recording.overview.lengths.median
    every, darts, hops = Histogram(), Histogram(), Histogram()
    for window in recording.windows():
        rows, slots, excess = _excess(window, usual)
        is_own = (rows >= MARGIN) & (rows < len(window.clock) - MARGIN)
        rows, slots, excess = rows[is_own], slots[is_own], excess[is_own]
        step, length = window.steps[:, rows, slots], window.lengths[rows, slots]
        stays = _stay(window, rows, slots)
        is_near = length < FAR * (overview.high - overview.low).max()
        goes_on, returns = np.zeros(len(rows), bool), np.zeros(len(rows), bool)
        for beside in (rows - 1, rows + 1):
            other, other_length = window.steps[:, beside, slots], window.lengths[beside, slots]
            is_aligned = dot(step, other) > length * other_length / 2
            goes_on |= (other_length > COMPARABLE * length) & (is_near | is_aligned)
            returns |= norm(step + other) < length / 2
        every.add(excess)
        darts.add(excess[stays & goes_on & ~returns])
        hops.add(excess[stays & is_near & ~returns & ~_are_swaps(window, rows, slots)])
    return every, darts, hops


def _limit(recording: StoredRecording) -> float:
    """Return the excess beyond which a step is a jump. It is infinite if there are no jumps."""
    overview = recording.overview
    if not overview.lengths.between(0.8 * LEAST_EXCESS * overview.lengths.median):  # bins are up to a quarter wide
        return np.inf
    every, darts, hops = _long_steps(recording)
    limit = LEAST_EXCESS
    while n_beyond := every.between(limit):
        is_tail = every.between(limit / 4, limit) >= TAIL * n_beyond
        are_darts = darts.between(limit / 2) >= DARTS * n_beyond
        are_hops = hops.between(limit) >= max(HOPS * overview.lengths.total, FEWEST_HOPS, n_beyond / 2)
        if not (is_tail or are_darts or are_hops):
            return limit
        limit *= 2
    return np.inf


def _periods(recording: StoredRecording) -> np.ndarray:
    """Return the extent of each axis along which particles leave at one edge and come back at the other, else inf."""
    overview = recording.overview
    extent = overview.high - overview.low
    wraps = (overview.widest > ACROSS * extent) & (extent > SMALLEST_BOX * overview.lengths.median)
    across, partway = np.zeros((2, len(extent)), int)
    for window in recording.windows() if wraps.any() else ():
        shares = np.abs(window.steps[:, OWN]) / np.where(wraps, extent, np.inf)[:, None, None]
        across += np.count_nonzero(shares > ACROSS, axis=(1, 2))
        partway += np.count_nonzero((shares > PARTWAY) & (shares <= ACROSS), axis=(1, 2))
    return np.where(across > 4 * partway + 1, extent, np.inf)


def _cut(recording: StoredRecording, usual: float, limit: float, periods: np.ndarray) -> np.ndarray:
    """Drop the detections at jumps. Return the numbers of stray detections, of breaks, and of all that were dropped.

    A break costs the detections at both ends of the jump, since to choose one would be to prefer a direction of time.
    """
    counts = np.zeros(3, int)
    for window in recording.windows():
        jumps = (np.abs(window.steps) > periods[:, None, None] / 2).any(0)
        if np.isfinite(limit):
            rows, slots, excess = _excess(window, usual)
            jumps[rows, slots] |= excess >= limit
        is_plain = ~jumps & ~np.isnan(window.lengths)
        is_stray = (jumps | np.roll(jumps, 1, axis=0)) & ~is_plain & ~np.roll(is_plain, 1, axis=0)
        breaks = jumps & ~is_stray & ~np.roll(is_stray, -1, axis=0)
        rows, slots = own_places(is_stray[OWN] | breaks[OWN] | shifted(breaks, -1))
        counts += [is_stray[OWN].sum(), breaks[OWN].sum(), recording.drop(window.first + rows, slots, JUMPED)]
    return counts


def drop_jumps(recording: StoredRecording) -> None:
    """Drop the detections that lie far off their tracks, and break the tracks that jump and stay."""
    overview, counts = recording.overview, np.zeros(3, int)
    n_detections, periods, limit = overview.n_detections, _periods(recording), _limit(recording)
    if np.isinf(limit) and np.isinf(periods).all():
        return
    for _ in range(ROUNDS):
        counts += (latest := _cut(recording, overview.lengths.median, limit, periods))
        if not latest.any():
            break
    n_stray, n_breaks, n_dropped = counts
    if not n_dropped:
        return
    findings = [f"{n_stray:,} detections lie far off their tracks"] if n_stray else []
    if n_breaks:
        cause = "ids are swapped, or positions wrap round a box that the file does not declare"
        findings.append(f"tracks jump impossibly far in {n_breaks:,} places, as when {cause}")
    finding, share = ", and ".join(findings), f"{n_dropped:,} of {n_detections:,} detections"
    if n_dropped > MOST_DROPPED * n_detections:
        advice = "Link the detections again, or save unwrapped positions"
        raise recording.refusal(f"{finding}. That would cost {share}", advice)
    recording.note(f"{finding}. The tracks were broken there, by dropping {share}")
