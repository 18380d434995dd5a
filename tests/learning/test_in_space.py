"""Training in three dimensions and with bonds, on linear systems whose steady states are Gaussian."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm, solve_continuous_lyapunov
from systems import TRAP

import eprflow
from eprflow.config.stages import Model, Split, Training
from eprflow.evaluation.bounds import explained
from eprflow.learning.data import Source, Stream
from eprflow.learning.fitting import fit_model
from eprflow.learning.train import untrained
from eprflow.physics.geometry import minimum_image, wrap
from eprflow.physics.systems import system_from
from eprflow.storage import trajectories

SMALL = {"layers": 1, "channels": 8, "width": 16}


@pytest.mark.slow
@pytest.mark.parametrize("model", [SMALL, {"kind": "mlp", "width": 8, "layers": 1}], ids=["force_aware", "mlp"])
def test_free_swimmers_in_a_trap_give_the_gaussian_velocity(model, trained):
    v0, gamma, eps, stiffness = (TRAP[key] for key in ("v0", "gamma", "eps", "trap_stiffness"))
    drift, diffusion = np.array([[-stiffness, v0], [0, -gamma]]), np.diag([eps, gamma])
    covariance = solve_continuous_lyapunov(drift, -2 * diffusion)
    states = np.float32(np.random.default_rng(0).multivariate_normal([0, 0], covariance, (10, 3000, 4, 3)))
    physics = TRAP | {"dimension": 3, "n_particles": 4, "k": 0.0}
    variables = {"x": (trajectories.DIMS, states[..., 0]), "g": (trajectories.DIMS, states[..., 1])}
    store = xr.Dataset(variables, {"time": ("frame", np.arange(3000.0))}, physics)

    fields = eprflow.evaluate(trained(store, 1, model, {"steps": 600, "batch": 64}), store.isel(replica=-1))
    exact = states[-1] @ (drift + diffusion @ np.linalg.inv(covariance)).T
    assert np.linalg.norm(np.stack([fields["v_x"], fields["v_g"]], -1) - exact) < 0.1 * np.linalg.norm(exact)
    assert float(fields["epr_total"].mean()) == pytest.approx(3 * v0**2 * gamma / (eps * (gamma + stiffness)), rel=0.05)


def dumbbells(hot, count=16, frames=1500, lag=0.02):
    """Return tracks of beads with D = `hot` and D = 1 on unit springs. They pass through each other in a tilted box."""
    rng, drift, diffusion = np.random.default_rng(0), np.array([[-1.0, 1], [1, -1]]), np.diag([hot, 1.0])
    # Van Loan's exponential gives the exact step and the covariance of its noise.
    blocks = expm(lag * np.block([[-drift, 2 * diffusion], [0 * drift, drift.T]]))
    step = blocks[2:, 2:].T
    noise = rng.multivariate_normal([0, 0], step @ blocks[:2, 2:], (frames + 200, 2, count, 3))
    path = [20 * rng.random((2, count, 3, 1)) + np.zeros(2)]
    for kick in noise:
        path.append(path[-1] @ step.T + kick)
    x = np.transpose(path[-frames:], (1, 0, 4, 2, 3)).reshape(2, frames, 2 * count, 3)
    physics = dict(system="tracer", evidence="increments", force="unknown", dimension=3, n_particles=2 * count, seed=0)
    physics |= dict(v0=0.0, eps=1.0, radius=0.2, box=[20.0] * 3, tilt=[5.0, -3.0, 4.0])
    physics["species"] = [{"name": "hot", "eps": hot}, {"name": "cold", "eps": 1.0}]
    coordinates = {
        "time": ("frame", lag * np.arange(frames)),
        "species": ("particle", np.repeat([0, 1], count)),
        "radius": ("particle", np.full(2 * count, 0.2)),
        "bonds": (("bond", "end"), np.arange(2 * count).reshape(2, -1).T),
    }
    return xr.Dataset({"x": (trajectories.DIMS, wrap(x, system_from(physics).periods))}, coordinates, physics)


@pytest.mark.slow
@pytest.mark.parametrize("hot", [5.0, 1.0])
def test_the_tracks_of_dumbbells_give_the_heat_that_their_springs_conduct(hot, trained):
    store = dumbbells(hot, frames=6000)
    model = trained(store, 1, SMALL, {"steps": 400, "batch": 64, "validation": 0.1})
    sums = explained(model, store, trajectories.Region(range(1, 2), range(6000))).sel(lag=1)
    exact = 3 * (hot - 1) ** 2 / (2 * hot) / 2  # per bead
    assert model.card["needs_bonds"]
    assert float(sums["explained_x"].sum() / sums["count"].sum()) == pytest.approx(exact, rel=0.1, abs=0.01)


@pytest.mark.slow
def test_a_network_refines_a_basis_of_dumbbells_and_stays_below_the_exact_rate(tmp_path):
    store, settings = dumbbells(5.0), Model(kind="basis", refine="force_aware", **SMALL)
    fit_model([store], Split(replicas=1), settings, Training(steps=20, batch=16, optimizer="adam"), 0, tmp_path / "m")
    rows = eprflow.load_model(tmp_path / "m").rows
    assert 0.8 * 2.4 < rows["epr_bound"].value < 2.4 + 3 * rows["epr_bound"].stderr
    assert abs(rows["epr_gain_of_network"].value) < 0.1 and rows["epr_gain_of_network"].stderr > 0


def test_a_training_patch_holds_the_partner_of_every_bead_in_its_core():
    store = dumbbells(5.0, count=400, frames=2).assign_attrs(speeds=[1.0])
    system, settings = trajectories.system_of(store), Training(batch=2, patch=27)
    network = untrained([store], Model(layers=1, channels=2), settings, 0).network
    batch = Stream([Source(system, store, trajectories.everything(store))], network, settings, 0).example(0).batch
    assert batch.n_out == 27 and batch.x.shape[1] < 600
    for x, species, partners in zip(batch.x, batch.particles.species, batch.bonded[:, :27, 0], strict=True):
        assert np.all(species[partners] != species[:27])
        assert np.linalg.norm(minimum_image(x[partners] - x[:27], system.periods), axis=-1).mean() < 4
