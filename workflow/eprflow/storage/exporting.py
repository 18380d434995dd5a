"""Per-particle fields as extended XYZ and GSD, which OVITO shows as particle properties, and as tables."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gsd.hoomd
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from eprflow.errors import EprflowError
from eprflow.physics.geometry import Geometry, is_present
from eprflow.physics.species import Particles
from eprflow.storage.atomic import replacing
from eprflow.storage.fields import is_of_particles, is_series, original_ids, pieces, species_labels, species_names
from eprflow.storage.trajectories import particles_of

Properties = dict[str, np.ndarray]
TABLES = (".csv", ".parquet")


class Cell(NamedTuple):
    sides: np.ndarray
    corner: np.ndarray
    shift: np.ndarray  # it returns stored positions to the user's coordinates


class Snapshot(NamedTuple):
    attributes: Mapping[str, Any]
    cell: Cell
    time: float
    properties: Properties  # of the particles that are present, with vectors in three dimensions


def export(fields: xr.Dataset | Iterable[xr.Dataset], path: str | Path) -> None:
    """Write the result of `evaluate`, or a `fields.zarr`, to a file with a frame a sample.

    `.xyz` and `.gsd` are for OVITO. `.csv` and `.parquet` have a row for each particle in each frame, under its own
    id. Where there are several resolutions, each field gets a suffix such as `_sigma0p01`. `fields` may also be many
    datasets, such as a generator's, of which only one is held at a time.

    A time series can only be a table. It has a row for each frame that is no gap, each channel under its own name,
    and fields such as `v_x.<channel>`. Angles are in radians.
    """
    writers: dict[str, Any] = {".xyz": _write_xyz, ".extxyz": _write_xyz, ".gsd": _write_gsd}
    writers |= {".csv": _write_csv, ".parquet": _write_parquet}
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise EprflowError(f"{path}: the name should end in .xyz, .gsd, .csv or .parquet")
    with replacing(path) as temporary:
        writers[suffix](_checked(fields if _is_many(fields) else [fields], suffix), temporary)


def _is_many(fields: Any) -> bool:
    return isinstance(fields, Iterable) and not isinstance(fields, xr.Dataset | str)


def _checked(datasets: Iterable[Any], suffix: str) -> Iterator[xr.Dataset]:
    first = None
    for fields in datasets:
        if is_series(fields) and suffix not in TABLES:
            raise EprflowError(
                f"a time series has no particles to put in a {suffix} file: export it as .csv or .parquet"
            )
        if not (is_of_particles(fields) or (is_series(fields) and "sample" in fields.dims)):
            raise EprflowError(
                "only fields of discs in 2D or of a time series, on (sample, particle, axis), can be exported"
            )
        levels = np.ravel(fields.get("resolution", 0)).tolist()
        layout = sorted(map(str, fields.variables)), levels, list(fields.attrs.get("channels", ()))
        if layout != (first := first or layout):
            raise EprflowError("the datasets to export should all have the same fields and resolutions")
        yield fields
    if first is None:
        raise EprflowError("there are no fields to export")


def _kinds(fields: xr.Dataset) -> Properties:
    n = fields.sizes["particle"]
    alike = Particles(np.zeros(n, int), np.full(n, fields.attrs.get("radius", 1.0)))
    return (particles_of(fields) or alike)._asdict()


def _properties(piece: xr.Dataset) -> Properties:
    """On (sample, particle[, axis]), absent particles included."""
    ids = piece["id"].values if "id" in piece.coords else np.arange(piece.sizes["particle"])
    shape = piece.sizes["sample"], piece.sizes["particle"]
    properties = {name: np.broadcast_to(values, shape) for name, values in {"id": ids, **_kinds(piece)}.items()}
    for name, variable in piece.data_vars.items():
        for level in variable["resolution"].values if "resolution" in variable.dims else [None]:
            label = f"{name}" if level is None else f"{name}_sigma{level:g}".replace(".", "p")
            properties[label] = (variable if level is None else variable.sel(resolution=level)).values
    properties["id"] = properties.pop("track", properties["id"])
    return properties


def _snapshots(datasets: Iterable[xr.Dataset]) -> Iterator[Snapshot]:
    numbers = itertools.count()
    for fields in datasets:
        cell = _cell(fields)
        for piece in pieces(fields):
            properties = _properties(piece)
            for sample, number in zip(range(piece.sizes["sample"]), numbers, strict=False):
                present = is_present(properties["x"][sample])
                own = {name: values[sample][present] for name, values in properties.items()}
                own |= {name: np.pad(values, ((0, 0), (0, 1))) for name, values in own.items() if values.ndim == 2}
                time = _by_sample(piece, "time")[sample] if "time" in piece.coords else number
                yield Snapshot(fields.attrs, cell, float(time), own)


def _by_sample(piece: xr.Dataset, coordinate: str) -> np.ndarray:
    return np.broadcast_to(piece[coordinate].values, piece.sizes["sample"])


def _cell(fields: xr.Dataset) -> Cell:
    if "box" in fields.attrs:
        origin = np.asarray(fields.attrs.get("origin", (0.0, 0.0)))
        return Cell(np.asarray(fields.attrs["box"]), origin, np.append(origin, 0))
    reach = max(float(abs(piece["x"]).max()) for piece in pieces(fields[["x"]])) + fields.attrs.get("radius", 1.0)
    return Cell(np.full(2, 2 * reach), np.full(2, -reach), np.zeros(3))


def _xyz_cell(attributes: Mapping[str, Any], cell: Cell) -> str:
    (width, height), (left, bottom), radius = cell.sides, cell.corner, attributes.get("radius", 1.0)
    return f'Lattice="{width} 0 0 0 {height} 0 0 0 {2 * radius}" Origin="{left} {bottom} {-radius}"'


def _xyz_periodicity(attributes: Mapping[str, Any]) -> str:
    periods = Geometry.from_attributes(attributes).periods
    return " ".join("T" if period else "F" for period in (*((0, 0) if periods is None else periods), 0))


def _write_xyz(datasets: Iterable[xr.Dataset], path: Path) -> None:
    with path.open("w") as file:
        for attributes, cell, time, properties in _snapshots(datasets):
            names = np.array(species_names(attributes) or ["X"])
            ids, species = properties.pop("id"), names[properties.pop("species")]
            columns = {"pos": properties.pop("x") + cell.shift} | properties
            layout = ":".join(f"{name}:R:{math.prod(values.shape[1:])}" for name, values in columns.items())
            file.write(f"{len(ids)}\n{_xyz_cell(attributes, cell)} Properties=species:S:1:{layout}:id:I:1")
            file.write(f' pbc="{_xyz_periodicity(attributes)}" Time={time}\n')
            table = np.column_stack(list(columns.values()))
            line = "%s " + "%.9g " * table.shape[1] + "%d\n"
            rows = zip(species, table.tolist(), ids.tolist(), strict=True)
            file.writelines(line % (name, *row, own) for name, row, own in rows)


def _write_gsd(datasets: Iterable[xr.Dataset], path: Path) -> None:
    with gsd.hoomd.open(path, "w") as file:
        for number, (attributes, cell, time, properties) in enumerate(_snapshots(datasets)):
            g = properties.get("g", np.zeros_like(properties["x"]))
            frame, half = gsd.hoomd.Frame(), np.arctan2(g[:, 1], g[:, 0]) / 2
            frame.configuration.step, frame.configuration.box = number, [*cell.sides, 0, 0, 0, 0]
            frame.particles.N, frame.particles.types = len(half), species_names(attributes) or ["A"]
            frame.particles.typeid = properties.pop("species")
            centre = np.append(cell.corner + cell.sides / 2, 0)  # GSD puts it at the origin
            frame.particles.position = properties.pop("x") + cell.shift - centre
            frame.particles.orientation = np.stack([np.cos(half), 0 * half, 0 * half, np.sin(half)], 1)
            frame.particles.diameter = 2 * properties.pop("radius")
            frame.log = {f"particles/{name}": values for name, values in properties.items()}
            frame.log["time"] = np.array([time])
            file.append(frame)


def _moments(piece: xr.Dataset, present: np.ndarray) -> Properties:
    """The replica, frame and time of each row."""
    sources = {"replica": "replica", "frame": "step" if "step" in piece.coords else "frame", "time": "time"}
    sample = np.nonzero(present)[0]
    return {name: _by_sample(piece, source)[sample] for name, source in sources.items() if source in piece.coords}


def _series_table(piece: xr.Dataset) -> pa.Table:
    """A channel whose name another column has, such as "frame", is written as `x.frame`."""
    present, channels = is_present(piece["x"].values), piece.attrs["channels"]
    moments = _moments(piece, present)
    fields: Properties = {}
    for name, variable in piece.drop_vars("x").data_vars.items():
        values = variable.values[present]
        labels = [f"{name}.{channel}" for channel in channels] if "axis" in variable.dims else [str(name)]
        fields |= dict(zip(labels, values.reshape(len(values), len(labels)).T, strict=True))
    measured: Properties = {}
    origin = np.asarray(piece.attrs.get("origin", 0.0), float)
    for label, values in zip(channels, (piece["x"].values[present] + origin).T, strict=True):
        while label in moments or label in fields or label in measured:
            label = f"x.{label}"
        measured[label] = values
    return pa.table(moments | measured | fields)


def _table(piece: xr.Dataset) -> pa.Table:
    if is_series(piece):
        return _series_table(piece)
    properties, attributes = _properties(piece), piece.attrs
    present = is_present(properties["x"])
    columns = _moments(piece, present)
    own = {name: values[present] for name, values in properties.items()}
    columns["id"] = original_ids(attributes, own.pop("id"))
    columns["x"], columns["y"] = (own.pop("x") + attributes.get("origin", 0.0)).T
    species = own.pop("species")
    if labels := species_labels(attributes):
        columns["species"] = np.array(labels)[species]
    for name, values in own.items():
        columns |= {name: values} if values.ndim == 1 else {f"{name}.x": values[:, 0], f"{name}.y": values[:, 1]}
    return pa.table(columns)


def _write_rows(writer: Callable[[Path, pa.Schema], Any], datasets: Iterable[xr.Dataset], path: Path) -> None:
    tables = (_table(piece) for fields in datasets for piece in pieces(fields))
    first = next(tables)
    with writer(path, first.schema) as file:
        for table in itertools.chain([first], tables):
            file.write_table(table)


_write_csv = functools.partial(_write_rows, pyarrow.csv.CSVWriter)
_write_parquet = functools.partial(_write_rows, pyarrow.parquet.ParquetWriter)
