"""Each estimator against a closed form, and stopping before short data are overfitted."""

import numpy as np
import pandas as pd
import pytest
from observing import NETWORK_ALONE, imported
from tracks import brownian, langevin_gas, relaxing, trapped_swimmers, vectors

import eprflow
from eprflow.checks.summary import held_out_bound
from eprflow.estimators import choice
from eprflow.evaluation.bounds import explained
from eprflow.learning.data import Source, Stream
from eprflow.learning.train import train, untrained
from eprflow.storage import trajectories
from eprflow.storage.workspace import Workspace

pytestmark = pytest.mark.xdist_group("observed")
SMALL = (
    "model.layers=1",
    "model.channels=8",
    "model.width=16",
    "training.optimizer=adam",
    "training.learning_rate=0.02",
)


def observations(store):
    system, everything = trajectories.system_of(store), trajectories.everything(store)
    estimator = choice.estimator_for(system)
    return system, estimator, *estimator.observations(system, store, everything._replace(frames=everything.frames[:-1]))


def best_linear_bound(store, name, fields, divergences):
    """Return the most that a sum of `fields` explains, with no network."""
    system, estimator, state, observed = observations(store)
    variable, fields = system.variable(name), fields(state)
    gram = np.array([[np.nanmean(variable.dot(a, b)) for a in fields] for b in fields])
    products = [
        np.nanmean(variable.dot(v, v) - estimator.loss(variable, v, observed[name], None if estimator.paired else div))
        / 2
        for v, div in zip(fields, divergences, strict=True)
    ]
    return products @ np.linalg.solve(gram, products)


@pytest.mark.parametrize("evidence", ["recorded", "increments"])
def test_forces_and_increments_give_the_same_closed_form_for_swimmers_in_a_trap(evidence, tmp_path):
    """Stationarity gives the projection of v_x on x and g."""
    stated = [f"system.evidence={evidence}", "system.eps=0.25", "system.mobility=2"]
    store = imported(trapped_swimmers(n=200, stride=5), tmp_path, *stated)[0]
    result = best_linear_bound(store, "x", lambda state: [state.x + store.attrs["origin"], state.g], [2, 0])
    v0, eps, k, rate = 2, 0.25, 1, 1
    xg = v0 / (k + rate)
    xx = (2 * eps + v0 * xg) / k
    products = np.array([0, rate * xg])  # E[v·x] and E[v·g], from stationarity
    assert result == pytest.approx(products @ np.linalg.solve([[xx, xg], [xg, 1]], products) / eps, rel=0.06)


def test_eulers_heating_passes_for_an_epr_unless_the_time_step_is_known(tmp_path):
    passive = trapped_swimmers(v0=0, stiffness=15, n=200)
    result = []
    for step in (0, 0.01):
        (folder := tmp_path / str(step)).mkdir()
        stated = ["system.evidence=recorded", "system.eps=0.25", "system.mobility=2", f"system.time_step={step}"]
        store = imported(passive, folder, *stated)[0]
        result.append(best_linear_bound(store, "x", lambda state, store=store: [state.x + store.attrs["origin"]], [2]))
    assert result[0] > 1 and result[1] < 0.01


@pytest.mark.parametrize("temperature", [0.5, 0.25])
def test_velocities_give_the_heat_that_friction_takes(temperature, tmp_path):
    stated = ["system.mass=1", "system.mobility=0.5", f"system.eps={temperature / 2}"]
    store = imported(langevin_gas(n=200), tmp_path, *stated)[0]
    exact = 2 * 2 * (0.5 - temperature) ** 2 / (0.5 * temperature)  # d ζ (T′ − T)² / T T′
    assert best_linear_bound(store, "p", lambda state: [state.p], [2]) == pytest.approx(exact, rel=0.15, abs=0.01)


def fitted(data, folder, *settings, checkpoint_seconds=60):
    store, plan = imported(data, folder, *SMALL, *settings, edits=NETWORK_ALONE)
    case, fit = plan.featured("data"), plan.fits["data"]
    train([store], case.split, fit.model, fit.training, fit.seed, folder / "model", checkpoint_seconds)
    model = eprflow.load_model(folder / "model")
    return model, store, held_out_bound(explained(model, store, trajectories.split(store, case.split)[1]))


