"""Particles outside their walls, and boxes whose file does not say where they lie."""

import numpy as np
import pytest

from eprflow import EprflowError, read_trajectory

SIDE = 12


def walkers(low, high):
    """Return positions that span exactly these heights, and that move in small steps."""
    steps = np.random.default_rng(0).normal(0, 0.01, (6, 8, 2))
    y = np.linspace(0, 1, 8) + steps[..., 1].cumsum(0)
    return np.stack([np.arange(2, 10) + steps[..., 0].cumsum(0), np.interp(y, [y.min(), y.max()], [low, high])], -1)


def xyz(folder, x, keys='Lattice="12 12 1" pbc="T F F"'):
    frames = (
        f"{len(rows)}\n{keys} Time={n}\n" + "".join(f"A {a} {b} 0\n" for a, b in rows) for n, rows in enumerate(x)
    )
    (folder / "a").write_text("".join(frames))
    return folder / "a"


@pytest.mark.parametrize("low, high, corner", [(-5, 1, -6), (-6.2, 6, -6), (100.5, 111.5, 100)])
def test_walls_without_an_origin_are_placed_around_the_particles(low, high, corner, tmp_path):
    x = walkers(low, high)
    np.savez(tmp_path / "a.npz", x=x, box=[SIDE, SIDE])
    for path, options in ((xyz(tmp_path, x), {}), (tmp_path / "a.npz", {"walls": ["y"], "orientation": "none"})):
        with pytest.warns(UserWarning) as notes:
            trajectory = read_trajectory(path, **options)
        assert any(f"around them, from y = {corner} to {corner + SIDE}" in str(note.message) for note in notes)
        assert trajectory.attrs["origin"] == pytest.approx([0, corner])
        np.testing.assert_allclose(trajectory["x"][0], x - [0, corner], atol=1e-5)


def test_an_overlap_with_a_soft_wall_is_counted_and_not_wrapped(tmp_path, recwarn):
    read_trajectory(xyz(tmp_path, walkers(0, SIDE)))
    assert not recwarn
    x = walkers(-0.1, 11)
    with pytest.warns(
        UserWarning, match=f"{(x < 0).sum()} of 48 positions lie outside the walls, by up to 0.1, as soft"
    ):
        np.testing.assert_allclose(read_trajectory(xyz(tmp_path, x))["x"][0], x, atol=1e-5)


@pytest.mark.parametrize(
    "heights, keys, walls, cause",
    [
        ((20, 24), 'pbc="T F F"', [], "do not show where the walls are.*Origin="),
        ((-5, 5), 'pbc="T F F" Origin="0 1 0"', [], "outside the walls, by up to 6"),
        ((1, 15), "", ["y"], "outside the walls, by up to 3.*system.walls"),
        ((0.2, 11.8), "", ["circle"], "outside the walls.*inscribed"),
    ],
)
def test_particles_far_outside_their_walls_are_refused(heights, keys, walls, cause, tmp_path):
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(xyz(tmp_path, walkers(*heights), f'Lattice="12 12 1" {keys}'), walls=walls)


def test_a_circle_around_the_origin_is_found(tmp_path):
    x = walkers(-3, 3) - [6, 0]
    with pytest.warns(UserWarning, match="x = -6 to 6 and y = -6 to 6"):
        trajectory = read_trajectory(xyz(tmp_path, x, 'Lattice="12 12 1"'), walls=["circle"])
    np.testing.assert_allclose(trajectory["x"][0], x + 6, atol=1e-5)


def test_wrapped_positions_fit_neither_walls_nor_an_open_view(tmp_path):
    x = walkers(0.1, 11.5)
    x[3:, 0, 1] = SIDE - 0.05
    with pytest.raises(EprflowError, match="in 1 steps a particle jumps from one wall to the other along y"):
        read_trajectory(xyz(tmp_path, x, 'Lattice="12 12 1"'), walls=["y"])
    with pytest.warns(UserWarning, match="states no box.*as in a periodic box"):
        read_trajectory(xyz(tmp_path, x, ""))


def test_particles_within_an_obstacle_are_counted(tmp_path):
    x = walkers(1, 11)
    with pytest.warns(UserWarning, match="6 of 48 positions lie within an obstacle"):
        read_trajectory(xyz(tmp_path, x), obstacles=[[*x[0, 3], 0.9]])
