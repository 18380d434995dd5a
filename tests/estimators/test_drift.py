"""The common drift: swimmers that keep their direction raise no alarm, and a moving stage does."""

import numpy as np
import pytest
from beads import LAG, as_store, filmed

from eprflow.estimates import SIGNIFICANT
from eprflow.estimators.drift import common_speed
from eprflow.estimators.sampling import Steps
from eprflow.storage.trajectories import system_of

SEEDS = 50


def share_found(paths, bonds=None):
    store = as_store(paths[0])
    system = system_of(store if bonds is None else store.assign_coords(bonds=(("bond", "end"), bonds)))
    pair, particle = np.indices((len(paths[0]) - 1, system.n_particles)).reshape(2, -1)
    columns = np.full(len(pair), LAG), np.ones(len(pair)), 0 * pair, pair, particle
    speeds = [common_speed(system, Steps({"step": np.diff(x, axis=0).reshape(-1, 2)}, {}, *columns)) for x in paths]
    return np.mean([speed.value > SIGNIFICANT * speed.stderr for speed in speeds])


def recordings(**options):
    return [filmed(seed, **options)[0] for seed in range(SEEDS)]


@pytest.mark.parametrize("n, frames, rate", [(16, 12, 1), (16, 2, 1), (100, 50, 0.1), (4, 12, 1), (1, 300, 1)])
def test_free_swimmers_do_not_drift(n, frames, rate):
    assert share_found(recordings(n=n, frames=frames, rate=rate, v0=10.0)) == 0


@pytest.mark.parametrize("frames", [2, 5, 200])
def test_a_single_bead_does_not_drift(frames):
    assert share_found(recordings(n=1, frames=frames)) == 0


def test_the_beads_of_a_molecule_count_as_one():
    rods = [np.repeat(x, 8, axis=1) for x in recordings(n=10, frames=12, v0=10.0, rate=0.1)]
    bonds = np.array([(bead, bead + 1) for bead in range(80) if (bead + 1) % 8])
    assert share_found(rods) > 0.05 and share_found(rods, bonds) == 0


def test_swimmers_that_carry_each_other_along_do_not_drift():
    jams = [x.mean(1, keepdims=True) + 0.02 * x for x in recordings(n=20, frames=200, v0=10.0)]
    assert share_found(jams) == 0


def test_a_stage_whose_speed_changes_is_found():
    moved = np.cumsum(LAG * np.linspace([1.6, 0], [2.4, 0], 200), axis=0)[:, None]
    assert share_found([x + moved for x in recordings()]) > 0.9


@pytest.mark.parametrize(
    "recording",
    [{"n": 1, "frames": 1000, "drift": 1.5}, {"drift": 0.6}, {"n": 16, "frames": 12, "v0": 10.0, "drift": 15.0}],
    ids=str,
)
def test_a_moving_stage_is_found(recording):
    assert share_found(recordings(**recording)) > 0.9
