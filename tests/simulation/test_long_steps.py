"""Long steps. Their kernels take many seconds to compile, so the tests that run them are marked as slow."""

import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from interruptions import fail_every_third_checkpoint
from scipy.special import eval_chebyt, eval_chebyu
from systems import TRAP, periodic, scattered, settings_with

import eprflow
from eprflow import EprflowError
from eprflow.config import ageing
from eprflow.config.plan import Plan
from eprflow.config.stages import Simulation
from eprflow.physics.geometry import minimum_image
from eprflow.physics.state import State
from eprflow.physics.systems import system_from
from eprflow.simulation import chebyshev, compiled, run
from eprflow.simulation.compiled import CompiledStepper, LongStepper
from eprflow.simulation.integrators import INTEGRATORS
from eprflow.simulation.kernels import G_STREAM, STREAMS_PER_WORD
from eprflow.simulation.normals import fill_normals

pytestmark = pytest.mark.xdist_group("kernels")

KEYS = np.array([[7, 8]], np.uint32)
DT, STRIDE = 0.1, 50
MIPS = dict(kind="aoup", n_particles=64, phi=0.5, v0=0.025, gamma=1e-4, eps=0, k=1)
CASES = {
    "box": periodic(200, 0.7, gamma=1e-3, mobility=0.8),
    "space": periodic(125, 0.55, 3, gamma=1e-3),
    "trap": TRAP | dict(eps=0.0, v0=0.025, gamma=1e-3, k=1.0, trap_stiffness=0.005),
    "over a barrier": periodic(100, 0.7, system="abp", v0=0.015, gamma=0.0, barrier=0.03),
}


def drift(p, x, g):
    """Sum the soft force over every pair, in double precision."""
    apart = minimum_image(x[:, None] - x, p.get("box"))
    r = np.linalg.norm(apart, axis=-1) + 99 * np.eye(len(x))
    force = p["k"] * ((np.log1p(np.exp(7.5 * (2 - r))) / 7.5 / r)[..., None] * apart).sum(1) - p["trap_stiffness"] * x
    if p.get("barrier"):
        force[:, 0] += p["barrier"] * 2 * np.pi / p["box"][0] * np.sin(2 * np.pi * x[:, 0] / p["box"][0])
    return p["mobility"] * force + p["v0"] * g


def textbook_step(p, x, g, h, s):
    """Take a step by the three-term recurrence of the stages themselves, where the kernels carry their differences."""
    w0 = 1 + 0.5 / s**2
    t = eval_chebyt(np.arange(s + 1), w0)
    w1 = t[s] / (s * eval_chebyu(s - 1, w0))
    before, now = x, x + w1 / w0 * h * drift(p, x, g)
    for j in range(2, s + 1):
        before, now = now, (2 * t[j - 1] * (w0 * now + w1 * h * drift(p, now, g)) - t[j - 2] * before) / t[j]
    return now


def noise_of_g(p, step):
    out, ids = np.empty((2, 2, p["n_particles"]), np.float32), np.arange(p["n_particles"], dtype="u4")
    for word in (0, 1):
        fill_normals(KEYS[0], G_STREAM + STREAMS_PER_WORD * word, step, ids, *out[word])
    return out.reshape(4, -1)[: p["dimension"]].T


def advanced(stepper, state, steps):
    return stepper.decode(stepper.advance(stepper.encode(state), KEYS, 0, steps))


def euler(p, dt=DT):
    return CompiledStepper(system_from(p), dt, INTEGRATORS["euler-maruyama"])


def settled(p):
    return advanced(euler(p), State(*scattered(p)), 1000)


def distance(p, a, b):
    return np.sqrt(np.mean(minimum_image(a - b, p.get("box")) ** 2))


@pytest.mark.parametrize("stages", [1, 2, 5, 40])
def test_a_step_follows_slow_modes_and_damps_all_stiff_ones(stages):
    z = np.append(1e-4, np.linspace(0.5, chebyshev.damped_range(stages), 1000))
    x, move = np.ones_like(z), 0
    for carried, weight, _ in chebyshev.coefficients(stages):
        move = carried * move - weight * z * x
        x = x + move
    assert x[0] == pytest.approx(math.exp(-z[0]), abs=1e-8) and np.abs(x[1:]).max() < 0.67
    assert chebyshev.coefficients(stages)[:, -1].sum() == pytest.approx(1)
    assert chebyshev.fewest_stages(z[-1]) == stages and chebyshev.fewest_stages(1.001 * z[-1]) == stages + 1


