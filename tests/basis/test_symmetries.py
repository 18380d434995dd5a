"""Changes to a recording, or to the way it is worked through, that must leave the result as it is."""

import tracemalloc

import numpy as np
import pytest
import recordings
import scipy.linalg
from fits import fitted, fitted_rows
from recordings import QUARTER_TURN

from eprflow.basis.estimators import estimator_for
from eprflow.basis.fitting import rows_on_other_frames
from eprflow.basis.frames import Stretch
from eprflow.basis.model import load_basis
from eprflow.errors import EprflowError
from eprflow.storage.trajectories import system_of

# Their steps fill 20 blocks evenly, so that reversing time keeps the blocks.
BEAD = recordings.circling(frames=4001, n=1, omega=4.0, rate=2.0, dt=0.02)
CROWD = recordings.circling(frames=301, n=14, omega=2.0, rate=1.0)


@pytest.fixture(scope="module")
def bead_model():
    return fitted(BEAD)


@pytest.fixture(scope="module")
def crowd_model():
    return fitted(CROWD)


def field_of(model, recording):
    trajectory = recording.trajectory()
    frames = estimator_for(trajectory).moves(Stretch(0, 0, range(len(recording.x) - 1)), model.reaches).frames
    return model.field(system_of(trajectory), frames)


def assert_same_bound(rows, model, factor=1.0, tolerance=1e-3):
    assert model.rows["epr_bound"].value > 0
    assert rows["epr_bound"].value == pytest.approx(factor * model.rows["epr_bound"].value, rel=tolerance)


@pytest.mark.parametrize(("length", "time"), [(1e-6, 1e3), (1e5, 1e-4)])
def test_units_only_scale_the_rate(crowd_model, length, time):
    assert_same_bound(fitted_rows(CROWD._replace(x=length * CROWD.x, dt=time * CROWD.dt)), crowd_model, 1 / time)


def test_the_camera_may_be_turned_and_moved(bead_model):
    assert_same_bound(fitted_rows(BEAD._replace(x=BEAD.x @ scipy.linalg.expm(QUARTER_TURN) + [300, -7])), bead_model)


def test_channels_may_be_mixed_repeated_or_constant(bead_model):
    mixing = np.array([[1.0, 200.0, 1.0, 0.0], [0.5, -30.0, 0.5, 0.0]])
    assert_same_bound(fitted_rows(BEAD._replace(x=BEAD.x @ mixing, is_series=True)), bead_model, tolerance=0.01)


def test_particles_may_be_relabelled(crowd_model):
    order = np.random.default_rng(0).permutation(CROWD.x.shape[1])
    assert_same_bound(fitted_rows(CROWD._replace(x=CROWD.x[:, order])), crowd_model, tolerance=0.01)


def test_reversing_time_flips_the_field(bead_model):
    backwards = fitted(BEAD._replace(x=BEAD.x[::-1]))
    assert_same_bound(backwards.rows, bead_model, tolerance=0.01)
    field = field_of(bead_model, BEAD)
    assert np.linalg.norm(field_of(backwards, BEAD) + field) < 0.02 * np.linalg.norm(field)


def test_threads_change_nothing(crowd_model):
    assert fitted(CROWD, threads=3).rows == crowd_model.rows


def test_short_stretches_change_little(bead_model, monkeypatch):
    monkeypatch.setattr("eprflow.basis.frames.STRETCH_SIZE", 100)
    assert_same_bound(fitted_rows(BEAD), bead_model, tolerance=0.01)


def test_a_saved_model_is_the_same(crowd_model, tmp_path):
    crowd_model.save(tmp_path / "model")
    loaded, field = load_basis(tmp_path / "model"), field_of(crowd_model, CROWD)
    assert loaded.rows == crowd_model.rows
    assert field.any()
    np.testing.assert_array_equal(field_of(loaded, CROWD), field)


def test_a_model_from_before_bonds_were_known_is_the_same(crowd_model, tmp_path):
    crowd_model.save(tmp_path / "model")
    arrays = {name: array for name, array in crowd_model.arrays.items() if not name.startswith("inputs.")}
    released = ("place", "units", "sizes", "told_apart", "steps_differ", "few", "radii", "wall_radii", "reaches")
    arrays |= {f"inputs.{name}": crowd_model.arrays[f"inputs.{name}"] for name in (*released, "are_relative")}
    np.savez(tmp_path / "model" / "weights.npz", **arrays)
    np.testing.assert_array_equal(field_of(load_basis(tmp_path / "model"), CROWD), field_of(crowd_model, CROWD))


def test_a_model_finds_nothing_in_a_recording_that_turns_the_other_way(bead_model):
    other = recordings.circling(seed=1, frames=4001, n=1, omega=4.0, rate=2.0, dt=0.02)
    bound = rows_on_other_frames(bead_model, other.trajectory())["epr_bound"]
    assert bound.value == pytest.approx(other.epr, abs=3 * bound.stderr)
    assert rows_on_other_frames(bead_model, other._replace(x=other.x[::-1]).trajectory())["epr_bound"].value == 0


def test_a_longer_recording_is_read_in_pieces_of_the_same_size(monkeypatch):
    monkeypatch.setattr("eprflow.basis.frames.STRETCH_SIZE", 400)
    peaks = []
    for frames in (400, 4000):
        estimator = estimator_for(recordings.free(frames=frames, n=20).trajectory())
        tracemalloc.start()
        steps = sum(estimator.moves(stretch, np.array([1, 4])).followed.sum() for stretch in estimator.stretches)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert steps == 20 * (frames - 1)
    assert peaks[1] < 2 * peaks[0]


@pytest.mark.parametrize(("x", "message"), [(BEAD.x[:10], "at least 30"), (np.ones((100, 1, 2)), "nothing moves")])
def test_hopeless_recordings_are_refused(x, message):
    with pytest.raises(EprflowError, match=message):
        fitted(BEAD._replace(x=x, is_series=True))
