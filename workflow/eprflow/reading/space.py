"""Deciding whether data are 2D or 3D, and bringing a file's box into the form that stores have."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES, CIRCLE, Geometry
from eprflow.reading import frozen
from eprflow.reading.stacks import Stack, axes_named, note

PLANE, ALL_AXES = (0, 1), (0, 1, 2)
LEVEL = 1e-6  # the share of a frame's width by which z may differ between its particles without any note
ROUNDING = 1e-5  # the share of the data's width up to which the standard deviation of z is put down to rounding
JITTER = 0.03  # the share of the median step in the plane up to which it is put down to jitter
JUDGED_STEPS = 10_000  # from which that median is taken
SAME_BOX = 1e-6  # the share of an edge's length up to which two edges count as equal
MARGIN = 1e-3  # the share of a field of view's size that is left free on each side

Stacks = Callable[[], Iterable[Stack]]  # each call makes a new pass over the frames


def is_level(stack: Stack) -> bool:
    """Return whether the particles of each frame share their z."""
    x = np.ascontiguousarray(stack.x.T)  # on (axis, particle, frame), which NumPy reduces far faster
    span = np.fmax.reduce(x, axis=1) - np.fmin.reduce(x, axis=1)  # these pass over NaN
    return not (span[2] > LEVEL * span[:2].max(axis=0)).any()


def extent(stacks: Iterable[Stack], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest finite position along each axis."""
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    for stack in stacks:
        for axis, x in enumerate(stack.x.T[:size].astype(float, copy=False)):
            x = x if np.isfinite(x).all() else x[np.isfinite(x)]
            low[axis], high[axis] = x.min(initial=low[axis]), x.max(initial=high[axis])
    return low, high


def _median_step(stacks: Iterable[Stack]) -> float:
    """Return the median length of the first steps in the xy plane, or 0 if there are no steps."""
    lengths, previous = np.empty(0), None
    for stack in stacks:
        x = stack.x[..., :2].astype(float)
        if previous is not None and (previous.replica, previous.n_particles) == (stack.replica, stack.n_particles):
            x = np.concatenate([previous.x[-1:, :, :2], x])
        new = np.linalg.norm(stack.nearest_images(np.diff(x, axis=0)), axis=-1)
        lengths, previous = np.append(lengths, new[np.isfinite(new)]), stack
        if len(lengths) >= JUDGED_STEPS:
            break
    return float(np.median(lengths)) if lengths.size else 0.0


def _spread_of_z(stacks: Iterable[Stack]) -> float:
    """Return the standard deviation of z. It is 0 if all particles share their z, unless a lone one moves along z."""
    count, total, squares, reference = 0, 0.0, 0.0, None
    all_level, has_company, moves = True, False, False
    for stack in (stack for stack in stacks if stack.x.shape[-1] == 3):
        is_finite = np.isfinite(stack.x[..., 2])
        all_level = all_level and is_level(stack)
        has_company = has_company or bool((np.count_nonzero(is_finite, axis=1) > 1).any())
        moves = moves or bool((np.abs(np.diff(stack.x[..., 2], axis=0)) > 0).any())
        if (z := stack.x[..., 2][is_finite].astype(float)).size:
            reference = z[0] if reference is None else reference
            z -= reference
            count, total, squares = count + z.size, total + z.sum(), squares + z @ z
    if not count or (all_level and (has_company or not moves)):
        return 0.0
    return max(squares / count - (total / count) ** 2, 0) ** 0.5


