"""The fit to bonded particles, against Lyapunov equations."""

import numpy as np
import pytest
import recordings
from fits import assert_is_bound, assert_is_zero, fitted_dataset

from eprflow.basis import rates, variance
from eprflow.basis.fitting import rows_on_other_frames
from eprflow.basis.model import load_basis
from eprflow.errors import EprflowError
from eprflow.evaluation.basis_fields import BasisFields
from eprflow.storage import trajectories

SMALL = {"count": 2, "frames": 4000, "hot": 4.0, "cold": 0.25, "dt": 0.02, "side": 30.0}
DUMBBELLS = recordings.dumbbells(**SMALL)


@pytest.fixture(scope="module")
def model():
    return fitted_dataset(DUMBBELLS.trajectory(labelled=False, tilt=(9, -12, 14)))


def test_the_generator_agrees_with_the_closed_form():
    assert DUMBBELLS.epr == pytest.approx(3 * 3.75**2 / 2 / 2, rel=1e-4)


def test_unlabelled_dumbbells_give_their_rate_in_a_tilted_box(model):
    assert_is_bound(model.rows, DUMBBELLS.epr, 0.75)


def test_stiff_bonds_of_finite_length_give_their_rate():
    dumbbells = recordings.stiff_dumbbells()
    assert_is_bound(fitted_dataset(dumbbells.trajectory()).rows, dumbbells.epr, 0.75)


def test_missing_beads_do_not_lower_the_bounds_at_longer_lags(model):
    x = np.where(np.random.default_rng(0).random((*DUMBBELLS.x.shape[:2], 1)) < 0.15, np.nan, DUMBBELLS.x)
    ratio = fitted_dataset(DUMBBELLS._replace(x=x).trajectory()).rows["lag4_ratio"]
    assert ratio.value == pytest.approx(model.rows["lag4_ratio"].value, abs=0.1)


def test_passive_dumbbells_give_nothing():
    assert_is_zero(fitted_dataset(recordings.dumbbells(0, 2, 2, 2000, hot=1.0, cold=1.0).trajectory()).rows)


def test_a_saved_model_keeps_its_bond_terms_and_needs_bonds(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, other = load_basis(tmp_path / "model"), recordings.dumbbells(1, **SMALL)
    assert_is_bound(rows_on_other_frames(loaded, other.trajectory(labelled=False)), other.epr, 0.7)
    with pytest.raises(EprflowError, match="read them with their bonds"):
        rows_on_other_frames(loaded, other.trajectory(labelled=False, bonded=False))


def test_a_molecule_is_never_cut_into_patches(monkeypatch):
    """Each pair takes one and the same step, so it says no more than a single bead."""
    monkeypatch.setattr(rates, "PATCH", 2)
    beads = recordings.circling(frames=300, n=8, omega=3.0, rate=1.0, dt=0.02)
    pairs = beads._replace(x=np.concatenate([beads.x, beads.x + 50], 1)).trajectory()
    bonds = np.arange(16).reshape(2, 8).T
    monkeypatch.setattr(variance, "CLEAR", 1e9)  # so that sums over whole frames cannot come to the rescue
    assert_is_bound(fitted_dataset(pairs.assign_coords(bonds=(("bond", "end"), bonds))).rows, beads.epr / 2, 0.5)


@pytest.mark.slow
def test_windows_gain_nothing_from_the_noise_that_a_bond_passes_on():
    """The positions are a Markov process. Windows seem to add 5% if the variance is taken bead by bead."""
    dumbbells = recordings.dumbbells(0, 3, count=3, frames=30_000, dt=0.02, side=300.0)
    assert not fitted_dataset(dumbbells.trajectory()).reaches.size


@pytest.mark.slow
def test_an_active_polymer_gives_its_rate_and_the_divergence_of_each_bead():
    polymers = recordings.molecules(0, [1.0] * 8, 2, count=6, frames=4000, side=60.0, pull=1.5)
    trajectory = polymers.trajectory(labelled=False)
    model = fitted_dataset(trajectory)
    assert_is_bound(model.rows, polymers.epr, 0.8)

    region = trajectories.Region(range(1), range(10, 12))
    state = trajectories.flat(trajectories.read(trajectory, region))
    fields = BasisFields(model, trajectories.system_of(trajectory), trajectory)
    together = fields(state, region, "exact", 0, 0)["div_v_x"]
    fields._colours = lambda frames, _: np.indices(frames.present.shape)[1]
    np.testing.assert_allclose(together, fields(state, region, "exact", 0, 0)["div_v_x"], atol=1e-3)
