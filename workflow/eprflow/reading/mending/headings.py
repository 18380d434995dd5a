"""Headings whose head and tail are swapped, angles that are only an axis, and marks for a lost heading.

Swaps and axes show as half turns from one frame to the next. Real turns grow rarer with their size, so half turns are
flaws if they outnumber quarter turns. The head is the end that most frames of a track take for it. It is never chosen
by the direction of motion, which would make any passive particle look self-propelled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.reading.mending.stored import KEEP, StoredRecording
from eprflow.reading.mending.windows import MARGIN, OWN, Window, dot, norm, own_places, shifted
from eprflow.reading.orientations import ANGLE, FULL_TURN, LARGE_MARKS, QUATERNION
from eprflow.reading.stacks import NoOrientation, note

HALF, QUARTER = np.cos(np.radians([135, 67.5]))  # cosines; half and quarter turns each span 45 degrees
PEAK, VALLEY = np.cos(np.radians([150, 105]))  # nearly exact half turns span 30 degrees, as do those from here to HALF
FEW_HALVES, BY_CHANCE = 3, 0.05  # so many half turns are real if each lies in a swerve, and that is so unlikely
ALONG = 0.7  # the cosine from which on a step follows the heading
CLEAR = 3.0  # standard errors
STEADY = 0.9  # the least squared mean length over the mean squared length; a vector that varies more is no heading
EDGE = 2e-3  # radians, by which a rounded angle may leave its half circle
SIDES = np.array([[np.cos(angle), np.sin(angle)] for angle in np.radians([0, 45, 90, 135])])  # of half circles
WRAPPING = 0.02  # the share of half turns that shows an axis, even if the frames are far apart
HEADLESS = 0.35  # the share of half turns from which on the head is a matter of chance
MOST_UNCLEAR = 0.05  # the share of quarter turns up to which the frames are close enough to follow the head
FEW_QUARTERS = 0.01  # the share of quarter turns below which even one exact half turn is a swap
LIKELY = 2.0  # standard errors, from which on half turns are kept because the motion reverses with them
LONGEST_GAP = 3  # frames, across which the head is followed
MARKS = np.array([0, -1, *LARGE_MARKS])  # angles that may stand for "not found"
SAME = 1e-7  # radians, within which two directions come from one number
SUDDEN = 2.5  # the mean turn to and from a mark, over the mean of the other turns
FEWEST_TURNS = 20  # from which that mean is known


def _directions(window: Window, half_turn: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors on (axis, row, slot), and the lengths that the file gives them."""
    g = window.values[window.dimension :]
    if len(g) == ANGLE:
        angle = g[0] * (np.pi / half_turn)
        g = np.stack([np.cos(angle), np.sin(angle)])
    lengths = norm(g)
    return g / np.where(lengths > 0, lengths, np.nan), lengths


def _marks_at(g: np.ndarray) -> np.ndarray:
    """Return the number of the mark that each direction has, or else the number of marks.

    A table's angles have become vectors by now, so the direction of each mark is sought for either unit.
    """
    numbers, angles = np.full(g.shape[1:], len(MARKS)), np.arctan2(g[1], g[0])
    for number, mark in enumerate(MARKS):
        for direction in np.angle(np.exp(1j * np.array([mark, np.radians(mark)]))):
            numbers[np.abs(angles - direction) < SAME] = number
    return numbers


