"""Each false assumption is found, and its true value measured; true ones raise no alarm."""

import numpy as np
import pytest
from swimmers import aligning, judged, swimmers, with_field
from systems import TRAP, periodic

pytestmark = pytest.mark.xdist_group("assumptions")
UNTESTED = "premises untested"


def near(estimate, truth, rel):
    return abs(estimate.value - truth) < min(4 * estimate.stderr + 0.005 * truth, rel * truth)


@pytest.mark.parametrize("kind", ["abp", "aoup"])
@pytest.mark.parametrize("lag", [0.05, 0.5])
def test_free_swimmers_pass_and_their_parameters_are_measured(kind, lag):
    found, rows = judged(swimmers(kind=kind, lag=lag, frames=200), force="harmonic", k=0, v0=1, eps=0.1)
    assert found == {}
    assert near(rows["rate_measured"], 1, 0.1) and near(rows["v0_measured"], 1, 0.05)
    assert near(rows["eps_measured"], 0.1, 0.05)


def test_no_seed_raises_a_false_alarm_even_on_little_data():
    for seed in range(40):
        data = swimmers(seed, n=[6, 30][seed % 2], frames=[3, 16][seed // 2 % 2], kind=["abp", "aoup"][seed // 4 % 2])
        assert set(judged(data, force="harmonic", k=0, v0=1, eps=0.1)[0]) <= {UNTESTED}


@pytest.mark.parametrize("kind", ["abp", "aoup"])
@pytest.mark.parametrize("stated", [0.01, 0.7, 100])
def test_a_wrong_rate_fails_and_the_right_one_is_named(kind, stated):
    found, rows = judged(swimmers(kind=kind), gamma=stated)
    assert set(found) - {UNTESTED} == {"wrong rotational rate"} and near(rows["rate_measured"], 1, 0.1)


def test_uneven_intervals_give_the_same_rate():
    data = swimmers(frames=400, lag=0.05).isel(frame=np.cumsum([1, 1, 20, 3] * 15))
    found, rows = judged(data)
    assert found == {} and near(rows["rate_measured"], 1, 0.1)


def test_frames_far_apart_say_so_but_still_refute_a_rate_that_is_far_too_low():
    data = swimmers(lag=20.0)
    found, _ = judged(data, v0=1, eps=0.1)
    assert list(found) == [UNTESTED] and found[UNTESTED].endswith(
        "the rotational rate, the absence of torques, the speed v0, the diffusion coefficient D"
    )
    assert "at least" in judged(data, gamma=0.01)[0]["wrong rotational rate"]
    assert list(judged(data.isel(frame=[0]))[0]) == [UNTESTED]


@pytest.mark.parametrize(
    "dynamics, reason",
    [
        ({"torque": aligning(0.5)}, "torques"),
        ({"torque": aligning(0.5, harmonic=2)}, "torques"),
        ({"torque": aligning(0.5), "kind": "aoup"}, "torques"),
        ({"torque": lambda apart, angle: -0.5 * np.sin(angle - 1)}, "torques"),
        ({"torque": lambda apart, angle: (-1) ** np.arange(len(angle)) * 2.0}, "torques"),  # both hands at once
        ({"tumbling": True}, "orientations do not diffuse"),
        ({"rate": np.repeat([0.0, 2.0], 50), "lag": 0.3}, "orientations do not diffuse"),
    ],
)
def test_any_other_rotation_fails(dynamics, reason):
    assert reason in judged(swimmers(**dynamics))[0]


@pytest.mark.parametrize("kind", ["abp", "aoup"])
def test_chirality_fails_and_is_measured(kind):
    found, rows = judged(swimmers(torque=lambda apart, angle: 0.5, kind=kind))
    assert list(found) == ["chirality"] and near(rows["chirality"], 0.5, 0.2)


def test_the_learned_field_finds_a_torque_that_no_other_candidate_does():
    """At equilibrium in the potential −cos(5θ)/5, the field that is learned without the torque is minus the torque."""
    data = swimmers(v0=0, lag=0.002, frames=1500, torque=lambda apart, angle: -2 * np.sin(5 * angle))
    g = data["g"].values[0]
    assert "torques" not in judged(data)[0]
    v_theta = 2 * np.sin(5 * np.arctan2(g[..., 1:], g[..., :1]))
    found, rows = judged(data, with_field(data, v_theta * g[..., ::-1] * [-1, 1]))
    assert "learned field" in found["torques"] and near(rows["torque_share"], 1, 0.3)


def test_directions_that_are_called_ornstein_uhlenbeck_fail():
    found, rows = judged(swimmers(), system="aoup")
    assert list(found) == ["wrong size of g"] and near(rows["g_variance"], 0.5, 0.1)


@pytest.mark.parametrize("turned, degrees", [([[0, 1], [-1, 0]], 90), ([[-1, 0], [0, -1]], 180)])
def test_a_wrong_body_axis_fails(turned, degrees):
    data = swimmers()
    found, rows = judged(data.assign(g=data["g"].copy(data=data["g"].values @ np.transpose(turned))))
    assert list(found) == ["swimming is not along g"] and abs(abs(rows["heading_offset"].value) - degrees) < 5


@pytest.fixture(scope="module", params=["trap", "box"])
def discs(request, simulated):
    box = periodic(100, system="abp", v0=1.0, gamma=0.2, eps=0.1, k=10.0)
    return simulated(TRAP if request.param == "trap" else box, dt=0.005, replicas=1, frames=500, interval=1)


def test_a_true_force_law_passes(discs):
    found, rows = judged(discs)
    assert found == {} and abs(rows["force_imbalance"].value) < 0.05
    assert near(rows["v0_measured"], discs.attrs["v0"], 0.15) and near(rows["eps_measured"], 0.1, 0.15)


@pytest.mark.parametrize(
    "name, factor, reason",
    [
        ("k", 1.5, "wrong force law"),
        ("k", 0.0, "wrong force law"),
        ("radius", 0.95, "wrong force law"),
        ("v0", 2.0, "wrong v0"),
        ("v0", 0.0, "wrong v0"),
        ("eps", 0.5, "wrong ε"),
    ],
)
def test_a_wrong_parameter_fails(discs, name, factor, reason):
    assert reason in judged(discs, **{name: factor * discs.attrs[name]})[0]


def test_a_wrong_force_law_shows_at_any_spacing(discs):
    far = discs.isel(frame=slice(None, None, 25))
    assert list(judged(far)[0]) == [UNTESTED]
    assert "too strong" in judged(far, k=3 * discs.attrs["k"])[0]["wrong force law"]


def test_a_centre_of_mass_that_was_held_still_refutes_nothing(discs):
    still = discs.assign(x=discs["x"] - discs["x"].mean("particle")) if "box" not in discs.attrs else swimmers()
    if "box" in discs.attrs:
        side = still.attrs["box"][0]
        x = np.unwrap(still["x"].values, period=side, axis=1)
        still = still.assign(x=still["x"].copy(data=(x - x.mean(2, keepdims=True)) % side))
    assert "v0, the diffusion coefficient D" in judged(still, v0=0.3, eps=0.1)[0][UNTESTED]


def test_a_mixture_warns():
    found, _ = judged(swimmers().assign_attrs(n_types=2))
    assert found == {"a mixture, taken as alike": "2 types share one set of parameters"}
