"""Verdicts on recordings that are irreversible although their system is not, and on a stated D."""

import flaws
import numpy as np
import pytest
import recordings

import eprflow
from eprflow.checks.verdicts import answers, judged
from eprflow.config.stages import Checks


def answer_for(recording, folder, **settings):
    if recording.is_series:
        data, settings = recording.x[:, 0], settings | {"dt": recording.dt}
    else:
        data = eprflow.read_trajectory(recording.saved(folder), dt=recording.dt)
    model = eprflow.fit(data, progress=False, **settings)
    summary, verdicts = eprflow.summarise(model, data, evaluation={"snapshots": 8}, progress=False)
    (answer,) = answers(judged(summary, Checks()), {"data": "imported"})
    return answer, verdicts.iloc[0], summary.set_index("quantity")["value"]


def shaken():
    beads = recordings.tethered(recordings.circling(frames=3000, n=4, omega=0, rate=4.0))
    return flaws.on_stage(beads, ellipse=(0.6, 0.4), frequency=0.7)


def fading(frames=20_000):
    """Two channels at equilibrium, on a baseline that runs away."""
    chain = recordings.chain(frames=frames, cold=10.0, mixed=False)
    return chain._replace(x=chain.x + np.linspace(0, 600, frames)[:, None, None])


@pytest.mark.parametrize(
    "make, settings, reason",
    [
        (shaken, {}, "common motion"),
        (lambda: recordings.drift(frames=400, n=40), {"model": {"common_motion": "include"}}, "common motion"),
        (lambda: recordings.mislinked(frames=400, n=60), {}, "swapped particles"),
        (fading, {}, "a trend"),
    ],
    ids=["a few beads on a shaking stage", "a drift that is counted", "swapped links", "a trend"],
)
def test_a_bound_that_rests_on_the_recording_never_passes(make, settings, reason, tmp_path):
    answer, verdict, _ = answer_for(make(), tmp_path, **settings)
    assert (verdict["verdict"], verdict["claim"]) == ("warn", "of the recording") and reason in verdict["reasons"]
    assert "the system itself may not be" in answer.sentence


def test_the_common_motion_of_a_crowd_is_taken_out_and_reported_apart(tmp_path):
    answer, _, rows = answer_for(recordings.drift(frames=1000, n=40), tmp_path)
    assert answer.sentence.startswith("No entropy production was detected, not counting the particles' common motion")
    assert rows["epr_common_motion"] == pytest.approx(0.3**2 / recordings.DIFFUSION, rel=0.3)


def test_filtered_tracks_of_a_driven_bead_do_not_pass_for_more_than_they_hold(tmp_path):
    recording = flaws.smoothed(recordings.gyrator(frames=30_000), 9)
    _, verdict, rows = answer_for(recording, tmp_path)
    assert rows["epr_bound"] < 1.2 * recording.epr or "smooth motion" in verdict["reasons"]


@pytest.mark.parametrize("factor, outcome", [(1, "pass"), (0.7, "fail")])
def test_a_stated_diffusion_is_checked_and_only_a_true_one_is_used(factor, outcome, tmp_path):
    sharp = recordings.circling(frames=1000, n=40, omega=2.0, rate=1.0, dt=0.02)
    noisy = flaws.with_noise(sharp, np.random.default_rng(1), 0.05)
    _, verdict, rows = answer_for(noisy, tmp_path, system={"eps": factor * recordings.DIFFUSION})
    assert verdict["verdict"] == outcome and ("stated_diffusion_used" in rows) == (factor == 1)
    assert rows["epr_bound"] < 1.1 * sharp.epr


def test_the_mean_diffusion_of_unequal_particles_is_not_used(tmp_path):
    """The current flows in those whose D is larger, so dividing by the mean would give 1.6 times the truth."""
    rotors = recordings.rotors(frames=1000, n=100)
    _, verdict, rows = answer_for(rotors, tmp_path, system={"eps": 3 * recordings.DIFFUSION})
    assert verdict["verdict"] == "warn" and "the stated diffusion is too small" in verdict["reasons"]
    assert rows["epr_bound"] < 1.15 * rotors.epr
