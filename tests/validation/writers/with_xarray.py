"""xarray saves named arrays, also packed into integers and with their dimensions in another order."""

import numpy as np
import xarray as xr
from truth import FRAMES, expect, record_versions, swimmers

x, g = swimmers(width=12, step=0.1)
time, dimensions = 0.25 * np.arange(FRAMES), ("time", "particle", "axis")
data = xr.Dataset({"x": (dimensions, x), "g": (dimensions, g)}, {"time": time, "axis": ["x", "y"]})
packing = {"x": {"dtype": "int16", "scale_factor": 0.001, "add_offset": 6.0, "_FillValue": -32768}}
components = xr.Dataset({axis: (("particle", "time"), x[..., n].T) for n, axis in enumerate("xy")}, {"time": time})
variants = {
    "plain": (data, None),
    "packed": (data, packing),
    "transposed": (data.transpose("axis", "particle", "time"), None),
    "particles_first": (data.transpose("particle", "time", "axis"), packing),
    "components": (components, None),
}
for name, (dataset, encoding) in variants.items():
    dataset.to_netcdf(f"{name}.nc", encoding=encoding)
    dataset.to_netcdf(f"{name}.netcdf3.nc", encoding=encoding, engine="scipy")
    dataset.to_zarr(f"{name}.zarr", encoding=encoding, consolidated=False)
    dataset.to_zarr(f"{name}.v2.zarr", encoding=encoding, zarr_format=2)
    truth = dict(g=g) if "g" in dataset else dict(options={"orientation": "none"})
    for ending in [".nc", ".netcdf3.nc", ".zarr", ".v2.zarr"]:
        expect(name + ending, x=x, time=time, **truth)

record_versions("xarray", "netCDF4", "zarr")
