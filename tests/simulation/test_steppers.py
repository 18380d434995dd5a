import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from systems import TRAP, periodic, scattered

from eprflow import EprflowError
from eprflow.config.stages import Simulation
from eprflow.physics.geometry import minimum_image
from eprflow.physics.state import State
from eprflow.physics.systems import system_from
from eprflow.physics.systems.abp import geodesic_variance
from eprflow.simulation.batched import BatchedStepper
from eprflow.simulation.compiled import CompiledStepper
from eprflow.simulation.integrators import INTEGRATORS
from eprflow.simulation.kernels import G_STREAM, STREAMS_PER_WORD, X_STREAM
from eprflow.simulation.normals import fill_normals
from eprflow.simulation.run import make_stepper

# The 3D kernels take many seconds to compile, so every test that runs them is in this group, and in one process.
pytestmark = pytest.mark.xdist_group("kernels")

KEYS = np.array([[7, 8]], np.uint32)
LAWS = {
    "soft": lambda r: np.log1p(np.exp(7.5 * (2 - r))) / 7.5 * (r < 3.6),
    "harmonic": lambda r: np.maximum(2 - r, 0),
    "wca": lambda r: (48 * 2**12 / r**13 - 24 * 2**6 / r**7) * (r < 2 ** (7 / 6)),
}


def brute_force(p, x, g, dt, steps, integrator, noise):
    """Integrate the equations over every pair, in double precision."""
    x, g = np.float64(x), np.float64(g)
    for n in range(steps):
        apart = x[:, None] - x
        if "box" in p:
            apart -= p["box"] * np.round(apart / p["box"])
        r = np.linalg.norm(apart, axis=-1) + 99 * np.eye(len(x))
        force = p["k"] * ((LAWS[p["force"]](r) / r)[..., None] * apart).sum(1) - p["trap_stiffness"] * x
        if p.get("barrier"):
            force[:, 0] += p["barrier"] * 2 * np.pi / p["box"][0] * np.sin(2 * np.pi * x[:, 0] / p["box"][0])
        kick = noise(n).x if integrator == "euler-maruyama" else (noise(n).x + noise(n + 1).x) / 2
        x = x + dt * (p["mobility"] * force + p["v0"] * g) + math.sqrt(2 * p["eps"] * dt) * kick
        if p["system"] == "abp" and p["dimension"] == 3:
            rotation = math.sqrt(geodesic_variance(p["gamma"] * dt)) * np.cross(g, noise(n).g)
            g = Rotation.from_rotvec(rotation).apply(g)
        elif p["system"] == "abp":
            angle = np.arctan2(g[:, 1], g[:, 0]) + math.sqrt(2 * p["gamma"] * dt) * noise(n).g[:, 0]
            g = np.stack([np.cos(angle), np.sin(angle)], -1)
        else:
            g = g * math.exp(-p["gamma"] * dt) + math.sqrt(1 - math.exp(-2 * p["gamma"] * dt)) * noise(n).g
    return x, g


def compiled_noise(p):
    def normals(stream, step):
        out = np.empty((2, 2, p["n_particles"]), np.float32)
        for word in (0, 1):
            fill_normals(
                KEYS[0], stream + STREAMS_PER_WORD * word, step, np.arange(out.shape[-1], dtype="u4"), *out[word]
            )
        return out.reshape(4, -1)[: p["dimension"]].T

    return lambda step: State(normals(X_STREAM, step), normals(G_STREAM, step))


def batched_noise(p):
    shape = 2, p["n_particles"], p["dimension"]
    return lambda step: State(*np.asarray(jax.random.normal(jax.random.fold_in(KEYS[0], step), shape)))


def check(stepper, noise, p, integrator, start, steps=40):
    end = stepper.decode(stepper.advance(stepper.encode(start), KEYS, 0, steps))
    x, g = brute_force(p, start.x[0], start.g[0], stepper.dt, steps, integrator, noise(p))
    assert np.abs(minimum_image(end.x[0] - x, p.get("box"))).max() < 1e-4
    np.testing.assert_allclose(end.g[0], g, atol=2e-5)


WARM = dict(v0=1.0, gamma=0.3, eps=0.2, mobility=0.8)
CASES = {
    "trap": TRAP,
    "box": periodic(200, 0.6, **WARM),
    "one cell wide": periodic(12, **WARM) | {"box": [7.3, 7.5]},
    "two cells by many": periodic(40, **WARM) | {"box": [9.0, 30.0]},
    "harmonic": periodic(49, 0.7, force="harmonic", **WARM),
    "wca": periodic(49, 0.35, force="wca", k=0.02, **WARM),
    "brownian over a barrier": periodic(49, system="abp", barrier=0.5, **WARM),
    "trap in space": TRAP | {"dimension": 3, "n_particles": 27},
    "brownian in space": periodic(64, 0.3, 3, system="abp", barrier=0.5, **WARM),
}


