"""H5MD and AMBER's NetCDF, which are conventions for the names of arrays.

MDAnalysis's readers of these refuse reduced units, 2D, a fixed box, and the NetCDF of ASE, and they ignore the ids.
So the arrays come from `groups`.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES
from eprflow.reading.files import InputFile
from eprflow.reading.groups import Group, Variable, describe, open_group
from eprflow.reading.stacks import RECORDED, Metadata, Stack, axes_named, in_3d, in_stacks, note, require_size

RIGHT_ANGLE = 1e-6  # the cosine up to which an angle of the box counts as right
# The names in either convention, in lower case and without punctuation, the best first.
USUAL_NAMES = {
    "positions": "position coordinates unwrappedcoordinates",
    "orientation": "orientation direction dipole dipoleorientation mu",
    "velocity": "velocity velocities",
    "force": "force forces",
    "torque": "torque torques",
    "id": "id identifier",
    "types": "species atomtypes type",
    "radii": "radius",
}


class _Element(NamedTuple):
    """A quantity, and the row of its array that belongs to each frame."""

    values: Variable
    rows: np.ndarray | None  # it is None if the quantity does not depend on time, and -1 for a frame that has no row

    def at(self, frames: slice) -> np.ndarray:
        if self.rows is None:
            return np.broadcast_to(self.values[()], (frames.stop - frames.start, *self.values.shape))
        rows = self.rows[frames]
        if (np.diff(rows) == 1).all():
            return self.values[slice(int(rows[0]), int(rows[-1]) + 1),]
        return np.stack([self.values[row,] for row in rows.tolist()])

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one frame."""
        return self.values.shape if self.rows is None else self.values.shape[1:]


class _Contents(NamedTuple):
    """What either convention says, in common terms."""

    elements: dict[str, _Element]  # by their names in the file
    steps: np.ndarray | None
    times: np.ndarray | None
    edges: np.ndarray | None  # (frame, 3, 3)
    origin: np.ndarray
    bounded: tuple[str, ...]
    metadata: Metadata


