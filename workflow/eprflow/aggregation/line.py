"""Means of the fields of particles that are tracked along one axis."""

import numpy as np
import xarray as xr

from eprflow.aggregation.cells import cell_means, cells_along_a_side, range_of
from eprflow.config.stages import Maps
from eprflow.physics.geometry import is_present
from eprflow.storage.fields import scalars, species_members
from eprflow.storage.trajectories import inherited


def line_maps(fields: xr.Dataset, settings: Maps) -> xr.Dataset:
    """Return the `count` of particles and the mean of each field in bins of x, also as `<name>_by_species`."""
    x = fields["x"].values
    present = is_present(x)
    values = scalars(fields) | {"v_x_along_x": fields["v_x"].values[..., 0]}
    limits, bins = range_of(x[present]), cells_along_a_side(x[present], settings.grid)

    def means(chosen: np.ndarray) -> xr.Dataset:
        return cell_means(x[chosen], {name: field[chosen] for name, field in values.items()}, limits, bins)

    maps = means(present)
    if by_species := [means(present & members) for members in species_members(fields)]:
        maps = maps.assign({f"{name}_by_species": xr.concat([m[name] for m in by_species], "species") for name in maps})
    return maps.assign_attrs(inherited(fields.attrs, n_snapshots=fields.sizes["sample"]))