def choose_axes(first: Stack, stacks: Stacks, z_varies: bool, settings: Data) -> tuple[tuple[int, ...], bool]:
    """Return the file's axes that the store keeps, and whether they are a projection of 3D data.

    `stacks` are the frames to be stored. They need not be read if `z_varies` is False.
    """
    where, width, named = settings.path, first.x.shape[-1], first.named_axes or axes_named(settings.positions)
    if width > 3:
        raise EprflowError(f"{where}: the positions have {width} components; name 2 or 3 in `data.positions`")
    if width < 3:
        return ALL_AXES[:width], False
    is_declared_3d = first.dimension == 3
    spread = _spread_of_z(stacks()) if z_varies and not is_declared_3d else 0.0
    if not (spread or is_declared_3d):
        if len(named) == 2 and 2 in named:
            raise EprflowError(f"{where}: `data.positions` names z, which is the same for all particles. Name x and y")
        return PLANE, False

    low, high = extent(stacks(), 3)
    if not is_declared_3d and 2 not in named:
        reason, advice = "", ". To keep z, name three columns in `data.positions`, such as x y z"
        if first.dimension == 2:
            reason, advice = "the file declares two dimensions", ""
        elif spread <= ROUNDING * (high - low)[:2].max():
            reason = "that is no more than rounding"
        elif spread <= JITTER * (step := _median_step(stacks())):
            reason = f"that is far less than a typical step in the plane ({step:.2g})"
        elif len(named) != 2 and frozen.never_moves_along_z(stacks()):
            reason = "no particle ever moves along it"
        if reason:
            note(f"{where}: z varies by {spread:.2g}, but {reason}, so the data were read as 2D{advice}")
            return PLANE, False
    if len(named) == 2:
        note(
            f"{where}: the data are 3D, and `data.positions` names two axes, so only their projection was read."
            " It misses the entropy production along the third axis, and distances between particles are too short"
        )
        return named, True
    if (still := np.flatnonzero(high == low)).size and not is_declared_3d:
        others = " ".join(axis for axis in AXES if axis != AXES[still[0]])
        raise EprflowError(
            f"{where}: all positions have the same {AXES[still[0]]}. Name the plane in `data.positions`, as in {others}"
        )
    return ALL_AXES, False


def along_axes(stack: Stack, axes: tuple[int, ...], is_projection: bool) -> Stack:
    """Return the stack with only these axes. A velocity, force or torque that lacks one of them becomes None."""
    if stack.x.shape[-1] <= max(axes):
        raise EprflowError(f"{stack.where}: has no z, although the first frame has")
    kept = slice(len(axes)) if axes == ALL_AXES[: len(axes)] else list(axes)
    fields: dict[str, Any] = {"origin": stack.origin[kept]}
    for name, values in stack.arrays("x", "velocity", "force").items():
        fields[name] = values[..., kept] if values.shape[-1] > max(axes) else None
    if stack.box is not None:
        fields["box"] = stack.box[:, kept][:, :, kept]
        fields["bounded"] = tuple(new for new, old in zip(AXES, axes, strict=False) if AXES[old] in stack.bounded)
        dropped = 3 - sum(axes)  # the number of the third axis
        if is_projection and AXES[dropped] not in stack.bounded and stack.box[:, dropped, kept].any():
            raise EprflowError(
                f"{stack.where}: the box is tilted along {AXES[dropped]}, so the projection is not periodic."
                " Leave out `data.positions`, to read the data as 3D"
            )
    if stack.torque is None:
        return stack._replace(**fields)
    if axes in (PLANE, PLANE[:1]):
        fields["torque"] = stack.torque[..., -1]
    elif stack.torque.shape[-1] < 3:
        fields["torque"] = None
    elif is_projection:
        fields["torque"] = stack.torque @ np.cross(*np.eye(3)[kept])
    return stack._replace(**fields)


def require_same_box(stack: Stack, first: Stack) -> None:
    if stack.bounded != first.bounded:
        axes = " and ".join(sorted(set(stack.bounded) ^ set(first.bounded)))
        raise EprflowError(f"{stack.where}: the box is not periodic in {axes} in only one of this and the first frame")
    if (stack.box is None) != (first.box is None):
        raise EprflowError(f"{stack.where}: only one of this and {first.where} has a box")
    if stack.box is None:
        return
    changed = ~(np.abs(stack.box - first.box) <= SAME_BOX * np.linalg.norm(first.box, axis=-1, keepdims=True))
    if (changed & ~np.eye(changed.shape[-1], dtype=bool)).any():
        raise EprflowError(
            f"{stack.where}: the box is tilted otherwise than in the first frame, as under shear. The box must stay"
            " the same, so analyse a part of the run in which it does"
        )
    if changed.any():
        before, after = (frames.box[0].diagonal().tolist() for frames in (first, stack))
        raise EprflowError(f"{stack.where}: the box changes from {before} to {after}")


