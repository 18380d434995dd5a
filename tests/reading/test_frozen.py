"""Quantities that never change, and the frames that a GSD file fills in from its first."""

import gsd.hoomd
import numpy as np
import pytest
import scenes
from scenes import FRAMES, N, scene

from eprflow import EprflowError, read_trajectory
from eprflow.config.data import Data
from eprflow.reading.importing import import_trajectory
from eprflow.storage.sources import Limit

pytestmark = pytest.mark.filterwarnings("ignore")

OFFERED = {"velocity": "auto", "force_columns": "auto", "torque": "auto"}
WRITERS = [scenes.lammps, scenes.hoomd, scenes.xyz, scenes.npz, scenes.csv]


def with_frozen(name):
    data = scene(flat=True)
    getattr(data, name)[:] = getattr(data, name)[0]
    return data


@pytest.mark.parametrize("write", WRITERS)
def test_frozen_positions_are_refused_and_frozen_velocities_are_dropped(write, tmp_path):
    cause = "frozen.*`dynamic`" if write is scenes.hoomd else "frozen"
    with pytest.raises(EprflowError, match=f"positions are {cause}"):
        read_trajectory(write(tmp_path / "d", with_frozen("x")))
    with pytest.warns(UserWarning, match="velocities are frozen.*not read"):
        assert set(read_trajectory(write(tmp_path / "d", with_frozen("p")), **OFFERED)) >= {"force", "torque"}
    assert "p" not in read_trajectory(tmp_path / "d", **OFFERED)
    with pytest.raises(EprflowError, match=f"velocities are {cause}"):
        read_trajectory(tmp_path / "d", mass=2)


@pytest.mark.parametrize("factor, cause", [(1, "frozen"), (0, "all zero")])
def test_forces_that_never_change_are_read_only_if_they_are_named(factor, cause, tmp_path):
    data = with_frozen("force")
    path = scenes.lammps(tmp_path / "d", data._replace(force=factor * data.force))
    with pytest.warns(UserWarning, match=f"forces are {cause}"):
        assert "force" not in read_trajectory(path, **OFFERED)
    with pytest.raises(EprflowError, match=f"forces are {cause}.*name them in `data.force`"):
        import_trajectory(Data(path=str(path)), {"evidence": "recorded"}, tmp_path / "s", Limit(1, "limit"))
    assert "force" in read_trajectory(path, force_columns="fx fy")


def test_a_constant_drive_and_zero_torques_are_read_without_a_note(tmp_path, recwarn):
    data = scene(flat=True)
    data.force[:], data.torque[:] = np.outer([1, -1] * (N // 2), [2, 0, 0]), 0
    trajectory = read_trajectory(scenes.hoomd(tmp_path / "d", data), **OFFERED, dt=0.1)
    np.testing.assert_array_equal(trajectory["force"][0], data.force[..., :2])
    assert not trajectory["torque"].any() and not recwarn


def test_one_frozen_replica_is_enough(tmp_path):
    np.savez(tmp_path / "a", x=[scene(flat=True).x, with_frozen("x").x], box=[12, 9, 7])
    with pytest.raises(EprflowError, match="positions are frozen"):
        read_trajectory(tmp_path / "a.npz", orientation="none")


def test_particles_and_axes_without_motion_are_counted(tmp_path):
    data = scene(flat=True)
    data.x[:, :2], data.x[..., 2] = data.x[0, :2], np.arange(N)
    with pytest.warns(UserWarning, match="2 of the 6 particles never move"):
        assert read_trajectory(scenes.lammps(tmp_path / "d", data)).attrs["dimension"] == 2
    with pytest.warns(UserWarning, match="no particle ever moves along z"):
        assert read_trajectory(tmp_path / "d", positions="x y z").attrs["dimension"] == 3


def rewritten(folder, change):
    with gsd.hoomd.open(scenes.hoomd(folder / "whole", scene())) as whole, gsd.hoomd.open(folder / "d", "w") as file:
        for number, frame in enumerate(whole):
            frame.configuration.step = 10 * number
            change(number, frame)
            file.append(frame)
    return folder / "d"


@pytest.mark.parametrize("lacking", [0, 3])
def test_a_log_that_some_frames_lack_is_not_filled_in(lacking, tmp_path):
    path = rewritten(tmp_path, lambda number, frame: frame.log.clear() if number in (lacking, 4) else None)
    with pytest.warns(UserWarning, match="2 of the 5 frames lack log/particles/md/pair/LJ/forces"):
        assert "force" not in read_trajectory(path, **OFFERED)
    with pytest.raises(EprflowError, match="2 of the 5 frames lack"):
        read_trajectory(path, force_columns="particles/md/pair/LJ/forces")


def test_positions_that_some_frames_lack_are_refused(tmp_path):
    path = rewritten(tmp_path, lambda number, frame: number == 2 and setattr(frame.particles, "position", None))
    with pytest.raises(EprflowError, match="1 of the 5 frames lack particles/position"):
        read_trajectory(path)


def test_a_gsd_file_may_lack_a_box_and_log_the_time(tmp_path):
    def change(number, frame):
        frame.configuration.box, frame.log["time"] = None, np.array([number / 4])

    trajectory = read_trajectory(rewritten(tmp_path, change))
    assert "box" not in trajectory.attrs and trajectory.attrs["program"] == "HOOMD-blue"
    np.testing.assert_allclose(trajectory["time"], np.arange(FRAMES) / 4)
