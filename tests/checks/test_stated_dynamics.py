"""Assumptions beyond the paper's: species, chirality, alignment, walls and inertia, as if they had been imported."""

import re

import numpy as np
import pytest
from swimmers import judged, swimmers, with_field
from systems import CHANNEL, HEAVY, described

from eprflow.checks.verdicts import findings
from eprflow.config.stages import Checks
from eprflow.estimators import choice
from eprflow.storage.trajectories import system_of

pytestmark = pytest.mark.xdist_group("stated")
UNTESTED = "premises untested"


def reasons(trajectory, **stated):
    """With some field of a fair size in each variable, in place of a learned one."""
    trajectory = trajectory.assign_attrs(stated)
    system, x = system_of(trajectory), trajectory["x"].values[0]
    fields = with_field(trajectory, x)
    for variable in system.learned_variables:
        values = trajectory[variable.name].values[0]
        some = 3 * system.typical_speed(variable) * np.sin(x[..., ::-1] + 1)
        fields[f"v_{variable.name}"] = fields["v_g"].dims, variable.tangent(values, some)
    found = findings({0.0: choice.assumptions(system, trajectory, fields)}, Checks())
    return {check.reason: text for check, text in found.items()}


def test_a_stated_chirality_is_tested():
    data = swimmers(torque=lambda apart, angle: 25.0)  # it turns by 2.5 between frames
    assert judged(data, chirality=25)[0] == {}
    assert "not the stated 20" in judged(data, chirality=20)[0]["chirality"]


def test_each_species_has_its_own_rate():
    data = swimmers(rate=np.repeat([2.0, 0.5, 0.0], [40, 40, 20]), frames=200)
    data = data.assign_coords(
        species=("particle", np.repeat([0, 1, 2], [40, 40, 20])), radius=("particle", np.ones(100))
    )

    def stated(*rates):
        return [{"name": name, "gamma": rate} for name, rate in zip("abc", rates, strict=True)]

    assert reasons(data, species=stated(2, 0.5, 0)) == {}
    assert reasons(data, species=stated(2, 1, 0))["wrong rotational rate"].endswith("not the stated 1 for b")
    assert reasons(data, species=stated(0, 0.5, 0))["wrong rotational rate"].endswith("not the stated 0 for a")


def test_a_species_with_no_field_of_its_own_leaves_no_torque_untested():
    data = swimmers(frames=200)
    data = data.assign_coords(species=("particle", np.arange(100) % 2), radius=("particle", np.ones(100)))
    x, g = (data[name].values[0] for name in "xg")
    field = np.sin(x[..., :1]) * g[..., ::-1] * [-1, 1] * np.tile([1, 1e-3], 50)[:, None]
    data = data.assign_attrs(species=[{"name": "active"}, {"name": "passive"}])
    assert findings({0.0: choice.assumptions(system_of(data), data, with_field(data, field))}, Checks()) == {}


@pytest.fixture(scope="module")
def channel(simulated):
    return simulated(
        described(CHANNEL), backend="jax", dt=0.002, replicas=1, burn_in=5, frames=4000, interval=0.02
    ).load()


def test_a_true_channel_passes_and_far_frames_say_what_they_cannot_test(channel):
    assert reasons(channel) == {}
    assert "the dynamics of the positions" in reasons(channel.isel(frame=slice(None, None, 100)))[UNTESTED]


@pytest.mark.parametrize(
    "change, reason",
    [
        ({"alignment": {"kind": "polar", "rate": 2.0, "range": 4.0, "potential": True}}, "wrong dynamics"),
        ({"gamma": 0.4}, "wrong dynamics"),
        ({"k": 6.0}, "wrong force law"),
    ],
)
def test_a_wrong_channel_fails(channel, change, reason):
    assert reason in reasons(channel, **change)


def test_a_torque_beside_the_stated_one_is_found_along_the_learned_field():
    data = swimmers(v0=0, lag=0.005, frames=1000, torque=lambda apart, angle: -2 * np.sin(angle))
    g = data["g"].values[0]
    fields = with_field(data, 2 * g[..., 1:] * g[..., ::-1] * [-1, 1])
    found, rows = judged(data, fields, alignment={"kind": "polar", "rate": 0.01, "range": 3.0})
    assert "unstated drift of the orientations" in found["wrong dynamics"] and rows[
        "stray_drift_g"
    ].value == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_friction_and_temperature_are_tested(simulated):
    data = simulated(
        described(HEAVY), backend="jax", dt=0.01, replicas=1, burn_in=10, frames=3000, interval=0.05
    ).load()
    assert set(reasons(data)) <= {UNTESTED} and "dynamics" not in reasons(data).get(UNTESTED, "")
    assert re.search(r"of the velocities is 0\.(49|5)", reasons(data, eps=0.2)["wrong dynamics"])
    assert "the dynamics of the velocities" in reasons(data, force="unknown", k=0)[UNTESTED]