class Placement(NamedTuple):
    """The box of a store, and how the file's vectors are carried into it."""

    geometry: Geometry
    origin: np.ndarray  # the box's corner in the file's coordinates, after any rotation
    rotation: np.ndarray | None = None  # it multiplies row vectors from the right
    shift: np.ndarray | None = None  # it is subtracted from the positions after the rotation

    def turned(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.rotation is None else vectors @ self.rotation

    def positions(self, x: np.ndarray) -> np.ndarray:
        return self.turned(x) if self.shift is None else self.turned(x) - self.shift


def field_of_view(stacks: Iterable[Stack], dimension: int, where: str) -> Placement:
    """Return a box without periodic axes that just holds every position."""
    low, high = extent(stacks, dimension)
    if not (high > low).all():
        raise EprflowError(f"{where}: the positions do not spread in all of {', '.join(AXES[:dimension])}")
    margin = MARGIN * (high - low)
    return Placement(Geometry(high - low + 2 * margin, tuple(AXES[:dimension])), low - margin, shift=low - margin)


def _lower_triangular(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a general cell's edges in the stores' form, the rotation that does it, and the new corner.

    A reflection would reverse every chirality. So a left-handed cell is spanned from the far end of its last edge.
    """
    rotation, upper = np.linalg.qr(edges.T)
    rotation = rotation * np.sign(upper.diagonal())
    rotation[:, -1] *= np.sign(np.linalg.det(rotation))
    edges, corner = np.tril(edges @ rotation), np.zeros(len(edges))
    edges[np.abs(edges) < SAME_BOX * np.linalg.norm(edges, axis=1, keepdims=True)] = 0
    if edges[-1, -1] < 0:
        corner = edges[-1].copy()
        edges[-1] *= -1
    return edges, rotation, corner


def in_box(first: Stack, physics: Mapping[str, Any]) -> Placement:
    """Return the box of the first frame, with the stated walls and with flat walls along the file's bounded axes."""
    where, size = first.where, first.x.shape[-1]
    stated = tuple(physics.get("walls", ()))
    if extra := set(stated) - {CIRCLE, *AXES[:size]}:
        raise EprflowError(f"{where}: the data are {size}D, so `system.walls` cannot hold {extra.pop()}")
    walls = stated if CIRCLE in stated else tuple(sorted({*stated, *first.bounded}))
    if first.box is None:
        return Placement(Geometry(None, walls), first.origin)

    edges, rotation, corner, origin = first.box[0], None, None, first.origin
    if np.isfinite(edges).all() and np.triu(edges, 1).any() and np.linalg.det(edges):
        if "obstacles" in physics:
            raise EprflowError(f"{where}: the box's first edge is not along x, so `system.obstacles` cannot be placed")
        edges, rotation, corner = _lower_triangular(edges)
        origin = origin @ rotation + corner
        note(
            f"{where}: the box and all vectors were turned, so that x runs along its first edge and y towards its next"
        )
    sides, leaning = edges.diagonal().copy(), np.tril(edges, -1)
    if not (np.isfinite(edges).all() and (sides > 0).all()) or np.triu(edges, 1).any():
        raise EprflowError(f"{where}: the box has sides {sides.tolist()}, which should be positive and span a volume")
    for number, axis in enumerate(AXES[:size]):
        if (axis in walls or CIRCLE in walls) and leaning[:, number].any():
            raise EprflowError(
                f"{where}: the box is tilted along {axis}, which is not periodic, so the walls there would be slanted."
                " Walls must be perpendicular to their axis"
            )
        if axis in walls:
            leaning[number] = 0  # an edge that is no period has no effect
    tilt = tuple(leaning[np.tril_indices(size, -1)].tolist()) if leaning.any() else ()
    return Placement(Geometry(sides, walls, tilt=tilt), origin, rotation, corner)