@given(burn_in=st.integers(0, 3000), interval=st.integers(1, 2000), stride=st.integers(1, 90), most=st.integers(5, 500))
def test_long_steps_keep_clear_of_the_start_and_the_frames_wherever_a_run_pauses(burn_in, interval, stride, most):
    stops = [burn_in, burn_in + interval, burn_in + 2 * interval]

    def long_steps(most):
        step, starts = 0, []
        for previous, stop in zip([0, *stops], stops, strict=False):
            while step < stop:
                leg = ageing.next_leg(step, previous, stop, stride, most)
                assert step < leg.end <= stop
                if leg.is_long:
                    assert (leg.end - step) % stride == 0 and step >= 300 and leg.end <= stop - max(300, 8 * stride)
                    starts += range(step, leg.end, stride)
                step = leg.end
        return starts

    assert long_steps(most) == long_steps(10**9)
    assert stride == 1 or len(long_steps(most)) >= (burn_in - 2 * max(300, 8 * stride)) // stride


@pytest.mark.parametrize(
    "system, simulation, cause",
    [
        ({"eps": 0.1}, {}, "thermal noise"),
        ({}, {"backend": "jax"}, "JAX"),
        ({"walls": ["y"]}, {}, "without walls"),
        ({"force": "harmonic"}, {}, "abruptly"),
        ({"force": "wca", "k": 0.001}, {}, "abruptly"),
        ({"v0": 0.05}, {}, "move 0.25 radii.*at most 2.5"),
        ({"kind": "abp", "barrier": 1}, {}, "would move"),
        ({"gamma": 0.01}, {}, "turn.*at most 0.5"),
        ({}, {"ageing_dt": 0.25}, "multiple of dt"),
        ({}, {"ageing_dt": 0.01}, "multiple of dt"),
    ],
)
def test_long_steps_are_refused_with_the_cause(system, simulation, cause):
    with pytest.raises(EprflowError, match=rf"simulation\.ageing_dt.*{cause}"):
        eprflow.simulate(MIPS | system, **{"dt": DT, "ageing_dt": 5} | simulation)


def test_transfer_cases_inherit_the_step_unless_they_state_one():
    def steps(**transfer):
        mips = {"simulation": {"ageing_dt": 5}, "transfer": {"simulation": transfer}}
        cases = Plan(settings_with({"experiments": {"mips": mips}})).cases_of("mips", roles=("transfer",))
        return {ageing.stride(case.physics, case.simulation) for case in cases}

    assert (steps(), steps(ageing_dt=2), steps(ageing_dt=DT)) == ({50}, {20}, {1})
    with pytest.raises(EprflowError, match=r"transfer\.simulation\.ageing_dt = 50: a swimmer would move"):
        steps(ageing_dt=50)


@pytest.mark.parametrize(
    "system, stride",
    [
        ({}, 50),
        ({"v0": 0.04}, 31),
        ({"gamma": 2e-3}, 25),
        ({"v0": 0.2}, 1),
        ({"eps": 0.1}, 1),
        ({"force": "harmonic"}, 1),
    ],
)
def test_auto_takes_the_longest_step_that_is_allowed_and_refuses_nothing(system, stride):
    case = Plan(settings_with({"experiments": {"mips": {"system": system | {"orientation_only": True}}}})).featured(
        "mips"
    )
    assert case.simulation.ageing_dt == "auto" and ageing.stride(case.physics, case.simulation) == stride
    stated = case.simulation.model_copy(update={"ageing_dt": stride * DT})
    assert not list(ageing.obstacles(case.physics, stated))


