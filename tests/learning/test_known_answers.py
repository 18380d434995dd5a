"""Simulate, train and evaluate, on systems whose answers are known independently."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from systems import COMMON, RING, ROOT, TRAP, periodic

import eprflow
from eprflow.checks.identities import snapshot_means
from eprflow.checks.truth import interpolated, reference, ring_solution
from eprflow.config.stages import GroundTruth
from eprflow.physics.gaussian import Gaussian
from eprflow.physics.grid import solve_grid
from eprflow.physics.state import State
from eprflow.physics.systems import system_from
from eprflow.physics.systems.custom import load_drift

SMALL = {"kind": "mlp", "width": 32, "layers": 2, "odd": True}


def relative_error(physics, fields, truth):
    means = snapshot_means(system_from(physics), fields, truth)
    return np.sqrt(means["error_squared"].mean() / means["truth_squared"].mean())


@pytest.mark.slow
def test_free_swimmers_in_a_trap_give_the_gaussian_velocity(simulated, trained):
    physics = TRAP | {"n_particles": 1, "k": 0.0}
    store = simulated(physics, dt=0.1, replicas=2048, burn_in=100, frames=100, interval=10)
    training = {
        "lambda2": 1,
        "optimizer": "radam",
        "steps": 600,
        "batch": 256,
        "resample_every": 300,
        "resample_steps": 20,
    }
    fields = eprflow.evaluate(
        trained(store, 512, SMALL | {"layers": 1}, training), store.isel(replica=slice(-512, None))
    )
    assert relative_error(physics, fields, reference(system_from(physics), None)[0]) < 0.03
    assert float(fields["epr_total"].mean()) == pytest.approx(2 * 0.3**2 * 0.1 / (0.1 * 0.15), rel=0.03)


@pytest.mark.slow
def test_a_transformer_learns_that_equilibrium_produces_no_entropy(simulated, trained):
    store = simulated(TRAP | {"n_particles": 8, "v0": 0.0}, replicas=9, burn_in=100, frames=1000, interval=5)
    model = {"kind": "particle_transformer", "width": 8, "layers": 1, "heads": 1, "embedding_layers": 1}
    held_out, rates = store.isel(replica=[-1]), []
    for learning_rate in (1e-12, 5e-3):
        learned = trained(
            store, 1, model, {"steps": 300, "batch": 32, "optimizer": "adam", "learning_rate": learning_rate}
        )
        rates.append(float(eprflow.evaluate(learned, held_out, divergence=None)["epr_total"].mean()))
    assert rates[1] < min(2e-4, rates[0] / 10)


@pytest.mark.slow
def test_the_stratonovich_loss_finds_the_rings_velocity_from_pairs_of_frames(simulated, trained):
    store = simulated(RING, dt=0.02, replicas=1152, burn_in=100, frames=4000, interval=0.1)
    model = trained(store, 128, SMALL, {"loss": "stratonovich", "steps": 1200, "batch": 4096, "learning_rate": 5e-3})
    fields = eprflow.evaluate(model, store.isel(replica=slice(-128, None), frame=slice(None, None, 40)))
    assert relative_error(RING, fields, interpolated(ring_solution(RING, GroundTruth(x_cells=400, g_cells=160)))) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("beads", [2, 5])
def test_the_bead_chain_has_the_lyapunov_entropy_production(beads, simulated, trained):
    temperatures = np.linspace(10, 1, beads)
    physics = COMMON | dict(system="custom", n_particles=beads, dimension=1, noise=temperatures.tolist(), v0=0.0)
    code = {"user_drift": load_drift(ROOT / "examples/bead_chain.py", (beads, 1))}
    store = simulated(
        physics | {"force": "unknown"}, code, dt=0.005, replicas=520, burn_in=20, frames=1000, interval=0.2
    )
    training = {"lambda2": 0.1, "steps": 1500, "batch": 1024, "learning_rate": 3e-3}
    model = trained(store, 8, SMALL | {"width": 16, "layers": 1}, training, **code)
    springs = np.eye(beads, k=1) + np.eye(beads, k=-1) - 2 * np.eye(beads)
    steady = Gaussian(springs, np.diag(temperatures))
    x = np.random.default_rng(0).multivariate_normal(np.zeros(beads), steady.covariance, 200_000)[..., None]
    snapshots, exact = xr.Dataset({"x": (("sample", "particle", "axis"), x)}), steady.epr
    fields = eprflow.evaluate(model, snapshots, divergence=None, drift=code["user_drift"])
    assert beads != 2 or exact == pytest.approx((10 - 1) ** 2 / (4 * 10))
    assert float(fields["epr_total"].sum("particle").mean()) == pytest.approx(exact, rel=0.02)
    assert "epr_medium" in fields and "g" not in fields


@pytest.mark.slow
def test_a_brownian_swimmer_in_a_periodic_potential_matches_the_grid(simulated, trained):
    physics = COMMON | dict(system="abp", n_particles=1, v0=1.0, gamma=0.5, eps=0.2, k=0.0, barrier=0.6, box=[4.0, 4.0])
    store = simulated(physics, dt=0.02, replicas=2304, burn_in=20, frames=200, interval=1)
    model = trained(store, 256, SMALL, {"lambda2": 3, "steps": 2000, "batch": 512, "learning_rate": 1e-2})
    fields = eprflow.evaluate(model, store.isel(replica=slice(-256, None))).isel(particle=0)

    def drift(x, angle):
        return State(0.6 * np.pi / 2 * np.sin(np.pi / 2 * x) + np.cos(angle), 0 * x)

    grid = solve_grid(drift, State(0.2, 0.5), 4.0, np.pi, (160, 120), periodic_g=True)
    g, v_g = fields["g"].values, fields["v_g"].values
    points = np.stack([fields["x"].values[:, 0], np.arctan2(g[:, 1], g[:, 0])], -1)
    exact = RegularGridInterpolator((grid.x, grid.g), grid.velocity.g, bounds_error=False, fill_value=None)(points)
    assert np.linalg.norm(g[:, 0] * v_g[:, 1] - g[:, 1] * v_g[:, 0] - exact) < 0.05 * np.linalg.norm(exact)
    assert np.abs((g * v_g).sum(-1)).max() < 1e-5
    # Along the free axis the swimmer adds v0² E[sin²θ]/ε.
    assert float(fields["epr_total"].mean()) == pytest.approx(sum(grid.epr) + 0.5 / 0.2, rel=0.02)
    assert float(fields["div_v_g"].mean()) == pytest.approx(grid.epr.g, rel=0.05)


@pytest.mark.slow
def test_free_brownian_swimmers_give_zero_and_colliding_ones_do_not(simulated, trained):
    gains = []
    for k in (0.0, 20.0):
        physics = periodic(256, 0.4, system="abp", v0=1.0, gamma=0.05, k=k)
        store = simulated(physics, dt=0.01, replicas=3, burn_in=50, frames=150, interval=5)
        store.attrs |= {"force": "unknown", "k": 0.0}  # as if imported: the model sees geometry alone
        model = trained(
            store, 1, {"layers": 1, "channels": 4, "width": 8}, {"steps": 200, "batch": 2, "optimizer": "adam"}
        )
        fields = eprflow.evaluate(model, store.isel(replica=[-1]), divergence="probe")
        assert set(fields) == {"x", "g", "v_g", "div_v_g", "epr_total_g"}
        gains.append(snapshot_means(model.system, fields)["gain"].mean())
    assert abs(gains[0]) < 0.003 and gains[1] > 0.2
