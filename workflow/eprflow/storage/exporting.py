"""Per-particle fields as extended XYZ and GSD, which OVITO shows as particle properties, and as tables."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import gsd.hoomd
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr
from jaxtyping import Float

from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES, Geometry, fractional, is_present, sides_of
from eprflow.physics.species import Particles
from eprflow.storage.atomic import replacing
from eprflow.storage.fields import (
    is_in_space,
    is_on_a_line,
    is_series,
    original_ids,
    pieces,
    species_labels,
    species_names,
)
from eprflow.storage.trajectories import bonds_of, particles_of

Columns = dict[str, np.ndarray]
TABLES = (".csv", ".parquet")


class Snapshot(NamedTuple):
    fields: xr.Dataset  # the dataset that the snapshot is from
    edges: Float[np.ndarray, "3 3"]  # of the box; in 2D the third edge is zero
    corner: Float[np.ndarray, "3"]  # of the box, in the user's coordinates
    time: float
    present: np.ndarray
    columns: Columns  # of the particles that are present, with three components to every vector


def export(fields: xr.Dataset | Iterable[xr.Dataset], path: str | Path) -> None:
    """Write per-particle fields to a file, with one frame for each sample.

    Positions are in the user's coordinates, except that GSD centres the box on zero. Where there are several
    resolutions, the name of each field gets a suffix such as `_sigma0p01`.

    Parameters
    ----------
    fields
        The result of `evaluate` or an opened `fields.zarr`, of particles or of a time series. It may also
        be many such datasets, as from a generator, of which only one is held in memory at a time.
    path
        The file, whose suffix chooses the format. `.xyz` and `.gsd` are for OVITO. Both hold the box with any tilt,
        and `.gsd` also holds the bonds. `.csv` and `.parquet` have a row for each particle in each frame, under the
        particle's id. A time series can only be a table. That has a row for each frame that is not a gap, a column
        for each channel, and fields such as `v_x.<channel>`. Angles are in radians.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in WRITERS:
        raise EprflowError(f"{path}: the name should end in .xyz, .gsd, .csv or .parquet")
    is_many = isinstance(fields, Iterable) and not isinstance(fields, xr.Dataset | str)
    with replacing(path) as temporary:
        WRITERS[suffix](_checked(fields if is_many else [fields], suffix), temporary)


def _can_be_exported(fields: xr.Dataset) -> bool:
    return "sample" in fields.dims and (is_in_space(fields) or is_on_a_line(fields) or is_series(fields))


def _checked(datasets: Iterable[object], suffix: str) -> Iterator[xr.Dataset]:
    first = None
    for fields in datasets:
        if not (isinstance(fields, xr.Dataset) and _can_be_exported(fields)):
            raise EprflowError(
                "only fields of particles in 2D or 3D, of 1D tracks or of a time series, on (sample, particle, axis),"
                " can be exported"
            )
        if is_series(fields) and suffix not in TABLES:
            raise EprflowError(
                f"a time series has no particles to put in a {suffix} file: export it as .csv or .parquet"
            )
        levels, channels = np.ravel(fields.get("resolution", 0)).tolist(), list(fields.attrs.get("channels", ()))
        layout = sorted(map(str, fields.variables)), levels, channels, fields.sizes["axis"]
        if layout != (first := first or layout):
            raise EprflowError("the datasets to export should all have the same fields, dimension and resolutions")
        yield fields
    if first is None:
        raise EprflowError("there are no fields to export")


def _users_positions(piece: xr.Dataset) -> np.ndarray:
    """Return the positions with the user's origin. Those of a tilted box go back from the rectangle into that box."""
    x, geometry = piece["x"].values, Geometry.from_attributes(piece.attrs)
    if geometry.tilt:
        x = x - np.floor(fractional(x.astype(float), geometry.edges)) @ geometry.periods
    return x + piece.attrs.get("origin", 0.0)


def _particle_columns(piece: xr.Dataset) -> Columns:
    """Return all that is known of each particle, present or not, on (sample, particle[, axis])."""
    count = piece.sizes["particle"]
    ids = piece["id"].values if "id" in piece.coords else np.arange(count)
    particles = particles_of(piece) or Particles(np.zeros(count, int), np.full(count, piece.attrs.get("radius", 1.0)))
    constants = {"id": ids, **particles._asdict()}
    columns = {name: np.broadcast_to(values, (piece.sizes["sample"], count)) for name, values in constants.items()}
    for name, variable in piece.data_vars.items():
        for level in variable["resolution"].values if "resolution" in variable.dims else [None]:
            label = f"{name}" if level is None else f"{name}_sigma{level:g}".replace(".", "p")
            columns[label] = (variable if level is None else variable.sel(resolution=level)).values
    columns["id"] = columns.pop("track", columns["id"])
    return columns | {"x": _users_positions(piece)}


