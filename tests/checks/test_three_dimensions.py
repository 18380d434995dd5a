"""In 3D, in tilted boxes and with bonds, true assumptions raise no alarm and false ones are caught."""

import numpy as np
import pytest
from swimmers import aligning_in_3d, in_3d, judged, some_field

from eprflow.checks import stationarity, verdicts
from eprflow.checks.convergence import drifting
from eprflow.config.stages import Checks
from eprflow.storage.trajectories import system_of

pytestmark = pytest.mark.xdist_group("three_dimensions")
UNTESTED = "premises untested"
FREE = {"force": "harmonic", "k": 0, "v0": 1, "eps": 0.1}
TILT = (0.4, -0.3, 0.2)


def failures(trajectory, **stated):
    return set(judged(trajectory, **stated)[0]) - {UNTESTED}


@pytest.mark.parametrize("kind", ["abp", "aoup"])
@pytest.mark.parametrize("lag, substeps", [(0.05, 5), (0.4, 16)])
def test_free_swimmers_pass_and_their_parameters_are_measured(kind, lag, substeps):
    findings, rows = judged(in_3d(kind=kind, lag=lag, substeps=substeps, tilt=TILT), **FREE)
    assert findings == {}
    measured = [rows[f"{name}_measured"].value for name in ("rate", "v0", "eps")]
    assert measured == pytest.approx([1, 1, 0.1], rel=0.06)
    assert rows["rate_from_double_angle" if kind == "abp" else "g_variance"].value == pytest.approx(1, rel=0.12)


