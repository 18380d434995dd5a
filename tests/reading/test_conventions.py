"""Orientations, column names, times and mixtures: read right, or refused with the cause."""

import re

import numpy as np
import pytest
from dumps import BOX, ORIENTATIONS, assert_holds, dump, truth, write_gsd
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from eprflow import EprflowError, read_trajectory

STEPS = range(4)


def arrays(path, **changes):
    x, angle = map(np.stack, zip(*map(truth, STEPS), strict=True))
    np.savez(path, **{"x": x, "box": BOX} | {name: change(angle) for name, change in changes.items()})
    return path


def turning(axis, order):
    """Quaternions that take the body's `axis` to the swimming direction, from SciPy."""
    body = np.eye(3)["xyz".index(axis[-1])] * (-1 if "-" in axis else 1)
    to_x = Rotation.align_vectors([[1, 0, 0]], [body])[0]

    def quaternions(angle):
        whole = Rotation.from_rotvec(np.ravel(angle)[:, None] * [0, 0, 1]) * to_x
        return whole.as_quat(scalar_first=order == "wxyz").reshape(*np.shape(angle), 4)

    return quaternions


@given(axis=st.sampled_from(["x", "y", "z", "-x", "-y", "-z"]), order=st.sampled_from(["wxyz", "xyzw"]))
def test_a_named_convention_is_followed(tmp_path_factory, axis, order):
    path = arrays(tmp_path_factory.mktemp("q") / "a.npz", g=turning(axis, order))
    assert_holds(read_trajectory(path, quaternion=order, body_axis=axis), STEPS)


def test_the_order_ijkw_is_detected(tmp_path, monkeypatch):
    names = "c_orient[1] c_orient[2] c_orient[3] c_orient[4]"
    monkeypatch.setitem(ORIENTATIONS, names, lambda angle: turning("x", "xyzw")(angle).T)
    (tmp_path / "d").write_text("".join(dump(step, orientation=names) for step in STEPS))
    with pytest.warns(UserWarning, match="order xyzw"):
        assert_holds(read_trajectory(tmp_path / "d"), STEPS)
    with pytest.raises(EprflowError, match="frozen"):
        read_trajectory(tmp_path / "d", quaternion="wxyz")


def test_a_body_that_swims_along_z_is_detected(tmp_path):
    def shortest_turn(angle):
        return np.array([1 + 0 * angle, -np.sin(angle), np.cos(angle), 0 * angle]) / np.sqrt(2)

    with pytest.warns(UserWarning, match="body's z axis"):
        assert_holds(read_trajectory(write_gsd(tmp_path / "a.gsd", STEPS, quaternion=shortest_turn)), STEPS)


def test_frozen_orientations_are_refused(tmp_path):
    first = turning("x", "wxyz")(truth(0)[1]).T
    for path in (
        write_gsd(tmp_path / "a.gsd", STEPS, quaternion=lambda angle: first),
        arrays(tmp_path / "a.npz", theta=lambda angle: angle[[0] * 4]),
    ):
        with pytest.raises(EprflowError, match="frozen"):
            read_trajectory(path)


@pytest.mark.parametrize("frames", [1, 3])
def test_directions_projected_from_3d_are_refused_unless_they_may_vary_in_length(frames, tmp_path, monkeypatch):
    monkeypatch.setitem(ORIENTATIONS, "mux muy", lambda a: np.cos(7 * a) * np.array([np.cos(a), np.sin(a)]))
    (tmp_path / "d").write_text("".join(map(dump, range(frames))))
    with pytest.raises(EprflowError, match="not of unit length.*3D"):
        read_trajectory(tmp_path / "d")
    lengths = np.linalg.norm(read_trajectory(tmp_path / "d", system="aoup")["g"][0, 0], axis=-1)
    np.testing.assert_allclose(lengths, np.abs(np.cos(7 * truth(0)[1])), rtol=1e-5)


def test_dipoles_of_two_strengths_are_directions(tmp_path, monkeypatch):
    monkeypatch.setitem(ORIENTATIONS, "mux muy", lambda a: np.array([1, 3] * 3) * [np.cos(a), np.sin(a)])
    for steps in ([0], STEPS):
        (tmp_path / "d").write_text("".join(map(dump, steps)))
        assert_holds(read_trajectory(tmp_path / "d"), steps)


def test_four_columns_that_are_no_quaternion_are_refused(tmp_path):
    with pytest.raises(EprflowError, match="quaternions are not of unit length"):
        read_trajectory(arrays(tmp_path / "a.npz", g=lambda angle: np.stack([angle, 0 * angle, 0 * angle, angle], -1)))