def _by_sample(piece: xr.Dataset, coordinate: str) -> np.ndarray:
    return np.broadcast_to(piece[coordinate].values, piece.sizes["sample"])


def _cell(fields: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and the corner of the box, or in open space of a square or cube that holds every particle."""
    geometry, dimension = Geometry.from_attributes(fields.attrs), fields.sizes["axis"]
    if geometry.box is not None:
        edges, corner = geometry.edges, fields.attrs.get("origin", np.zeros(dimension))
    else:
        reach = max(float(abs(piece["x"]).max()) for piece in pieces(fields[["x"]])) + fields.attrs.get("radius", 1.0)
        edges, corner = 2 * reach * np.eye(dimension), np.full(dimension, -reach)
    missing = (0, len(AXES) - dimension)
    return np.pad(edges, missing), np.pad(np.asarray(corner, float), missing)


def _snapshots(datasets: Iterable[xr.Dataset]) -> Iterator[Snapshot]:
    numbers = itertools.count()
    for fields in datasets:
        cell, padding = _cell(fields), ((0, 0), (0, len(AXES) - fields.sizes["axis"]))
        for piece in pieces(fields):
            everything = _particle_columns(piece)
            for sample, number in zip(range(piece.sizes["sample"]), numbers, strict=False):
                present = is_present(everything["x"][sample])
                columns = {name: values[sample][present] for name, values in everything.items()}
                columns |= {name: np.pad(values, padding) for name, values in columns.items() if values.ndim == 2}
                time = _by_sample(piece, "time")[sample] if "time" in piece.coords else number
                yield Snapshot(piece, *cell, float(time), present, columns)


def _thickened(
    fields: xr.Dataset, edges: np.ndarray, corner: np.ndarray, dimension: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and the corner of a box of at least this dimension. Each added side is one diameter long."""
    edges, corner, radius = edges.copy(), corner.copy(), fields.attrs.get("radius", 1.0)
    for axis in range(fields.sizes["axis"], dimension):
        edges[axis, axis], corner[axis] = 2 * radius, -radius
    return edges, corner


def _xyz_box(fields: xr.Dataset, edges: np.ndarray, corner: np.ndarray) -> tuple[str, str]:
    """Return the entries of the comment line that give the box, and those that say which axes are periodic."""
    edges, corner = _thickened(fields, edges, corner, len(AXES))  # the format knows only volumes
    periods = Geometry.from_attributes(fields.attrs).periods
    sides = [] if periods is None else sides_of(periods)
    periodic = ["T" if side else "F" for side, _ in itertools.zip_longest(sides, AXES)]
    lattice = " ".join(str(length or 0) for length in edges.ravel())
    return f'Lattice="{lattice}" Origin="{" ".join(map(str, corner))}"', f'pbc="{" ".join(periodic)}"'


def _write_xyz(datasets: Iterable[xr.Dataset], path: Path) -> None:
    with path.open("w") as file:
        for fields, edges, corner, time, _, columns in _snapshots(datasets):
            names = np.array(species_names(fields.attrs) or ["X"])
            ids, species = columns.pop("id"), names[columns.pop("species")]
            columns = {"pos": columns.pop("x")} | columns
            layout = ":".join(f"{name}:R:{math.prod(values.shape[1:])}" for name, values in columns.items())
            box, periodicity = _xyz_box(fields, edges, corner)
            file.write(f"{len(ids)}\n{box} Properties=species:S:1:{layout}:id:I:1 {periodicity} Time={time}\n")
            table = np.column_stack(list(columns.values()))
            line = "%s " + "%.9g " * table.shape[1] + "%d\n"
            rows = zip(species, table.tolist(), ids.tolist(), strict=True)
            file.writelines(line % (name, *row, number) for name, row, number in rows)


def _quaternions(g: Float[np.ndarray, "particle 3"]) -> Float[np.ndarray, "particle 4"]:
    """Return rotations that turn the x axis into the direction of g: first out of the plane, and then about z."""
    half_angles = np.arctan2([g[:, 1], g[:, 2]], [g[:, 0], np.hypot(g[:, 0], g[:, 1])]) / 2
    (cos_turn, cos_rise), (sin_turn, sin_rise) = np.cos(half_angles), np.sin(half_angles)
    return np.stack([cos_turn * cos_rise, sin_turn * sin_rise, -cos_turn * sin_rise, sin_turn * cos_rise], 1)


def _write_gsd(datasets: Iterable[xr.Dataset], path: Path) -> None:
    with gsd.hoomd.open(path, "w") as file:
        for number, (fields, edges, corner, time, present, columns) in enumerate(_snapshots(datasets)):
            edges, corner = _thickened(fields, edges, corner, 2)  # the format knows no lines
            frame, sides = gsd.hoomd.Frame(), np.diag(edges)
            slopes = edges / np.where(sides > 0, sides, 1)[:, None]  # GSD gives each tilt over its edge's height
            frame.configuration.step, frame.configuration.box = number, [*sides, *slopes[np.tril_indices(3, -1)]]
            frame.particles.N, frame.particles.types = present.sum(), species_names(fields.attrs) or ["A"]
            frame.particles.typeid = columns.pop("species")
            frame.particles.orientation = _quaternions(columns.get("g", np.zeros_like(columns["x"])))
            frame.particles.position = columns.pop("x") - (corner + edges.sum(0) / 2)
            frame.particles.diameter = 2 * columns.pop("radius")
            if (bonds := bonds_of(fields)) is not None:
                places = np.cumsum(present) - 1
                frame.bonds.group = places[bonds[present[bonds].all(1)]]
                frame.bonds.N, frame.bonds.types = len(frame.bonds.group), ["bond"]
            frame.log = {f"particles/{name}": values for name, values in columns.items()}
            frame.log["time"] = np.array([time])
            file.append(frame)


def _time_columns(piece: xr.Dataset) -> Columns:
    """Return the replica, frame and time of each row of a table, and the name of its recording if there are several."""
    sources = {"replica": "replica", "frame": "step" if "step" in piece.coords else "frame", "time": "time"}
    sample = np.nonzero(is_present(piece["x"].values))[0]
    columns = {name: _by_sample(piece, source)[sample] for name, source in sources.items() if source in piece.coords}
    if "replica" in columns and "replica_names" in piece.attrs:
        columns["recording"] = np.array(piece.attrs["replica_names"])[columns["replica"]]
    return columns


def _split(columns: Columns, components: Iterable[str]) -> Columns:
    """Give each component of a vector a column, such as `v_x.y`."""
    split: Columns = {}
    for name, values in columns.items():
        labels = [f"{name}.{component}" for component in components]
        split |= {name: values} if values.ndim == 1 else dict(zip(labels, values.T, strict=False))
    return split


def _series_table(piece: xr.Dataset) -> pa.Table:
    present, channels, times = is_present(piece["x"].values), piece.attrs["channels"], _time_columns(piece)
    fields = _split({str(name): piece[name].values[present] for name in piece.drop_vars("x")}, channels)
    measured: Columns = {}
    for label, values in zip(channels, _users_positions(piece)[present].astype(float).T, strict=True):
        while label in times or label in fields or label in measured:  # a channel called "frame" becomes `x.frame`
            label = f"x.{label}"
        measured[label] = values
    return pa.table(times | measured | fields)


def _particle_table(piece: xr.Dataset) -> pa.Table:
    present = is_present(piece["x"].values)
    columns = {name: values[present] for name, values in _particle_columns(piece).items()}
    table = _time_columns(piece) | {"id": original_ids(piece.attrs, columns.pop("id"))}
    table |= dict(zip(AXES, columns.pop("x").T, strict=False))
    species = columns.pop("species")
    if labels := species_labels(piece.attrs):
        table["species"] = np.array(labels)[species]
    return pa.table(table | _split(columns, AXES))


def _write_table(writer: Callable, datasets: Iterable[xr.Dataset], path: Path) -> None:
    all_pieces = (piece for fields in datasets for piece in pieces(fields))
    tables = (_series_table(piece) if is_series(piece) else _particle_table(piece) for piece in all_pieces)
    first = next(tables)
    with writer(path, first.schema) as file:
        for table in itertools.chain([first], tables):
            file.write_table(table)


WRITERS: dict[str, Callable[[Iterable[xr.Dataset], Path], None]] = {
    ".xyz": _write_xyz,
    ".extxyz": _write_xyz,
    ".gsd": _write_gsd,
    ".csv": functools.partial(_write_table, pyarrow.csv.CSVWriter),
    ".parquet": functools.partial(_write_table, pyarrow.parquet.ParquetWriter),
}
