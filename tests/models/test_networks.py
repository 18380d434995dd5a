"""Symmetries and divergences, for networks with random weights."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from networks import assert_close, random_model
from systems import RING, TRAP, periodic, scattered

import eprflow
from eprflow.evaluation.fields import CAREFUL, USUAL, compute_fields, effort
from eprflow.models import patches
from eprflow.models.colouring import colour
from eprflow.models.transformer import rollout
from eprflow.physics.geometry import minimum_image
from eprflow.physics.neighbours import within
from eprflow.physics.state import State
from eprflow.physics.systems import system_from

LOCAL = {"kind": "force_aware", "layers": 2, "channels": 4, "width": 8}
ATTENDING = {"width": 8, "layers": 2, "heads": 2, "embedding_layers": 1, "neighbours": 6}
SETUPS = {
    "box": (periodic(100, 0.7), LOCAL | {"soft_modes": 16}),
    "trap": (TRAP | {"n_particles": 100}, LOCAL | {"layers": 1}),
    "brownian": (periodic(100, 0.7, system="abp", force="unknown", k=0.0), LOCAL | {"layers": 1, "soft_modes": 8}),
    "transformer": (TRAP | {"n_particles": 9}, ATTENDING | {"kind": "particle_transformer", "separate": True}),
    "local transformer": (periodic(36, 0.7), ATTENDING | {"kind": "local_transformer"}),
}


@functools.cache
def setup(name):
    physics, model = SETUPS[name][0], random_model(*SETUPS[name])
    if name == "trap":
        model.set_balance([(0, 0), (physics["v0"], -0.05)])
    return physics, model, *scattered(physics)


def velocity(name, x, g):
    physics, model, *_ = setup(name)
    fields = compute_fields(model, system_from(physics), State(np.float32(x), np.float32(g)), divergence=None)
    return np.stack([fields[f"v_{variable}"] / model.system.gamma for variable in model.system.learned])


def dataset(physics, x, g):
    return xr.Dataset(
        {"x": (("sample", "particle", "axis"), x), "g": (("sample", "particle", "axis"), g)}, attrs=physics
    )


@pytest.mark.parametrize("name", SETUPS)
@given(seed=st.integers(0, 999))
def test_permutation_equivariance(name, seed):
    *_, x, g = setup(name)
    order = np.random.default_rng(seed).permutation(x.shape[1])
    assert_close(velocity(name, x[:, order], g[:, order]), velocity(name, x, g)[:, :, order])


@pytest.mark.parametrize("name", ["box", "brownian", "local transformer"])
@given(shift=st.tuples(st.floats(-50, 50), st.floats(-50, 50)))
def test_periodic_translation_invariance(name, shift):
    physics, _, x, g = setup(name)
    assert_close(velocity(name, (x + np.array(shift)) % physics["box"], g), velocity(name, x, g), 1e-3)


@pytest.mark.parametrize("name", ["trap", "box", "brownian"])
@given(angle=st.floats(0, 7), mirrored=st.booleans())
def test_rotation_and_reflection_equivariance(name, angle, mirrored):
    physics, _, x, g = setup(name)
    if "box" in physics:  # only quarter turns map a square box to itself
        angle = round(angle) * np.pi / 2
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) * [1, -1 if mirrored else 1]
    assert_close(velocity(name, x @ turn, g @ turn), velocity(name, x, g) @ turn, 1e-3)


def test_the_field_is_continuous_as_a_neighbour_leaves():
    *_, x, g = setup("trap")
    fields = []
    for gap in (2.9999, 3.0001):
        moved = x.copy()
        moved[0, :2] = [[15, 0], [15 + gap, 0]]
        fields.append(velocity("trap", moved, g))
    assert_close(*fields, 2e-4)


def test_in_a_trap_distant_particles_still_matter():
    *_, x, g = setup("trap")
    pushed = g.copy()
    pushed[0, -1] += 5
    assert np.abs(velocity("trap", x, pushed) - velocity("trap", x, g))[:, 0, 0].max() > 1e-3


@pytest.mark.parametrize("name", SETUPS)
def test_exact_divergence_matches_finite_differences(name):
    physics, model, x, g = setup(name)
    fields, h = eprflow.evaluate(model, dataset(physics, x, g)), 4e-3
    for number, variable in enumerate(model.system.learned):
        expected = np.zeros(x.shape[1])
        for i in range(x.shape[1]):
            for direction in [g[0, i, ::-1] * [-1, 1]] if name == "brownian" else np.eye(2):
                step = np.zeros_like(x)
                step[0, i] = h * direction
                up, down = (velocity(name, x + s * (variable == "x"), g + s * (variable == "g")) for s in (step, -step))
                expected[i] += (up - down)[number, 0, i] @ direction / (2 * h) * physics["gamma"]
        assert_close(fields[f"div_v_{variable}"].values[0], expected, 5e-3)


def test_estimates_are_unbiased_for_each_particle_and_the_fast_one_is_far_closer():
    physics, model, x, g = setup("box")
    exact, noise = eprflow.evaluate(model, dataset(physics, x, g))["div_v_g"].values[0], {}
    rounding = 1e-5 * np.abs(exact).max()
    for kind, count in {"probe": 400, "fast": 104}.items():
        result = eprflow.evaluate(model, dataset(physics, x.repeat(count, 0), g.repeat(count, 0)), divergence=kind)
        mean, noise[kind] = result["div_v_g"].mean("sample"), result["div_v_g"].std("sample")
        assert np.all(np.abs(mean - exact) < 4.5 * noise[kind] / np.sqrt(count) + rounding)
    assert noise["fast"].mean() < noise["probe"].mean() / 5


@pytest.mark.parametrize("phi, expected", [(0.3, USUAL), (1.0, CAREFUL)])
def test_a_solid_gets_more_colours(phi, expected):
    physics = periodic(400, phi)
    assert effort(setup("box")[1], system_from(physics), scattered(physics)[0][0]) == expected


@pytest.mark.parametrize("name", ["box", pytest.param("local transformer", marks=pytest.mark.slow)])
def test_chunks_give_the_result_of_the_whole_at_another_size(name):
    model, physics = setup(name)[1], periodic(900, 0.8)
    state = State(*scattered(physics))
    whole, chunked = (compute_fields(model, system_from(physics), state, 0.05, chunk=chunk) for chunk in (900, 230))
    for field in whole:
        assert_close(chunked[field], whole[field])


@given(seed=st.integers(0, 99), steps=st.integers(1, 3))
def test_particles_of_one_colour_are_out_of_each_others_reach(seed, steps):
    physics = periodic(400, 0.7)
    x = scattered(physics, seed=seed)[0][0]
    labels = colour(within(x, physics["box"], 3.0), np.arange(400), steps)
    touching = np.float32(np.linalg.norm(minimum_image(x[:, None] - x, physics["box"]), axis=-1) < 2.9999)
    clash = (np.linalg.matrix_power(touching, steps) > 0) & (labels[:, None] == labels)
    assert clash.sum() == 400 and labels.max() < 45


def test_the_ring_model_is_odd_and_periodic():
    model, system = random_model(RING, {"kind": "mlp", "odd": True, "width": 8}), system_from(RING)
    x, g = np.float32(np.random.default_rng(0).uniform(1, 15, (2, 8, 1, 1)))
    here, mirrored = (compute_fields(model, system, State(*s), divergence=None) for s in ((x, g), (32 - x, -g)))
    assert_close(mirrored["v_x"], -here["v_x"], 1e-3)
    assert_close(mirrored["v_g"], -here["v_g"], 1e-3)


def test_rollout_follows_information_through_the_layers_in_order():
    first, second = jnp.eye(3)[jnp.array([0, 0, 2])], jnp.eye(3)[jnp.array([0, 1, 1])]  # 1 reads 0; then 2 reads 1
    assert rollout([first, second])[2].tolist() == [0.25, 0.25, 0.5]


@pytest.mark.parametrize("name", ["transformer", "local transformer"])
def test_each_particles_rollout_sums_to_one(name):
    physics, model, x, g = setup(name)
    weights = model.network.attention(patches.whole(model.network, system_from(physics), State(x, g), 0.3, 0.0))
    np.testing.assert_allclose(weights.sum(-1), 1, rtol=1e-5)
    assert np.all((weights > 0).sum(-1) == (9 if name == "transformer" else 7))


def test_blur_depends_on_the_seed_alone():
    physics, model, x, g = setup("box")
    a, b, c = (eprflow.evaluate(model, dataset(physics, x, g), 0.1, None, seed) for seed in (1, 1, 2))
    assert a.identical(b) and not np.allclose(a["v_g"], c["v_g"], atol=0) and a.attrs["resolution"] == 0.1
    assert set(a) == {"x", "g", "v_g", "epr_total_g"}
    several = eprflow.evaluate(model, dataset(physics, x, g), [0.01, 0.1], None, 1)
    assert np.array_equal(several["v_g"].sel(resolution=0.1), a["v_g"])


@pytest.mark.parametrize(
    "change, options, cause",
    [
        (lambda d: d.assign_attrs(gamma=0.5), {}, "gamma = 0.5"),
        (lambda d: d.assign_attrs(v0=1.0), {}, "v0 = 1.0"),
        (lambda d: d.assign_attrs(format_version=99), {}, "newer format"),
        (lambda d: d.drop_attrs(), {}, "box"),
        (lambda d: d.drop_vars("g"), {}, "lack g"),
        (lambda d: d.isel(axis=[0]), {}, "1 axes"),
        (lambda d: d.isel(sample=[]), {}, "not empty"),
        (lambda d: d.assign(x=d["x"] * np.nan), {}, "NaN"),
        (lambda d: d, {"resolution": 2.0}, "0.01 to 0.3"),
        (lambda d: d, {"divergence": "quick"}, "'probe'"),
    ],
)
def test_evaluate_refuses_what_the_model_cannot_answer(change, options, cause):
    physics, model, x, g = setup("box")
    with pytest.raises(eprflow.EprflowError, match=cause):
        eprflow.evaluate(model, change(dataset(physics, x, g)), **options)


def test_a_model_survives_saving_and_a_damaged_one_is_refused(tmp_path):
    physics, model, x, g = setup("box")
    model.save(tmp_path)
    loaded = eprflow.load_model(tmp_path)
    assert np.array_equal(*(eprflow.evaluate(m, dataset(physics, x, g))["div_v_g"] for m in (model, loaded)))
    (tmp_path / "weights.npz").write_bytes((tmp_path / "weights.npz").read_bytes()[:500])
    with pytest.raises(eprflow.EprflowError, match="not a whole"):
        eprflow.load_model(tmp_path)
    (tmp_path / "model.json").write_text('{"format_version": 99}')
    with pytest.raises(eprflow.EprflowError, match="newer format"):
        eprflow.load_model(tmp_path)