@pytest.mark.parametrize("degrees", [np.degrees, lambda angle: np.degrees(angle) % 360])
def test_degrees_are_refused_until_they_are_named(degrees, tmp_path):
    path = arrays(tmp_path / "a.npz", theta=degrees)
    with pytest.raises(EprflowError, match="degrees.*angle_unit"):
        read_trajectory(path)
    assert_holds(read_trajectory(path, angle_unit="degrees"), STEPS)


def test_unwrapped_radians_are_read(tmp_path):
    turns = 2 * np.pi * np.arange(4)[:, None] * np.arange(-3, 3)
    assert_holds(read_trajectory(arrays(tmp_path / "a.npz", theta=lambda angle: angle + turns)), STEPS)
    late = 40 * truth(0)[1] / 3 + 0.1 * np.arange(4)[:, None]
    np.testing.assert_allclose(
        read_trajectory(arrays(tmp_path / "b.npz", theta=lambda _: late))["g"][0, ..., 0], np.cos(late), atol=1e-6
    )


@pytest.mark.parametrize(
    "names, options",
    [
        ("ID element X Y MuX MuY", {}),
        ("Particle_Identifier element Position.X Position.Y dipole_x dipole_y", {}),
        ("number element a b c d", {"positions": "a b", "orientation": "c d", "id": "number", "system": "abp"}),
    ],
)
def test_renamed_columns(names, options, tmp_path):
    (tmp_path / "d").write_text("".join(map(dump, STEPS)).replace("id element x y mux muy", names))
    assert_holds(read_trajectory(tmp_path / "d", **options), STEPS)


def test_an_id_under_any_name_is_found_and_its_absence_is_said(tmp_path):
    text = "".join(map(dump, STEPS))
    (tmp_path / "d").write_text(text.replace("ATOMS id", "ATOMS nr"))
    with pytest.warns(UserWarning, match="'nr' was taken for the particle ids"):
        assert_holds(read_trajectory(tmp_path / "d"), STEPS)
    (tmp_path / "d").write_text(re.sub(r"\d+ He", "He", text.replace("ATOMS id", "ATOMS")))
    with pytest.warns(UserWarning, match="no column `id`"):
        read_trajectory(tmp_path / "d")
    (tmp_path / "d").write_text(text.replace(" x y ", " a b "))
    with pytest.raises(EprflowError, match="data.positions.*found id element a b"):
        read_trajectory(tmp_path / "d")


def test_a_files_own_times_win(tmp_path):
    times = [0, 0.1, 0.15, 0.4]
    (tmp_path / "d").write_text("ITEM: UNITS\nlj\n" + "".join(f"ITEM: TIME\n{times[n]}\n{dump(n)}" for n in STEPS))
    assert_holds(read_trajectory(tmp_path / "d"), times, shows=STEPS)
    with pytest.warns(UserWarning, match="disagree with `data.dt`"):
        assert_holds(read_trajectory(tmp_path / "d", dt=0.1), times, shows=STEPS)


def test_mixtures_get_a_warning_and_keep_their_species_and_radii(tmp_path):
    text = "".join(map(dump, STEPS)).replace("element", "type radius").replace("13 He", "13 2 1.5")
    (tmp_path / "d").write_text(text.replace("He", "1 0.5"))
    kinds = {"types": ["A", "B"], "typeid": [0, 1] * 3, "diameter": [1, 3] * 3}
    labels = arrays(tmp_path / "a.npz", theta=np.copy, type=lambda _: [0, 1] * 3, diameter=lambda _: [1, 3] * 3)
    for path in (tmp_path / "d", write_gsd(tmp_path / "a.gsd", STEPS, **kinds), labels):
        with pytest.warns(UserWarning) as said:
            trajectory = read_trajectory(path)
        assert "2 types" in str(said[0].message) and "sizes differ" in str(said[1].message)
        assert (trajectory.attrs["n_types"], trajectory.attrs["radius_range"]) == (2, [0.5, 1.5])
        assert np.array_equal(trajectory["radius"], 0.5 + trajectory["species"]) and trajectory["species"][1] == 1
        assert_holds(trajectory, STEPS)


def test_a_dump_states_its_units_once(tmp_path):
    (tmp_path / "d").write_text("ITEM: UNITS\nreal\n" + "".join(f"ITEM: TIME\n{n}\n{dump(n)}" for n in range(3)))
    attributes = read_trajectory(tmp_path / "d", skip=1).attrs
    assert [attributes[name] for name in ("program", "length_unit", "time_unit")] == ["LAMMPS", "Å", "fs"]