@pytest.mark.slow
def test_no_seed_raises_a_false_alarm_even_on_little_data():
    for seed in range(24):
        data = in_3d(seed, n=[6, 30][seed % 2], frames=[3, 16][seed // 2 % 2], kind=["abp", "aoup"][seed // 4 % 2])
        assert not failures(data, **FREE)


@pytest.mark.parametrize(
    "stated, reason",
    [
        ({"gamma": 2}, "wrong rotational rate"),  # the decay rate 2 D_r, mistaken for D_r
        ({"gamma": 0.7}, "wrong rotational rate"),
        ({"v0": 1.3}, "wrong v0"),
        ({"eps": 0.15}, "wrong ε"),
        ({"system": "aoup", "gamma": 2, "v0": 0, "force": "unknown"}, "wrong size of g"),
    ],
)
def test_a_wrong_parameter_fails(stated, reason):
    assert failures(in_3d(frames=50), **FREE | stated) == {reason}


@pytest.mark.parametrize(
    "dynamics, reason",
    [
        ({"torque": aligning_in_3d(0.7), "tilt": TILT}, "torques"),
        ({"torque": aligning_in_3d(1.5, nematic=True)}, "torques"),
        ({"torque": lambda apart, g: np.cross(g, [0, 0, 0.7])}, "torques"),  # gravity
        ({"torque": lambda apart, g: [1.0, 0, 0]}, "torques"),  # a chirality that is not about z
        ({"torque": lambda apart, g: [0, 0, 1.0]}, "chirality"),
        ({"tumbling": True}, "orientations do not diffuse"),
    ],
)
def test_any_other_rotation_fails(dynamics, reason):
    assert reason in failures(in_3d(n=50, substeps=2, **dynamics))


@pytest.mark.slow
def test_a_stated_chirality_passes():
    findings, rows = judged(in_3d(n=30, frames=200, torque=lambda apart, g: [0, 0, 8.0]), chirality=8)
    assert set(findings) <= {UNTESTED} and rows["chirality"].value == pytest.approx(8, rel=0.05)


@pytest.mark.slow
def test_frames_that_are_too_far_apart_for_a_sphere_leave_torques_untested():
    assert "torques" in judged(in_3d(n=400, lag=0.8, v0=0.1, substeps=8))[0][UNTESTED]


def test_swimming_backwards_fails():
    data = in_3d(frames=30)
    assert failures(data.assign(g=-data["g"])) == {"swimming is not along g"}


@pytest.fixture(scope="module")
def spheres():
    return in_3d(n=48, frames=300, lag=0.05, k=10.0, tilt=TILT)


@pytest.mark.slow
def test_a_force_law_is_tested_in_a_tilted_box(spheres):
    true = FREE | {"k": 10}
    findings, rows = judged(spheres, **true)
    assert set(findings) <= {UNTESTED} and "force law" not in findings.get(UNTESTED, "")
    assert abs(rows["force_imbalance"].value) < 0.1  # Euler's steps heat the contacts
    assert failures(spheres, **true | {"k": 15}) == failures(spheres, **true | {"k": 6}) == {"wrong force law"}
    assert judged(spheres, **true | {"tilt": []})[1]["force_imbalance"].value > 0.5  # so the tilt does matter here


@pytest.mark.slow
def test_a_box_that_is_smaller_than_the_test_functions_raises_no_false_alarm():
    assert not failures(in_3d(n=8, frames=1000, substeps=1, lag=0.05, v0=0, eps=1), **FREE | {"v0": 0, "eps": 1})


@pytest.mark.slow
def test_recorded_forces_are_tested(spheres):
    spheres = spheres.isel(frame=slice(150))
    true = {"evidence": "recorded", "eps": 0.1, "time_step": 0.01}
    findings, rows = judged(spheres, **true)
    assert findings == {} and rows["temperature_ratio"].value == pytest.approx(1, abs=0.1)
    assert "wrong noise" in failures(spheres, **true | {"eps": 0.2})
    assert "the recorded drift is not the real one" in failures(spheres, **true | {"mobility": 1.6})


@pytest.mark.parametrize("kind, field", [("abp", [0, 4.0, 4.0]), ("aoup", [0, 1.0, 1.0])])
def test_recorded_torques_are_tested(kind, field):
    data = in_3d(n=50, frames=300, lag=0.01, substeps=1, kind=kind, torque=lambda apart, g: np.cross(g, field))
    true = {"evidence": "recorded", "eps": 0.1, "has_torques": True}
    findings, rows = judged(data, **true)
    assert set(findings) <= {UNTESTED} and rows["torque_ratio"].value == pytest.approx(1, abs=0.1)
    assert "the recorded torques" in judged(data.assign(torque=2 * data["torque"]), **true)[0].popitem()[1]


@pytest.mark.slow
def test_steps_test_both_diffusion_coefficients(spheres):
    true = {"evidence": "increments", "eps": 0.1}
    assert judged(spheres, **true)[0] == {}
    assert "positions" in judged(spheres, **true | {"eps": 0.05})[0]["wrong noise"]
    assert "orientations" in judged(spheres, **true | {"gamma": 2})[0]["wrong noise"]


def test_a_heading_from_the_motion_fails():
    x = in_3d(frames=10)["x"]
    step = x.diff("frame").values
    data = in_3d(frames=9).assign(g=(x.dims, step / np.linalg.norm(step, axis=-1, keepdims=True)))
    assert failures(data, evidence="increments", gamma=0) == {"heading taken from the motion"}


@pytest.fixture(scope="module")
def dumbbells():
    """Their bonds relax within a frame, and are longer than the distance at which the small beads could touch."""
    return in_3d(frames=200, lag=0.2, v0=0.5, spring=5.0, substeps=10, tilt=TILT).assign_attrs(radius=0.01)


@pytest.mark.parametrize("estimator", ["increments", "recorded"])
def test_bonds_raise_no_false_alarm(dumbbells, estimator):
    findings, rows = judged(dumbbells, evidence=estimator, eps=0.1, time_step=0.02)
    assert set(findings) <= {UNTESTED} and rows["step_noise_x"].value == pytest.approx(1, abs=0.15)


def test_bonded_particles_are_one_group_however_far_apart_they_are():
    data = in_3d(frames=60, lag=0.02, v0=0, eps=0.5, spring=25.0, substeps=10).assign_attrs(radius=0.3)
    rows = judged(data, evidence="increments", eps=0.5)[1]
    assert rows["step_noise_x"].value == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_recorded_forces_that_lack_the_bonds_fail(dumbbells):
    without = dumbbells.assign(force=0.5 * dumbbells["g"])
    assert "the recorded drift is not the real one" in failures(without, evidence="recorded", eps=0.1)


def test_a_force_law_that_lacks_the_bonds_never_passes(dumbbells):
    findings = judged(dumbbells, **FREE | {"v0": 0.5})[0]
    assert "bonds" in findings["wrong force law"] and "wrong ε" not in findings
    assert "bonds without a force" in failures(dumbbells.isel(frame=[0]), **FREE | {"v0": 0.5})


@pytest.mark.slow
def test_a_force_law_with_bonds_is_tested(dumbbells):
    springs = FREE | {"v0": 0.5, "rest_length": 0}
    assert not failures(dumbbells, **springs, bond_stiffness=5)
    assert failures(dumbbells, **springs, bond_stiffness=8) == {"wrong force law"}


@pytest.fixture(scope="module")
def hot_and_cold():
    """Passive dumbbells whose beads have the diffusion coefficients 0.11 and 0.09."""
    data = in_3d(n=40, frames=200, lag=0.04, substeps=4, v0=0, eps=np.resize([0.11, 0.09], (40, 1)), spring=1.0)
    return data.assign_coords(species=("particle", np.arange(40) % 2), radius=("particle", np.ones(40)))


@pytest.mark.parametrize(
    "stated, reason",
    [
        ({"evidence": "recorded", "eps": 0.1, "time_step": 0.01}, "wrong noise"),
        (FREE | {"v0": 0, "rest_length": 0, "bond_stiffness": 1}, "wrong dynamics"),
    ],
)
def test_each_bonded_species_has_its_diffusion_tested_though_the_mean_is_right(hot_and_cold, stated, reason):
    def reasons(data, hot, cold):
        fields = some_field(data).assign(v_x=lambda fields: fields["v_g"])
        rows = judged(data, fields, **stated, species=[{"name": "hot", "eps": hot}, {"name": "cold", "eps": cold}])[1]
        return {check.reason: text for check, text in verdicts.findings({0.0: rows}, Checks()).items()}

    assert set(reasons(hot_and_cold, 0.11, 0.09)) <= {UNTESTED}
    assert reasons(hot_and_cold, 0.135, 0.065)[reason].endswith("for cold")
    assert UNTESTED in reasons(hot_and_cold.isel(frame=slice(None, None, 5)), 0.135, 0.065)


def test_short_windows_of_steady_dumbbells_do_not_look_like_a_drift(dumbbells):
    system = system_of(dumbbells.assign_attrs(radius=0.5))
    windows = [dumbbells.isel(frame=slice(first, first + 4)) for first in range(0, 200, 4)]
    assert not any(drifting.finding(stationarity.drift(system, window), Checks()) for window in windows)