@pytest.fixture(scope="module")
def vortex(tmp_path_factory):
    """Beads that are stirred at the rate 1.5 in a trap of stiffness 1, and often missed. Their EPR is 4.5."""
    rng = np.random.default_rng(0)
    x = vectors(relaxing(rng, (4000, 12), 1 - 1.5j, 0.5, 0.04)) + 100
    x[rng.random(x.shape[:2]) < 0.2] = np.nan
    data = {"x": x, "time": 0.04 * np.arange(len(x))}
    return fitted(data, tmp_path_factory.mktemp("vortex"), "training.steps=150", "system.eps=0.5"), data


def test_increments_with_gaps_give_the_epr_of_a_vortex_at_every_lag(vortex):
    rows = vortex[0][2]
    assert rows["epr_bound"].value == pytest.approx(4.5, abs=3 * rows["epr_bound"].stderr + 0.2)
    assert rows["epr_bound"].stderr < 0.5 and rows["lag2_ratio"].value == pytest.approx(1, abs=0.15)


def test_absent_particles_change_nothing_and_are_left_out_of_exports(vortex, tmp_path):
    (model, _, _), data = vortex
    np.save(tmp_path / "a.npy", data["x"][:2])
    frames = eprflow.read_trajectory(tmp_path / "a.npy")
    fields = eprflow.evaluate(model, frames, divergence=None)
    present = frames["x"].notnull().values[0, :, :, 0]
    assert not present[0].all() and (fields["epr_total"].notnull() == present).all()
    alone = eprflow.evaluate(model, frames.isel(frame=[0], particle=present[0]), divergence=None)
    np.testing.assert_allclose(alone["v_x"][0], fields["v_x"][0, present[0]], atol=1e-4)
    eprflow.export(fields.isel(sample=[0]), tmp_path / "a.xyz")
    back = eprflow.read_trajectory(tmp_path / "a.xyz")
    np.testing.assert_allclose(back["x"][0, 0] + back.attrs["origin"], data["x"][0, present[0]], atol=1e-4)


@pytest.mark.slow
def test_short_data_at_equilibrium_are_not_overfitted_even_across_an_interruption(tmp_path, monkeypatch):
    data, save = brownian(n=10, frames=80, blur=0.1, missed=0.1), Workspace.save

    def save_and_die(self, step, **arrays):
        save(self, step, **arrays)
        if step == 12:
            raise KeyboardInterrupt

    monkeypatch.setattr(Workspace, "save", save_and_die)
    with pytest.raises(KeyboardInterrupt):
        fitted(data, tmp_path, "system.eps=0.06", checkpoint_seconds=0)
    model, _, rows = fitted(data, tmp_path, "system.eps=0.06")
    curve = pd.read_csv(tmp_path / "model/losses.csv")
    assert model.card["run"]["chosen_step"] < 12 < len(curve) and curve["loss"].iloc[-10:].mean() < -0.1
    assert abs(rows["epr_bound"].value) < min(3 * rows["epr_bound"].stderr, 0.02)


@pytest.mark.parametrize(
    "make, evidence", [(trapped_swimmers, "recorded"), (langevin_gas, "velocities"), (brownian, "increments")]
)
def test_examples_pair_each_frame_with_what_its_estimator_observes(make, evidence, tmp_path):
    stated = [f"system.evidence={evidence}", "training.steps=9", *["system.eps=0.05"] * (evidence == "increments")]
    store, plan = imported(make(n=20, frames=80), tmp_path, *stated, edits=NETWORK_ALONE)
    system, fit, region = trajectories.system_of(store), plan.fits["data"], trajectories.Region(range(1), range(60))
    network = untrained([store], fit.model, fit.training, 0).network
    example = Stream([Source(system, store, region)], network, fit.training, 0).example(0)
    expected = choice.estimator_for(system).observations(system, store, region)
    matches = np.nan_to_num(expected.state.x, nan=1) == example.batch.x[:, None]
    frames = matches.all((-2, -1)).argmax(1)
    assert len(set(frames)) > 10
    for name, rates in example.rates.items():
        np.testing.assert_array_equal(rates, np.nan_to_num(expected.observed[name][frames]))
