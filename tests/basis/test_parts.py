"""The steps of the fit, each against brute force."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import recordings
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from eprflow.basis import rates, solving
from eprflow.basis.estimators import estimator_for
from eprflow.basis.features import Basis, Term
from eprflow.basis.frames import BLOCKS, stretches_of, windows
from eprflow.basis.neighbours import Links
from eprflow.basis.sampling import draw_sample, measure_scales
from eprflow.physics.neighbours import Within

seeds = st.integers(0, 2**32 - 1)
ONE_TERM = SimpleNamespace(terms=[Term("only", "one", np.empty(0))])


def moments_from(features):
    """From features on (block, step, feature)."""
    counts = np.full(len(features), features.shape[1])
    return solving.Moments({"only": features.sum(1)[..., None]}, features.mT @ features, counts, counts.sum())


@given(st.integers(1, 5), st.integers(2, 300), st.sampled_from([1, 7, 5000]))
def test_stretches_hold_every_step_once_in_even_blocks(replicas, frames, sites):
    trajectory = xr.Dataset(coords={"replica": range(replicas), "frame": range(frames), "particle": range(sites)})
    stretches = stretches_of(trajectory, SimpleNamespace(from_steps=True, are_particles=False, count=2))
    steps = [(stretch.replica, start) for stretch in stretches for start in stretch.starts]
    assert steps == list(itertools.product(range(replicas), range(frames - 1)))
    sizes = np.bincount([stretch.block for stretch in stretches], [len(stretch.starts) for stretch in stretches])
    assert len(sizes) == min(BLOCKS, len(steps))
    assert np.ptp(sizes) <= 1


def test_blocks_leave_out_the_frames_that_fill_short_movies_up():
    lengths, x = [101, 21, 2, 80], np.full((4, 101, 3, 2), np.nan)
    for replica, length in enumerate(lengths):
        x[replica, [0, length - 1], 1] = 0
    trajectory = xr.Dataset({"x": (("replica", "frame", "particle", "axis"), x)})
    stretches = stretches_of(trajectory, SimpleNamespace(from_steps=True, are_particles=True, count=2))
    steps = [(stretch.replica, start) for stretch in stretches for start in stretch.starts]
    assert steps == [(replica, start) for replica, length in enumerate(lengths) for start in range(length - 1)]
    sizes = np.bincount([stretch.block for stretch in stretches], [len(stretch.starts) for stretch in stretches])
    assert sizes.tolist() == [10] * BLOCKS


def test_shells_share_each_neighbour_between_two_radii():
    x, radii = 3 * np.random.default_rng(0).random((20, 3)), np.array([0.3, 0.8, 1.2, 2.0])
    apart = x - x[:, None]
    distances = np.linalg.norm(apart, axis=-1) + 9 * np.eye(len(x))
    shares = np.array([np.interp(distances, radii, peak) for peak in np.eye(len(radii))[:-1]])
    shells = Links(Within(radii[-1]).pairs(x[None], np.ones((1, len(x)), bool), None), len(x), radii)
    expected = np.einsum("kij,ija->aik", shares / distances, apart)
    np.testing.assert_allclose(shells.by_shell(shells.unit), expected, atol=1e-5)


@given(seeds, st.integers(1, 8))
def test_reversing_a_path_keeps_its_bends_and_flips_its_slopes(seed, reach):
    path = np.random.default_rng(seed).normal(size=(30, 1, 2)).cumsum(0)
    (bends, slopes), backwards = (windows(np.diff(each, axis=0), np.array([reach])) for each in (path, path[::-1]))
    first_bend = (path[: 2 * reach + 1].mean(0) - path[reach]) * np.sqrt(6 / reach)
    np.testing.assert_allclose(bends[0, :, 0], first_bend, atol=1e-5)
    np.testing.assert_allclose(backwards[0][::-1], bends, atol=1e-5)
    np.testing.assert_allclose(backwards[1][::-1], -slopes, atol=1e-5)


def test_every_feature_is_odd_in_time_and_adds_up_to_its_field():
    recording = recordings.polydisperse(recordings.circling(frames=161, n=4))
    chain = {"bonds": (("bond", "end"), [[0, 1], [1, 2]])}
    forwards, backwards = (
        estimator_for(recording._replace(x=x).trajectory().assign_coords(chain))
        for x in (recording.x, recording.x[::-1])
    )
    basis = Basis(measure_scales(forwards, draw_sample(forwards)))
    moments, reversed_moments = (solving.measure_moments(basis, each, each.stretches) for each in (forwards, backwards))
    assert {"linear, by kind", "linear in each other", "neighbours", "window of 4 frames"} <= moments.sums.keys()
    assert {"bonds", "bond lengths, by kind", "chains"} <= moments.sums.keys()
    for name, sums in moments.sums.items():
        np.testing.assert_allclose(reversed_moments.sums[name][::-1], -sums, atol=1e-3, err_msg=name)

    rng = np.random.default_rng(0)
    weights = {name: rng.normal(size=sums.shape[1:]).astype(np.float32) for name, sums in moments.sums.items()}
    moves = forwards.moves(forwards.stretches[0], basis.scales.reaches)
    (field,) = basis.fields(moves.frames, weights)
    entropies = np.sum((field[:-1] + field[1:]) / 2 * moves.steps, -1)
    flat = np.concatenate([each.ravel() for each in weights.values()])
    from_sums = sum(np.sum(weights[name] * sums[0]) for name, sums in moments.sums.items())
    assert from_sums == pytest.approx(entropies.sum(), rel=1e-3)
    assert flat @ moments.products[0] @ flat == pytest.approx(np.sum(entropies**2), rel=1e-3)


def test_the_solve_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    features = rng.normal(0.5, 1, size=(BLOCKS, 1000, 3)) @ (np.eye(3) + 0.3 * rng.normal(size=(3, 3)))
    others = np.arange(BLOCKS) != 7
    weights, _ = solving.solve(ONE_TERM, moments_from(features), others)
    table = features[others].reshape(-1, 3)
    np.testing.assert_allclose(weights["only"][:, 0], np.linalg.lstsq(table, np.full(len(table), 2))[0], rtol=0.01)


def test_the_p_value_is_that_of_all_reversals_of_blocks():
    features = np.random.default_rng(0).normal(0.1, 1, size=(7, 20, 1))
    totals = np.array(list(itertools.product([-1, 1], repeat=len(features)))) @ features.sum((1, 2))
    exact = np.mean(np.abs(totals) >= abs(features.sum()) - 1e-9)
    assert solving.p_reversible(ONE_TERM, moments_from(features)) == pytest.approx(exact, abs=0.015)


@given(seeds, st.integers(2, rates.COARSE_BLOCKS))
def test_the_jackknife_of_a_mean_is_its_standard_error(seed, blocks):
    values = np.random.default_rng(seed).normal(size=blocks)
    sums = xr.Dataset({"total": ("block", values), "count": ("block", np.ones(blocks))})
    mean = rates.jackknifed(lambda totals: {"mean": totals["total"] / totals["count"]}, sums)["mean"]
    assert mean == pytest.approx((values.mean(), values.std(ddof=1) / np.sqrt(blocks)))