def cell_edges(lengths: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """Return a box's edges on (..., 3, 3), from their lengths and the cosines of α, β and γ on (..., 3)."""
    alpha, beta, gamma = np.moveaxis(np.where(np.abs(cosines) < RIGHT_ANGLE, 0.0, cosines), -1, 0)
    directions = np.zeros((*np.shape(lengths), 3))
    with np.errstate(all="ignore"):  # angles that span no volume give NaN, and the box is then refused
        sine = np.sqrt(1 - gamma**2)
        leaning = (alpha - beta * gamma) / sine
        directions[..., 0, 0] = 1
        directions[..., 1, :2] = np.stack([gamma, sine], -1)
        directions[..., 2, :] = np.stack([beta, leaning, np.sqrt(1 - beta**2 - leaning**2)], -1)
    return np.where(lengths[..., None] == 0, 0.0, lengths[..., None] * directions)


class Clocks(NamedTuple):
    """Whether a file's steps and times are real. In their place, converters write a constant or count the frames."""

    has_steps: bool
    has_times: bool
    times_count_frames: bool

    @classmethod
    def judged(cls, steps: Any, times: Any) -> "Clocks":
        def varies(values: Any) -> bool:
            return values is not None and values[0] is not None and (len(values) == 1 or len(set(values)) > 1)

        def counts(values: Any) -> bool:
            return varies(values) and len(values) > 1 and np.array_equal(values, np.arange(len(values)))

        has_steps = varies(steps) and not counts(steps)
        times_count_frames = counts(times) and not has_steps
        return cls(has_steps, varies(times) and not times_count_frames, times_count_frames)

    def fields(self, steps: Any, times: Any, numbers: Any, metadata: Metadata, settings: Data) -> dict[str, Any]:
        """Return a stack's fields on time, from the frames' steps and times and their numbers within the file."""
        if self.times_count_frames:  # they may be real after all, so the user is told if `data.dt` overrules them
            numbers, metadata = times, metadata._replace(frame_interval=1.0 if settings.states_dt else None)
        return {
            "step": steps if self.has_steps else numbers,
            "time": times if self.has_times else None,
            "counts_timesteps": self.has_steps,
            "metadata": metadata if self.has_times else metadata._replace(time_unit=""),
        }


def _is_h5md(group: Group) -> bool:
    return any(place[0] == "h5md" and len(place) > 1 for place in group.attributes)


def recognises(file: InputFile) -> bool:
    group = open_group(file)
    return group is not None and (_is_h5md(group) or "AMBER" in str(group.attributes.get(("Conventions",))))


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of an H5MD or NetCDF file, in the file's own units."""
    group = open_group(file)
    assert group is not None
    contents = _h5md(group) if _is_h5md(group) else _amber(group, settings)
    position = _positions(contents.elements, settings, group)
    n_frames, n_particles = position.values.shape[:2]
    require_size(n_particles, file.name)
    if not n_frames:
        return
    chosen = {"x": position} | _other_elements(contents.elements, n_particles, settings, group)
    group.charge(element.values for element in chosen.values())
    clocks = Clocks.judged(contents.steps, contents.times)
    metadata = contents.metadata._replace(length_unit=contents.metadata.length_unit or position.values.units)
    for frames in in_stacks(n_frames, n_particles):
        fields = _in_order_of_ids({name: element.at(frames) for name, element in chosen.items()}, file.name)
        fields["x"] = fields["x"] - contents.origin[: fields["x"].shape[-1]]
        numbers = np.arange(frames.start, frames.stop)
        steps, times = (None if values is None else values[frames] for values in (contents.steps, contents.times))
        yield Stack(
            file.name,
            label=numbers,
            box=None if contents.edges is None else contents.edges[frames],
            origin=contents.origin,
            bounded=contents.bounded,
            direction_only=not settings.orientation,
            **clocks.fields(steps, times, numbers, metadata, settings),
            **fields,
        )


def _find(elements: dict[str, _Element], role: str, named: Sequence[str], group: Group) -> str | None:
    if tuple(named) in ((), AUTO):
        plain = {re.sub(r"[\W_]", "", name).lower(): name for name in elements}
        return next((plain[name] for name in USUAL_NAMES[role].split() if name in plain), None)
    if " ".join(named) not in elements:
        raise EprflowError(f"{group.where}: `data.{role}` should name one of {', '.join(elements)[:400]}")
    return " ".join(named)


def _positions(elements: dict[str, _Element], settings: Data, group: Group) -> _Element:
    name = _find(elements, "positions", () if axes_named(settings.positions) else settings.positions, group)
    if name is None or elements[name].rows is None or elements[name].values.ndim != 3:
        raise EprflowError(
            f"{group.where}: the positions are missing: expected `position` or `coordinates` on (frame, particle,"
            f" axis), but found {describe(group)}"
        )
    return elements[name]


def _other_elements(elements: dict[str, _Element], count: int, settings: Data, group: Group) -> dict[str, _Element]:
    """Return the wanted quantities beside the positions, by the fields of a stack."""
    wanted = {role: getattr(settings, role) for role in RECORDED if getattr(settings, role)}
    wanted |= {
        "orientation": settings.orientation,
        "id": (settings.id,) if settings.id else (),
        "types": (),
        "radii": (),
    }
    chosen = {}
    for role, named in wanted.items():
        if named == NONE or (name := _find(elements, role, named, group)) is None:
            continue
        element = elements[name]
        if element.shape[:1] != (count,) or len(element.shape) > 2:
            problem = f"has the shape {element.values.shape}, which does not fit {count:,} particles"
        elif element.rows is not None and (element.rows < 0).any():
            problem = f"is missing in {np.count_nonzero(element.rows < 0):,} of the {len(element.rows):,} frames"
        else:
            chosen["ids" if role == "id" else role] = element
            continue
        if named not in ((), AUTO) or role == "id":
            raise EprflowError(f"{group.where}: `{name}` {problem}. Save it with the positions")
        note(f"{group.where}: `{name}` {problem}, so it was not read")
    return chosen


def _in_order_of_ids(arrays: dict[str, np.ndarray], where: str) -> dict[str, Any]:
    """Return a stack's fields, from arrays on (frame, particle, ...) in which each frame may have its own order."""
    fields = {name: np.atleast_3d(values) for name, values in arrays.items()}
    if "ids" in fields:
        order = np.argsort(fields["ids"][..., :1], axis=1, kind="stable")
        fields = {name: np.take_along_axis(values, order, axis=1) for name, values in fields.items()}
        if not (fields["ids"] == fields["ids"][:1]).all():
            raise EprflowError(f"{where}: the particle ids differ between frames, as when particles come and go")
    for name, dtype in (("ids", np.int64), ("types", str), ("radii", float)):
        if name in fields:
            fields[name] = fields[name][0, :, 0].astype(dtype)
    return fields


def as_typed(values: Any) -> np.ndarray:
    """Return values in double precision. Those in single precision become the shortest decimals that give them."""
    return values.astype(str).astype(float) if values.dtype == np.float32 else values.astype(float)


def _h5md_clock(group: Group, name: str, count: int) -> np.ndarray | None:
    """Return an element's steps or times. A single number is the interval between them."""
    if (variable := group.variables.get(name)) is None or not variable.is_real:
        return None
    values = as_typed(group.whole(variable))
    if not variable.ndim:
        return float(variable.attributes.get("offset", 0)) + values * np.arange(count)
    if values.size < count:
        raise EprflowError(f"{group.where}: `{name}` has {values.size:,} values for {count:,} frames")
    return values.ravel()[:count]


def _h5md(group: Group) -> _Contents:
    sizes = {
        "/".join(v.place[:2]): v.shape[1]
        for v in group.variables.values()
        if v.place[0] == "particles" and v.place[2:] == ("position", "value") and v.ndim == 3
    }
    if not sizes:
        raise EprflowError(f"{group.where}: no H5MD group in `particles` has `position`; it holds {describe(group)}")
    top = max(sizes, key=sizes.__getitem__)
    if len(sizes) > 1:
        note(f"{group.where}: of its {len(sizes)} groups of particles, only the largest was read, which is {top}")
    position = group.variables[f"{top}/position/value"]
    group.charge([position])
    count = position.shape[0]
    steps, times = (_h5md_clock(group, f"{top}/position/{name}", count) for name in ("step", "time"))

    def element(name: str) -> _Element | None:
        if (values := group.variables.get(f"{top}/{name}/value")) is None or not values.ndim:
            return _Element(fixed, None) if (fixed := group.variables.get(f"{top}/{name}")) else None
        own = _h5md_clock(group, f"{top}/{name}/step", values.shape[0])
        if steps is None or own is None or np.array_equal(own, steps):
            return _Element(values, np.where(np.arange(count) < values.shape[0], np.arange(count), -1))
        row_of = {step: row for row, step in enumerate(own.tolist())}
        return _Element(values, np.array([row_of.get(step, -1) for step in steps.tolist()], int))

    names = dict.fromkeys(v.place[2] for v in group.variables.values() if v.name.startswith(f"{top}/"))
    elements = {name: found for name in names if (found := element(name))}
    boundary = np.ravel(group.attributes.get((*top.split("/"), "box", "boundary"), ()))
    bounded = tuple(axis for axis, word in zip(AXES, boundary, strict=False) if "none" in str(word))
    clock = group.variables.get(f"{top}/position/time")
    program = str(group.attributes.get(("h5md", "creator", "name"), ""))
    metadata = Metadata("LAMMPS" if program.lower() == "lammps" else program, "", clock.units if clock else "")
    edges = _h5md_edges(element("box/edges"), count, group) if count else None
    return _Contents(elements, steps, times, edges, np.zeros(3), bounded, metadata)


def _h5md_edges(box: _Element | None, count: int, group: Group) -> np.ndarray | None:
    """Return the edges on (frame, 3, 3). H5MD holds the sides of a cuboid, or the edges as rows."""
    if box is None:
        return None
    if box.shape not in ((2,), (3,), (2, 2), (3, 3)):
        raise EprflowError(f"{group.where}: the edges of the box have the shape {box.shape}")
    group.charge([box.values])
    if box.rows is not None:  # a frame without a box of its own keeps the latest
        box = box._replace(rows=np.maximum.accumulate(box.rows).clip(0))
    edges, size = box.at(slice(0, count)).astype(float), box.shape[0]
    edges = edges[..., None] * np.eye(size) if edges.ndim == 2 else edges
    return np.pad(edges, ((0, 0), (0, 3 - size), (0, 3 - size))) if edges.any() else None


def _amber(group: Group, settings: Data) -> _Contents:
    count = max((v.shape[0] for v in group.variables.values() if v.dims[:1] == ("frame",)), default=0)
    elements = {
        name: _Element(variable, np.arange(count) if variable.dims[0] == "frame" else None)
        for name, variable in group.variables.items()
        if "atom" in variable.dims
    }
    program = str(group.attributes.get(("program",), ""))

    def of_frames(*names: str) -> np.ndarray | None:
        variable = next((group.variables[name] for name in names if name in group.variables), None)
        if variable is None or variable.shape[:1] != (count,) or np.isnan(values := group.whole(variable)).all():
            return None
        return as_typed(values)

    steps, times = of_frames("Timestep", "step", "Step"), of_frames(settings.time or "time")
    if program == "OVITO" and not settings.time:  # its `time` is the number of the animation's frame
        times = of_frames("Time")
    edges, origin, bounded = None, np.zeros(3), tuple[str, ...]()
    if (lengths := of_frames("cell_lengths")) is not None and lengths.any():
        angles = of_frames("cell_angles")
        edges = cell_edges(lengths, np.zeros_like(lengths) if angles is None else np.cos(np.radians(angles)))
        bounded = tuple(axis for axis, length in zip(AXES, lengths[0], strict=False) if not length)  # not periodic
        if program == "ASE" and np.tril(edges, -1).any():
            note(
                f"{group.where}: ASE saves a tilted cell without its orientation, so its first edge was taken to lie"
                " along x, and its second in the xy plane. If they do not, save extended XYZ"
            )
        origin = origin if (corners := of_frames("cell_origin")) is None else in_3d(corners[0])
    units = {name: variable.units for name, variable in group.variables.items()}
    length_unit = units.get("cell_lengths") or units.get("coordinates", "").partition("/")[0]  # ASE writes Å/fs there
    metadata = Metadata(program, length_unit, units.get(settings.time or "time", ""))
    return _Contents(elements, steps, times, edges, origin, bounded, metadata)