def _drop_marked(recording: StoredRecording) -> None:
    """Drop the detections at those marks to and from which the heading turns far more than it otherwise does."""
    counts, totals = np.zeros((2, len(MARKS) + 1))  # of the turns at each mark, and lastly of all others
    for window in recording.windows(with_orientation=True):
        g, _ = _directions(window, recording.half_turn)
        numbers, later = _marks_at(g), shifted(g, 1)
        turns = np.abs(g[0, OWN] * later[1] - g[1, OWN] * later[0])  # the sine, so that a swap is no turn
        at_either_end = np.minimum(numbers[OWN], shifted(numbers, 1))[turns > SAME]
        counts += np.bincount(at_either_end, minlength=len(counts))
        totals += np.bincount(at_either_end, turns[turns > SAME], len(counts))
    means = totals / np.maximum(counts, 1)
    least = SUDDEN * (1 + 2 / np.maximum(counts, 1))  # a few turns may be large by chance
    found = np.flatnonzero(means > least * means[-1])
    if not len(found) or counts[-1] < FEWEST_TURNS:
        return
    n_detections, n_lost = recording.overview.n_detections, 0
    for window in recording.windows(with_orientation=True):
        g, _ = _directions(window, recording.half_turn)
        rows, slots = own_places(np.isin(_marks_at(g[:, OWN]), found))
        n_lost += recording.drop(window.first + rows, slots)
    finding = (
        f"{n_lost:,} of {n_detections:,} detections have an angle of exactly {' or '.join(map(str, MARKS[found]))}"
    )
    recording.note(f"{finding}, which marks a lost heading, and were dropped")


def _outnumber(many: int, few: int) -> bool:
    return bool(many > few + CLEAR * np.sqrt(2 * few))


