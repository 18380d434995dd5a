"""Networks with random weights in three dimensions, in tilted boxes and with bonds."""

import functools

import numpy as np
import pytest
import xarray as xr
from networks import assert_close, random_model
from scipy.linalg import null_space
from scipy.stats import ortho_group
from systems import TRAP, periodic

import eprflow
from eprflow.config.stages import Evaluation
from eprflow.evaluation.datasets import write_fields
from eprflow.evaluation.fields import compute_fields
from eprflow.physics.geometry import wrap
from eprflow.physics.state import State
from eprflow.physics.systems import system_from
from eprflow.storage import trajectories

pytestmark = pytest.mark.xdist_group("dimensions and bonds")

SMALL = {"kind": "force_aware", "layers": 1, "channels": 4, "width": 8}
ATTENDING = {"width": 8, "layers": 1, "heads": 2, "embedding_layers": 1, "neighbours": 6}
SPHERES = TRAP | {"dimension": 3, "n_particles": 16}
TILTED = SPHERES | {"system": "abp", "trap_stiffness": 0.0, "box": [7.5, 8.0, 8.5], "tilt": [2.0, -1.5, 3.0]}
TRACKED = TILTED | {"evidence": "increments", "force": "unknown", "k": 0.0, "speeds": [1.0, 1.0]}
SETUPS = {  # the physics, the network, and whether there are bonds
    "trap": (SPHERES | {"system": "abp"}, SMALL, False),
    "tracked": (TRACKED, SMALL, True),
    "tilted": (TILTED, SMALL, False),
    "heavy chains": (
        SPHERES | {"mass": 2.0, "chain_length": 4, "bond_stiffness": 1.0, "rest_length": 2.0},
        SMALL,
        True,
    ),
    "plane": (periodic(16, 0.7, tilt=[3.0]), SMALL | {"soft_modes": 8}, False),
    "perceptron": (TRACKED, {"kind": "mlp", "width": 8, "layers": 1}, False),
    "transformer": (SPHERES, ATTENDING | {"kind": "particle_transformer"}, False),
    "local transformer": (TILTED | {"eps": 0.0}, ATTENDING | {"kind": "local_transformer"}, False),
}


def cases(quick, slow):
    return [*quick, *(pytest.param(name, marks=pytest.mark.slow) for name in slow)]


def snapshot(physics, bonded):
    """Return a system and a state at random. Bonds join particles at any distance into chains of four."""
    rng, n = np.random.default_rng(0), physics["n_particles"]
    first = np.flatnonzero(np.arange(1, n) % 4)
    system = system_from(physics, given_bonds=np.stack([first, first + 1], -1) if bonded else None)
    shape = (1, n, system.dimension)
    state = State(**{variable.name: variable.onto(rng.normal(size=shape)) for variable in system.variables})
    return system, state.replace(x=rng.random(shape) * system.box if system.box else 2 * state.x).map(np.float32)


@functools.cache
def setup(name):
    physics, settings, bonded = SETUPS[name]
    return random_model(physics, settings, needs_bonds=bonded), *snapshot(physics, bonded)


def velocity(name, state, system=None):
    model, usual, _ = setup(name)
    # The number of samples is always the same, so that one compiled function serves all tests.
    samples = len(state.x)
    filled = state.at(np.resize(np.arange(samples), max(samples, 64))).map(np.float32)
    fields = compute_fields(model, system or usual, filled, divergence=None)
    return State(**{variable: fields[f"v_{variable}"][:samples] for variable in usual.learned})


def assert_same(first, second):
    first.map(lambda a, b: assert_close(a, b, 1e-3), second)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trap", "heavy chains"])
def test_v_turns_with_any_rotation_or_reflection_of_space(name):
    state = setup(name)[2]
    for matrix in ortho_group.rvs(3, 2, random_state=0):
        for turn in (matrix, -matrix):
            turned = functools.partial(np.dot, b=turn)
            assert_same(velocity(name, state.map(turned)), velocity(name, state).map(turned))


