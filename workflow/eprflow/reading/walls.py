"""Holding the particles against their walls, and placing the walls of a box whose file does not say where it lies."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES, CIRCLE, Geometry
from eprflow.reading import frozen, space
from eprflow.reading.space import Placement, Stacks
from eprflow.reading.stacks import Stack, note

ROUNDING = 1e-5  # the share of a side by which printing may put a particle beyond a wall
SLIGHT = 0.05  # the share of a side by which a particle may enter a soft wall, unless its stated radius is more
FILLED = 0.8  # the share of a side that the particles must span to show where its walls are
MOST_OUTSIDE = 0.25  # the share of the positions that may lie far beyond a boundary that the file itself declares
ACROSS = 0.25  # the share of a side within which a step counts as no step, or as one across the whole box
RARE = 0.25  # the share of the steps up to which long ones count as rare
JUDGED_STACKS = 8  # from which a file without a box is judged to be wrapped
STATE_THE_ORIGIN = (
    "shift the positions so that the box starts at 0, or state its corner in the file: in extended XYZ, as"
    ' Origin="x y z" in each comment line'
)


def placement(first: Stack, stacks: Stacks, physics: Mapping[str, Any], is_open_view: bool, where: str) -> Placement:
    """Return the store's box, once the particles have been found to lie within its walls and outside the obstacles.

    `first` is the first frame, and `stacks` are all frames. Both have only the axes that the store keeps.
    """
    if first.box is None and first.n_particles > 1 and not (first.from_table or first.gaps):
        _note_wrapping(first, stacks, where)
    if is_open_view and physics.get("walls"):
        raise EprflowError(f"{where}: has no box for `system.walls`; leave the walls out, as they need not be known")
    if is_open_view:
        placed = space.field_of_view(stacks(), first.x.shape[-1], where)
    else:
        placed = _with_open_axes_closed(first, stacks, physics, where)
    if placed.geometry.box is None:
        return placed
    if placed.geometry.walls and not is_open_view:
        placed = _within_walls(placed, first, stacks, physics, where)
    if len(physics.get("obstacles", ())):
        obstacles = np.subtract(physics["obstacles"], [*placed.origin, 0])
        geometry = dataclasses.replace(placed.geometry, obstacles=tuple(map(tuple, obstacles)))
        count, total, depth = _beyond(stacks(), placed, geometry, slice(-len(obstacles), None))
        if count:
            note(
                f"{where}: {count:,} of {total:,} positions lie within an obstacle, by up to {depth:.3g}. Unless the"
                " obstacles are that soft, check `system.obstacles`, which are in the file's coordinates"
            )
    return placed


def _with_open_axes_closed(first: Stack, stacks: Stacks, physics: Mapping[str, Any], where: str) -> Placement:
    """Return the file's box. An axis that has neither a period nor an edge gets a side that just holds the data."""
    edges = () if first.box is None else first.box[0]
    is_open = np.array([axis in first.bounded and not edge.any() for axis, edge in zip(AXES, edges, strict=False)])
    if not is_open.any():
        return space.in_box(first, physics)
    view = space.field_of_view(stacks(), len(edges), where)
    placed = space.in_box(first._replace(box=first.box + np.diag(is_open * view.geometry.box)), physics)
    axes = " and ".join(axis for axis, flag in zip(AXES, is_open, strict=False) if flag)
    note(f"{where}: the box has no edge along {axes}, so there it ends just beyond the outermost particles")
    low, _ = space.extent((s._replace(x=placed.positions(s.x)) for s in stacks()), len(edges))
    return _moved(placed, np.where(is_open, low - space.MARGIN * view.geometry.box / 2, 0))


def _moved(placed: Placement, by: np.ndarray) -> Placement:
    return placed._replace(origin=placed.origin + by, shift=by if placed.shift is None else placed.shift + by)


