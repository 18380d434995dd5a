import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import TRAP, periodic, scattered

from eprflow import EprflowError, registry
from eprflow.physics import neighbours
from eprflow.physics.geometry import minimum_image, wrap
from eprflow.physics.state import State
from eprflow.physics.systems import system_from


def force(name, k=2.0, radius=1.0):
    return registry.lookup("physics.forces", name)(k, radius)


def test_forces_have_their_textbook_values():
    assert force("soft").magnitude(np.float64(2)) == pytest.approx(2 * np.log(2) / 7.5)
    assert force("soft").magnitude(np.float64(3.6)) < 2e-6
    assert force("harmonic").magnitude(1.5) == 1
    assert force("wca", radius=0.5).magnitude(1.0) == 48
    assert force("wca").magnitude(force("wca").cutoff) == pytest.approx(0, abs=1e-12)


def test_an_unknown_force_lists_the_known_ones():
    with pytest.raises(EprflowError, match="harmonic, soft, spring, wca"):
        force("sticky")


@pytest.mark.parametrize("attributes", [TRAP, periodic(36, 0.7), periodic(36, 0.7, system="abp", barrier=0.4)])
def test_drift_divergence_matches_finite_differences(attributes):
    system, (x, g) = system_from(attributes), (np.float64(part[0]) for part in scattered(attributes))
    expected = np.zeros(len(x))
    for i, axis in np.ndindex(x.shape):
        step = np.zeros_like(x)
        step[i, axis] = 1e-6
        expected[i] += (system.drift_x(State(x + step, g)) - system.drift_x(State(x - step, g)))[i, axis] / 2e-6
    np.testing.assert_allclose(system.drift_divergence(State(x, g)).x, expected, atol=1e-5)


@given(seed=st.integers(0, 999), sides=st.tuples(st.floats(7.3, 40), st.floats(7.3, 40)))
def test_neighbour_tables_hold_exactly_the_near_pairs(seed, sides):
    x = wrap(np.random.default_rng(seed).random((60, 2)) * sides, sides)
    distance = np.linalg.norm(minimum_image(np.float64(x[:, None] - x), sides), axis=-1)
    for i, row in enumerate(neighbours.within(x, sides, 3.6)):
        assert sorted(row[row != i]) == [j for j in np.flatnonzero(distance[i] < 3.6) if j != i]


@given(seed=st.integers(0, 999), n=st.sampled_from([1, 40, neighbours.ALL_PAIRS + 1]), side=st.sampled_from([0, 20.0]))
def test_tables_of_several_snapshots_are_those_of_each(seed, n, side):
    x, periods = np.random.default_rng(seed).random((3, n, 2), np.float32) * 20, np.array([20, side])
    x[1, 1::5] = np.nan
    each = neighbours.stacked([neighbours.within(snapshot, periods, 3.6) for snapshot in x])
    np.testing.assert_array_equal(np.sort(neighbours.within_each(x, periods, 3.6)), np.sort(each))


@given(x=st.floats(-1e4, 1e4), side=st.floats(0.5, 500))
def test_wrapped_positions_lie_in_the_box(x, side):
    wrapped = np.float64(wrap(np.array([x, -1e-12, side]), side))
    assert np.all((wrapped >= 0) & (wrapped < side))
    assert abs(minimum_image(wrapped[:1] - x, side)) < 1e-4
