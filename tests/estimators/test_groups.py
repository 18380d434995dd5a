"""The groups of particles that touch no others, and the limits on the search for them."""

import numpy as np
import pytest
from observing import imported
from tracks import brownian

from eprflow.estimators import sampling
from eprflow.storage.trajectories import system_of

EPS, LAG, PARTICLES, FRAMES = 0.5, 0.1, 60, 300


@pytest.fixture
def gas(tmp_path, monkeypatch):
    """A system and its store, which is read in many clips, as a large one would be."""
    tracks = brownian(n=PARTICLES, frames=FRAMES, eps=EPS, lag=LAG)
    store = imported(tracks, tmp_path, f"data.dt={LAG}", "system.radius=0.5", f"system.eps={EPS}")[0]
    monkeypatch.setattr(sampling, "CLIP_SIZE", 10 * store.sizes["particle"])
    return system_of(store), store


def diffusion(steps):
    return np.mean(steps.vectors["step"] ** 2) / (2 * LAG)


def test_frames_beyond_the_search_count_as_one_group_each_and_show_the_same_noise(gas, monkeypatch):
    single, searched = sampling.steps_with_groups(*gas)
    monkeypatch.setattr(sampling, "MOST_SEARCHED", 0)
    whole = sampling.steps_with_groups(*gas)[1]
    assert len(whole.lag) == len(set(single.pair)) < len(searched.lag) / 10
    assert whole.size.sum() == searched.size.sum() == len(single.lag)
    assert diffusion(searched) == pytest.approx(EPS, rel=0.05)
    assert diffusion(whole) == pytest.approx(EPS, rel=3 / np.sqrt(len(whole.lag)))


def test_the_search_ends_with_enough_groups_and_singles_need_none(gas, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_OF_STEPS", 1000)
    every = sampling.steps_with_groups(*gas)[1]
    monkeypatch.setattr(sampling, "ENOUGH_GROUPS", 2000)
    single, enough = sampling.steps_with_groups(*gas)
    assert 2000 <= len(enough.lag) < len(every.lag) / 2
    np.testing.assert_array_equal(sampling.steps_of_particles(*gas).vectors["step"], single.vectors["step"])
