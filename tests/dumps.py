"""Small trajectory files with known content."""

import gsd.hoomd
import numpy as np

from eprflow.physics.geometry import minimum_image

BOX = np.array([12.0, 9.0])
ORIENTATIONS = {
    "mux muy": lambda a: [2 * np.cos(a), 2 * np.sin(a)],
    "mux muy muz": lambda a: [np.cos(a), np.sin(a), 0 * a],
    "quatw quati quatj quatk": lambda a: [np.cos(a / 2), 0 * a, 0 * a, np.sin(a / 2)],
    "c_q[1] c_q[2] c_q[3] c_q[4]": lambda a: [np.cos(a / 2), 0 * a, 0 * a, np.sin(a / 2)],
    "v_angle": lambda a: [a],
}


def truth(step, n=6):
    rng = np.random.default_rng(step)
    return rng.random((n, 2)) * BOX, rng.uniform(-3, 3, n)


def dump(step, n=6, positions="", orientation="mux muy", origin=(0.0, 0.0), shuffle=0, shows=None):
    """One frame. It holds `truth(step)`, unless it `shows` another."""
    (x, angle), rng = truth(step if shows is None else shows, n), np.random.default_rng([step, shuffle])
    x = x + BOX * rng.integers(-2, 3, x.shape) * ("u" in positions)
    x = x / BOX if "s" in positions else x + origin
    columns = {"id": 10 + 3 * np.arange(n), "element": ["He"] * n, f"x{positions}": x[:, 0], f"y{positions}": x[:, 1]}
    columns |= dict(zip(orientation.split(), ORIENTATIONS[orientation](angle), strict=True))
    names = list(rng.permutation(list(columns))) if shuffle else list(columns)
    bounds = "".join(f"{low} {low + side}\n" for low, side in zip(origin, BOX, strict=True))
    head = f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{n}\nITEM: BOX BOUNDS pp pp pp\n{bounds}-0.5 0.5\n"
    rows = "".join(" ".join(str(columns[name][i]) for name in names) + "\n" for i in rng.permutation(n))
    return f"{head}ITEM: ATOMS {' '.join(names)}\n{rows}"


def assert_holds(trajectory, steps, shows=None, replica=0):
    assert trajectory["time"].values.tolist() == list(steps)
    np.testing.assert_allclose(trajectory.attrs["box"], BOX)
    for frame, step in enumerate(shows or steps):
        x, angle = truth(step)
        assert np.abs(minimum_image(trajectory["x"].values[replica, frame] - x, BOX)).max() < 1e-5
        g = np.stack([np.cos(angle), np.sin(angle)], -1)
        np.testing.assert_allclose(trajectory["g"][replica, frame], g, atol=1e-6)
    assert np.all((trajectory["x"].values >= 0) & (trajectory["x"].values < BOX))


def write_gsd(path, steps, oriented=True, tilt=0.0, quaternion=ORIENTATIONS["quatw quati quatj quatk"], **particles):
    with gsd.hoomd.open(path, "w") as file:
        for step in steps:
            frame, (x, angle) = gsd.hoomd.Frame(), truth(step)
            frame.configuration.step, frame.configuration.box, frame.particles.N = step, [*BOX, 0, tilt, 0, 0], 6
            frame.particles.position = np.pad(x - BOX / 2, ((0, 0), (0, 1)))
            if oriented:
                frame.particles.orientation = np.stack(quaternion(angle), -1)
            vars(frame.particles).update(particles)
            file.append(frame)
    return path