def test_only_a_stated_step_enters_the_fingerprint():
    assert "ageing_dt" not in Simulation().model_dump()
    assert run.run_key({}, Simulation(ageing_dt=1)) != run.run_key({}, Simulation())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_long_steps_agree_with_the_textbook_on_the_same_noise(case, monkeypatch):
    p, h, steps = CASES[case], DT * STRIDE, 10
    start, stepper = settled(p), LongStepper(system_from(p), DT, STRIDE)
    x, g = np.float64(start.x[0]), np.float64(start.g[0])
    for step in range(0, steps * STRIDE, STRIDE):
        x = textbook_step(p, x, g, h, len(stepper.stages))
        g = g * math.exp(-p["gamma"] * h) + math.sqrt(-math.expm1(-2 * p["gamma"] * h)) * noise_of_g(p, step)
    end = advanced(stepper, start, steps * STRIDE)
    np.testing.assert_allclose(end.g[0], g, atol=2e-5)
    assert distance(p, end.x[0], x) < 1e-3 < distance(p, start.x[0], x) / 50
    monkeypatch.setattr(compiled, "FAINT", 0)  # the force's tail accounts for nearly all of that
    assert distance(p, advanced(LongStepper(system_from(p), DT, STRIDE), start, steps * STRIDE).x[0], x) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("case", ["box", "space"])
def test_long_steps_converge_to_small_euler_steps_at_first_order(case):
    p = CASES[case] | {"gamma": 0.0}
    start = settled(p)
    exact = advanced(euler(p, 0.01), start, 4000).x
    coarse, fine = (distance(p, advanced(LongStepper(system_from(p), DT, n), start, 400).x, exact) for n in (50, 10))
    assert coarse < 0.1 * distance(p, start.x, exact) and 3 < coarse / fine < 8


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_threads_skin_and_interruptions_leave_every_bit_alone(dimension):
    p, ends = periodic(3000, dimension=dimension), []
    start = settled(p)
    for threads, skin, stops in [(1, None, [60]), (2, None, [60]), (3, 0.2, [1, 17, 60])]:
        stepper = LongStepper(system_from(p), DT, STRIDE, threads, skin)
        state = stepper.encode(start)
        for first, last in zip([0, *stops], stops, strict=False):
            state = stepper.advance(state, KEYS, first * STRIDE, last * STRIDE)
        ends.append(state)
    for other in ends[1:]:
        assert np.array_equal(other.x, ends[0].x) and np.array_equal(other.g, ends[0].g)


@pytest.mark.slow
@pytest.mark.parametrize(
    "p, margin",
    [(periodic(400, 0.9), 0.25), (periodic(400, 0.6, force="harmonic", k=10.0), 1)],
    ids=["grows", "rattles"],
)
def test_an_unstable_long_step_names_the_setting(p, margin, monkeypatch):
    monkeypatch.setattr(compiled, "STIFFNESS_MARGIN", margin)
    start = advanced(euler(p, 0.01), State(*scattered(p)), 3000)
    with pytest.raises(EprflowError, match=r"unstable.*simulation\.ageing_dt \(now 5\)"):
        advanced(LongStepper(system_from(p), DT, STRIDE), start, 100 * STRIDE)


@pytest.mark.slow
def test_auto_takes_ordinary_steps_where_long_ones_prove_unstable(monkeypatch):
    monkeypatch.setattr(compiled, "STIFFNESS_MARGIN", 0.1)
    system, schedule = MIPS | {"n_particles": 400, "phi": 0.9}, {"dt": DT, "replicas": 1, "burn_in": 300, "frames": 1}
    with pytest.raises(EprflowError, match="unstable"):
        eprflow.simulate(system, ageing_dt=5, **schedule)
    chosen, ordinary = eprflow.simulate(system, ageing_dt="auto", **schedule), eprflow.simulate(system, **schedule)
    np.testing.assert_array_equal(chosen["x"], ordinary["x"])


@pytest.mark.slow
def test_a_run_with_long_steps_resumes_exactly(tmp_path, monkeypatch):
    p = periodic(64) | {"seed": 3}
    settings = Simulation(dt=DT, ageing_dt=5, replicas=2, burn_in=303.3, frames=3, interval=101, backend="numba")
    run.simulate(system_from(p), p, settings, tmp_path / "whole.zarr")
    saves = fail_every_third_checkpoint(monkeypatch)
    monkeypatch.setattr(run, "SEGMENT", 37 * p["n_particles"])
    for _ in range(100):
        try:
            run.simulate(system_from(p), p, settings, tmp_path / "broken.zarr", checkpoint_seconds=0)
            break
        except OSError:
            continue
    whole = eprflow.open_store(tmp_path / "whole.zarr")
    xr.testing.assert_identical(whole, eprflow.open_store(tmp_path / "broken.zarr"))
    assert len(saves) > 30 and whole.attrs["ageing_dt"] == 5
    np.testing.assert_allclose(whole["time"], [303.3, 404.3, 505.3])
