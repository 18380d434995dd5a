"""The default network on species, walls, torques and velocities, with random weights."""

import functools

import numpy as np
import pytest
import xarray as xr
from networks import assert_close, random_model
from systems import CHANNEL, HEAVY, SORTED, described, placed

import eprflow
from eprflow.evaluation.fields import compute_fields
from eprflow.physics.species import Particles
from eprflow.physics.systems import system_from

pytestmark = pytest.mark.xdist_group("beyond plain")
KEYS = {"channel": CHANNEL, "chiral": SORTED, "heavy": HEAVY}
SMALL = {"layers": 1, "channels": 4, "width": 8}


@functools.cache
def setup(name):
    physics = described(KEYS[name])
    system = system_from(physics)
    return physics, random_model(physics, SMALL), system, placed(system)


def fields(name, state, particles=None, divergence=None):
    physics, model, *_ = setup(name)
    return compute_fields(model, system_from(physics, given_particles=particles), state, divergence=divergence)


def dataset(name):
    physics, _, system, state = setup(name)
    coordinates = {key: ("particle", values) for key, values in system.particles._asdict().items()}
    return xr.Dataset({k: (("sample", "particle", "axis"), v) for k, v in state.items()}, coordinates, physics)


@pytest.mark.slow
def test_particles_take_their_species_and_radii_along_and_the_network_sees_both():
    *_, system, state = setup("channel")
    order, usual = np.random.default_rng(0).permutation(system.n_particles), fields("channel", state)["v_x"]
    shuffled = Particles(*(part[order] for part in system.particles))
    assert_close(fields("channel", state.at((slice(None), order)), shuffled)["v_x"], usual[:, order])
    for part in Particles._fields:
        other = system.particles._replace(**{part: getattr(shuffled, part)})
        assert np.abs(fields("channel", state, other)["v_x"] - usual).max() > 0.01 * np.abs(usual).max()


@pytest.mark.slow
def test_a_channel_is_the_same_along_its_walls_and_in_their_mirror_but_not_across_them():
    *_, system, state = setup("heavy")
    usual, flip = fields("heavy", state)["v_p"], np.float32([-1, 1])
    assert_close(fields("heavy", state.replace(x=state.x + np.float32([0, 3.7])))["v_p"], usual, 1e-3)
    mirrored = state.map(lambda part: part * flip).replace(x=state.x * flip + np.float32([system.box[0], 0]))
    assert_close(fields("heavy", mirrored)["v_p"], usual * flip, 1e-3)
    across = fields("heavy", state.replace(x=state.x + np.float32([0.5, 0])))["v_p"]
    assert np.abs(across - usual).max() > 0.01 * np.abs(usual).max()


def test_a_chiral_arena_turns_with_its_particles_but_has_no_mirror():
    *_, system, state = setup("chiral")
    centre, usual = np.float32(system.box) / 2, fields("chiral", state)

    def after(matrix):
        moved = state.replace(x=np.float32((state.x - centre) @ matrix + centre), g=np.float32(state.g @ matrix))
        return fields("chiral", moved)["v_x"], usual["v_x"] @ matrix

    assert_close(*after(np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])), 1e-3)
    assert np.abs(np.subtract(*after(np.diag([1, -1])))).max() > 0.05 * np.abs(usual["v_x"]).max()
    still = system.particles.species == 1
    assert not usual["v_g"][:, still].any() and usual["v_g"][:, ~still].all() and np.isfinite(usual["epr_total"]).all()


def test_a_passive_system_is_not_zero_by_construction():
    physics = described(CHANNEL, species={name: keys | {"v0": 0} for name, keys in CHANNEL["species"].items()})
    system = system_from(physics)
    assert compute_fields(random_model(physics, SMALL), system, placed(system), divergence=None)["epr_total"].min() > 0


@pytest.mark.parametrize("name", [pytest.param("channel", marks=pytest.mark.slow), "heavy"])
def test_exact_divergence_matches_finite_differences(name):
    *_, system, state = setup(name)
    exact, h = fields(name, state, divergence="exact"), 4e-3
    for variable in system.learned_variables:
        values, expected = state[variable.name], np.zeros(system.n_particles)
        for basis in variable.directions(values):
            for i in range(system.n_particles):
                step = np.zeros_like(values)
                step[0, i] = h * basis[0, i]
                up, down = (fields(name, state.replace(**{variable.name: values + s})) for s in (step, -step))
                expected[i] += (up[f"v_{variable.name}"] - down[f"v_{variable.name}"])[0, i] @ basis[0, i] / (2 * h)
        assert_close(exact[f"div_v_{variable.name}"][0], expected, 1e-2)


@pytest.mark.slow
def test_patches_of_a_large_mixture_give_the_result_of_the_whole():
    model, system = setup("channel")[1], system_from(described(CHANNEL, n_particles=500))
    whole, chunked = (compute_fields(model, system, placed(system), 0, None, chunk=chunk) for chunk in (500, 170))
    for name in whole:
        assert_close(chunked[name], whole[name])


@pytest.mark.parametrize(
    "name, change, cause",
    [
        ("channel", lambda d: d.drop_vars("species"), "coordinates `species` and `radius`"),
        ("channel", lambda d: d.assign_attrs(walls=["x"]), "walls"),
        ("channel", lambda d: d.assign_attrs(alignment=d.attrs["alignment"] | {"rate": 9}), "alignment"),
        ("channel", lambda d: d.assign_attrs(species=d.attrs["species"][::-1]), "species"),
        ("heavy", lambda d: d.drop_vars("p"), "lack p"),
        ("heavy", lambda d: d.assign_attrs(mass=1), "mass = 1"),
    ],
)
def test_evaluate_refuses_another_system(name, change, cause):
    with pytest.raises(eprflow.EprflowError, match=cause):
        eprflow.evaluate(setup(name)[1], change(dataset(name)), divergence=None)


def test_exports_name_species_and_keep_radii_and_walls(tmp_path):
    result = eprflow.evaluate(setup("channel")[1], dataset("channel"), divergence=None)
    eprflow.export(result, tmp_path / "f.xyz")
    _, header, *rows = (tmp_path / "f.xyz").read_text().splitlines()
    assert 'pbc="T F F"' in header and [row.split()[0] for row in rows] == ["a"] * 15 + ["b"] * 15
    np.testing.assert_allclose([float(row.split()[4]) for row in rows], [0.8] * 15 + [1.2] * 15, rtol=1e-6)
    eprflow.export(result, tmp_path / "f.gsd")
    with pytest.warns(UserWarning):
        again = eprflow.read_trajectory(tmp_path / "f.gsd")
    assert np.array_equal(again["species"], result["species"]) and np.allclose(again["radius"], result["radius"])