@pytest.mark.parametrize("name", cases(["tracked"], ["trap", "heavy chains", "transformer"]))
def test_particles_take_v_and_their_bonds_along_when_they_are_renumbered(name):
    _, system, state = setup(name)
    order = np.random.default_rng(1).permutation(system.n_particles)
    bonds = None if system.bonds is None else np.argsort(order)[system.bonds[::-1, ::-1]]
    renumbered = velocity(name, state.at((slice(None), order)), system_from(SETUPS[name][0], given_bonds=bonds))
    assert_same(renumbered, velocity(name, state).at((slice(None), order)))


@pytest.mark.parametrize("name", cases(["tracked"], ["tilted", "plane", "perceptron", "local transformer"]))
def test_a_tilted_box_is_periodic_along_its_edges_and_the_same_everywhere_unless_it_is_observed(name):
    _, system, state = setup(name)
    images = np.random.default_rng(1).integers(-1, 2, state.x.shape) @ system.geometry.edges
    shift = 0 if system.observed else np.array([3.1, 4.7, -2.2])[: system.dimension]
    assert_same(velocity(name, state.replace(x=state.x + images + shift)), velocity(name, state))


def brute_force_divergence(name, variable, h=2e-3):
    """Return the trace of each particle's block of the Jacobian, in the tangent plane for a unit vector."""
    _, system, state = setup(name)
    values, particles = state[variable][0], np.arange(system.n_particles)
    on_sphere = variable == "g" and SETUPS[name][0]["system"] == "abp"
    bases = np.stack([null_space(value[None]).T if on_sphere else np.eye(len(value)) for value in values], 1)
    copies, total = state.at(0 * particles), 0
    for basis in bases:
        steps = h * np.eye(len(values))[..., None] * basis
        moved = (system.variable(variable).onto(values + step) for step in (steps, -steps))
        up, down = (velocity(name, copies.replace(**{variable: each}))[variable] for each in moved)
        total += ((up - down)[particles, particles] * basis).sum(-1) / (2 * h)
    return total


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_the_exact_divergence_is_the_trace_of_the_jacobian(name):
    model, system, state = setup(name)
    fields = compute_fields(model, system, state)
    for variable in system.learned:
        assert_close(fields[f"div_v_{variable}"][0], brute_force_divergence(name, variable), 1e-2)
    if SETUPS[name][0]["system"] == "abp":
        assert np.abs((fields["v_g"] * state.g).sum(-1)).max() < 1e-5 * np.abs(fields["v_g"]).max()


@pytest.mark.slow
def test_a_model_with_bond_forces_takes_the_bonds_of_a_larger_frame():
    physics = SETUPS["heavy chains"][0] | {"trap_stiffness": 0.0, "box": [8.0] * 3}
    model, (system, state) = random_model(physics, SMALL, needs_bonds=True), snapshot(physics, bonded=False)
    state.x[..., 0] /= 4  # so that no bond crosses the face at which the box is doubled
    twice = state.map(lambda part: np.tile(part, (1, 2, 1)))
    twice.x[0, 16:, 0] += 8
    larger = model.physics_of({"box": [16.0, 8.0, 8.0]}, 32)
    small, large = (compute_fields(model, *pair, divergence=None) for pair in ((system, state), (larger, twice)))
    assert_close(large["v_p"], np.tile(small["v_p"], (1, 2, 1)), 1e-3)


