"""Per-particle fields as extended XYZ and GSD, which OVITO shows as particle properties."""

import math
from collections.abc import Iterator
from pathlib import Path

import gsd.hoomd
import numpy as np
import xarray as xr

from eprflow.errors import EprflowError
from eprflow.physics.geometry import Geometry, is_present
from eprflow.physics.species import Particles
from eprflow.storage.atomic import replacing
from eprflow.storage.fields import species_names
from eprflow.storage.trajectories import particles_of

Properties = dict[str, np.ndarray]


def export(fields: xr.Dataset, path: str | Path) -> None:
    """Write the result of `evaluate`, or a `fields.zarr`, to a `.xyz` or `.gsd` file with a frame a sample.

    Where there are several resolutions, each field gets a suffix such as `_sigma0p01`.
    """
    writers = {".xyz": _write_xyz, ".extxyz": _write_xyz, ".gsd": _write_gsd}
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise EprflowError(f"{path}: the name should end in .xyz or .gsd")
    if (
        not ("x" in fields and ("g" in fields or "evidence" in fields.attrs))
        or "sample" not in fields.dims
        or fields.sizes.get("axis") != 2
    ):
        raise EprflowError("only fields of discs in 2D, with x and g on (sample, particle, axis), can be exported")
    with replacing(path) as temporary:
        writers[suffix](fields, temporary)


def _kinds(fields: xr.Dataset) -> Properties:
    n = fields.sizes["particle"]
    alike = Particles(np.zeros(n, int), np.full(n, fields.attrs.get("radius", 1.0)))
    return (particles_of(fields) or alike)._asdict()


def _snapshots(fields: xr.Dataset) -> Iterator[tuple[float, Properties]]:
    ids = fields["id"].values if "id" in fields.coords else np.arange(fields.sizes["particle"])
    for sample in range(fields.sizes["sample"]):
        snapshot, properties = fields.isel(sample=sample), {"id": ids, **_kinds(fields)}
        for name, variable in snapshot.data_vars.items():
            levels = variable["resolution"].values if "resolution" in variable.dims else [None]
            for level in levels:
                values = (variable if level is None else variable.sel(resolution=level)).values
                label = f"{name}" if level is None else f"{name}_sigma{level:g}".replace(".", "p")
                properties[label] = np.pad(values, ((0, 0), (0, 1))) if values.ndim == 2 else values
        properties["id"] = properties.pop("track", ids)
        present = is_present(properties["x"])
        properties = {name: values[present] for name, values in properties.items()}
        yield float(snapshot["time"]) if "time" in snapshot.coords else sample, properties


def _cell(fields: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell's sides and corner, and the shift that returns stored positions to the user's coordinates."""
    if "box" in fields.attrs:
        origin = np.asarray(fields.attrs.get("origin", (0.0, 0.0)))
        return np.asarray(fields.attrs["box"]), origin, np.append(origin, 0)
    reach = float(abs(fields["x"]).max()) + fields.attrs.get("radius", 1.0)
    return np.full(2, 2 * reach), np.full(2, -reach), np.zeros(3)


def _write_xyz(fields: xr.Dataset, path: Path) -> None:
    (sides, corner, shift), radius = _cell(fields), fields.attrs.get("radius", 1.0)
    periods = Geometry.of(fields.attrs).periods
    periodic = " ".join("T" if period else "F" for period in ((0, 0) if periods is None else periods))
    names = np.array(species_names(fields.attrs) or ["X"])
    cell = f'Lattice="{sides[0]} 0 0 0 {sides[1]} 0 0 0 {2 * radius}" Origin="{corner[0]} {corner[1]} {-radius}"'
    with path.open("w") as file:
        for time, properties in _snapshots(fields):
            ids, species = properties.pop("id"), names[properties.pop("species")]
            columns = {"pos": properties.pop("x") + shift} | properties
            layout = ":".join(f"{name}:R:{math.prod(values.shape[1:])}" for name, values in columns.items())
            file.write(f'{len(ids)}\n{cell} Properties=species:S:1:{layout}:id:I:1 pbc="{periodic} F" Time={time}\n')
            table = np.column_stack([*columns.values(), ids])
            line = "%s " + "%.9g " * (table.shape[1] - 1) + "%d\n"
            file.writelines(line % (name, *row) for name, row in zip(species, table.tolist(), strict=True))


def _write_gsd(fields: xr.Dataset, path: Path) -> None:
    sides, corner, shift = _cell(fields)
    with gsd.hoomd.open(path, "w") as file:
        for number, (time, properties) in enumerate(_snapshots(fields)):
            g = properties.get("g", np.zeros_like(properties["x"]))
            frame, half = gsd.hoomd.Frame(), np.arctan2(g[:, 1], g[:, 0]) / 2
            frame.configuration.step, frame.configuration.box = number, [*sides, 0, 0, 0, 0]
            frame.particles.N, frame.particles.types = len(half), species_names(fields.attrs) or ["A"]
            frame.particles.typeid = properties.pop("species")
            frame.particles.position = (
                properties.pop("x") + shift - np.append(corner + sides / 2, 0)
            )  # GSD centres the box
            frame.particles.orientation = np.stack([np.cos(half), 0 * half, 0 * half, np.sin(half)], 1)
            frame.particles.diameter = 2 * properties.pop("radius")
            frame.log = {f"particles/{name}": values for name, values in properties.items()} | {
                "time": np.array([time])
            }
            file.append(frame)
