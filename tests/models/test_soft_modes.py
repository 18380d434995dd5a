"""The filters of the stiffness matrix, against dense algebra and the exact crystal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval
from systems import described, periodic, scattered

from eprflow.models import soft_mode_kernels as kernels
from eprflow.models import soft_modes
from eprflow.physics.neighbours import tiles
from eprflow.physics.state import State, joined
from eprflow.physics.systems import system_from

pytestmark = pytest.mark.xdist_group("soft modes")


def network(n, phi, seed=0):
    physics = periodic(n, phi)
    x = scattered(physics, seed=seed)[0][0]
    contacts = soft_modes._contacts(system_from(physics), x)
    return x, *soft_modes._springs(contacts, 1 / (1 + np.exp(7.5 * (contacts.r - 2))))


def dense(ends, n, count):
    stretch = np.zeros((len(ends), count, 2))
    for sign, end in zip((1, -1), ends.T, strict=True):
        stretch[np.arange(len(ends)), end] = sign * n
    return stretch.reshape(len(ends), -1).T @ stretch.reshape(len(ends), -1)


@given(phi=st.floats(0.6, 4), seed=st.integers(0, 99))
def test_the_spectrum_stays_where_the_series_converge_however_crowded(phi, seed):
    _, ends, n = network(64, phi, seed)
    assert np.linalg.eigvalsh(dense(ends, n, 64)).max() <= 1 + 1e-6


def test_filters_and_their_diagonal_blocks_are_those_of_the_dense_matrix():
    x, ends, n = network(400, 0.9)  # wider than the surroundings of a tile
    series = soft_modes.bands(9).astype(np.float32)
    stiffness, modes = np.linalg.eigh(dense(ends, n, 400))
    filters = ((modes * chebval(1 - 2 * stiffness, series.T)[:, None]) @ modes.T).reshape(-1, 400, 2, 400, 2)
    vectors = np.random.default_rng(0).standard_normal((400, 2, 3), np.float32)
    result = kernels.filtered(ends, n, vectors, series, 400)
    np.testing.assert_allclose(result, np.einsum("piajb,jbc->piac", filters, vectors), atol=1e-5)
    blocks = kernels.diagonal(ends, n, series, list(tiles(x, 25)), 400)
    np.testing.assert_allclose(blocks, np.einsum("piaib->piab", filters), atol=1e-6)


def test_particles_that_touch_nothing_have_no_waves():
    x = np.float32([[[1, 1], [9, 9]]])
    waves = soft_modes.waves(system_from(periodic(2, 0.02)), State(x, x), 0.01, 32, "exact")
    assert np.abs(waves.values).max() < 1e-3 and np.abs(waves.slopes).max() < 1e-3


def test_the_waves_alone_hold_most_of_the_crystals_gain(simulated):
    """The gain is quadratic in their factors, so the best follow from a linear solve. It is judged on other samples."""
    attributes = described({"kind": "aoup", "v0": 0.025, "gamma": 1e-4}, crystal={"columns": 16, "rows": 18})
    system, rng = system_from(attributes), np.random.default_rng(0)
    store = simulated(attributes, dt=0.1, replicas=60, burn_in=300, frames=1).isel(frame=0).load()

    def moments(replicas):
        state = joined([State(store["x"].values[i], store["g"].values[i]) for i in replicas], np.stack)
        blurred = state.replace(x=state.x + np.float32(0.01) * rng.standard_normal(state.x.shape, np.float32))
        waves = soft_modes.waves(system, blurred, 0.01, 32, soft_modes.Probes(rng))
        u = waves.values[..., 0, :].astype(float)
        linear = np.einsum("spba,spa->b", u, state.g) - np.einsum("spbaa->b", waves.slopes)
        return np.einsum("spba,spca->bc", u, u) / u[..., 0, 0].size, linear / u[..., 0, 0].size

    factors, (square, linear) = np.linalg.solve(*moments(range(30))), moments(range(30, 60))
    assert 0.85 < (2 * factors @ linear - factors @ square @ factors) / system.crystal.gain(system, 0.01) < 1.05


def test_the_last_gauge_is_the_summed_stiffness_in_a_crystal_and_zero_in_a_gas():
    system = system_from(described({"kind": "aoup", "v0": 0.025, "gamma": 1e-4}, crystal={"columns": 8, "rows": 8}))
    x = np.float32(system.crystal.sites)[None]
    firmness = soft_modes.waves(system, State(x, 0 * x), 0.0, 32, None).solid[..., -1]
    np.testing.assert_allclose(firmness, 6 / (1 + np.exp(7.5 * (1.9 - 2))) / soft_modes.CRYSTALLINE, rtol=1e-3)
    gas = soft_modes.waves(system_from(periodic(64, 0.05)), State(2 * x, 0 * x), 0.0, 32, None)
    assert np.abs(gas.solid).max() < 1e-4