@pytest.mark.slow
def test_in_a_large_frame_patches_and_estimates_agree_with_the_whole():
    model, physics = setup("tracked")[0], TRACKED | {"n_particles": 400, "box": [22.0, 24.0, 26.0]}
    system, state = snapshot(physics, bonded=True)
    state.x[0, ::17] = np.nan
    whole, chunked = (compute_fields(model, system, state, chunk=chunk) for chunk in (400, 100))
    for name in whole:
        assert_close(chunked[name], whole[name])
    fast = compute_fields(model, system, state, divergence="fast")
    probes = compute_fields(model, system, state.at(np.zeros(100, int)), divergence="probe")
    for name in ("div_v_x", "div_v_g"):
        assert np.nanstd(fast[name] - whole[name]) < 0.05 * np.nanstd(whole[name])
        allowed = 5 * probes[name].std(0) / np.sqrt(100) + 1e-4 * np.nanmax(np.abs(whole[name]))
        assert not np.any(np.abs(probes[name].mean(0) - whole[name][0]) > allowed)


def test_a_bead_feels_its_partner_at_any_distance_and_smoothly_where_they_meet_or_swap_images():
    *_, state = setup("tracked")
    system = system_from(TRACKED | {"box": [40.0] * 3}, given_bonds=np.array([[0, 1]]))
    gaps = [-1e-5, 1e-5, 10, 11, 19.999, 20.001]
    x = np.full((len(gaps), *state.x.shape[1:]), np.nan)
    x[:, :2] = 5
    x[:, 1, 0] += gaps
    v = velocity("tracked", State(x, state.g.repeat(len(gaps), 0)), system).x[:, 0]
    assert_close(v[0], v[1], 1e-2)
    assert np.abs(v[2] - v[3]).max() > 1e-3 * np.abs(v[2]).max()
    assert_close(v[4], v[5], 1e-3)
    x[:, 1] = np.nan  # an absent partner is no partner
    assert_close(velocity("tracked", State(x, state.g.repeat(len(gaps), 0)), system).x[0, 0], v[4], 1e-3)


def trajectory():
    _, system, state = setup("tracked")
    variables = {name: (trajectories.DIMS, values[None]) for name, values in state.items()}
    coordinates = {"time": ("frame", [0.0]), "bonds": (("bond", "end"), system.bonds)}
    return xr.Dataset(variables, coordinates, TRACKED | {"seed": 0})


@pytest.mark.slow
def test_fields_keep_the_bonds_and_the_tilt(tmp_path):
    (model, system, state), frames = setup("tracked"), trajectory()
    write_fields(model, frames, trajectories.everything(frames), Evaluation(), "exact", tmp_path / "fields.zarr")
    model.save(tmp_path / "model")
    evaluated = eprflow.evaluate(eprflow.load_model(tmp_path / "model"), frames)
    for fields in (eprflow.open_store(tmp_path / "fields.zarr"), evaluated):
        assert np.array_equal(fields["bonds"], system.bonds) and fields.attrs["tilt"] == TRACKED["tilt"]
        assert_close(fields["v_x"].values, velocity("tracked", state).x)


@pytest.mark.slow
def test_a_model_takes_the_tilt_of_the_snapshots_and_not_that_of_its_training():
    model, system, state = setup("tilted")
    upright = {key: value for key, value in TILTED.items() if key != "tilt"}
    state = state.replace(x=wrap(state.x, system.box))
    snapshots = xr.Dataset(
        {name: (("sample", "particle", "axis"), part) for name, part in state.items()}, attrs=upright
    )
    fields = eprflow.evaluate(model, snapshots, divergence=None)
    expected = eprflow.evaluate(random_model(upright, SMALL), snapshots, divergence=None)
    assert_close(fields["v_x"].values, expected["v_x"].values)
    assert "tilt" not in fields.attrs


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda frames: frames.isel(axis=[0, 1]), "2 axes, the model 3"),
        (lambda frames: frames.drop_vars("bonds"), "trained with bonds"),
        (lambda frames: frames.isel(particle=slice(8)), "renumber the bonds"),
    ],
)
def test_evaluate_refuses_another_dimension_and_missing_bonds(change, cause):
    with pytest.raises(eprflow.EprflowError, match=cause):
        eprflow.evaluate(setup("tracked")[0], change(trajectory()))
