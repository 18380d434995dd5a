"""The list of cells, against all pairs."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from eprflow.models.soft_mode_kernels import close_pairs
from eprflow.physics.geometry import minimum_image

REACH = 3.0
SIDES = st.floats(2 * REACH, 40) | st.just(1e4)


@given(seed=st.integers(0, 999), n=st.integers(1, 150), sides=st.tuples(SIDES, SIDES), spread=st.floats(1, 50))
def test_each_close_pair_is_found_once_however_crowded_and_wherever_it_lies(seed, n, sides, spread):
    x, box = np.random.default_rng(seed).normal(0, spread, (n, 2)), np.array(sides)
    ends, apart = close_pairs(x, box, REACH)
    every = minimum_image(x[:, None] - x, box)
    assert sorted(ends.tolist()) == np.argwhere(np.triu(np.linalg.norm(every, axis=-1) <= REACH, 1)).tolist()
    np.testing.assert_allclose(apart, every[*ends.T], atol=1e-6)
