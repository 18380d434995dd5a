"""What gives time a direction in a recording of equilibrium."""

import flaws
import numpy as np
import pytest
import recordings
from fits import fitted_rows
from recordings import DIFFUSION, SLOW, Recording
from scipy.special import expit

from eprflow.basis.artefacts import doubtful_share
from eprflow.basis.estimators import estimator_for
from eprflow.estimates import IRREVERSIBLE, is_irreversible


def test_a_drifting_stage_is_reported_apart():
    speed = 1.5
    recording = flaws.on_stage(recordings.free(frames=400, n=10), velocity=(speed, 0))
    rows = fitted_rows(recording)
    assert "common_motion_subtracted" in rows
    assert not is_irreversible(rows)
    for rate in rows["epr_common_motion"], fitted_rows(recording, common_motion="include")["epr_bound"]:
        assert rate.value == pytest.approx(speed**2 / DIFFUSION, abs=3 * rate.stderr)


def test_a_shaking_stage_is_subtracted():
    rows = fitted_rows(recordings.vibration(frames=400, n=30))
    assert rows["p_common_motion"].value < IRREVERSIBLE
    assert not is_irreversible(rows)


def test_the_stage_does_not_change_the_relative_steps_or_their_sizes():
    still = recordings.free(frames=100, n=50)
    moves = []
    for recording in still, flaws.on_stage(still, velocity=(4, 0)):
        estimator = estimator_for(recording.trajectory())
        estimator.subtract_common_motion()
        moves.append(estimator.moves(estimator.stretches[0]))
    np.testing.assert_allclose(moves[1].frames.step_size, moves[0].frames.step_size, rtol=0.01)
    np.testing.assert_allclose(moves[1].steps, moves[0].steps, atol=1e-3)


def test_the_drift_of_one_bead_is_a_trend():
    speed = 2.0
    rows = fitted_rows(flaws.on_stage(recordings.free(frames=4000, n=1), velocity=(speed, 0)))
    assert rows["epr_trend"].value == pytest.approx(speed**2 / DIFFUSION, rel=0.25)


def test_doubtful_links_are_counted_as_by_brute_force():
    x = recordings.free(frames=200, n=12, side=2).x
    variance, swapped = 2 * DIFFUSION * SLOW, 0.0
    for first, second in zip(*np.triu_indices(x.shape[1], 1), strict=True):
        before, after = x[:-1, [first, second]], x[1:, [first, second]]
        as_linked, crossed = (np.sum((ends - before) ** 2, (1, 2)) for ends in (after, after[:, ::-1]))
        swapped += 2 * expit(-np.abs(crossed - as_linked) / (2 * variance)).sum()
    share = doubtful_share(estimator_for(Recording(x, SLOW, 0.0).trajectory()))
    assert share == pytest.approx(swapped / x[1:, :, 0].size, rel=0.1)
