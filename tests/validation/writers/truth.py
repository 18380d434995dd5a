"""What the writers share. Each runs in its program's environment, which lacks eprflow, and writes where it is run."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np

FRAMES, SIDE = 12, 4
PARTICLES = SIDE**2  # XTC compresses only frames of more than nine particles


def expect(path, *, case=None, options=None, refusal=None, warning=None, tolerance=1e-3, units=None, **arrays):
    """Save what reading a file should give, as `<case>.truth.npz`.

    Parameters
    ----------
    path
        The file, or a glob. It also names the case, unless `case` does.
    options
        The keywords for `read_trajectory`.
    refusal
        Words of the error, for a file that should be refused.
    warning
        Words of the warning, for a file that lacks what a true reading needs. Then no arrays are compared.
    tolerance
        How far a value may be off, given the digits that the program writes.
    units
        Those of the true lengths and times, if the program converts them as it writes.
    **arrays
        `x`, and any of `g`, `p`, `force` and `torque`, on (frame, particle, axis), with NaN where unseen; `time`;
        `cell` with the box's edges as rows, its `origin`, and which edges are `periodic`; `bonds`. An array that is
        None must not be read. Leave out an `origin` that the file does not state, and give such an edge as NaN.
    """
    absent = [name for name, values in arrays.items() if values is None]
    about = dict(path=path, options=options or {}, refusal=refusal, warning=warning, tolerance=tolerance, units=units)
    arrays = {name: values for name, values in arrays.items() if values is not None}
    np.savez(f"{case or Path(path).parts[0]}.truth.npz", about=json.dumps(about | {"absent": absent}), **arrays)


def record_versions(*packages, **others):
    versions = {package: version(package) for package in packages} | others
    Path("versions.txt").write_text(", ".join(f"{name} {number}" for name, number in versions.items()))


def swimmers(width, step, dimension=2):
    """Return the positions and directions of swimmers that start on a grid of this width, and turn slowly."""
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(np.arange(PARTICLES), SIDE)
    sites = np.stack([columns, rows, (rows + columns) % SIDE], -1)
    shape = FRAMES, PARTICLES, dimension
    g = rng.normal(size=shape[1:])
    g = g / np.linalg.norm(g, axis=-1, keepdims=True) + 0.1 * rng.normal(size=shape).cumsum(0)
    g /= np.linalg.norm(g, axis=-1, keepdims=True)
    return width / SIDE * (sites[:, :dimension] + 0.5) + step * (g + 0.3 * rng.normal(size=shape)).cumsum(0), g


def from_table(table, frame, track, axes):
    """Return the positions in a table of detections, on (frame, particle, axis)."""
    return np.stack([table.pivot(index=frame, columns=track, values=axis).to_numpy() for axis in axes], -1)


def animals():
    """Return the head, thorax and abdomen on (frame, animal, part, axis), and the truth about the animals."""
    x, g = swimmers(width=600, step=3)
    x[4:6, 2] = g[4:6, 2] = np.nan
    parts = x[:, :, None] + np.array([9, 1, -7])[:, None] * g[:, :, None]
    return parts, dict(x=parts.mean(2), g=g, time=np.arange(FRAMES))
