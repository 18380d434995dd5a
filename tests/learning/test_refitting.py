"""Refitting a model, against closed forms and against derivatives taken in another way."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from networks import assert_close, random_model
from observing import NETWORK_ALONE, imported
from scipy.signal import lfilter
from swimmers import arrays, swimmers
from systems import RING, SORTED, TRAP, described, periodic, placed

import eprflow
from eprflow import EprflowError
from eprflow.evaluation.fields import compute_fields, pieces
from eprflow.learning import refitting
from eprflow.physics.state import State
from eprflow.physics.systems import system_from

pytestmark = pytest.mark.xdist_group("refitting")
FREE = {"kind": "aoup", "n_particles": 2, "v0": 1, "gamma": 1, "eps": 0.5, "k": 0, "trap_stiffness": 1}
RUN = {"replicas": 256, "burn_in": 8, "frames": 40, "dt": 0.02, "backend": "jax", "progress": False}
UNTRAINED = {"training": {"steps": 1, "optimizer": "adam"}, "progress": False}
MLP = {"kind": "mlp", "width": 8, "layers": 1}
LOCAL = {"kind": "force_aware", "layers": 1, "channels": 4, "width": 8}
ATTENDING = {"width": 8, "layers": 1, "heads": 2, "embedding_layers": 1, "neighbours": 6}
SETUPS = {
    "soft modes": (periodic(100, 0.7), LOCAL | {"soft_modes": 8}),
    "trap": (TRAP | {"n_particles": 9}, LOCAL | {"layers": 3}),
    "mixture": (described(SORTED), LOCAL | {"separate": True}),
    "ring": (RING, MLP | {"odd": True}),
    "transformer": (TRAP | {"n_particles": 9}, ATTENDING | {"kind": "particle_transformer", "separate": True}),
    "local transformer": (periodic(36, 0.7), ATTENDING | {"kind": "local_transformer"}),
}


def measured(model, trajectory, **evaluation):
    summary, _ = eprflow.summarise(model, trajectory, evaluation={"snapshots": 10**4} | evaluation, progress=False)
    return summary.set_index("quantity")["value"]


def with_random_refit(name, resolutions):
    physics, settings = SETUPS[name]
    model = random_model(physics, settings).prepared_for_refit()
    present = np.asarray(model.velocity.last_layer)
    model.card["refit"] = {"resolutions": resolutions}
    model.set_last_layers(present + np.random.default_rng(0).normal(0, 0.1, (len(resolutions), len(present))))
    return model, system_from(physics)


def quadratic(features, targets):
    """Return the loss |features · δ − targets|² of each fold, around δ = 0."""
    loss, folds = refitting.Quadratic(features.shape[1]), np.arange(len(features)) % refitting.FOLDS
    members = folds == np.arange(refitting.FOLDS)[:, None]
    loss.add_gradients(-2 * (members * targets) @ features, members.sum(1))
    loss.add_features(np.float32(features[:, None]), members)
    return loss


def test_the_solve_finds_a_signal_and_hardly_moves_for_noise():
    rng = np.random.default_rng(0)
    features, truth = rng.normal(size=(20_000, 30)) * np.geomspace(0.01, 100, 30), 1 / np.geomspace(0.01, 100, 30)
    np.testing.assert_allclose(quadratic(features, features @ truth + rng.normal(size=20_000)).solve()[0], truth, 0.05)
    # Without a ridge, 30 weights from 40 values of noise would give a field with a mean square of about 3.
    harms = [
        np.mean((features @ quadratic(few, rng.normal(size=40)).solve()[0]) ** 2)
        for few in np.split(features, 500)[:20]
    ]
    assert np.median(harms) == 0 and np.mean(harms) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_the_field_is_linear_in_the_last_layer_and_starts_unchanged(name):
    model, level = random_model(*SETUPS[name]), 0.0 if SETUPS[name][0]["eps"] else 0.1
    refitted, system = with_random_refit(name, [level])
    state, start = placed(system), model.prepared_for_refit()
    (*_, plain), (*_, batch) = (next(pieces(each, system, state, level, 1024, None)) for each in (model, start))
    picked = np.unravel_index(np.arange(system.n_particles)[::-1], batch.weight.shape)
    before, after, features = model.velocity(plain), refitted.velocity(batch), start.velocity.features(batch, picked)
    change = refitted.velocity.last_layer - start.velocity.last_layer
    for variable in system.learned:
        assert_close(before[variable][picked] + features[variable] @ change, after[variable][picked])


@pytest.mark.slow
def test_added_waves_have_the_divergence_of_finite_differences_and_survive_saving(tmp_path):
    model, system = with_random_refit("soft modes", [0.01, 0.09])
    state, nudge = placed(system), 0.2  # a smaller one drowns in the rounding of float32
    fields = compute_fields(model, system, state, 0.03)
    for particle in (0, 57):
        slopes = []
        for axis in (0, 1):
            step = np.zeros_like(state.g)
            step[0, particle, axis] = nudge
            ends = [compute_fields(model, system, State(state.x, state.g + s), 0.03, None) for s in (step, -step)]
            slopes.append((ends[0]["v_g"] - ends[1]["v_g"])[0, particle, axis] / (2 * nudge))
        assert sum(slopes) == pytest.approx(
            fields["div_v_g"][0, particle], abs=0.01 * fields["div_v_g"].std(dtype=float)
        )
    assert_close(compute_fields(model, system, state, 0.03, chunk=32)["div_v_g"], fields["div_v_g"], 1e-3)
    assert_close(model.velocity_at(0.03).last_layer, jnp.mean(model.last_layers, 0))
    model.save(tmp_path)
    assert_close(compute_fields(eprflow.load_model(tmp_path), system, state, 0.03)["v_g"], fields["v_g"])


@pytest.fixture(scope="module")
def trap():
    trajectory = eprflow.simulate(FREE, **RUN)
    return trajectory, eprflow.fit(trajectory, model=MLP, **UNTRAINED)


@pytest.mark.slow
def test_an_untrained_network_is_refitted_to_the_gaussian_trap(trap, tmp_path):
    other, model = eprflow.simulate(FREE, seed=1, **RUN), trap[1]
    refitted = eprflow.refit(model, other, held_out=0.5, progress=False)
    refitted.save(tmp_path)
    rows = measured(eprflow.load_model(tmp_path), other)
    assert rows["velocity_error"] < 0.15 and rows["epr_learned"] == pytest.approx(2, rel=0.1)
    assert measured(model, other)["velocity_error"] > 0.9 and "refit" not in model.card
    # Neither the refit's snapshots nor those of the training are scored, even after a second refit on fewer.
    again = eprflow.refit(refitted, other, held_out=0.9, progress=False)
    assert [measured(again, data)["snapshots"] for data in (other, trap[0])] == [128 * 40, 64 * 40]
    with pytest.raises(EprflowError, match="ends before the frames"):
        measured(refitted, other.isel(replica=slice(128)))


@pytest.mark.slow
def test_held_out_snapshots_have_no_effect(trap):
    trajectory, model = trap
    spoiled = trajectory.assign(g=trajectory["g"].where(trajectory["replica"] < 192, 7.0))
    first, second = (eprflow.refit(model, data, progress=False).last_layers for data in (trajectory, spoiled))
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_bad_requests_are_refused(trap, monkeypatch):
    trajectory, model = trap
    for data, options, message in [
        (trajectory.assign_attrs(eps=0.2), {}, "not trained for this physics: eps"),
        (trajectory, {"resolutions": 0.1}, "sharp positions only"),
        (trajectory, {"held_out": 1}, "held_out"),
        (trajectory, {"snapshots": 0}, "snapshots"),
        (trajectory.isel(replica=[0, 1]), {"held_out": 0.9}, "no snapshot is left"),
        (trajectory.assign(g=trajectory["g"] * np.inf), {}, "NaN or infinite"),
    ]:
        with pytest.raises(EprflowError, match=message):
            eprflow.refit(model, data, progress=False, **options)
    monkeypatch.setattr(refitting, "MOST_WEIGHTS", 10)
    with pytest.raises(EprflowError, match="at most 10"):
        eprflow.refit(model, trajectory, progress=False)
    monkeypatch.delitem(model.card, "training_marks")
    with pytest.raises(EprflowError, match="keeps no signatures"):
        eprflow.refit(model, trajectory, progress=False)


@pytest.mark.slow
def test_a_network_of_steps_is_refitted_on_the_early_frames_of_one_recording(tmp_path):
    """Free swimmers produce v0²/D = 10 each."""
    data = arrays(swimmers(n=40, frames=400, v0=1.0, eps=0.1))
    store, _ = imported(data, tmp_path, "system.evidence=increments", "system.eps=0.1", edits=NETWORK_ALONE)
    model = eprflow.fit(store, model=LOCAL, held_out=0.75, **UNTRAINED)
    rows = measured(eprflow.refit(model, store, progress=False), store, snapshots=4)
    assert rows["epr_bound"] == pytest.approx(10, rel=0.15) and rows["snapshots"] < 100


@pytest.mark.slow
def test_a_basis_is_solved_afresh():
    rng = np.random.default_rng(0)
    first, second = (lfilter([1], [1, -0.9], rng.normal(size=(2000, 2)), axis=0) for _ in range(2))
    refitted = eprflow.refit(eprflow.fit(first, dt=0.1, progress=False), second, progress=False)
    fresh = eprflow.fit(second, dt=0.1, progress=False)
    xr.testing.assert_allclose(eprflow.evaluate(refitted, second), eprflow.evaluate(fresh, second))
    assert refitted.rows["p_reversible"] == fresh.rows["p_reversible"] and refitted.card["data"] == fresh.card["data"]
