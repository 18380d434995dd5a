"""Which axis of an array runs over the frames, which over the particles, and which over the components."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eprflow.reading.groups.variables import Variable
from eprflow.reading.stacks import frames_in_a_stack, in_stacks, note
from eprflow.reading.tabular.text import CLOCK, is_called

REPLICA, FRAME, PARTICLE, KEYPOINT, AXIS = ROLES = "replica", "frame", "particle", "keypoint", "axis"
DIMENSIONS = {  # the names that people give to each, as patterns for `is_called`
    REPLICA: r"(replica(te)?|run|trial|reali[sz]ation|repeat|seed|movie|batch|ensemble)s?",
    FRAME: f"n?({CLOCK})|snapshots?",
    PARTICLE: r"n?(particle|individual|atom|agent|animal|bead|cell|track|traj(ectory)?|identity|object|fish)?(id)?s?",
    KEYPOINT: r"(keypoint|bodypart|landmark)s?",
    AXIS: r"ax[ie]s|space|spatial|xyz?|(n?dim(ension)?|component|coord(inate)?|direction)s?",
}
MOST_STACKS_AT_ONCE = 8  # that are read from an array whose chunks are longer than a stack
SAMPLE_VALUES, SAMPLE_SIDE = 2**18, 32  # a larger array is judged by a corner, with this many entries along each axis
FEWEST_FRAMES = 8  # with fewer, steps can be short by chance
SHORTER, DOUBTFUL = 0.5, 0.75  # ratios of the steps along two axes: below these, the order is changed, or questioned
EVEN = 0.15  # the scatter of lengths, relative to their median, below which steps may be the bonds of a chain

Order = tuple[str, ...]  # the role of each axis


class Field(NamedTuple):
    """A quantity of each particle in each frame. It is one array, or an array for each component."""

    variables: Sequence[Variable]
    order: Order
    components: Sequence[int] = ()  # their places along the axis, if that is labelled in another order than x, y, z

    @property
    def name(self) -> str:
        return " and ".join(variable.name for variable in self.variables)

    def length(self, role: str) -> int:
        """Return the length of the axis with this role, which is 1 if there is none."""
        if role in self.order:
            return self.variables[0].shape[self.order.index(role)]
        return len(self.variables) if role == AXIS else 1

    def block(self, replica: int, frames: slice) -> np.ndarray:
        """Return some frames on (frame, particle, component). An animal lies at the mean of its keypoints."""
        index = tuple({REPLICA: replica, FRAME: frames}.get(role, slice(None)) for role in self.order)
        roles = [role for role in self.order if role != REPLICA]
        parts = []
        for variable in self.variables:
            values = variable[index].transpose(np.argsort([ROLES.index(role) for role in roles]))  # type: ignore[index]
            values = values.reshape(len(values), self.length(PARTICLE), self.length(KEYPOINT), -1)
            parts.append(values[:, :, 0] if self.length(KEYPOINT) == 1 else values.mean(2))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, -1)
        return values[..., list(self.components)] if self.components else values

    def stacks(self, replica: int) -> Iterator[np.ndarray]:
        """Yield a replica's frames as `in_stacks` cuts them. Long chunks are unpacked for several stacks at once."""
        chunks, count = self.variables[0].chunks, self.length(PARTICLE)
        stacks_in_a_chunk = math.ceil(chunks[self.order.index(FRAME)] / frames_in_a_stack(count)) if chunks else 1
        at_once = frames_in_a_stack(count) * min(stacks_in_a_chunk, MOST_STACKS_AT_ONCE)
        for first in range(0, self.length(FRAME), at_once):
            block = self.block(replica, slice(first, first + at_once))
            yield from (block[frames] for frames in in_stacks(len(block), count))


def _named_roles(variable: Variable) -> list[str | None]:
    """Return the role that each axis has by its name. A role that two names claim goes to neither."""
    dims = variable.dims if len(variable.dims) == variable.ndim else ("",) * variable.ndim
    roles = [next((role for role in ROLES if dim and is_called(dim, DIMENSIONS[role])), None) for dim in dims]
    return [role if roles.count(role) == 1 else None for role in roles]


def possible_orders(variables: Sequence[Variable]) -> list[Order]:
    """Return the orders that the shape and the named dimensions of some positions allow, the most usual first."""
    shape, named = variables[0].shape, _named_roles(variables[0])
    needed = [FRAME, AXIS] if len(variables) == 1 else [FRAME]
    free = [role for role in (*needed, PARTICLE, REPLICA) if role not in named][: named.count(None)]
    if len(free) < named.count(None) or {FRAME, AXIS} & {*named, *free} != set(needed):
        return []
    fillings = map(list, itertools.permutations(sorted(free, key=ROLES.index)))
    orders = [tuple(role or filling.pop(0) for role in named) for filling in fillings]
    orders = [order for order in orders if AXIS not in order or shape[order.index(AXIS)] in (2, 3)]
    return sorted(orders, key=lambda order: (REPLICA in order[1:-1], order[-1] != AXIS))


