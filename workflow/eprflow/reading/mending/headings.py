"""Headings whose head and tail are swapped, and angles that are only an axis.

Both show as half turns from one frame to the next. Real turns grow rarer with their size, so half turns are flaws
if they outnumber quarter turns. The head is the end that most frames of a track take for it. It is never chosen by the
direction of motion, which would make any passive particle look self-propelled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.reading.mending.stored import KEEP, StoredRecording
from eprflow.reading.mending.windows import MARGIN, OWN, Window, dot, norm, own_places, shifted
from eprflow.reading.orientations import ANGLE, FULL_TURN, QUATERNION
from eprflow.reading.stacks import NoOrientation

HALF, QUARTER = np.cos(np.radians([135, 67.5]))  # cosines; half and quarter turns each span 45 degrees
PEAK, VALLEY = np.cos(np.radians([150, 105]))  # nearly exact half turns span 30 degrees, as do those from here to HALF
ALONG = 0.7  # the cosine from which on a step follows the heading
CLEAR = 3.0  # standard errors
STEADY = 0.9  # the least squared mean length over the mean squared length; a vector that varies more is no heading
EDGE = 2e-3  # radians, by which a rounded angle may leave its half circle
SIDES = np.array([[np.cos(angle), np.sin(angle)] for angle in np.radians([0, 45, 90, 135])])  # of half circles
WRAPPING = 0.02  # the share of half turns that shows an axis, even if the frames are far apart
HEADLESS = 0.35  # the share of half turns from which on the head is a matter of chance
MOST_UNCLEAR = 0.05  # the share of quarter turns up to which the frames are close enough to follow the head
LONGEST_GAP = 3  # frames, across which the head is followed


def _directions(window: Window, half_turn: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors on (axis, row, slot), and the lengths that the file gives them."""
    g = window.values[window.dimension :]
    if len(g) == ANGLE:
        angle = g[0] * (np.pi / half_turn)
        g = np.stack([np.cos(angle), np.sin(angle)])
    lengths = norm(g)
    return g / np.where(lengths > 0, lengths, np.nan), lengths


def _outnumber(many: int, few: int) -> bool:
    return bool(many > few + CLEAR * np.sqrt(2 * few))


class _Turns:
    """The turns between consecutive frames. `half_turn` is π, or 180 for angles in degrees."""

    def __init__(self, recording: StoredRecording, half_turn: float) -> None:
        self.count = self.halves = self.quarters = self._in_peak = self._in_valley = 0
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
            self._add(window, g)

    def _add(self, window: Window, g: np.ndarray) -> None:
        cosine = dot(g[:, OWN], shifted(g, 1))
        self.count += int(np.count_nonzero(~np.isnan(cosine)))
        large = cosine[cosine < QUARTER]
        self.halves += int(np.count_nonzero(large < HALF))
        self.quarters += int(np.count_nonzero(large > -QUARTER))
        self._in_peak += int(np.count_nonzero(large < PEAK))
        self._in_valley += int(np.count_nonzero((large >= HALF) & (large < VALLEY)))
        if len(g) == 2 and self.keep_to_half_a_circle:
            along = SIDES @ g[:, OWN].reshape(2, -1)
            self._reach = np.fmax(self._reach, [np.fmax.reduce(along, 1), -np.fmin.reduce(along, 1)])

        # The two steps on either side of each half turn, along the heading on their side.
        rows, slots = own_places(cosine < HALF)
        if len(rows):
            axes, steps = slice(min(len(g), window.dimension)), rows + np.array([[-2], [-1], [1], [2]])
            along = dot(window.steps[axes, steps, slots], g[axes, rows + np.array([[0], [0], [1], [1]]), slots])
            least = ALONG * window.lengths[steps, slots]
            are_sure = (along > least).all(0) | (along < -least).all(0)
            self._motion += [(along[1] * along[2] > 0).sum(), (along[1] * along[2] < 0).sum(), are_sure.sum()]

    @property
    def keep_to_half_a_circle(self) -> bool:
        """Whether the directions keep to one of the half circles in which programs give an axis."""
        return bool(self._reach.min() < EDGE)

    @property
    def are_real(self) -> bool:
        """Whether the vector may pass through zero, or the particles reverse their motion along with their heading."""
        count, total, square = self._lengths
        reverses, goes_on, surely_reverses = self._motion
        is_likely = reverses - goes_on > CLEAR * np.sqrt(reverses + goes_on)
        return bool(total**2 < STEADY * count * square or is_likely or 2 * surely_reverses > self.halves)

    @property
    def have_swaps(self) -> bool:
        has_peak = self._in_peak > CLEAR and _outnumber(self._in_peak, self._in_valley)
        return (_outnumber(self.halves, self.quarters) or has_peak) and not self.are_real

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
    count, numbers, swaps = (
        0,
        np.zeros((1, recording.start.n_particles), int),
        np.zeros((1, recording.start.n_particles), int),
    )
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
    """Turn swapped headings round, and leave out an angle that has no head."""
    width = recording.start.orientation_width
    if width in (0, QUATERNION):
        return
    recording.half_turn = 180.0 if settings.angle_unit == "degrees" else np.pi
    turns = _Turns(recording, recording.half_turn)
    is_planar = width <= 2
    may_be_degrees = width == ANGLE and settings.angle_unit == "auto" and FULL_TURN < turns.largest_value <= 180
    if may_be_degrees and (in_degrees := _Turns(recording, 180.0)).show_an_axis:
        turns = in_degrees
    finding = f"{turns.halves:,} of the {turns.count:,} turns between frames are half turns"
    if is_planar and turns.show_an_axis:
        cause = "the angle is an axis without a head, like that of a fitted ellipse: it keeps to half a circle"
        _give_up_orientation(recording, settings, f"{cause}, and {finding}")
    elif not turns.have_swaps:
        return
    elif turns.halves > HEADLESS * turns.count:
        _give_up_orientation(recording, settings, f"the orientation has no steady head: {finding}")
    elif turns.quarters > MOST_UNCLEAR * turns.count:
        recording.note(f"{finding}, as when head and tail are swapped. The frames are too far apart to mend that")
    else:
        n_turned, n_dropped = _turn_to_the_majority(recording)
        ties = f", and {n_dropped:,} without a majority were dropped" if n_dropped else ""
        recording.note(
            f"{finding}, as when head and tail are swapped. {n_turned:,} headings were turned round to agree with most"
            f" of their track{ties}"
        )
