"""Keeping weights in stacks changes neither what the optimiser does to each, nor what a checkpoint holds."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import assert_close

from eprflow.learning.optimiser import Stacks, stacked_like, unstacked
from eprflow.learning.step import OPTIMIZERS

SHAPES = [(), (3,), (2, 3), (3, 2), (2, 2, 3)]


def drawn(shapes, seed=0):
    rng = np.random.default_rng(seed)
    return {f"w{number}": rng.standard_normal(shape, np.float32) for number, shape in enumerate(shapes)}


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(SHAPES), min_size=1, max_size=12), st.sampled_from(sorted(OPTIMIZERS)))
def test_weights_and_an_optimisers_state_come_apart_and_together_again(shapes, name):
    weights = drawn(shapes)
    stacks = Stacks.from_tree(weights)
    assert len(stacks.parts) == len(set(shapes))
    assert_same(stacks.apart(), weights)

    rng, state = np.random.default_rng(1), jax.eval_shape(OPTIMIZERS[name]().init, stacks)
    filled = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), state)
    assert_same(stacked_like(state, unstacked(filled)), filled)


@pytest.mark.parametrize("name", ["adam", "soap"])
def test_each_weight_is_updated_as_it_would_be_alone(name):
    shapes, optimizer = [(3, 3), (3,), (3, 3), (3,)], OPTIMIZERS[name]()
    gradients, update = [drawn(shapes, seed) for seed in range(4)], jax.jit(optimizer.update)

    def last_update(history):
        state = optimizer.init(Stacks.from_tree(history[0]))
        for gradient in history:
            change, state = update(Stacks.from_tree(gradient), state)
        return change.apart()

    for key, together in last_update(gradients).items():
        assert_close(together, last_update([gradient[key] for gradient in gradients]))