def _within_walls(placed: Placement, first: Stack, stacks: Stacks, physics: Mapping[str, Any], where: str) -> Placement:
    geometry, sides = placed.geometry, np.asarray(placed.geometry.box)
    walled = [number for number in range(len(sides)) if {AXES[number], CIRCLE} & set(geometry.walls)]
    slight = np.maximum(SLIGHT * sides, min(physics.get("radius", 0), ACROSS * sides.min()))

    low, high = np.full(len(sides), np.inf), np.full(len(sides), -np.inf)

    def measured(stack: Stack) -> Stack:
        """Widen `low` and `high` on the way, which saves a pass over the frames."""
        stack = stack._replace(x=placed.positions(stack.x))
        least, greatest = space.extent([stack], len(sides))
        np.minimum(low, least, out=low)
        np.maximum(high, greatest, out=high)
        return stack

    _require_no_crossings(map(measured, stacks()), sides, walled, where)
    outside = np.maximum(-low, high - sides)
    corner = np.zeros(len(sides))
    for axis in walled:
        fits = high[axis] - low[axis] <= sides[axis] + 2 * slight[axis]
        if outside[axis] > slight[axis] and fits and not placed.origin[axis]:  # a file without a corner gives 0
            corner[axis] = _corner(low[axis], high[axis], sides[axis], slight[axis], AXES[axis], where)
    if corner.any():
        placed = _moved(placed, corner)
        spans = (f"{AXES[n]} = {corner[n]:.6g} to {corner[n] + sides[n]:.6g}" for n in np.flatnonzero(corner))
        note(
            f"{where}: the particles lie outside a box that starts at 0, so its walls were placed around them, from"
            f" {' and '.join(spans)}. If the walls lie elsewhere, {STATE_THE_ORIGIN}"
        )
    if CIRCLE not in geometry.walls and (outside[walled] <= ROUNDING * sides[walled]).all():
        return placed

    count, total, depth = _beyond(stacks(), placed, geometry, slice(None))
    found = f"{where}: {count:,} of {total:,} positions lie outside the walls, by up to {depth:.3g}"
    is_declared = set(geometry.walls) <= set(first.bounded)
    if depth > slight[walled].max() and (not is_declared or count > MOST_OUTSIDE * total):
        box = " and ".join(f"{AXES[n]} = {placed.origin[n]:.6g} to {placed.origin[n] + sides[n]:.6g}" for n in walled)
        shape = "The circle is inscribed in the box" if CIRCLE in geometry.walls else "The walls are those of the box"
        advice = "Check the box in the file" if is_declared else "Check `system.walls`, and the box in the file"
        raise EprflowError(f"{found}. {shape} from {box}. {advice}")
    if count:
        is_slight = depth <= slight[walled].max()
        note(f"{found}, as soft walls allow" if is_slight else f"{found}. They were kept; check the box in the file")
    return placed


def _corner(low: float, high: float, side: float, slight: float, axis: str, where: str) -> float:
    """Return where a side starts that must hold the positions from `low` to `high`. Most boxes are centred on 0."""
    if max(-low, high) <= side / 2 + slight:
        return -side / 2
    if high - low >= FILLED * side:
        return (low + high - side) / 2
    raise EprflowError(
        f"{where}: the particles span {axis} = {low:.6g} to {high:.6g}, which is outside walls at 0 and {side:.6g},"
        f" and they do not show where the walls are. To place them, {STATE_THE_ORIGIN}"
    )


def _crossings(stacks: Iterable[Stack], sides: np.ndarray) -> np.ndarray:
    """Count the steps across the whole box along each axis, where they stand out as wrapping makes them do.

    Frames that are far apart in time have steps of any length. So the count is 0 unless long steps are rare, and
    most of them lead across the box.
    """
    across, long, total = np.zeros((3, len(sides)), int)
    for steps in frozen.changes(stacks, "x"):
        for axis, side in enumerate(sides):
            lengths = np.abs(steps["x"][..., axis])
            shares = lengths[lengths > ACROSS * side] / side
            across[axis] += np.count_nonzero(np.abs(shares - 1) < ACROSS / 2)
            long[axis] += shares.size
            total[axis] += np.count_nonzero(np.isfinite(lengths))
    return np.where((2 * across > long) & (long < RARE * total), across, 0)


def _require_no_crossings(stacks: Iterable[Stack], sides: np.ndarray, walled: list[int], where: str) -> None:
    counts = _crossings(stacks, sides)
    if crossed := [axis for axis in walled if counts[axis]]:
        raise EprflowError(
            f"{where}: in {counts[crossed[0]]:,} steps a particle jumps from one wall to the other along"
            f" {AXES[crossed[0]]}, so the positions were wrapped as in a periodic box. Save them unwrapped; or, if that"
            " axis is periodic, mark it so in the file and leave it out of `system.walls`"
        )


def _note_wrapping(first: Stack, stacks: Stacks, where: str) -> None:
    """Warn if a simulation's particles jump across the whole view, as in a periodic box that is not stated."""
    judged = list(itertools.islice(stacks(), JUDGED_STACKS))
    low, high = space.extent(judged, first.x.shape[-1])
    if (counts := _crossings(judged, np.where(high > low, high - low, np.inf))).any():
        note(
            f"{where}: states no box, but in at least {counts.max():,} steps a particle jumps across the whole width,"
            " as in a periodic box. Such steps spoil every rate. Save unwrapped positions, or a format with the box"
        )


def _beyond(stacks: Iterable[Stack], placed: Placement, geometry: Geometry, walls: slice) -> tuple[int, int, float]:
    """Return how many positions lie beyond these walls of the geometry, out of how many, and the greatest depth."""
    count, total, greatest = 0, 0, 0.0
    for stack in stacks:
        x = stack.x.reshape(-1, stack.x.shape[-1]).astype(float)
        x = placed.positions(x if np.isfinite(x).all() else x[np.isfinite(x).all(axis=-1)])
        depth = -geometry.to_walls(x).distance[:, walls].min(axis=-1)
        count += int(np.count_nonzero(depth > ROUNDING * max(geometry.box)))
        total, greatest = total + len(x), float(depth.max(initial=greatest))
    return count, total, greatest
