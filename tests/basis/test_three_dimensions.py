"""The fit in three dimensions and in tilted boxes, against closed forms."""

import dynamics
import numpy as np
import pytest
import recordings
from fits import assert_is_bound, assert_is_zero, fitted_dataset
from recordings import Recording
from scipy.signal import lfilter

from eprflow.storage.trajectories import DIMS

EPS, ROTATION, STIFFNESS, LAG = 0.5, 0.5, 1.0, 0.02
EDGES = np.array([[6.0, 0, 0], [2.5, 5, 0], [-2, 2, 7]])


def dataset(x, lag, attributes, **vectors):
    arrays = {name: (DIMS, values[None].astype(np.float32)) for name, values in vectors.items()}
    return Recording(x, lag, 0.0).trajectory().assign(arrays).assign_attrs(attributes)


def trapped_swimmers(v0, evidence, stride=1, frames=3000, n=4):
    """Swimmers of constant speed in a trap. Their EPR is 2 D_r v0² / (D (2 D_r + k))."""
    rng = np.random.default_rng(0)
    g = dynamics.sphere_paths(rng, ROTATION, LAG, 200 + stride * frames, n)
    kept = np.exp(-STIFFNESS * LAG)
    kicks = v0 * LAG * np.sqrt(kept) * (g + np.roll(g, 1, 0)) / 2
    kicks += np.sqrt(EPS * (1 - kept**2) / STIFFNESS) * rng.normal(size=g.shape)
    x, g = lfilter([1], [1, -kept], kicks, axis=0)[200::stride], g[200::stride]
    stated = {"eps": EPS, "gamma": ROTATION} if evidence == "recorded" else {}
    attributes = {"system": "abp", "evidence": evidence} | stated
    epr = 2 * ROTATION * v0**2 / (EPS * (2 * ROTATION + STIFFNESS))
    return dataset(x, stride * LAG, attributes, g=g, force=v0 * g - STIFFNESS * x), epr


@pytest.mark.parametrize(("evidence", "stride", "frames"), [("increments", 1, 3000), ("recorded", 10, 800)])
def test_swimmers_with_unit_orientations_give_their_rate(evidence, stride, frames):
    trajectory, epr = trapped_swimmers(3.0, evidence, stride, frames)
    assert_is_bound(fitted_dataset(trajectory).rows, epr, 0.8)


def test_orientations_that_only_diffuse_on_the_sphere_give_nothing():
    assert_is_zero(fitted_dataset(trapped_swimmers(0.0, "recorded", 10, 800)[0]).rows)


@pytest.mark.parametrize("spin", [0.0, 1.5])
def test_recorded_torques_give_the_rate_of_a_steady_spin(spin):
    """The snapshots are those of dipoles in a field along z, which a torque about z turns without changing them."""
    rng, field, shape = np.random.default_rng(1), 2.0, (1000, 4)
    height = 1 + np.log(1 - rng.random(shape) * (1 - np.exp(-2 * field))) / field
    angle, across = rng.uniform(0, 2 * np.pi, shape), np.sqrt(1 - height**2)
    g = np.stack([across * np.cos(angle), across * np.sin(angle), height], -1)
    x = np.sqrt(EPS / STIFFNESS) * rng.normal(size=g.shape)
    torque = EPS * (field * np.cross(g, [0, 0, 1]) + [0, 0, spin / ROTATION])
    stated = {"system": "abp", "evidence": "recorded", "eps": EPS, "gamma": ROTATION, "has_torques": True}
    rows = fitted_dataset(dataset(x, 10.0, stated, g=g, force=-STIFFNESS * x, torque=torque)).rows
    if spin:
        assert_is_bound(rows, spin**2 * np.mean(across**2) / ROTATION, 0.9)
    else:
        assert_is_zero(rows)


def test_velocities_give_the_heat_that_a_hot_gas_loses():
    rng, hot, bath = np.random.default_rng(0), 2.0, 1.0
    x, p = rng.normal(size=(2, 1000, 4, 3))
    stated = {"evidence": "velocities", "mass": 1.0, "eps": bath}
    rows = fitted_dataset(dataset(x, 10.0, stated, p=np.sqrt(hot) * p)).rows
    assert_is_bound(rows, 3 * (hot - bath) ** 2 / (hot * bath), 0.85)


def test_a_shear_wave_gives_its_rate_in_a_tilted_box():
    """The flow runs along the first edge, and has one wavelength across the second."""
    rng, speed, frames, n = np.random.default_rng(0), 3.0, 3000, 4
    x = rng.random((n, 3)) @ EDGES + np.sqrt(2 * EPS * LAG) * rng.normal(size=(frames, n, 3)).cumsum(0)
    flow = speed * np.sin(2 * np.pi * (x @ np.linalg.inv(EDGES))[..., 1])
    x[..., 0] += LAG * (flow.cumsum(0) - flow / 2)
    assert_is_bound(fitted_dataset(recordings.in_a_box(x, LAG, EDGES)).rows, speed**2 / (2 * EPS), 0.8)


@pytest.mark.parametrize(
    ("n", "edges", "obstacles"),
    [(6, 4 * np.eye(2), []), (6, 4 * np.eye(3), []), (6, EDGES, []), (30, 6 * np.eye(3), [[3, 3, 3, 2]])],
)
def test_recorded_forces_give_nothing_for_an_ideal_gas_in_a_small_box(n, edges, obstacles):
    """The usual shells would reach beyond half a side, where the field would jump."""
    x = np.random.default_rng(1).random((200, n, len(edges))) @ edges
    gas = recordings.in_a_box(x, 10.0, edges).assign(force=(DIMS, 0 * x[None]))
    assert_is_zero(fitted_dataset(gas.assign_attrs(evidence="recorded", eps=1.0, radius=0.1, obstacles=obstacles)).rows)


@pytest.mark.slow
@pytest.mark.parametrize("v0", [0.0, 0.3])
def test_a_small_trap_gives_its_active_work(v0):
    x, g, epr = dynamics.trap_paths(np.random.default_rng(0), 16, 3, v0, 0.1, 4000)
    rows = fitted_dataset(dataset(x, 0.1, {"system": "aoup"}, g=g)).rows
    if v0:
        assert_is_bound(rows, epr, 0.8)
    else:
        assert_is_zero(rows)