def _step_lengths(corner: np.ndarray, order: Order) -> np.ndarray:
    """Return the distances between neighbours along the frames. The corner's last axis runs over the variables."""
    with np.errstate(all="ignore"):
        squares = np.diff(corner, axis=order.index(FRAME)) ** 2
        lengths = np.sqrt(squares.sum(order.index(AXIS) if AXIS in order else -1))
    return lengths[np.isfinite(lengths) & (lengths > 0)]  # zeros may pad tracks of unequal length


def _by_continuity(variables: Sequence[Variable], orders: list[Order]) -> tuple[Order, Order | None]:
    """Return the order in which the particles move least between frames, and any other that remains in doubt.

    Neighbours along the axis of particles are usually far apart. Those of a chain or a lattice are not, but their
    distances are even, so the first order then stands unless the other has more frames.
    """
    shape, usual = variables[0].shape, orders[0]
    rivals = [order for order in orders[1:] if shape[order.index(FRAME)] >= FEWEST_FRAMES]
    if not rivals:
        return usual, None
    part = (slice(SAMPLE_SIDE if variables[0].size > SAMPLE_VALUES else None),) * len(shape)
    corner = np.stack([variable[part] for variable in variables], -1).astype(float)
    lengths = {order: _step_lengths(corner, order) for order in (usual, *rivals)}
    typical = {order: np.median(values) for order, values in lengths.items() if len(values) >= FEWEST_FRAMES - 1}
    best = min(typical, key=typical.__getitem__, default=usual)
    if usual not in typical or typical[best] > DOUBTFUL * typical[usual]:
        return usual, None
    are_even = np.median(np.abs(lengths[best] - typical[best])) < EVEN * typical[best]
    may_be_a_chain = are_even and shape[best.index(FRAME)] <= shape[usual.index(FRAME)]
    return (usual, best) if may_be_a_chain or typical[best] > SHORTER * typical[usual] else (best, None)


def runs_along_second_axis(variable: Variable, n_times: int | None) -> bool:
    """Return whether an array of three unnamed axes can lie on (trial, time, channel), by its times or its steps."""
    if variable.ndim != 3 or any(variable.dims) or variable.shape[-1] not in (2, 3):
        return False
    if variable.shape[:2].count(n_times or 0) == 1:
        return variable.shape[1] == n_times
    by_trial, by_frame = (PARTICLE, FRAME, AXIS), (FRAME, PARTICLE, AXIS)
    return variable.shape[1] >= FEWEST_FRAMES and _by_continuity([variable], [by_trial, by_frame]) == (by_trial, None)


def _listed(order: Order) -> str:
    return f"({', '.join(order)})"


def arranged(variables: Sequence[Variable], n_times: int | None, where: str) -> Field:
    """Return positions with the order of their axes. A note tells of any that is neither named nor the usual one.

    The names of the dimensions decide first, then the number of times, and then the continuity of the motion.
    """
    shape, possible = variables[0].shape, possible_orders(variables)
    timed = [order for order in possible if shape[order.index(FRAME)] == n_times] or possible
    by_frame = {order.index(FRAME): order for order in reversed(timed)}  # the most usual for each axis of frames
    orders = [order for order in timed if order in by_frame.values()]
    order, rival = _by_continuity(variables, orders)
    field = Field(variables, order)
    is_usual = list(order) == sorted(order, key=ROLES.index)
    if order != orders[0]:
        reason = ", in which order the particles move least between frames"
    elif rival:
        reason = f", although the particles would move less between frames on {_listed(rival)}"
    elif len(possible) > 1 and order != possible[0]:
        reason = f", as there are {n_times:,} times"
    elif is_usual and AXIS in order and shape[-2:] == (2, 3) and (*order[:-2], AXIS, PARTICLE) in timed:
        reason = ": two particles in 3D, and not three in 2D"
    elif is_usual or (len(possible) == 1 and any(variables[0].dims)):
        return field
    else:
        reason = ""
    note(
        f"{where}: {field.name or 'the array'}, of shape {shape}, was read as {_listed(order)}{reason}. If that is"
        " wrong, save the positions on (frame, particle, axis), in an NPZ file with a vector `time`"
    )
    return field


def alongside(variables: Sequence[Variable], positions: Field) -> Field | None:
    """Return another quantity with the order of its axes, or None if it does not go with the positions."""
    first, model = variables[0], positions.variables[0]
    if not all(variable.is_real and variable.shape == first.shape for variable in variables):
        return None
    scalar = tuple(role for role in positions.order if role != AXIS)
    orders = [scalar, positions.order, (*scalar, AXIS)]
    if first.dims and all(first.dims) and all(model.dims) and model.dims:
        roles = dict(zip(model.dims, positions.order, strict=True))
        named = tuple(roles.get(dim, AXIS) for dim in first.dims)
        orders = [named] if sorted(named) in map(sorted, orders) else orders
    for order in (order for order in orders if len(order) == first.ndim):
        field = Field(variables, order)
        if all(field.length(role) == positions.length(role) for role in scalar):
            shares_labels = AXIS in order and field.length(AXIS) == positions.length(AXIS)
            return field._replace(components=positions.components) if shares_labels else field
    return None
