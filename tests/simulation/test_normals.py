import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from eprflow.simulation.normals import fill_normals, threefry

KEY = np.array([123, 456], np.uint32)


def normals(step, n, stream=0):
    out = np.empty((2, n), np.float32)
    fill_normals(KEY, stream, step, np.arange(n, dtype=np.uint32), *out)
    return np.float64(out)


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_threefry_matches_that_of_jax(words):
    words = np.array(words, np.uint32)
    assert list(threefry(*words)) == threefry_2x32(words[:2], words[2:]).tolist()


def test_deviates_are_normal_out_into_the_tails():
    z = normals(0, 2_000_000).ravel()
    assert stats.kstest(z, "norm").pvalue > 1e-3
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.mean(z**power) - mean) < 4 * np.sqrt(variance / len(z))
    assert stats.binomtest(int((abs(z) > 4).sum()), len(z), 2 * stats.norm.sf(4)).pvalue > 1e-3


def test_deviates_are_independent_across_axes_particles_steps_and_streams():
    n = 400_000
    series = np.vstack(
        [normals(0, n), np.roll(normals(0, n), 1, 1), normals(1, n), normals(0, n, 1), normals(2**32, n)]
    )
    for values in (series, series**2):
        assert np.abs(np.corrcoef(values) - np.eye(len(series))).max() < 4.5 / np.sqrt(n)
