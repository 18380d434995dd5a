"""The whole fit, on recordings whose entropy production rate has a closed form."""

import dynamics
import flaws
import numpy as np
import pytest
import recordings
from fits import ERRORS, assert_is_bound, assert_is_zero, fitted, fitted_rows
from recordings import DIFFUSION, FAST, QUARTER_TURN, Recording

from eprflow.basis.frames import lone_frames
from eprflow.estimates import is_irreversible
from eprflow.storage.trajectories import system_of


def assert_is_near(estimate, truth):
    assert estimate.value == pytest.approx(truth, abs=ERRORS * estimate.stderr)


def winding(seed, speed, frames, substeps=1):
    """An angle that drifts and diffuses with D = 1, so that its EPR is the speed squared. It is not wrapped."""
    dt = FAST / substeps
    steps = speed * dt + np.sqrt(2 * dt) * np.random.default_rng(seed).normal(size=(frames * substeps, 1, 1))
    return Recording(steps.cumsum(0), dt, speed**2, is_series=True)


def rows_of_an_angle(recording):
    return fitted_rows(recording._replace(x=recording.x % (2 * np.pi)), angles=[0])


def test_the_generators_agree_with_the_published_rates():
    assert recordings.chain(beads=2, frames=2).epr == pytest.approx(2.025)
    assert recordings.chain(beads=5, frames=2).epr == pytest.approx(0.6298, abs=1e-4)
    assert recordings.circling(frames=2, omega=0.3, rate=1.0).epr == pytest.approx(0.18)


def test_a_gyrator_gives_its_rate_and_its_current():
    rates, diffusion = np.array([[5.0, 3.5], [3.5, 5.0]]), DIFFUSION * np.diag([10.0, 1.0])
    recording = recordings.linear(0, rates, diffusion, FAST, 30_000)
    model, trajectory = fitted(recording), recording.trajectory()
    assert_is_bound(model.rows, recording.epr, 0.75)
    assert_is_near(model.rows["epr_estimate"], recording.epr)

    frames = lone_frames(trajectory["x"].values[0, ::30].astype(float), np.zeros(1, int), 2)
    field = model.field(system_of(trajectory), frames)
    velocity = model.diffusion.force_and_velocity(model.basis.scales, frames, field)[1][..., :2]
    exact = recording.x[::30] @ dynamics.linear_velocity(rates, diffusion).T
    assert np.linalg.norm(velocity - exact) < 0.25 * np.linalg.norm(exact)


def test_an_angle_in_one_dimension_gives_its_rate():
    recording = winding(0, speed=4, frames=20_000)
    rows = rows_of_an_angle(recording)
    assert_is_bound(rows, recording.epr, 0.85)
    assert rows["epr_trend"].value == 0


def test_particles_in_three_dimensions_give_their_rate():
    rates = np.eye(3)
    rates[1:, 1:] -= 2 * QUARTER_TURN
    recording = recordings.linear(0, rates, np.diag([3.0, 1.0, 1.0]), 0.02, 1500, n=6)
    rows = fitted_rows(recording)
    assert_is_bound(rows, recording.epr, 0.7)
    assert rows["epr_bound_whole"].value == pytest.approx(6 * rows["epr_bound"].value)


def test_a_current_is_found_among_many_channels():
    rates = np.diag(np.linspace(1, 3, 24))
    rates[-2:, -2:] -= 5 * QUARTER_TURN  # in the fastest modes, which only the term for all channels takes in
    recording = recordings.linear(0, rates, np.eye(24), 0.02, 5000)._replace(is_series=True)
    assert_is_bound(fitted_rows(recording), recording.epr, 0.6)


def test_a_velocity_is_flipped_with_time():
    rates, diffusion = np.array([[0.0, -1.0], [4.0, 1.0]]), np.diag([1e-9, 1.0])
    oscillator = Recording(dynamics.linear_paths(np.random.default_rng(0), rates, diffusion, 0.1, 5000), 0.1, 0.0, True)
    assert not is_irreversible(fitted_rows(oscillator, velocities=[1]))
    assert is_irreversible(fitted_rows(oscillator))


@pytest.mark.parametrize(
    "recording",
    [
        recordings.gyrator(frames=5000, heat=1.0),
        recordings.chain(beads=3, frames=5000, dt=0.05, cold=10.0),
        recordings.polydisperse(recordings.circling(frames=300, n=10, omega=0.0)),
    ],
    ids=["one bead", "a series", "unequal particles"],
)
def test_equilibrium_gives_nothing(recording):
    rows = fitted_rows(recording)
    assert_is_zero(rows)
    assert "epr_estimate" not in rows


def test_an_open_shutter_does_not_raise_the_bound():
    recording = flaws.blurred(winding(1, speed=4, frames=20_000, substeps=10), 10)
    rows = rows_of_an_angle(recording)
    assert rows["epr_single_steps"].value == pytest.approx(1.5 * recording.epr, rel=0.15)
    assert_is_bound(rows, recording.epr, 0.85)
    assert_is_near(rows["epr_estimate"], recording.epr)


def test_localisation_noise_lowers_the_bound_but_not_the_estimate():
    recording = flaws.with_noise(winding(2, speed=4, frames=20_000), np.random.default_rng(0), np.sqrt(FAST))
    rows = rows_of_an_angle(recording)
    assert_is_near(rows["epr_bound"], recording.epr / 2)  # the noise doubles the variance of a step
    assert_is_near(rows["epr_estimate"], recording.epr)


@pytest.mark.parametrize(("frames", "noise"), [(0.7, 0.0), (1.0, 0.5), (6.0, 0.4)])
def test_a_filter_is_flagged_and_does_not_raise_the_bound(frames, noise):
    filtered = flaws.lagging(winding(3, speed=4, frames=30_000), frames)
    rows = rows_of_an_angle(flaws.with_noise(filtered, np.random.default_rng(0), noise * np.sqrt(2 * FAST)))
    assert_is_bound(rows, filtered.epr, 0.7)
    assert "smooth_motion" in rows
    assert "epr_estimate" not in rows


def test_steps_across_gaps_are_left_out():
    recording = flaws.with_gaps(winding(4, speed=4, frames=20_000), np.random.default_rng(0), 0.3, length=3)
    rows = rows_of_an_angle(recording)
    assert rows["snapshots"].value == np.sum(recording.is_seen[1:] & recording.is_seen[:-1])
    assert_is_bound(rows, recording.epr, 0.8)


def test_stuck_beads_only_dilute_the_rate():
    driven = recordings.circling(frames=5000, n=1, omega=10.0, rate=5.0, dt=FAST)
    stuck = Recording(np.tile([[4.0, 1.0], [-2.0, 5.0]], (len(driven.x), 1, 1)), FAST, 0.0)
    recording = flaws.with_noise(recordings.together(driven, stuck), np.random.default_rng(0), 0.005)
    assert_is_bound(fitted_rows(recording), recording.epr, 0.7)
