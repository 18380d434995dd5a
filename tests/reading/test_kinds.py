"""Species, walls and velocities in other programs' files."""

import gsd.hoomd
import numpy as np
import pytest
from dumps import BOX, assert_holds, dump, truth, write_gsd
from systems import described

from eprflow import EprflowError, open_store, read_trajectory
from eprflow.config.data import Data
from eprflow.reading.importing import import_trajectory
from eprflow.storage.sources import Limit
from eprflow.storage.trajectories import system_of

STEPS = range(3)
TEXT = "".join(map(dump, STEPS))
MIXED = TEXT.replace("element", "type").replace("13 He", "13 2").replace("He", "1")
KEYS = {"kind": "abp", "gamma": 1, "radius": 0.5}


def imported(tmp_path, text, **keys):
    (tmp_path / "d").write_text(text)
    physics = described(KEYS | keys, imported=True)
    import_trajectory(Data(path=str(tmp_path / "d")), physics, tmp_path / "t.zarr", Limit(1, "limit"))
    return open_store(tmp_path / "t.zarr")


def test_stated_species_are_matched_by_type(tmp_path):
    species = {"big": {"type": 2, "radius": 1, "gamma": 3}, "small": {"type": 1}}
    system = system_of(imported(tmp_path, MIXED, species=species))
    assert system.by_particle("gamma").ravel().tolist() == [1, 3, 1, 1, 1, 1]
    assert system.particles.radius.tolist() == [0.5, 1, 0.5, 0.5, 0.5, 0.5] and system.largest_radius == 1
    with pytest.raises(EprflowError, match="has the types 1, 2, but system.species lists 1"):
        imported(tmp_path, MIXED, species={"small": {"type": 1}})


@pytest.mark.filterwarnings("ignore")
def test_a_type_that_never_turns_gets_no_rate(tmp_path):
    def half_still(angle):
        turned = angle * [1, 0, 1, 0, 1, 0] / 2
        return [np.cos(turned), 0 * angle, 0 * angle, np.sin(turned)]

    path = write_gsd(tmp_path / "a.gsd", STEPS, quaternion=half_still, types=["A", "B"], typeid=[0, 1] * 3)
    assert system_of(read_trajectory(path, system="abp", gamma=2)).by_species("gamma") == [2, 0]


def test_a_bounded_axis_gets_walls_and_is_not_wrapped(tmp_path):
    beyond = dump(3, positions="u")
    store = imported(tmp_path, (TEXT + beyond).replace("pp pp pp", "pp fs pp"), obstacles=[[1, 2, 0.5]])
    assert store.attrs["walls"] == ["y"] and not system_of(store).plain
    assert store.attrs["phi"] == pytest.approx(6 * np.pi / 4 / (BOX.prod() - np.pi / 4))
    x = store["x"].values[0, 3]
    assert np.all((x[:, 0] >= 0) & (x[:, 0] < BOX[0])) and np.ptp(x[:, 1]) > BOX[1]


def test_obstacles_are_stated_in_the_files_coordinates(tmp_path):
    text = "".join(dump(step, origin=(-6.0, -4.5)) for step in STEPS)
    assert imported(tmp_path, text, obstacles=[[0, 0, 1]]).attrs["obstacles"] == [[6, 4.5, 1]]


def test_a_mass_brings_the_velocities_from_every_format(tmp_path):
    x, angle = map(np.stack, zip(*map(truth, STEPS), strict=True))
    (tmp_path / "d").write_text(TEXT.replace("element", "vx vy").replace("He", "0.25 -2"))
    np.savez(tmp_path / "a.npz", x=x, theta=angle, box=BOX, p=0 * x + [0.25, -2])
    for path in (
        tmp_path / "d",
        tmp_path / "a.npz",
        write_gsd(tmp_path / "a.gsd", STEPS, velocity=[[0.25, -2, 0]] * 6),
    ):
        assert "p" not in read_trajectory(path)
        assert_holds(trajectory := read_trajectory(path, mass=2), STEPS)
        assert np.array_equal(trajectory["p"][0], 0 * x + [0.25, -2])
    (tmp_path / "d").write_text(TEXT)
    np.savez(tmp_path / "a.npz", x=x, theta=angle, box=BOX)
    for path in (tmp_path / "d", tmp_path / "a.npz", write_gsd(tmp_path / "a.gsd", STEPS)):
        with pytest.raises(EprflowError, match="velocities are missing"):
            read_trajectory(path, mass=2)


def test_runs_with_other_types_are_no_replicas(tmp_path):
    (tmp_path / "a").write_text(MIXED)
    other = "".join(dump(step, shows=step + 9) for step in STEPS)
    (tmp_path / "b").write_text(other.replace("element", "type").replace("16 He", "16 2").replace("He", "1"))
    with pytest.raises(EprflowError, match="types or radii differ"), pytest.warns(UserWarning):
        read_trajectory(tmp_path / "*")


def test_recorded_forces_and_torques_follow_their_particles(tmp_path):
    force = np.arange(18.0).reshape(6, 3)
    with (
        gsd.hoomd.open(write_gsd(tmp_path / "plain.gsd", [0, 50])) as plain,
        gsd.hoomd.open(tmp_path / "a.gsd", "w") as file,
    ):
        for frame in plain:
            logged = {"pair/LJ/forces": force, "force/Active/forces": 2 * force, "force/Active/torques": force}
            frame.log = {f"particles/md/{key}": values for key, values in logged.items()}
            file.append(frame)
    lines = "".join(dump(step) for step in (0, 50)).replace("mux muy", "mux muy tqz fy fx").splitlines()
    for number, line in enumerate(lines):
        if " He " in line:
            fx, fy, torque = force[(int(line.split()[0]) - 10) // 3]
            lines[number] += f" {torque} {3 * fy} {3 * fx}"
    (tmp_path / "a.dump").write_text("\n".join([*lines, ""]))
    for name in ("a.gsd", "a.dump"):
        trajectory = read_trajectory(tmp_path / name, force_columns="auto", torque="auto", orientation="none")
        np.testing.assert_allclose(trajectory["force"][0, 1], 3 * force[:, :2])
        np.testing.assert_allclose(trajectory["torque"][0, 1], force[:, 2])
        assert "g" not in trajectory and trajectory.attrs["step_of_the_file"] == 1