@pytest.mark.parametrize(
    "case, integrator", [("trap", "euler-maruyama"), *((case, "leimkuhler-matthews") for case in CASES)]
)
@pytest.mark.parametrize("kind, noise", [(CompiledStepper, compiled_noise), (BatchedStepper, batched_noise)])
def test_steppers_agree_with_brute_force_on_the_same_noise(kind, noise, case, integrator):
    p = CASES[case]
    check(kind(system_from(p), 0.02, INTEGRATORS[integrator]), noise, p, integrator, State(*scattered(p)))


@given(sides=st.lists(st.floats(7.3, 20), min_size=2, max_size=3), threads=st.integers(1, 3), skin=st.floats(0.05, 2))
def test_no_pair_is_dropped_whatever_the_box_and_however_small_the_buffer(sides, threads, skin):
    p = periodic(min(int(math.prod(sides) / 5), 150), dimension=len(sides), **WARM) | {"box": sides}
    stepper = CompiledStepper(system_from(p), 0.02, INTEGRATORS["euler-maruyama"], threads, skin)
    stepper.pairs = stepper.pairs[..., :1].copy()
    check(stepper, compiled_noise, p, "euler-maruyama", State(*scattered(p)), steps=15)
    assert stepper.pairs.shape[-1] > 1


def test_slow_particles_that_feel_the_tail_only_now_and_then_stay_with_brute_force(monkeypatch):
    p, dt, steps, integrator = periodic(200, 0.8), 0.1, 400, "euler-maruyama"
    stepper = CompiledStepper(system_from(p), dt, INTEGRATORS[integrator])
    assert stepper.tail.every > 1
    start = stepper.decode(stepper.advance(stepper.encode(State(*scattered(p))), KEYS, 0, 4000))  # settled
    end = stepper.decode(stepper.advance(stepper.encode(start), KEYS, 0, steps))

    def off_by():
        x, _ = brute_force(p, start.x[0], start.g[0], dt, steps, integrator, compiled_noise(p))
        return np.sqrt(np.mean(minimum_image(end.x[0] - x, p["box"]) ** 2))

    error, whole = off_by(), LAWS["soft"]
    monkeypatch.setitem(LAWS, "soft", lambda r: whole(r) * (r < stepper.tail.start))
    assert error < 1e-4 and error < off_by() / 10


@pytest.mark.parametrize("physics", [WARM, {}, {"dimension": 3}], ids=["thermal", "slow", "slow in space"])
def test_threads_skin_and_interruptions_leave_every_bit_alone(physics):
    p, ends = periodic(3000, **physics), []
    for threads, skin, stops in [(1, None, [300]), (2, None, [300]), (3, 0.2, [1, 17, 300])]:
        stepper = CompiledStepper(system_from(p), 0.02, INTEGRATORS["leimkuhler-matthews"], threads, skin)
        state = stepper.encode(State(*scattered(p)))
        for first, last in zip([0, *stops], stops, strict=False):
            state = stepper.advance(state, KEYS, first, last)
        ends.append(state)
    for other in ends[1:]:
        assert np.array_equal(other.x, ends[0].x) and np.array_equal(other.g, ends[0].g)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_cells_of_a_large_trap_stay_near_the_forces_range(dimension):
    system = system_from(TRAP | {"dimension": dimension, "n_particles": 10**6})
    stepper = CompiledStepper(system, 0.02, INTEGRATORS["euler-maruyama"])
    assert stepper.sides[0] / stepper.constants.columns < 1.5 * stepper.constants.reach


def test_unstable_time_steps_name_the_setting():
    with pytest.raises(EprflowError, match=r"simulation\.dt"):
        make_stepper(system_from(TRAP), Simulation(dt=0.2))
    p = periodic(64, 0.7, force="wca", **WARM)
    stepper = CompiledStepper(system_from(p), 0.02, INTEGRATORS["euler-maruyama"])
    with pytest.raises(EprflowError, match=r"simulation\.dt"):
        stepper.advance(stepper.encode(State(*scattered(p))), KEYS, 0, 100)
    stepper = BatchedStepper(system_from(TRAP | {"n_particles": 2}), 100.0, INTEGRATORS["euler-maruyama"])
    with pytest.raises(EprflowError, match=r"simulation\.dt"):
        stepper.advance(State(*scattered(TRAP | {"n_particles": 2})), KEYS, 0, 100)
