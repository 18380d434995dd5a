"""SciPy writes MATLAB's format 5, and hdf5storage its format 7.3. MATLAB itself is not run."""

import hdf5storage
import numpy as np
import scipy.io
from truth import FRAMES, PARTICLES, expect, record_versions, swimmers

x, _ = swimmers(width=12, step=0.1)
time = 0.25 * np.arange(FRAMES)
bead = {"x": x[:, 0, 0], "y": x[:, 0, 1], "t": time}
frame, particle = np.indices((FRAMES, PARTICLES)).reshape(2, -1, 1)
rows = {"x": x[..., 0].reshape(-1, 1), "y": x[..., 1].reshape(-1, 1), "t": time[frame], "id": particle + 1.0}
tracks = np.empty((1, PARTICLES), [(name, object) for name in "xyt"])
for number in range(PARTICLES):
    tracks[0, number] = x[:, number, :1], x[:, number, 1:], time[:, None]
variants = {
    "vectors": (bead, x[:, :1]),
    "struct": ({"bead": bead}, x[:, :1]),
    "columns": (rows, x),
    "matrices": ({"x": x[..., 0], "y": x[..., 1], "t": time}, x),
    "array": ({"x": x, "time": time}, x),
    "struct_array": ({"tracks": tracks}, x),
}
for name, (variables, positions) in variants.items():
    scipy.io.savemat(f"{name}.v5.mat", variables)
    scipy.io.savemat(f"{name}.v7.mat", variables, do_compression=True)
    hdf5storage.savemat(f"{name}.v73.mat", variables, store_python_metadata=False)
    for ending in [".v5.mat", ".v7.mat", ".v73.mat"]:
        expect(name + ending, x=positions, time=time, g=None)

record_versions("scipy", "hdf5storage")