class _Turns:
    """The turns between consecutive frames. `half_turn` is π, or 180 for angles in degrees."""

    def __init__(self, recording: StoredRecording, half_turn: float) -> None:
        self.count = self.halves = self.quarters = self._slight = self._in_peak = self._in_valley = 0
        self._is_planar = recording.start.orientation_width <= 2
        self._swerves = self._halves_in_swerves = 0  # a swerve turns the body's axis by over 30 degrees
        self.largest_value = 0.0  # of the first component, as the file has it
        self._lengths = np.zeros(3)  # the sums of their powers 0, 1 and 2
        self._motion = np.zeros(3)  # the half turns at which it reverses, goes on, and reverses beyond doubt
        self._reach = np.zeros((2, len(SIDES)))  # how far the directions reach to either side of each half circle
        for window in recording.windows(with_orientation=True):
            sizes = np.abs(window.values[window.dimension])
            self.largest_value = np.fmax.reduce(sizes, None, initial=self.largest_value)
            g, lengths = _directions(window, half_turn)
            known = lengths[OWN][lengths[OWN] > 0]
            self._lengths += [len(known), known.sum(), known @ known]
            self._add_turns(window, g)

    def _add_turns(self, window: Window, g: np.ndarray) -> None:
        cosine = dot(g[:, OWN], shifted(g, 1))
        self.count += int(np.count_nonzero(~np.isnan(cosine)))
        self._slight += int(np.count_nonzero(cosine > -HALF))
        large = cosine[cosine < QUARTER]
        self.halves += int(np.count_nonzero(large < HALF))
        self.quarters += int(np.count_nonzero(large > -QUARTER))
        self._in_peak += int(np.count_nonzero(large < PEAK))
        self._in_valley += int(np.count_nonzero((large >= HALF) & (large < VALLEY)))
        if self.keep_to_half_a_circle:
            along = SIDES @ g[:, OWN].reshape(2, -1)
            self._reach = np.fmax(self._reach, [np.fmax.reduce(along, 1), -np.fmin.reduce(along, 1)])
        rows, slots = own_places(cosine < HALF)
        around = rows + np.array([[-1], [0], [1]])
        self._swerves += int(np.count_nonzero(np.abs(cosine) < -PEAK))
        self._halves_in_swerves += int((np.abs(dot(g[:, around, slots], g[:, around + 1, slots])) < -PEAK).any(0).sum())
        self._add_motion(window, g, rows, slots)

    def _add_motion(self, window: Window, g: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> None:
        """Compare the two steps on either side of each half turn with the heading on their side."""
        if len(rows):
            axes, steps = slice(min(len(g), window.dimension)), rows + np.array([[-2], [-1], [1], [2]])
            along = dot(window.steps[axes, steps, slots], g[axes, rows + np.array([[0], [0], [1], [1]]), slots])
            least = ALONG * window.lengths[steps, slots]
            are_sure = (along > least).all(0) | (along < -least).all(0)
            self._motion += [(along[1] * along[2] > 0).sum(), (along[1] * along[2] < 0).sum(), are_sure.sum()]

    @property
    def keep_to_half_a_circle(self) -> bool:
        """Whether the directions keep to one of the half circles in which programs give an axis."""
        return self._is_planar and bool(self._reach.min() < EDGE)

    @property
    def _are_sharp_swerves(self) -> bool:
        """Whether a few half turns all lie at or beside swerves, as when a normalised vector passes close to zero."""
        chance = 1 - (1 - self._swerves / max(self.count, 1)) ** 3
        return self._halves_in_swerves == self.halves <= FEW_HALVES and chance**self.halves < BY_CHANCE

    @property
    def are_real(self) -> bool:
        """Whether half turns are part of the dynamics.

        They are if the vector may pass through zero, if it only points forwards or backwards along one line, or if the
        particles reverse their motion along with their heading.
        """
        if self._are_sharp_swerves or (self._is_planar and self._reach.max(0).min() < EDGE):
            return True
        count, total, square = self._lengths
        reverses, goes_on, surely_reverses = self._motion
        is_likely = reverses - goes_on > CLEAR * np.sqrt(reverses + goes_on)
        return bool(total**2 < STEADY * count * square or is_likely or 2 * surely_reverses > self.halves)

    @property
    def have_swaps(self) -> bool:
        """Whether half turns stand out, while the other turns are mostly slight."""
        are_enough = self._in_peak > CLEAR or self.quarters < FEW_QUARTERS * self.count
        has_peak = are_enough and _outnumber(self._in_peak, self._in_valley)
        stand_out = has_peak or _outnumber(self.halves, self.quarters)
        return stand_out and _outnumber(self._slight, self.quarters) and not self.are_real

    @property
    def show_an_axis(self) -> bool:
        """Whether the angle wraps round at the ends of a half circle, which a heading that stays there never does."""
        wraps = self.have_swaps or (self.halves > CLEAR + WRAPPING * self.count and not self.are_real)
        return self.keep_to_half_a_circle and wraps


class _Stretches(NamedTuple):
    """A window's own detections, grouped into the stretches along which the head can be followed."""

    window: Window
    numbers: np.ndarray  # (frame, slot): of each detection's stretch, counted through the recording
    signs: np.ndarray  # (frame, slot): 1 and −1 for the two ends that may be the head, and 0 where absent


def _stretches(recording: StoredRecording) -> Iterator[_Stretches]:
    count, (numbers, swaps) = 0, np.zeros((2, 1, recording.width), int)
    for window in recording.windows(with_orientation=True):
        g, _ = _directions(window, recording.half_turn)
        is_present = ~np.isnan(g[0])
        cosine, is_sought = np.zeros(is_present[OWN].shape), is_present[OWN].copy()
        for back in range(1, LONGEST_GAP + 2):
            found = is_sought & shifted(is_present, -back)
            is_same = found & (window.ids[OWN] == shifted(window.ids, -back))
            cosine[is_same] = dot(g[:, OWN], shifted(g, -back))[is_same]
            is_sought &= ~found
        begins = is_present[OWN] & (np.abs(cosine) < QUARTER)
        fresh = np.where(begins, count + begins.cumsum().reshape(begins.shape), 0)
        numbers = np.maximum(numbers[-1:], np.maximum.accumulate(fresh))
        swaps = swaps[-1:] + np.cumsum(cosine <= -QUARTER, axis=0)
        count += int(np.count_nonzero(begins))
        yield _Stretches(window, numbers, np.where(is_present[OWN], 1 - 2 * (swaps % 2), 0))


def _motion_follows_the_half_turns(recording: StoredRecording) -> bool:
    """Return whether the particles advance alike along their stated heading, whichever end of a stretch it takes.

    Real reversals do that, and swaps do the opposite. Whole stretches show it where single steps are too noisy.
    """
    sums = np.zeros((1, 2, 2))  # on (stretch, end, power): of the advance along the heading, and of its square
    for window, numbers, signs in _stretches(recording):
        g, _ = _directions(window, recording.half_turn)
        axes = slice(min(len(g), window.dimension))
        advance = dot(g[axes, OWN], window.steps[axes, OWN] + shifted(window.steps[axes], -1))
        known = np.isfinite(advance)
        sums = np.pad(sums, ((0, max(numbers.max() + 1 - len(sums), 0)), (0, 0), (0, 0)))
        np.add.at(sums, (numbers[known], np.where(signs[known] > 0, 0, 1)), advance[known, None] ** [1, 2])
    agreement, squares = sums.prod(1).sum(0)
    return bool(agreement > LIKELY * 2 * np.sqrt(squares))  # each step counts twice, which doubles either variance


def _turn_to_the_majority(recording: StoredRecording) -> tuple[int, int]:
    """Return the numbers of detections that were turned round, and that were dropped for want of a majority."""
    votes = np.zeros(1)
    for _, numbers, signs in _stretches(recording):
        votes = np.append(votes, np.zeros(max(numbers.max() + 1 - len(votes), 0)))
        np.add.at(votes, numbers.ravel(), signs.ravel().astype(float))
    n_turned = n_dropped = 0
    for window, numbers, signs in _stretches(recording):
        rows, slots = np.nonzero(signs * votes[numbers] < 0)
        n_turned += recording.turn(window.first + MARGIN + rows, slots)
        rows, slots = np.nonzero((signs != 0) & (votes[numbers] == 0))
        n_dropped += recording.drop(window.first + MARGIN + rows, slots)
    return n_turned, n_dropped


def _give_up_orientation(recording: StoredRecording, settings: Data, finding: str) -> None:
    if settings.orientation:
        raise NoOrientation(
            f"{recording.start.source}: {finding}. Name a heading in `data.orientation`, or set it to none. {KEEP}"
        )
    recording.keeps_orientation = False
    recording.note(f"{finding}. The positions alone were read")


def mend_headings(recording: StoredRecording, settings: Data) -> None:
    """Drop lost headings, turn swapped ones round, and leave out an angle that has no head."""
    width = recording.start.orientation_width
    if width in (0, QUATERNION):
        return
    recording.half_turn = 180.0 if settings.angle_unit == "degrees" else np.pi
    if width <= 2:
        _drop_marked(recording)
    turns = _Turns(recording, recording.half_turn)
    may_be_degrees = width == ANGLE and settings.angle_unit == "auto" and FULL_TURN < turns.largest_value <= 180
    if may_be_degrees and (in_degrees := _Turns(recording, 180.0)).show_an_axis:
        turns = in_degrees
    finding = f"{turns.halves:,} of the {turns.count:,} turns between frames are half turns"
    if turns.show_an_axis:
        cause = "the angle is an axis without a head, like that of a fitted ellipse: it keeps to half a circle"
        _give_up_orientation(recording, settings, f"{cause}, and {finding}")
    elif not turns.have_swaps:
        return
    elif turns.halves > HEADLESS * turns.count:
        _give_up_orientation(recording, settings, f"the orientation has no steady head: {finding}")
    elif turns.quarters > MOST_UNCLEAR * turns.count:
        recording.note(f"{finding}, as when head and tail are swapped. The frames are too far apart to mend that")
    elif _motion_follows_the_half_turns(recording):
        note(f"{recording.start.source}: {finding}. They were kept, since the motion tends to reverse with them")
    else:
        n_turned, n_dropped = _turn_to_the_majority(recording)
        ties = f", and {n_dropped:,} without a majority were dropped" if n_dropped else ""
        recording.note(
            f"{finding}, as when head and tail are swapped. {n_turned:,} headings were turned round to agree with most"
            f" of their track{ties}"
        )
