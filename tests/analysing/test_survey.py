"""What is inferred of a file, against the values that made it."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import recordings
from observing import planned, surveyed
from swimmers import aligning, arrays, in_3d, swimmers
from systems import ROOT
from tracks import brownian, langevin_gas, relaxing, trapped_swimmers

from eprflow import EprflowError
from eprflow.analysing import directory
from eprflow.analysing.describing import describe
from eprflow.analysing.request import Request
from eprflow.config import budget, figures, loading
from eprflow.config.plan import Plan


def system_of(found):
    return planned(found).featured("data").system


def test_recorded_forces_give_the_mobility_the_noise_and_the_rate(tmp_path):
    system = system_of(surveyed(trapped_swimmers(n=200), tmp_path))
    assert (system.kind, system.evidence) == ("abp", "recorded")
    assert (system.mobility, system.eps, system.rotational_diffusion) == pytest.approx((2, 0.25, 1), rel=0.1)


def test_far_frames_do_not_pass_swimming_off_as_noise(tmp_path):
    found = surveyed(trapped_swimmers(n=200, stride=100, frames=60), tmp_path)
    assert found.choice.estimator == "recorded" and "assumed" in found.inferred["system.mobility"].reason


def test_forces_that_leave_out_the_propulsion_are_passed_over(tmp_path):
    data = arrays(swimmers(frames=200))
    pushes = np.random.default_rng(0).normal(0, 0.01, data["x"].shape)
    found = surveyed(data | {"force": pushes - pushes.mean(1, keepdims=True)}, tmp_path)
    assert found.choice.estimator == "increments" and "propulsion" in found.choice.passed_over["recorded"]


def test_forces_that_are_all_zero_are_not_read(tmp_path):
    data = arrays(swimmers(frames=200))
    found = surveyed(data | {"force": 0 * data["x"]}, tmp_path)
    assert found.choice.estimator == "increments" and "forces are all zero" in "".join(found.contents.notes)
    assert not {"system.eps", "system.rotational_diffusion"} & set(found.inferred)


def test_velocities_give_the_friction_and_the_temperature(tmp_path):
    system = system_of(surveyed(langevin_gas(), tmp_path))
    assert (system.kind, system.evidence) == ("tracer", "velocities")
    assert (1 / system.mobility, system.eps / system.mobility) == pytest.approx((2, 0.5), rel=0.08)


def test_far_frames_fall_back_on_free_rotation_unless_there_are_torques(tmp_path):
    free = surveyed(arrays(swimmers(lag=0.8, v0=0.3)), tmp_path)
    assert free.choice.estimator == "free_rotation" and "evidence" not in planned(free).featured("data").attributes
    aligned = surveyed(arrays(swimmers(n=40, lag=0.8, v0=0.3, torque=aligning(1.0))), tmp_path)
    assert aligned.choice.estimator == "increments" and "turn freely" in aligned.choice.passed_over["free_rotation"]


def test_a_heading_that_was_taken_from_the_motion_is_dropped_and_a_mirrored_one_turned(tmp_path):
    gas = langevin_gas(frames=60)
    found = surveyed(gas | {"theta": np.arctan2(gas["p"][..., 1], gas["p"][..., 0])}, tmp_path)
    assert system_of(found).kind == "tracer" and "from the motion" in describe(found)
    data = arrays(swimmers())
    assert "data.mirrored" not in surveyed(data, tmp_path).inferred
    assert surveyed(data | {"g": data["g"] * [1, -1]}, tmp_path).inferred["data.mirrored"].value


def test_spheres_in_a_tilted_box_give_their_parameters_and_are_described(tmp_path):
    spheres = in_3d(n=40, frames=300, lag=0.04, substeps=4, k=10.0, tilt=(0.4, 0, 0))
    found = surveyed(arrays(spheres, "force"), tmp_path, "system.time_step=0.01")
    system = system_of(found)
    assert (system.kind, system.evidence) == ("abp", "recorded")
    measured = system.mobility, system.eps, system.rotational_diffusion, system.radius
    assert measured == pytest.approx((1, 0.1, 1, 1), rel=0.12)
    words = "3D, in a box of 8.55 × 8.55 × 8.55, tilted by xy = 3.42, xz = 0", "x y z mux muy muz fx fy fz tqx tqy tqz"
    found.contents.trajectory.attrs["program"] = "LAMMPS"
    assert all(part in describe(found) for part in words)


def test_velocities_in_3d_give_the_friction_and_the_temperature(tmp_path):
    rng, lag = np.random.default_rng(0), 0.01
    p = relaxing(rng, (1000, 60, 3), 2.0, 1.0, lag).real
    x = 20 * rng.random((60, 3)) + (p.cumsum(0) - p / 2) * lag
    gas = {"x": x[::5] % 20, "p": p[::5], "box": [20.0] * 3, "time": 5 * lag * np.arange(200)}
    system = system_of(surveyed(gas, tmp_path))
    assert system.evidence == "velocities"
    assert (1 / system.mobility, system.eps / system.mobility) == pytest.approx((2, 0.5), rel=0.08)


def test_in_3d_far_frames_fall_back_on_free_rotation_and_a_mirror_image_is_found(tmp_path):
    far = surveyed(arrays(in_3d(n=50, lag=0.3, v0=0.3)), tmp_path)
    assert far.choice.estimator == "free_rotation" and "data.mirrored" not in far.inferred
    assert system_of(far).rotational_diffusion == pytest.approx(1, rel=0.1)
    data = arrays(in_3d(frames=30))
    assert surveyed(data | {"g": data["g"] * [1, -1, 1]}, tmp_path).inferred["data.mirrored"].value


def test_a_file_of_bonds_is_counted_and_found_from_another_directory(tmp_path, monkeypatch):
    data = arrays(in_3d(n=20, frames=30, spring=2.0))
    (folder := tmp_path / "[a]").mkdir()
    np.savetxt(folder / "pairs.txt", data.pop("bonds") + 1, fmt="%d")
    monkeypatch.chdir(folder)
    found = surveyed(data | {"id": np.arange(1, 21)}, tmp_path, bonds="pairs.txt")
    monkeypatch.chdir(tmp_path)
    assert "20, joined by 10 bonds" in describe(found)
    assert planned(found).settings.experiments["data"].data.bond_files == [folder / "pairs.txt"]
    assert "bonds" not in surveyed(data, tmp_path, bonds="none").contents.trajectory


@pytest.mark.slow
@pytest.mark.parametrize("cold, estimator", [(0.16, "recorded"), (0.04, "increments")])
def test_recorded_forces_get_one_temperature_only_if_the_bonded_species_share_it(cold, estimator, tmp_path):
    data = in_3d(n=40, frames=300, lag=0.04, substeps=4, v0=0, eps=np.resize([0.16, cold], (40, 1)), spring=1.0)
    beads = arrays(data.drop_vars("g"), "force") | {"type": np.arange(40) % 2}
    assert surveyed(beads, tmp_path).inferred["system.evidence"].value == estimator


def test_overlapping_bonded_beads_do_not_set_the_radius(tmp_path):
    centres = in_3d(n=40, frames=20, k=10.0, substeps=10)
    offsets = np.multiply.outer([0.1, -0.1], centres["g"].values)
    x = np.concatenate(list(centres["x"].values + offsets), axis=2)
    beads = {"x": x, "box": centres.attrs["box"], "bonds": np.arange(80).reshape(2, -1).T}
    assert surveyed(beads, tmp_path).inferred["system.radius"].value == pytest.approx(0.8, abs=0.2)


def test_what_is_stated_wins_and_the_config_keeps_any_text(tmp_path):
    (folder := tmp_path / "a: #b {c} 'd\"\n[e]").mkdir()
    found = surveyed(brownian(n=30), folder, "system.eps=1e-1", "system={radius: 0.4}", "training.steps=7", "seed=3")
    settings = planned(found).settings
    own = settings.experiments["data"]
    assert (own.system.eps, own.system.radius, own.training.steps, settings.seed) == (0.1, 0.4, 7, 3)
    assert own.data.path == str(folder / "data.csv")


@pytest.mark.parametrize(
    "setting, cause",
    [
        ("system.epss=1", "Did you mean 'eps'"),
        ("system.eps=-1", "system.eps = -1"),
        ("system.eps", "KEY=VALUE"),
        ("system.evidence=recorded", "records no forces"),
        ("system.kind=abp", "orientations are missing"),
    ],
)
def test_a_statement_that_cannot_hold_is_refused(setting, cause, tmp_path):
    with pytest.raises(EprflowError, match=cause):
        surveyed(brownian(n=5, frames=20), tmp_path, setting)


@pytest.mark.parametrize(
    "settings, options, refine",
    [
        ([], {}, None),
        (["model.common_motion=subtract"], {}, None),
        ([], {"refine": True}, "force_aware"),
        (["training.steps=5"], {}, "force_aware"),
        (["model.width=8"], {}, "force_aware"),
        (["model.kind=mlp"], {}, "mlp"),
    ],
)
def test_steps_get_the_basis_and_whatever_names_training_adds_a_network(settings, options, refine, tmp_path):
    model = planned(surveyed(brownian(n=8, frames=40), tmp_path, *settings, **options)).fits["data"].model
    assert (model.kind, model.refine) == ("basis", refine)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(
    "frames, n, channels", [(5000, 1, 0), (3000, 3, 0), (12, 3000, 0), (5000, 1, 1), (900, 1, 300)]
)
def test_any_config_that_is_written_is_accepted(frames, n, channels, refine, tmp_path):
    x = np.random.default_rng(0).normal(size=(frames, n, channels or 2)).cumsum(0)
    path = recordings.Recording(x, 1.0, 0.0, is_series=bool(channels)).saved(tmp_path)
    request = Request.from_options(str(path), settings=["data.trials=none"] if channels else [], refine=refine)
    directory.prepare(request, tmp_path / "out", tmp_path)
    plan = Plan(loading.load([tmp_path / "out/config.yaml"], {}, ROOT / "workflow/presets"))
    budget.require_within_limits(plan)
    assert plan.featured("data").physics.family == ("series" if channels else "particles")
    assert plan.fits["data"].model.is_trained == refine and "data_bound" in figures.figures(plan)


def test_the_options_say_what_a_table_is_and_what_its_columns_are(tmp_path):
    path = tmp_path / "bead.csv"
    recordings.gyrator(frames=200).table().drop(columns="particle").to_csv(path, index=False)
    assert system_of(surveyed(path, tmp_path)).kind == "tracer"
    assert surveyed(path, tmp_path, form="series").contents.trajectory.attrs["channels"] == ["x", "y"]
    attributes = surveyed(path, tmp_path, angles=["x"], velocities=["3"], time="frame").contents.trajectory.attrs
    assert (attributes["angles"], attributes["velocities"]) == ([0], [1])


def test_a_dump_is_described_with_its_radius_and_what_to_dump_next(tmp_path):
    found = surveyed(ROOT / "tests/data/abp.lammpstrj.gz", tmp_path, dt="1e-4")
    assert found.inferred["system.radius"].value == pytest.approx(0.5, rel=0.1)
    found.contents.trajectory.attrs["program"] = "LAMMPS"
    assert all(words in describe(found) for words in ("1,512", "periodic", "fx fy tqz"))
    assert "HOOMD" not in describe(found)
    found.contents.trajectory.attrs["program"] = "HOOMD-blue"
    assert "hoomd.write.GSD" in describe(found) and "LAMMPS" not in describe(found)


def test_a_directory_resumes_keeps_edits_and_is_never_taken_from_its_owner(tmp_path):
    brownian(n=10, frames=60).to_csv(tmp_path / "t.csv")
    config = tmp_path / "out/config.yaml"

    def prepare(*settings, out="out"):
        request = Request.from_options(str(tmp_path / "t.csv"), settings=settings)
        directory.prepare(request, tmp_path / out, Path(tempfile.mkdtemp(dir=tmp_path)))

    prepare("system.eps=0.3")
    config.write_text(edited := config.read_text() + "seed: 5\n")
    prepare("system.eps=0.3")
    prepare()
    assert config.read_text() == edited
    prepare("system.eps=0.7")
    assert "eps: 0.7 # stated" in config.read_text() and (tmp_path / "out/config.1.yaml").read_text() == edited
    before = config.read_text()
    brownian(n=40, frames=60).to_csv(tmp_path / "t.csv")
    prepare()
    assert config.read_text() != before and "eps: 0.7" in config.read_text()
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(EprflowError, match="did not write"):
        prepare(out=".")
    assert (tmp_path / "config.yaml").read_text() == "mine"
