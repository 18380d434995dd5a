"""One diffusion coefficient from the covariances of steps, against beads whose D, noise and exposure are known."""

import numpy as np
import pytest
from beads import LAG, D, as_store, filmed
from swimmers import in_3d, swimmers
from tracks import langevin_gas, vectors

from eprflow.estimators.diffusion import fit_steps, measure_translation, measure_turning
from eprflow.storage.trajectories import system_of

SEEDS = 16


def fitted(x):
    return fit_steps([np.diff(x, axis=0)], LAG)


def observed(store):
    store = store.assign_attrs(evidence="increments", eps=1.0)
    return system_of(store), store


@pytest.mark.parametrize(
    "recording",
    [
        {},
        {"noise": 0.3},
        {"exposure": 1.0, "n": 10},
        {"exposure": 0.5, "noise": 0.2, "drift": 5.0, "n": 10},
        {"trap": 2.0, "noise": 0.1},
        {"v0": 3.0},
        {"v0": 4.0, "omega": 2.0, "rate": 0.2},
        {"n": 1, "frames": 1000},
        {"n": 300, "frames": 4, "drift": 5.0},
    ],
    ids=str,
)
def test_the_errors_cover_the_true_diffusion_and_offset(recording):
    fits = [fitted(filmed(seed, **recording)[0]) for seed in range(SEEDS)]
    offset = recording.get("noise", 0) ** 2 - 2 * recording.get("exposure", 0) / 6 * D * LAG
    for estimates, truth in (([fit.diffusion for fit in fits], D), ([fit.offset for fit in fits], offset)):
        values, errors = np.transpose(estimates)
        assert np.mean(np.abs(values - truth) < 2 * errors) > 0.8
    assert np.median([fit.diffusion.stderr for fit in fits]) < 0.12 * D
    assert np.median([fit.diffusion.value for fit in fits]) == pytest.approx(D, rel=0.08)
    assert not any(fit.is_smooth for fit in fits)


def test_a_slow_detector_does_not_hide_the_diffusion_of_a_trapped_bead():
    x, response = filmed(n=1, frames=15_000, trap=1.4)[0], 0.6 * 0.4 ** np.arange(12)
    fit = fitted(np.apply_along_axis(np.convolve, 0, x, response, "valid"))
    assert fit.is_filtered and not fit.is_smooth and fit.diffusion.stderr < 0.1 * D
    assert fit.diffusion.value == pytest.approx(D, abs=2.5 * fit.diffusion.stderr)


def test_gaps_bias_nothing():
    x = filmed(n=100, noise=0.3)[0]
    x[np.random.default_rng(1).random(x.shape[:2]) < 0.2] = np.nan
    assert fitted(x).diffusion.value == pytest.approx(D, rel=0.08)


@pytest.mark.parametrize("frames, noise", [(300, 0.0), (300, 0.005), (3, 0.0)])
def test_smooth_motion_has_no_diffusion(frames, noise):
    x = np.unwrap(langevin_gas(n=6000 // frames, frames=frames)["x"], period=40, axis=0)
    assert fitted(x + np.random.default_rng(1).normal(0, noise, x.shape)).is_smooth


def test_too_few_steps_give_nothing():
    assert fitted(filmed(n=1, frames=20)[0]) is None
    assert fitted(filmed(n=500, frames=2)[0]) is None


def test_an_orientation_lets_fast_swimming_be_taken_out():
    x, theta = filmed(v0=30.0, rate=0.1)
    assert fitted(x).is_smooth
    fit = measure_translation(*observed(as_store(x, vectors(np.exp(1j * theta)))))
    assert fit.diffusion.value == pytest.approx(D, rel=0.12) and not fit.is_smooth


def test_noisy_angles_of_circling_particles_give_the_rotational_diffusion():
    x, theta = filmed(n=100, rate=0.5, omega=1.0)
    g = vectors(np.exp(1j * (theta + np.random.default_rng(1).normal(0, 0.2, theta.shape))))
    fit = measure_turning(*observed(as_store(x, g)))
    assert (fit.diffusion.value, fit.offset.value) == pytest.approx((0.5, 0.2**2), rel=0.08)


@pytest.mark.parametrize("make", [lambda: in_3d(substeps=2), lambda: swimmers(n=300, tumbling=True)])
def test_spheres_and_tumblers_give_the_rate_of_the_config(make):
    assert measure_turning(*observed(make())).diffusion.value == pytest.approx(1, rel=0.1)


def test_wide_turns_are_not_added_up():
    assert measure_turning(*observed(swimmers(n=20, frames=30, lag=1.0))) is None
